"""What a flip is charged at the ReLUs that the margin falls with, and a cheap bound on that.

At such a neuron, with the tilt t, a flip pays the neuron's weight times

    max((1 - t) * high - allowed_on, -t * low - allowed_off).

In Jensen's bound t is 1 or 0 as the neuron is on or off, and its other side is allowed the flip's share of the gap. A
priced neuron has a tilt and allowances of its own.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import clear_rows, feed
from gcnbench.threats.features.field import Field
from gcnbench.threats.features.forward import Target
from gcnbench.threats.flat_network import BACKWARD, BACKWARD_SIZE, Capacity, Net, Operators
from gcnbench.verifiers.features.kernels.effects import FAR, Effects, Hinges, focus, new_effects, propagate
from gcnbench.verifiers.features.kernels.relax import Coefficients

OFF, ON = 0, 1


@by_reference
class Known(NamedTuple):
    """What the search already knows of some sources, which have a *slot* each. All others share the last slot."""

    slot: Array  # [source]
    spent: Array  # [slot], of its local budget
    start: Array  # CSR by slot: flips that need no scoring
    feature: Array
    score: Array  # infinite if the flip cannot be made
    priced: Array  # [row, neuron], its number among the priced neurons, or -1
    allowed: Array  # [priced, side, slot], times the neuron's weight, less their part of the lift
    lift: Array  # [slot], what every flip gets back


def nothing_known() -> Known:
    whole = [np.zeros(size, np.int64) for size in (0, 1, 2, 0)]
    return Known(*whole, np.empty(0), np.empty((0, 0), np.int32), np.empty((0, 2, 1)), np.zeros(1))  # type: ignore[call-arg]


@by_reference
class Charges(NamedTuple):
    hinges: Hinges
    known: Known
    effects: Effects
    rates: Array  # [side, row, neuron], on -low and on high
    knees: Array  # [side, row, neuron], for the source in hand
    # A move m scores at least `hope * m - doubt * |m|`, once these are collected to its source like the slopes.
    hope: Array
    doubt: Array


def new_charges(net: Net, edges: Operators, capacity: Capacity, hinges: Hinges) -> Charges:
    shape = capacity.rows, net.bias.shape[1]
    return Charges(
        hinges, nothing_known(), new_effects(net, edges, capacity), *np.empty((2, 2, *shape)), *np.empty((2, *shape))
    )


@kernel
def set_charges(net: Net, target: Target, margin: Coefficients, mix: Array, tilt: Array, out: Charges) -> None:
    """`mix` is how much of each neuron's upper bound is Jensen's."""
    whole, hinges, lean, doubt = target.whole, out.hinges, out.hope, out.doubt
    clear_rows(net.layers, whole, len(net.layers), lean)
    clear_rows(net.layers, whole, len(net.layers), doubt)
    for layer in range(len(net.layers) - 1, -1, -1):
        for row in range(target.field.base[layer], target.field.base[layer + 1] if layer < net.hidden else 0):
            falls, rises, on, gap = out.rates[OFF, row], out.rates[ON, row], hinges.on[row], hinges.gap[row]
            weight, leans, doubts = margin.weight[row], lean[row], doubt[row]
            for h in range(net.layers[layer].width):
                rate = max(-weight[h], 0.0) * mix[row, h] if gap[h] < FAR else 0.0
                falls[h], rises[h] = rate * tilt[row, h], rate * (1.0 - tilt[row, h])
                # What later charges can make of a rise or a fall here, through ReLUs at their steepest.
                rise = rises[h] + (doubts[h] + leans[h]) * (1.0 if gap[h] < FAR else on[h])
                fall = falls[h] + (doubts[h] - leans[h]) * on[h]
                leans[h], doubts[h] = 0.5 * (rise - fall), 0.5 * (rise + fall)
        if layer < net.hidden:
            feed(net, whole, layer, BACKWARD, lean, lean, margin.scratch)
            feed(net, whole, layer, BACKWARD_SIZE, doubt, doubt, margin.scratch)
        for row in range(target.field.base[layer], target.field.base[layer + 1]):
            for h in range(net.layers[layer].width):
                out.hope[row, h] = margin.slope[row, h] - lean[row, h]


@inlined
def slot_of(known: Known, source: int) -> int:
    return known.slot[source] if len(known.slot) else 0


@inner
def begin_source(net: Net, field: Field, charges: Charges, source: int) -> None:
    effects, known, slot = charges.effects, charges.known, slot_of(charges.known, source)
    focus(net, field, charges.hinges, source, effects)
    for layer in range(net.hidden):
        for row in effects.cone.rows[effects.cone.row_start[layer] : effects.cone.row_start[layer + 1]]:
            for side in (OFF, ON):
                knees, rates, gap = charges.knees[side, row], charges.rates[side, row], charges.hinges.gap[row]
                for h in range(net.layers[layer].width):
                    knees[h] = rates[h] * effects.share[row] * gap[h]
                for h in range(net.layers[layer].width if len(known.allowed) else 0):
                    if known.priced[row, h] >= 0:
                        knees[h] = known.allowed[known.priced[row, h], side, slot]


@inner
def charge(net: Net, field: Field, charges: Charges, claim: float) -> float:
    """For the flip whose move is `charges.effects.move`, after `begin_source`, without the lift."""
    effects, total = charges.effects, 0.0
    propagate(net, field, charges.hinges, claim, effects)
    for layer in range(net.hidden):
        for row in effects.cone.rows[effects.cone.row_start[layer] : effects.cone.row_start[layer + 1]]:
            falls, rises, off, on = (
                charges.rates[OFF, row],
                charges.rates[ON, row],
                charges.knees[OFF, row],
                charges.knees[ON, row],
            )
            low, high = effects.low[row], effects.high[row]
            for h in range(net.layers[layer].width):
                total += max(rises[h] * high[h] - claim * on[h], -falls[h] * low[h] - claim * off[h])
    return total
