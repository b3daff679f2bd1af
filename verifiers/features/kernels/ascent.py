"""Supergradient ascent on the lower slopes, and on each mix of Jensen's bound with the chord.

Any slope and any mix in [0, 1] is sound, so nothing here can make a bound wrong.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, feed
from gcnbench.threats.features.forward import Pass, Target
from gcnbench.threats.flat_network import FORWARD, Net
from gcnbench.verifiers.features.kernels.effects import FAR, Hinges
from gcnbench.verifiers.features.kernels.relax import Lines

FIXED, MIXED, PRICED = range(3)  # a neuron's role: stable or split, or how its upper bound is made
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


def new_relaxation(lines: Lines, chords: Lines) -> Relaxation:
    shape = lines.low.shape
    return Relaxation(lines, chords, np.empty(shape), np.empty(shape), np.zeros(shape, np.int8))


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
                out.lines.low[row, h] = out.lines.up[row, h] = out.tilt[row, h] = hinges.on[row, h]
                out.lines.shift[row, h], out.mix[row, h] = 0.0, hinges.gap[row, h] < FAR
                out.role[row, h] = MIXED if hinges.gap[row, h] < FAR else FIXED


@inner
def bounded_step(step: float, position: float, least: float, most: float) -> float:
    return 0.0 if (position >= most if step > 0.0 else position <= least) else step


@inner
def relaxed_pass(
    net: Net,
    clean: Array,
    cone: Cone,
    relaxation: Relaxation,
    weight: Array,
    momentum: float,
    fade: float,
    work: Pass,
    ascent: Ascent,
) -> float:
    """Run the relaxed network from the flips injected into `work.change`, and fold its supergradient into the steps.

    A step is scaled by its neuron's range. Returns what the bound gains along the steps, to first order.
    """
    lines, chords, gain = relaxation.lines, relaxation.chords, 0.0
    for layer in range(net.hidden):
        feed(net, cone, layer, FORWARD, work.output, work.change, work.scratch)
        for row in cone.rows[cone.row_start[layer] : cone.row_start[layer + 1]]:
            for h in range(net.layers[layer].width):
                z, change, c, role = clean[row, h], work.change[row, h], weight[row, h], relaxation.role[row, h]
                y, size = z + change, abs(z) + abs(change) + TINY
                if not net.layers[layer].relu:
                    work.output[row, h] = change
                    continue
                value, loss = lines.low[row, h] * y, 0.0
                if role != FIXED and c >= 0.0:
                    step = bounded_step(momentum * ascent.slope_step[row, h] + y / size, lines.low[row, h], 0.0, 1.0)
                    ascent.slope_step[row, h], ascent.mix_step[row, h] = step, 0.0
                    gain += c * size * step * step
                elif role != FIXED:
                    value = lines.up[row, h] * y + lines.shift[row, h] + relaxation.mix[row, h] * ascent.charged[row, h]
                    loss, step = -c * (value - max(y, 0.0)), 0.0
                    if role == MIXED:
                        lead = (
                            (chords.up[row, h] - relaxation.tilt[row, h]) * y
                            + chords.shift[row, h]
                            - ascent.charged[row, h]
                        )
                        size += abs(lead)
                        step = bounded_step(
                            momentum * ascent.mix_step[row, h] + lead / size, relaxation.mix[row, h], 0.0, 1.0
                        )
                        gain -= c * size * step * step
                    ascent.slope_step[row, h], ascent.mix_step[row, h] = 0.0, step
                work.output[row, h] = value - max(z, 0.0)
                if fade:
                    ascent.looseness[row, h] += fade * (loss - ascent.looseness[row, h])
                    ascent.activity[row, h] += fade * ((y > 0.0) - ascent.activity[row, h])
    return gain


@inner
def take_steps(net: Net, cone: Cone, length: float, ascent: Ascent, relaxation: Relaxation) -> None:
    for layer in range(net.hidden):
        for row in cone.rows[cone.row_start[layer] : cone.row_start[layer + 1]]:
            low, steps = relaxation.lines.low[row], ascent.slope_step[row]
            for h in range(net.layers[layer].width):
                low[h] = min(1.0, max(0.0, low[h] + length * steps[h]))
            for h in range(net.layers[layer].width):
                if ascent.mix_step[row, h] != 0.0:
                    set_mix(
                        relaxation,
                        row,
                        h,
                        min(1.0, max(0.0, relaxation.mix[row, h] + length * ascent.mix_step[row, h])),
                    )
