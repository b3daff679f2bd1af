"""Ascent on all duals of a restricted problem. It only proposes them: `pricing.py` and the scan make the bound.

This is Lagrangian decomposition. The margin chooses a set of columns, and so does each priced neuron, for its
intercept. A price rises on the columns that only the neuron chose, and falls on those that only the margin chose, until
the two agree. A tilt moves likewise, by the difference of the neuron's inputs under the two choices. A multiplier rises
while its neuron is on the wrong side. Slopes and mixes move as in ascent.py, and the steps are Polyak's.

The duals must stay within their ranges, and the last picks that it leaves in the `Chooser` must be distinct and within
the budgets, since `certify` starts from those. Nothing else here can make a bound wrong.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.sorting import shell_sort
from gcnbench.threats.features.forward import FlipList, Pass, forward_pass, inject_flip, margin_over
from gcnbench.threats.features.reached import clear_rows
from gcnbench.verifiers.features.kernels.ascent import (
    PRICED,
    TINY,
    Ascent,
    Smoothing,
    bounded_step,
    clip_to_unit,
    relaxed_pass,
    set_mix,
    take_steps,
)
from gcnbench.verifiers.features.kernels.charges import OFF, ON
from gcnbench.verifiers.features.kernels.pricing import (
    MARGIN_OBJECTIVE,
    Duals,
    RelaxedMargin,
    score_columns,
    side_maximum,
    substitute,
)
from gcnbench.verifiers.features.kernels.restricted import choose_columns

_MOMENTUM = 0.8
_PATIENCE = 8  # steps without a better bound before the step is shortened
_SHORTEN = 0.7
_SHORTEST = 0.02
_FADE = 0.05  # the weight of a step in the running averages


@by_reference
class Climb(NamedTuple):
    """The state of one ascent."""

    ascent: Ascent  # of the slopes and mixes
    price: Array  # [priced, column], as they are now
    price_step: Array
    size: Array  # [priced], of its effects
    tilt_step: Array
    own_input: Array  # [priced], its input at its own maximum
    split_weight: Array  # [split], the scale of its multiplier
    split_step: Array
    usage: Array  # [column], a running average of how often it is chosen
    best: Array  # [column], true in the most harmful set that was seen
    flips: FlipList  # the margin's choice
    tried: Pass


@inner
def _save(relaxed: RelaxedMargin, price: Array, duals: Duals) -> None:
    net = relaxed.net
    problem = relaxed.problem
    relaxation = relaxed.relaxation
    reached = problem.reached
    for layer in range(net.hidden):
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            saved_slope = duals.slope[row]
            saved_mix = duals.mix[row]
            slope = relaxation.lines.low[row]
            mix = relaxation.mix[row]
            for h in range(net.layers[layer].width):
                saved_slope[h] = slope[h]
                saved_mix[h] = mix[h]
    for number in range(len(price)):
        duals.tilt[number] = relaxation.tilt[problem.priced_row[number], problem.priced_neuron[number]]
        for column in range(price.shape[1]):
            duals.price[number, column] = price[number, column]
    for split in range(len(duals.multiplier)):
        duals.multiplier[split] = relaxed.splits.multiplier[split]


@inner
def _try_choice(relaxed: RelaxedMargin, count: int, fade: float, least: float, climb: Climb) -> float:
    """Note the margin's choice, and run it on the real network. Returns the least margin so far, which was `least`."""
    columns = relaxed.problem.columns.flips
    picks = relaxed.chooser.margin.picks
    for column in range(len(climb.usage)):
        climb.usage[column] *= 1.0 - fade
    for pick in range(count):
        column = picks[pick]
        climb.flips.source[pick] = columns.source[column]
        climb.flips.feature[pick] = columns.feature[column]
        climb.flips.sign[pick] = columns.sign[column]
        climb.usage[column] += fade
    forward_pass(relaxed.net, relaxed.target, climb.flips, count, relaxed.problem.reached, climb.tried)
    margin = margin_over(relaxed.target, climb.tried, relaxed.label, relaxed.rival)
    if margin < least:
        for column in range(len(climb.best)):
            climb.best[column] = False
        for pick in range(count):
            climb.best[picks[pick]] = True
        return margin
    return least


@inner
def _inject_choice(relaxed: RelaxedMargin, count: int, climb: Climb) -> None:
    """Start the relaxed pass: the moves of the margin's choice, and the sums of its excesses."""
    net = relaxed.net
    problem = relaxed.problem
    choice = relaxed.chooser.margin
    sources = climb.flips.source[:count]
    charged = climb.ascent.charged.reshape(climb.ascent.charged.size)
    clear_rows(net.layers, problem.reached, net.hidden, climb.ascent.charged)
    clear_rows(net.layers, problem.reached, net.hidden, climb.tried.change)
    for pick in range(count):
        column = choice.picks[pick]
        extent = choice.extent[pick]
        inject_flip(net, relaxed.target.field, sources, pick, extent, problem.move[column], net.hidden, climb.tried)
        for at in range(problem.excess_start[column], problem.excess_start[column + 1]):
            charged[problem.excess_neuron[at]] += extent * problem.excess_value[at]


@inner
def _price_steps(relaxed: RelaxedMargin, count: int, climb: Climb) -> tuple[float, float]:
    """Returns what the priced neurons' intercepts add to the bound, and what it gains along the steps."""
    problem = relaxed.problem
    chooser = relaxed.chooser
    intercepts = 0.0
    gain = 0.0
    for number in range(len(climb.price)):
        row = problem.priced_row[number]
        h = problem.priced_neuron[number]
        weight = relaxed.coefficients.weight[row, h]
        if relaxed.relaxation.role[row, h] != PRICED or weight >= 0.0:
            continue
        price = climb.price[number]
        step = climb.price_step[number]
        tilt = relaxed.relaxation.tilt[row, h]
        z = relaxed.target.clean[row, h]
        off, off_count = side_maximum(problem, number, OFF, tilt, z, price, chooser)
        on, on_count = side_maximum(problem, number, ON, tilt, z, price, chooser)
        intercept = max(off, on)

        own = chooser.on if on > off else chooser.off
        own_count = on_count if on > off else off_count
        effect = problem.high[number] if on > off else problem.low[number]
        own_input = z
        for pick in range(own_count):
            step[own.picks[pick]] += own.extent[pick]
            own_input += own.extent[pick] * effect[own.picks[pick]]
        climb.own_input[number] = own_input

        charged = intercept
        for pick in range(count):
            column = chooser.margin.picks[pick]
            step[column] -= chooser.margin.extent[pick]
            charged += chooser.margin.extent[pick] * price[column]
        climb.ascent.charged[row, h] = charged

        square = 0.0
        for column in range(len(step)):
            square += step[column] * step[column]
        intercepts += weight * intercept
        gain -= weight * climb.size[number] * square
    return intercepts, gain


@inner
def _tilt_steps(relaxed: RelaxedMargin, climb: Climb) -> float:
    """After the relaxed pass. Returns what the bound gains along them."""
    relaxation = relaxed.relaxation
    gain = 0.0
    for number in range(len(climb.price)):
        row = relaxed.problem.priced_row[number]
        h = relaxed.problem.priced_neuron[number]
        weight = relaxed.coefficients.weight[row, h]
        in_first_layer = row < relaxed.target.field.base[1]  # there the prices can do all that the tilt could
        step = 0.0
        if relaxation.role[row, h] == PRICED and weight < 0.0 and not in_first_layer:
            z = relaxed.target.clean[row, h]
            change = climb.tried.change[row, h]
            difference = climb.own_input[number] - z - change
            size = abs(z) + abs(change) + abs(difference) + TINY
            step = _MOMENTUM * climb.tilt_step[number] + difference / size
            step = bounded_step(step, relaxation.tilt[row, h], 0.0, 1.0)
            gain -= weight * size * step * step
        climb.tilt_step[number] = step
    return gain


@inner
def _multiplier_steps(relaxed: RelaxedMargin, climb: Climb) -> float:
    """After the relaxed pass. Returns what the bound gains along them."""
    splits = relaxed.splits
    gain = 0.0
    for split in range(len(splits.row)):
        z = relaxed.target.clean[splits.row[split], splits.neuron[split]]
        change = climb.tried.change[splits.row[split], splits.neuron[split]]
        size = abs(z) + abs(change) + TINY
        step = _MOMENTUM * climb.split_step[split] - splits.side[split] * (z + change) / size
        step = bounded_step(step, splits.multiplier[split], 0.0, np.inf)
        climb.split_step[split] = step
        gain += climb.split_weight[split] * size * step * step
    return gain


@inner
def _take_all_steps(relaxed: RelaxedMargin, length: float, climb: Climb) -> None:
    relaxation = relaxed.relaxation
    splits = relaxed.splits
    take_steps(relaxed.net, relaxed.problem.reached, length, climb.ascent, relaxation)
    for number in range(len(climb.price)):
        row = relaxed.problem.priced_row[number]
        h = relaxed.problem.priced_neuron[number]
        if relaxation.role[row, h] == PRICED and relaxed.coefficients.weight[row, h] < 0.0:
            price = climb.price[number]
            step = climb.price_step[number]
            stride = length * climb.size[number]
            for column in range(len(price)):
                price[column] += stride * step[column]
                step[column] *= _MOMENTUM
            relaxation.tilt[row, h] = clip_to_unit(relaxation.tilt[row, h] + length * climb.tilt_step[number])
            set_mix(relaxation, row, h, 1.0)
    for split in range(len(splits.row)):
        moved = splits.multiplier[split] + length * climb.split_weight[split] * climb.split_step[split]
        splits.multiplier[split] = max(0.0, moved)


@kernel
def ascend(
    relaxed: RelaxedMargin, goal: float, ceiling: float, steps: int, climb: Climb, duals: Duals
) -> tuple[float, float]:
    """From the duals in `relaxed` and `climb`, seek some whose bound passes `goal`, and leave the best in `duals`.

    No bound can pass `ceiling`. Returns the best bound, and the margin that the columns `climb.best` leave.
    """
    net = relaxed.net
    target = relaxed.target
    reached = relaxed.problem.reached
    chooser = relaxed.chooser
    ascent = climb.ascent
    weights = relaxed.coefficients.weight
    for values in (ascent.slope_step, ascent.mix_step, ascent.looseness, ascent.activity):
        clear_rows(net.layers, target.all_rows, net.hidden, values)
    # The steps stay on the rows that the columns reach. The others' part of the constant is taken as it is at first.
    elsewhere = substitute(relaxed, target.all_rows)
    best = -np.inf
    least = np.inf
    damping = 1.0
    stalled = 0
    for step in range(steps):
        constant = substitute(relaxed, reached)
        if step == 0:
            elsewhere -= constant
        score_columns(relaxed, climb.price)
        change, count = choose_columns(relaxed.problem.columns, MARGIN_OBJECTIVE, chooser, chooser.margin)
        if not net.normalised:  # by source, as the knapsack's picks are already
            shell_sort(chooser.margin.picks[:count])
        fade = max(1.0 / (step + 1), _FADE)
        least = _try_choice(relaxed, count, fade, least, climb)

        _inject_choice(relaxed, count, climb)
        intercepts, gain = _price_steps(relaxed, count, climb)
        smoothing = Smoothing(_MOMENTUM, fade)
        gain += relaxed_pass(net, target.clean, reached, relaxed.relaxation, weights, smoothing, climb.tried, ascent)
        gain += _tilt_steps(relaxed, climb) + _multiplier_steps(relaxed, climb)

        bound = constant + elsewhere + change + intercepts
        stalled += 1
        if bound > best:
            best = bound
            stalled = 0
            _save(relaxed, climb.price, duals)
        elif stalled >= _PATIENCE:
            damping *= _SHORTEN
            stalled = 0
        if best > goal or least <= 0.0 or gain == 0.0 or damping < _SHORTEST:
            break
        highest_possible = max(min(least, ceiling), best)
        _take_all_steps(relaxed, damping * (highest_possible - bound) / gain, climb)
    return best, least
