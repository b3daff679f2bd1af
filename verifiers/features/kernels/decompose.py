"""Ascent on all duals of a restricted problem. It only proposes them: `price_columns` and the scan make the bound."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.sorting import shell_sort
from gcnbench.threats.features.cone import clear_rows
from gcnbench.threats.features.forward import FlipList, Pass, Target, enter, margin_over, run
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.kernels.ascent import (
    PRICED,
    TINY,
    Ascent,
    Relaxation,
    bounded_step,
    relaxed_pass,
    set_mix,
    take_steps,
)
from gcnbench.verifiers.features.kernels.charges import OFF, ON
from gcnbench.verifiers.features.kernels.columns import Chooser
from gcnbench.verifiers.features.kernels.pricing import Duals, Restricted, score_columns, side_value
from gcnbench.verifiers.features.kernels.relax import Coefficients, Splits, back_substitute
from gcnbench.verifiers.features.kernels.restricted import choose

_MOMENTUM = 0.8
_PATIENCE = 8  # steps without a better bound before the step is shortened
_SHORTEN = 0.7
_FADE = 0.05  # the weight of a step in the running averages


@by_reference
class Climb(NamedTuple):
    """The state of one ascent."""

    price: Array  # [priced, column], as they are now
    price_step: Array
    size: Array  # [priced], of its effects
    tilt_step: Array
    own_input: Array  # [priced], its input at its own maximum
    split_weight: Array  # [split], the scale of its multiplier
    split_step: Array
    scores: Array  # [3, column]
    usage: Array  # [column], a running average of how often it is chosen
    best: Array  # [column], true in the most harmful set that was seen
    flips: FlipList


@inner
def _save(net: Net, problem: Restricted, relaxation: Relaxation, splits: Splits, price: Array, duals: Duals) -> None:
    cone = problem.cone
    for layer in range(net.hidden):
        for row in cone.rows[cone.row_start[layer] : cone.row_start[layer + 1]]:
            slopes, mixes, low, mix = duals.slope[row], duals.mix[row], relaxation.lines.low[row], relaxation.mix[row]
            for h in range(net.layers[layer].width):
                slopes[h], mixes[h] = low[h], mix[h]
    for number in range(len(price)):
        duals.tilt[number] = relaxation.tilt[problem.priced_row[number], problem.priced_neuron[number]]
        for column in range(price.shape[1]):
            duals.price[number, column] = price[number, column]
    for split in range(len(splits.row)):
        duals.multiplier[split] = splits.multiplier[split]


@inner
def _own_parts(
    target: Target,
    problem: Restricted,
    relaxation: Relaxation,
    weight: Array,
    count: int,
    work: Chooser,
    climb: Climb,
    charged: Array,
) -> tuple[float, float]:
    """What the priced neurons' intercepts add to the bound, and what it gains along the steps of their prices."""
    total = gain = 0.0
    for number in range(len(climb.price)):
        row, h, price, step = (
            problem.priced_row[number],
            problem.priced_neuron[number],
            climb.price[number],
            climb.price_step[number],
        )
        if relaxation.role[row, h] != PRICED or weight[row, h] >= 0.0:
            continue
        tilt, z = relaxation.tilt[row, h], target.clean[row, h]
        off, off_count = side_value(problem, number, OFF, tilt, z, price, climb.scores[1], work)
        on, on_count = side_value(problem, number, ON, tilt, z, price, climb.scores[1], work)
        side, effect = (ON, problem.high[number]) if on > off else (OFF, problem.low[number])
        for pick in range(on_count if on > off else off_count):
            column, extent = work.picks[1 + side, pick], work.extents[1 + side, pick]
            step[column] += extent
            z += extent * effect[column]
        climb.own_input[number], charged[row, h], square = z, max(off, on), 0.0
        for pick in range(count):
            step[work.picks[0, pick]] -= work.extents[0, pick]
            charged[row, h] += work.extents[0, pick] * price[work.picks[0, pick]]
        for column in range(len(step)):
            square += step[column] * step[column]
        total += weight[row, h] * max(off, on)
        gain -= weight[row, h] * climb.size[number] * square
    return total, gain


@inner
def _other_steps(
    clean: Array,
    change: Array,
    first_rows: int,
    problem: Restricted,
    relaxation: Relaxation,
    splits: Splits,
    weight: Array,
    climb: Climb,
) -> float:
    """Those of the tilts and the multipliers, after the relaxed pass. Returns what the bound gains along them."""
    gain = 0.0
    for number in range(len(climb.price)):
        row, h, step = problem.priced_row[number], problem.priced_neuron[number], 0.0
        # In a first layer the prices can do all that the tilt could.
        if relaxation.role[row, h] == PRICED and weight[row, h] < 0.0 and row >= first_rows:
            lead = climb.own_input[number] - clean[row, h] - change[row, h]
            size = abs(clean[row, h]) + abs(change[row, h]) + abs(lead) + TINY
            step = bounded_step(_MOMENTUM * climb.tilt_step[number] + lead / size, relaxation.tilt[row, h], 0.0, 1.0)
            gain -= weight[row, h] * size * step * step
        climb.tilt_step[number] = step
    for split in range(len(splits.row)):
        z, moved = clean[splits.row[split], splits.neuron[split]], change[splits.row[split], splits.neuron[split]]
        size = abs(z) + abs(moved) + TINY
        step = _MOMENTUM * climb.split_step[split] - splits.side[split] * (z + moved) / size
        step = climb.split_step[split] = bounded_step(step, splits.multiplier[split], 0.0, np.inf)
        gain += climb.split_weight[split] * size * step * step
    return gain


@inner
def _move(
    problem: Restricted, relaxation: Relaxation, splits: Splits, weight: Array, length: float, climb: Climb
) -> None:
    for number in range(len(climb.price)):
        row, h, price, step = (
            problem.priced_row[number],
            problem.priced_neuron[number],
            climb.price[number],
            climb.price_step[number],
        )
        if relaxation.role[row, h] == PRICED and weight[row, h] < 0.0:
            stride = length * climb.size[number]
            for column in range(len(price)):
                price[column] += stride * step[column]
                step[column] *= _MOMENTUM
            relaxation.tilt[row, h] = min(1.0, max(0.0, relaxation.tilt[row, h] + length * climb.tilt_step[number]))
            set_mix(relaxation, row, h, 1.0)
    for split in range(len(splits.row)):
        splits.multiplier[split] = max(
            0.0, splits.multiplier[split] + length * climb.split_weight[split] * climb.split_step[split]
        )


@kernel
def ascend(
    net: Net,
    target: Target,
    problem: Restricted,
    relaxation: Relaxation,
    splits: Splits,
    label: int,
    rival: int,
    goal: float,
    ceiling: float,
    steps: int,
    margin: Coefficients,
    tried: Pass,
    ascent: Ascent,
    work: Chooser,
    climb: Climb,
    duals: Duals,
) -> tuple[float, float]:
    """From the duals in `relaxation`, `splits` and `climb`, seek some whose bound passes `goal`, and leave the best in
    `duals`. No bound can pass `ceiling`. Returns the best bound, and the margin that the columns `climb.best` leave.
    """
    cone, columns, flips, score = problem.cone, problem.columns, climb.flips, climb.scores[0]
    charged, layers = ascent.charged.reshape(ascent.charged.size), net.layers
    for values in (ascent.slope_step, ascent.mix_step, ascent.looseness, ascent.activity):
        clear_rows(layers, target.whole, net.hidden, values)
    elsewhere = back_substitute(net, target.clean, target.whole, relaxation.lines, splits, label, rival, margin)
    best, least, damping, stalled = -np.inf, np.inf, 1.0, 0
    for step in range(steps):
        bound = back_substitute(net, target.clean, cone, relaxation.lines, splits, label, rival, margin)
        elsewhere -= bound if step == 0 else 0.0
        score_columns(net, target, problem, relaxation, climb.price, margin, tried.move, score)
        change, count = choose(columns, score, 0, work, 0)
        if not net.normalised:  # by source, as the knapsack's picks are already
            shell_sort(work.picks[0, :count])
        fade = max(1.0 / (step + 1), _FADE)
        for column in range(len(score)):
            climb.usage[column] *= 1.0 - fade
        for pick in range(count):
            column = work.picks[0, pick]
            flips.source[pick], flips.feature[pick] = columns.flips.source[column], columns.flips.feature[column]
            flips.sign[pick] = columns.flips.sign[column]
            climb.usage[column] += fade
        run(net, target, flips, count, cone, tried)
        if margin_over(target, tried, label, rival) < least:
            least = margin_over(target, tried, label, rival)
            for column in range(len(score)):
                climb.best[column] = False
            for pick in range(count):
                climb.best[work.picks[0, pick]] = True
        clear_rows(layers, cone, net.hidden, ascent.charged)
        clear_rows(layers, cone, net.hidden, tried.change)
        for pick in range(count):
            column, extent = work.picks[0, pick], work.extents[0, pick]
            enter(net, target.field, flips.source[:count], pick, extent, problem.move[column], net.hidden, tried)
            for at in range(problem.excess_start[column], problem.excess_start[column + 1]):
                charged[problem.excess_neuron[at]] += extent * problem.excess_value[at]
        intercepts, gain = _own_parts(target, problem, relaxation, margin.weight, count, work, climb, ascent.charged)
        gain += relaxed_pass(net, target.clean, cone, relaxation, margin.weight, _MOMENTUM, fade, tried, ascent)
        gain += _other_steps(
            target.clean, tried.change, target.field.base[1], problem, relaxation, splits, margin.weight, climb
        )
        bound, stalled = bound + elsewhere + change + intercepts, stalled + 1
        if bound > best:
            best, stalled = bound, 0
            _save(net, problem, relaxation, splits, climb.price, duals)
        elif stalled >= _PATIENCE:
            damping, stalled = damping * _SHORTEN, 0
        if best > goal or least <= 0.0 or gain == 0.0 or damping < 0.02:
            break
        length = damping * (max(min(least, ceiling), best) - bound) / gain
        take_steps(net, cone, length, ascent, relaxation)
        _move(problem, relaxation, splits, margin.weight, length, climb)
    return best, least
