"""Supergradient ascent on the lower slopes, and on each mix of Jensen's bound with the chord.

The bound is a minimum over sets of flips. So a supergradient is the gradient at the minimising set, which a pass of
that set through the relaxed network gives. For a neuron with the weight w and the input y there, it is `w * y` in the
lower slope if w >= 0, and otherwise `|w| * (the chord - Jensen's bound)` in the mix.

Any slope and any mix in [0, 1] is sound. So of all that is here, only `set_mix`, `start_from_tangents` and the clipping
of the steps have to be right.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import Pass, Target
from gcnbench.threats.features.reached import ReachedRows, feed
from gcnbench.threats.flat_network import FORWARD, Net
from gcnbench.verifiers.features.kernels.effects import FAR, Hinges
from gcnbench.verifiers.features.kernels.relax import Lines

LINEAR, MIXED, PRICED = range(3)  # a neuron's role: stable or split, or else how its upper bound is made
TINY = 1e-30


@by_reference
class Relaxation(NamedTuple):
    """All [row, neuron]. `relu(y) <= up * y + shift + mix * (the sum of the flips' excesses or prices)`."""

    lines: Lines
    chords: Lines
    mix: Array
    tilt: Array  # see charges.py
    role: Array


@by_reference
class Ascent(NamedTuple):
    """All [row, neuron]."""

    charged: Array  # the sum of the chosen flips' excesses or prices, which the caller fills in
    slope_step: Array
    mix_step: Array
    looseness: Array  # running averages: how much the margin loses to the neuron's upper bound,
    activity: Array  # and how often the neuron is on


class Smoothing(NamedTuple):
    momentum: float  # how much of the last step is in the next
    fade: float  # the weight of this pass in the running averages; with 0 they are not kept


def new_relaxation(lines: Lines, chords: Lines) -> Relaxation:
    shape = lines.low.shape
    return Relaxation(lines, chords, mix=np.empty(shape), tilt=np.empty(shape), role=np.zeros(shape, np.int8))


def new_ascent(shape: tuple[int, ...]) -> Ascent:
    return Ascent(*np.zeros((5, *shape)))


@inner
def set_mix(relaxation: Relaxation, row: int, h: int, mix: float) -> None:
    relaxation.mix[row, h] = mix
    relaxation.lines.up[row, h] = mix * relaxation.tilt[row, h] + (1.0 - mix) * relaxation.chords.up[row, h]
    relaxation.lines.shift[row, h] = (1.0 - mix) * relaxation.chords.shift[row, h]


@kernel
def start_from_tangents(net: Net, target: Target, hinges: Hinges, out: Relaxation) -> None:
    """Jensen's bound alone, which is exact wherever no flip reaches."""
    for layer in range(net.hidden):
        for row in range(target.field.base[layer], target.field.base[layer + 1]):
            for h in range(net.layers[layer].width):
                unstable = hinges.gap[row, h] < FAR
                out.lines.low[row, h] = out.lines.up[row, h] = out.tilt[row, h] = hinges.on[row, h]
                out.lines.shift[row, h] = 0.0
                out.mix[row, h] = 1.0 if unstable else 0.0
                out.role[row, h] = MIXED if unstable else LINEAR


@inner
def bounded_step(step: float, position: float, least: float, most: float) -> float:
    """No step, if it would lead out of the range from its end."""
    blocked = position >= most if step > 0.0 else position <= least
    return 0.0 if blocked else step


@inlined
def clip_to_unit(value: float) -> float:
    return min(1.0, max(0.0, value))


@inlined
def _step_slope(relaxation: Relaxation, row: int, h: int, y: float, size: float, momentum: float, out: Ascent) -> float:
    """Where the lower line is used. Returns the gain for each unit of the neuron's weight."""
    step = bounded_step(momentum * out.slope_step[row, h] + y / size, relaxation.lines.low[row, h], 0.0, 1.0)
    out.slope_step[row, h] = step
    out.mix_step[row, h] = 0.0
    return size * step * step


@inlined
def _step_mix(relaxation: Relaxation, row: int, h: int, y: float, size: float, momentum: float, out: Ascent) -> float:
    """The same where the upper bound is used. A priced neuron has no mix to move."""
    step = 0.0
    if relaxation.role[row, h] == MIXED:
        chords = relaxation.chords
        chord_above = (chords.up[row, h] - relaxation.tilt[row, h]) * y + chords.shift[row, h] - out.charged[row, h]
        size += abs(chord_above)
        step = bounded_step(momentum * out.mix_step[row, h] + chord_above / size, relaxation.mix[row, h], 0.0, 1.0)
    out.slope_step[row, h] = 0.0
    out.mix_step[row, h] = step
    return size * step * step


@inner
def relaxed_pass(
    net: Net,
    clean: Array,
    reached: ReachedRows,
    relaxation: Relaxation,
    weights: Array,
    smoothing: Smoothing,
    work: Pass,
    ascent: Ascent,
) -> float:
    """Run the relaxed network from the flips injected into `work.change`, and fold its supergradient into the steps.

    A step is scaled by its neuron's range. Returns what the bound gains along the steps, to first order.
    """
    lines = relaxation.lines
    gain = 0.0
    for layer in range(net.hidden):
        feed(net, reached, layer, FORWARD, work.output, work.change, work.scratch)
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            for h in range(net.layers[layer].width):
                change = work.change[row, h]
                if not net.layers[layer].relu:
                    work.output[row, h] = change
                    continue
                z = clean[row, h]
                y = z + change
                value = lines.low[row, h] * y
                loss = 0.0
                if relaxation.role[row, h] != LINEAR:
                    weight = weights[row, h]
                    size = abs(z) + abs(change) + TINY
                    if weight >= 0.0:
                        gain += weight * _step_slope(relaxation, row, h, y, size, smoothing.momentum, ascent)
                    else:
                        charged = relaxation.mix[row, h] * ascent.charged[row, h]
                        value = lines.up[row, h] * y + lines.shift[row, h] + charged
                        loss = -weight * (value - max(y, 0.0))
                        gain -= weight * _step_mix(relaxation, row, h, y, size, smoothing.momentum, ascent)
                work.output[row, h] = value - max(z, 0.0)
                if smoothing.fade:
                    active = 1.0 if y > 0.0 else 0.0
                    ascent.looseness[row, h] += smoothing.fade * (loss - ascent.looseness[row, h])
                    ascent.activity[row, h] += smoothing.fade * (active - ascent.activity[row, h])
    return gain


@inner
def take_steps(net: Net, reached: ReachedRows, length: float, ascent: Ascent, relaxation: Relaxation) -> None:
    for layer in range(net.hidden):
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            low = relaxation.lines.low[row]
            steps = ascent.slope_step[row]
            for h in range(net.layers[layer].width):
                low[h] = clip_to_unit(low[h] + length * steps[h])
            for h in range(net.layers[layer].width):
                if ascent.mix_step[row, h] != 0.0:
                    mix = clip_to_unit(relaxation.mix[row, h] + length * ascent.mix_step[row, h])
                    set_mix(relaxation, row, h, mix)
