"""A price per flip for a ReLU, which makes an upper bound on it that is a sum over flips.

For any tilt t in [0, 1] and any prices, and x any allowed set of flips,

    relu(y)  =  t·y + max(-t·y, (1 - t)·y)  <=  t·y + price·x + intercept,

where the intercept is the greater of max_x [-t·(z + low·x) - price·x] and max_x [(1 - t)·(z + high·x) - price·x].
The threat model finds both exactly. Jensen's bound and the chord are two choices of prices; ascent finds better ones.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, collect
from gcnbench.threats.features.forward import Target, move_of
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.kernels.ascent import FIXED, MIXED, PRICED, Relaxation, set_mix, start_from_tangents
from gcnbench.verifiers.features.kernels.charges import OFF, ON
from gcnbench.verifiers.features.kernels.columns import Chooser, Columns
from gcnbench.verifiers.features.kernels.effects import Effects, Hinges, excess, focus, propagate
from gcnbench.verifiers.features.kernels.greedy import greedy_cutoffs
from gcnbench.verifiers.features.kernels.knapsack import claim, marginal_gain
from gcnbench.verifiers.features.kernels.relax import Coefficients, Splits, back_substitute
from gcnbench.verifiers.features.kernels.restricted import NO_OUTSIDERS, choose, knapsack_totals
from gcnbench.verifiers.features.kernels.source_scan import dot


@by_reference
class Restricted(NamedTuple):
    """The restricted problem: what each column does to the network."""

    columns: Columns
    cone: Cone  # of all their slots
    move: Array  # [column, entry column]
    claim: Array  # [column]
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


@kernel
def describe(net: Net, target: Target, hinges: Hinges, priced: Array, effects: Effects, out: Restricted) -> int:
    """Fill `out` from its columns. Returns how many excesses there are, which may be more than fit."""
    flips, count, room = out.columns.flips, 0, min(out.columns.total, out.columns.local)
    for column in range(len(flips.source)):
        source, feature, sign = flips.source[column], flips.feature[column], flips.sign[column]
        if column == 0 or source != flips.source[column - 1]:
            focus(net, target.field, hinges, source, effects)
        move_of(net, target.ones, target.mean, source, feature, sign, effects.move)
        for h in range(len(effects.move)):
            out.move[column, h] = effects.move[h]
        part = out.claim[column] = claim(
            net.normalised, sign, feature == len(net.entry), out.columns.ones[out.columns.slot[column]], room
        )
        propagate(net, target.field, hinges, part, effects)
        for layer in range(net.hidden):
            for row in effects.cone.rows[effects.cone.row_start[layer] : effects.cone.row_start[layer + 1]]:
                for h in range(net.layers[layer].width):
                    low, high, number = effects.low[row, h], effects.high[row, h], priced[row, h]
                    value = excess(hinges.on[row, h], hinges.gap[row, h], part * effects.share[row], low, high)
                    if number >= 0:
                        out.low[number, column], out.high[number, column], out.excess[number, column] = low, high, value
                    elif value > 0.0:
                        if count < len(out.excess_value):
                            out.excess_neuron[count], out.excess_value[count] = row * priced.shape[1] + h, value
                        count += 1
        out.excess_start[column + 1] = count
    return count


@kernel
def apply_duals(
    net: Net, target: Target, hinges: Hinges, problem: Restricted, splits: Splits, duals: Duals, out: Relaxation
) -> None:
    """The intercepts of the priced neurons are left out of the lines."""
    start_from_tangents(net, target, hinges, out)
    for layer in range(net.hidden):
        for row in range(target.field.base[layer], target.field.base[layer + 1]):
            for h in range(net.layers[layer].width):
                if out.role[row, h] == MIXED:
                    out.lines.low[row, h] = duals.slope[row, h]
                    set_mix(out, row, h, duals.mix[row, h])
    for number in range(len(duals.tilt)):
        row, h = problem.priced_row[number], problem.priced_neuron[number]
        out.role[row, h], out.tilt[row, h] = PRICED, duals.tilt[number]
        set_mix(out, row, h, 1.0)
    for split in range(len(splits.row)):
        row, h = splits.row[split], splits.neuron[split]
        out.role[row, h], out.mix[row, h], out.lines.shift[row, h] = FIXED, 0.0, 0.0
        out.lines.low[row, h] = out.lines.up[row, h] = splits.side[split] > 0.0


@inner
def score_columns(
    net: Net,
    target: Target,
    problem: Restricted,
    relaxation: Relaxation,
    price: Array,
    margin: Coefficients,
    pull: Array,
    score: Array,
) -> None:
    """After back-substitution: each column's part in the bound."""
    sources, width = problem.columns.flips.source, margin.weight.shape[1]
    weights, mixes = margin.weight.reshape(margin.weight.size), relaxation.mix.reshape(relaxation.mix.size)
    for column in range(len(score)):
        if column == 0 or sources[column] != sources[column - 1]:
            collect(net, target.field, sources[column], margin.slope, pull)
        total = dot(pull, problem.move[column], len(pull))
        for at in range(problem.excess_start[column], problem.excess_start[column + 1]):
            neuron = np.uint32(problem.excess_neuron[at])
            total += min(weights[neuron], 0.0) * mixes[neuron] * problem.excess_value[at]
        score[column] = total
    for number in range(len(price)):
        neuron, prices = problem.priced_row[number] * width + problem.priced_neuron[number], price[number]
        weight = min(weights[neuron], 0.0) * mixes[neuron]
        for column in range(len(score) if weight else 0):
            score[column] += weight * prices[column]


@inner
def side_value(
    problem: Restricted, number: int, side: int, tilt: float, z: float, price: Array, score: Array, work: Chooser
) -> tuple[float, int]:
    """One of a priced neuron's two maxima, and how many columns, left in `work.picks[1 + side]`, attain it."""
    factor, effect = (1.0 - tilt, problem.high[number]) if side == ON else (-tilt, problem.low[number])
    for column in range(len(score)):
        score[column] = price[column] - factor * effect[column]
    least, count = choose(problem.columns, score, 1 + 2 * number + side, work, 1 + side)
    return factor * z - least, count


@kernel
def price_columns(
    net: Net,
    target: Target,
    problem: Restricted,
    relaxation: Relaxation,
    splits: Splits,
    duals: Duals,
    label: int,
    rival: int,
    margin: Coefficients,
    work: Chooser,
    scores: Array,
    allowed: Array,
    pull: Array,
) -> float:
    """The constant of the bound on the whole field, after `apply_duals`. `scores[0]` gets the columns' scores.

    `allowed` [priced, side, slot] gets what a flip that is not a column may gain in each maximum, so that the intercept
    holds for all flips if it pays the rest as its price.
    """
    columns = problem.columns
    constant = back_substitute(net, target.clean, target.whole, relaxation.lines, splits, label, rival, margin)
    score_columns(net, target, problem, relaxation, duals.price, margin, pull, scores[0])
    for number in range(len(duals.tilt)):
        row, h, tilt = problem.priced_row[number], problem.priced_neuron[number], duals.tilt[number]
        z, values = target.clean[row, h], work.sums[0]
        off, off_count = side_value(problem, number, OFF, tilt, z, duals.price[number], scores[1], work)
        on, on_count = side_value(problem, number, ON, tilt, z, duals.price[number], scores[2], work)
        intercept = own = max(off, on)
        for side in (OFF, ON):
            value, count, start = (on, on_count, (1.0 - tilt) * z) if side == ON else (off, off_count, -tilt * z)
            gains, part = allowed[number, side], 1 + 2 * number + side
            if not columns.normalised:
                greedy_cutoffs(columns, scores[1 + side], work.picks[1 + side], count, work.used, gains)
                for slot in range(len(gains)):  # the lesser side can afford more, by its distance from the other
                    gains[slot] = (own - value) / columns.total - gains[slot]
                continue
            knapsack_totals(columns, scores[1 + side], part, NO_OUTSIDERS, work)
            gain = max(0.0, marginal_gain(values, start - own))
            for slot in range(len(gains)):
                gains[slot] = gain
            knapsack_totals(columns, scores[1 + side], part, gain, work)
            for spent in range(len(values)):  # the rest of the budget goes to sources without a slot
                intercept = max(intercept, start - values[spent] + gain * (columns.total - spent))
        constant += min(margin.weight[row, h], 0.0) * relaxation.mix[row, h] * intercept
    return constant
