"""A price per flip for a ReLU, which makes an upper bound on it that is a sum over flips.

For any tilt t in [0, 1] and any prices, and x any allowed set of flips,

    relu(y)  =  t·y + max(-t·y, (1 - t)·y)  <=  t·y + price·x + intercept,

where the intercept is the greater of two maxima, one for each *side* of the ReLU:

    off:  max_x [-t·(z + low·x) - price·x]        on:  max_x [(1 - t)·(z + high·x) - price·x].

Both are sums over flips, so they are found exactly. Jensen's bound and the chord are two choices of prices; ascent
finds better ones.

Only the columns have prices of their own, and the maxima are taken over them. For each side and slot there is then a
*free gain*: as much as any other flip may add to that side's sum without raising the intercept. Such a flip gets the
least price that keeps it within both free gains, which is what charges.py charges it.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import Target, move_of
from gcnbench.threats.features.reached import ReachedRows, collect
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.kernels.ascent import LINEAR, MIXED, PRICED, Relaxation, set_mix, start_from_tangents
from gcnbench.verifiers.features.kernels.charges import OFF, ON, UNPRICED
from gcnbench.verifiers.features.kernels.columns import Chooser, Columns
from gcnbench.verifiers.features.kernels.effects import Effects, Hinges, excess, propagate, set_source
from gcnbench.verifiers.features.kernels.greedy import greedy_cutoffs
from gcnbench.verifiers.features.kernels.knapsack import marginal_gain, share_factor
from gcnbench.verifiers.features.kernels.relax import Coefficients, Splits, back_substitute
from gcnbench.verifiers.features.kernels.restricted import choose_columns, knapsack_totals
from gcnbench.verifiers.features.kernels.source_scan import dot

MARGIN_OBJECTIVE = 0  # among those of the Chooser; each priced neuron's two sides follow


@by_reference
class Restricted(NamedTuple):
    """The restricted problem: what each column does to the network."""

    columns: Columns
    reached: ReachedRows  # by all their slots
    move: Array  # [column, entry column]
    share_factor: Array  # [column]
    priced_row: Array
    priced_neuron: Array
    low: Array  # these three are [priced, column]
    high: Array
    excess: Array
    # The excesses at all other neurons, as CSR by column. A neuron is `row * width + h`.
    excess_start: Array
    excess_neuron: Array
    excess_value: Array


@by_reference
class Duals(NamedTuple):
    """Whatever their values, within their ranges, the bound is sound."""

    slope: Array  # [row, neuron]
    mix: Array  # [row, neuron]
    tilt: Array  # [priced]
    price: Array  # [priced, column]
    multiplier: Array  # [split], at least 0


@by_reference
class RelaxedMargin(NamedTuple):
    """The margin over one rival on a restricted problem, with its ReLUs relaxed, and the work space to bound it."""

    net: Net
    target: Target  # after the flips that are fixed to 1
    label: int
    rival: int
    problem: Restricted
    relaxation: Relaxation
    splits: Splits
    coefficients: Coefficients
    chooser: Chooser
    source_slope: Array  # [entry column]


@inlined
def _note_effects(
    net: Net, hinges: Hinges, priced: Array, effects: Effects, column: int, count: int, out: Restricted
) -> int:
    """Those of the column in hand. `count` excesses come before its own. Returns how many there are with them."""
    reached = effects.reached
    for layer in range(net.hidden):
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            share = out.share_factor[column] * effects.share[row]
            for h in range(net.layers[layer].width):
                low = effects.low[row, h]
                high = effects.high[row, h]
                value = excess(hinges.on[row, h], hinges.gap[row, h], share, low, high)
                number = priced[row, h]
                if number != UNPRICED:
                    out.low[number, column] = low
                    out.high[number, column] = high
                    out.excess[number, column] = value
                elif value > 0.0:
                    if count < len(out.excess_value):
                        out.excess_neuron[count] = row * priced.shape[1] + h
                        out.excess_value[count] = value
                    count += 1
    return count


@kernel
def describe(net: Net, target: Target, hinges: Hinges, priced: Array, effects: Effects, out: Restricted) -> int:
    """Fill `out` from its columns. Returns how many excesses there are, which may be more than fit."""
    flips = out.columns.flips
    room = min(out.columns.total, out.columns.local)
    count = 0
    for column in range(len(flips.source)):
        source = flips.source[column]
        if column == 0 or source != flips.source[column - 1]:
            set_source(net, target.field, hinges, source, effects)
        move_of(net, target, source, flips.feature[column], flips.sign[column], effects.move)
        for h in range(len(effects.move)):
            out.move[column, h] = effects.move[h]
        out.share_factor[column] = share_factor(net, target, source, flips.feature[column], flips.sign[column], room)
        propagate(net, target.field, hinges, out.share_factor[column], effects)
        count = _note_effects(net, hinges, priced, effects, column, count, out)
        out.excess_start[column + 1] = count
    return count


@kernel
def apply_duals(relaxed: RelaxedMargin, hinges: Hinges, duals: Duals) -> None:
    """Set `relaxed.relaxation`. The intercepts of the priced neurons are left out of its lines."""
    net = relaxed.net
    base = relaxed.target.field.base
    splits = relaxed.splits
    out = relaxed.relaxation
    start_from_tangents(net, relaxed.target, hinges, out)
    for layer in range(net.hidden):
        for row in range(base[layer], base[layer + 1]):
            for h in range(net.layers[layer].width):
                if out.role[row, h] == MIXED:
                    out.lines.low[row, h] = duals.slope[row, h]
                    set_mix(out, row, h, duals.mix[row, h])
    for number in range(len(duals.tilt)):
        row = relaxed.problem.priced_row[number]
        h = relaxed.problem.priced_neuron[number]
        out.role[row, h] = PRICED
        out.tilt[row, h] = duals.tilt[number]
        set_mix(out, row, h, 1.0)
    for split in range(len(splits.row)):
        row = splits.row[split]
        h = splits.neuron[split]
        out.role[row, h] = LINEAR
        out.mix[row, h] = 0.0
        out.lines.low[row, h] = out.lines.up[row, h] = 1.0 if splits.side[split] > 0.0 else 0.0
        out.lines.shift[row, h] = 0.0


@inlined
def substitute(relaxed: RelaxedMargin, reached: ReachedRows) -> float:
    """Back-substitute on some rows. Returns the constant, without the priced neurons' intercepts."""
    clean = relaxed.target.clean
    lines = relaxed.relaxation.lines
    return back_substitute(
        relaxed.net, clean, reached, lines, relaxed.splits, relaxed.label, relaxed.rival, relaxed.coefficients
    )


@inner
def score_columns(relaxed: RelaxedMargin, price: Array) -> None:
    """After back-substitution, fill `chooser.margin.score`: each column's linear part, less its excesses and prices."""
    problem = relaxed.problem
    margin = relaxed.coefficients
    sources = problem.columns.flips.source
    slope = relaxed.source_slope
    score = relaxed.chooser.margin.score
    weights = margin.weight.reshape(margin.weight.size)
    mixes = relaxed.relaxation.mix.reshape(relaxed.relaxation.mix.size)
    for column in range(len(score)):
        if column == 0 or sources[column] != sources[column - 1]:
            collect(relaxed.net, relaxed.target.field, sources[column], margin.slope, slope)
        total = dot(slope, problem.move[column], len(slope))
        for at in range(problem.excess_start[column], problem.excess_start[column + 1]):
            neuron = np.uint32(problem.excess_neuron[at])
            total += min(weights[neuron], 0.0) * mixes[neuron] * problem.excess_value[at]
        score[column] = total
    for number in range(len(price)):
        row = problem.priced_row[number]
        h = problem.priced_neuron[number]
        weight = min(margin.weight[row, h], 0.0) * relaxed.relaxation.mix[row, h]
        if weight != 0.0:
            prices = price[number]
            for column in range(len(score)):
                score[column] += weight * prices[column]


@inlined
def _objective(number: int, side: int) -> int:
    return MARGIN_OBJECTIVE + 1 + 2 * number + side


@inlined
def _side_slope(side: int, tilt: float) -> float:
    """That of `relu(y) - tilt * y`."""
    return 1.0 - tilt if side == ON else -tilt


@inner
def side_maximum(
    problem: Restricted, number: int, side: int, tilt: float, z: float, price: Array, chooser: Chooser
) -> tuple[float, int]:
    """One of a priced neuron's two maxima, and how many columns, left in `chooser.off` or `chooser.on`, attain it."""
    slope = _side_slope(side, tilt)
    effect = problem.high[number] if side == ON else problem.low[number]
    choice = chooser.on if side == ON else chooser.off
    score = choice.score
    for column in range(len(score)):
        score[column] = price[column] - slope * effect[column]
    least, count = choose_columns(problem.columns, _objective(number, side), chooser, choice)
    return slope * z - least, count


@inner
def _plain_free_gains(columns: Columns, side: int, count: int, spare: float, chooser: Chooser, out: Array) -> None:
    """A flip leaves a side's maximum as it is if it gains no more than the pick that it would displace.

    The lesser side is `spare` below the intercept, and each flip of the budget may have an equal part of that too.
    """
    choice = chooser.on if side == ON else chooser.off
    greedy_cutoffs(columns, choice.score, choice.picks, count, chooser.used, out)
    for slot in range(len(out)):
        out[slot] = spare / columns.total - out[slot]


@inner
def _normalised_free_gains(
    columns: Columns, number: int, side: int, unflipped: float, intercept: float, chooser: Chooser, out: Array
) -> float:
    """One free gain for all slots: the most that flips of other sources could have within the `intercept`.

    A flip of a source that has columns also changes their extent, and so may raise the side's maximum after all.
    Returns an upper bound on that maximum over all flips. `unflipped` is the side's value without any.
    """
    score = chooser.on.score if side == ON else chooser.off.score
    totals = chooser.knapsack.totals
    knapsack_totals(columns, score, _objective(number, side), False, 0.0, chooser)
    gain = max(0.0, marginal_gain(totals, unflipped - intercept))
    for slot in range(len(out)):
        out[slot] = gain
    knapsack_totals(columns, score, _objective(number, side), True, gain, chooser)
    maximum = -np.inf
    for spent in range(len(totals)):  # the rest of the budget goes to sources without a slot
        maximum = max(maximum, unflipped - totals[spent] + gain * (columns.total - spent))
    return maximum


@inner
def _intercept(problem: Restricted, number: int, z: float, duals: Duals, chooser: Chooser, free_gain: Array) -> float:
    """That of a priced neuron, which holds for all flips if those that are not columns keep within `free_gain`."""
    columns = problem.columns
    tilt = duals.tilt[number]
    off, off_count = side_maximum(problem, number, OFF, tilt, z, duals.price[number], chooser)
    on, on_count = side_maximum(problem, number, ON, tilt, z, duals.price[number], chooser)
    on_columns = max(off, on)
    if not columns.normalised:
        _plain_free_gains(columns, OFF, off_count, on_columns - off, chooser, free_gain[OFF])
        _plain_free_gains(columns, ON, on_count, on_columns - on, chooser, free_gain[ON])
        return on_columns
    intercept = on_columns
    for side in (OFF, ON):
        unflipped = _side_slope(side, tilt) * z
        maximum = _normalised_free_gains(columns, number, side, unflipped, on_columns, chooser, free_gain[side])
        intercept = max(intercept, maximum)
    return intercept


@kernel
def constant_and_scores(relaxed: RelaxedMargin, duals: Duals, free_gain: Array) -> float:
    """The constant of the bound on the whole receptive field, after `apply_duals`.

    `relaxed.chooser.margin.score` gets the columns' scores, and `free_gain` [priced, side, slot] the free gains.
    """
    problem = relaxed.problem
    constant = substitute(relaxed, relaxed.target.all_rows)
    score_columns(relaxed, duals.price)
    for number in range(len(duals.tilt)):
        row = problem.priced_row[number]
        h = problem.priced_neuron[number]
        intercept = _intercept(problem, number, relaxed.target.clean[row, h], duals, relaxed.chooser, free_gain[number])
        constant += min(relaxed.coefficients.weight[row, h], 0.0) * relaxed.relaxation.mix[row, h] * intercept
    return constant
