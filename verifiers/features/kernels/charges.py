"""What a flip is charged at the ReLUs that the margin falls with, and a cheap bound on that.

At such a neuron, with the weight w < 0 and the tilt t, a flip's score falls by |w| times

    max((1 - t) * high - free_on, -t * low - free_off),

where the two *free gains* count times the flip's share factor. In Jensen's bound t is 1 or 0 as the neuron is on or
off, and the free gain of its other side is the flip's share of the gap. That makes the charge the excess, and it counts
times the mix. A priced neuron has a tilt and free gains of its own, from pricing.py.

A priced neuron that a flip does not reach still pays it the lesser free gain. So that only reached rows need be
visited, that much is taken out of both free gains, and summed over all priced neurons as the flip's *rebate*.

The cheap bound drops what is left of the free gains, and lets a flip's effects pass every ReLU at its steepest. That
leaves, for a move m, `score >= rebate + slope_centre · m - slope_radius · |m|`.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import ReceptiveField
from gcnbench.threats.features.forward import Target
from gcnbench.threats.features.reached import clear_rows, feed
from gcnbench.threats.flat_network import BACKWARD, BACKWARD_SIZE, Capacity, Net, Operators
from gcnbench.verifiers.features.kernels.effects import FAR, Effects, Hinges, new_effects, propagate, set_source
from gcnbench.verifiers.features.kernels.relax import Coefficients

OFF, ON = 0, 1  # the two sides of a ReLU
UNPRICED = -1


@by_reference
class KnownFlips(NamedTuple):
    """What the search already knows of some sources, which have a *slot* each. All others share the last slot."""

    slot: Array  # [source], or empty if none has its own
    spent: Array  # [slot], of its local budget
    start: Array  # CSR by slot: flips that need no scoring
    feature: Array
    score: Array  # infinite if the flip is fixed
    priced: Array  # [row, neuron], its number among the priced neurons, or UNPRICED
    free_gain: Array  # [priced, side, slot], times the size of the neuron's weight, less its part of the rebate
    rebate: Array  # [slot]


def nothing_known() -> KnownFlips:
    return KnownFlips(
        slot=np.zeros(0, np.int64),
        spent=np.zeros(1, np.int64),
        start=np.zeros(2, np.int64),
        feature=np.zeros(0, np.int64),
        score=np.empty(0),
        priced=np.empty((0, 0), np.int32),
        free_gain=np.empty((0, 2, 1)),
        rebate=np.zeros(1),
    )


@by_reference
class Charges(NamedTuple):
    """The arrays are [row, neuron]."""

    hinges: Hinges
    known: KnownFlips
    effects: Effects
    rate_off: Array  # the charge for each unit of -low,
    rate_on: Array  # and of high
    free_off: Array  # the free gains of the source in hand, in the units of the margin
    free_on: Array
    slope_centre: Array  # of the cheap bound; they are collected to a source as the slopes are
    slope_radius: Array


def new_charges(net: Net, operators: Operators, capacity: Capacity, hinges: Hinges) -> Charges:
    arrays = np.empty((6, capacity.rows, net.bias.shape[1]))
    return Charges(hinges, nothing_known(), new_effects(net, operators, capacity), *arrays)


@inlined
def _set_rates(row: int, width: int, weights: Array, mix: Array, tilt: Array, out: Charges) -> None:
    """Set a row's rates, and take the bound on later charges from its outputs to its inputs."""
    rate_off = out.rate_off[row]
    rate_on = out.rate_on[row]
    on = out.hinges.on[row]
    gap = out.hinges.gap[row]
    weight = weights[row]
    centre = out.slope_centre[row]
    radius = out.slope_radius[row]
    for h in range(width):
        unstable = gap[h] < FAR
        rate = max(-weight[h], 0.0) * mix[row, h] if unstable else 0.0
        rate_off[h] = rate * tilt[row, h]
        rate_on[h] = rate * (1.0 - tilt[row, h])
        # The most that is charged, here and later, for each unit by which `high` rises or `low` falls.
        # The charge is at most rise * relu(high) + fall * relu(-low). `centre` and `radius` come in as those from the
        # later layers, and leave as (rise - fall) / 2 and (rise + fall) / 2. A fall passes only through a neuron that
        # is on, since its lower bound is the tangent.
        steepest = 1.0 if unstable else on[h]
        rise = rate_on[h] + (radius[h] + centre[h]) * steepest
        fall = rate_off[h] + (radius[h] - centre[h]) * on[h]
        centre[h] = 0.5 * (rise - fall)
        radius[h] = 0.5 * (rise + fall)


@kernel
def set_charges(net: Net, target: Target, margin: Coefficients, mix: Array, tilt: Array, out: Charges) -> None:
    """The rates and the cheap bound, after back-substitution. `mix` is how much of each upper bound is not the chord.

    Until a layer is done, its `slope_centre` is that of the charges alone.
    """
    base = target.field.base
    centre = out.slope_centre
    radius = out.slope_radius
    clear_rows(net.layers, target.all_rows, len(net.layers), centre)
    clear_rows(net.layers, target.all_rows, len(net.layers), radius)
    for layer in range(len(net.layers) - 1, -1, -1):
        width = net.layers[layer].width
        if layer < net.hidden:
            for row in range(base[layer], base[layer + 1]):
                _set_rates(row, width, margin.weight, mix, tilt, out)
            feed(net, target.all_rows, layer, BACKWARD, centre, centre, margin.scratch)
            feed(net, target.all_rows, layer, BACKWARD_SIZE, radius, radius, margin.scratch)
        for row in range(base[layer], base[layer + 1]):
            for h in range(width):
                centre[row, h] = margin.slope[row, h] - centre[row, h]


@inlined
def slot_of(known: KnownFlips, source: int) -> int:
    return known.slot[source] if len(known.slot) else 0


@inlined
def has_own_slot(known: KnownFlips, source: int) -> bool:
    return slot_of(known, source) < len(known.rebate) - 1


@inner
def begin_source(net: Net, field: ReceptiveField, charges: Charges, source: int) -> None:
    """Set the free gains on the rows that a source reaches."""
    known = charges.known
    slot = slot_of(known, source)
    reached = charges.effects.reached
    set_source(net, field, charges.hinges, source, charges.effects)
    for layer in range(net.hidden):
        width = net.layers[layer].width
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            share = charges.effects.share[row]
            gap = charges.hinges.gap[row]
            for side in (OFF, ON):
                free = charges.free_on[row] if side == ON else charges.free_off[row]
                rate = charges.rate_on[row] if side == ON else charges.rate_off[row]
                for h in range(width):
                    free[h] = rate[h] * share * gap[h]
                if len(known.free_gain):
                    for h in range(width):
                        if known.priced[row, h] != UNPRICED:
                            free[h] = known.free_gain[known.priced[row, h], side, slot]


@inner
def charge(net: Net, field: ReceptiveField, charges: Charges, share_factor: float) -> float:
    """For the flip whose move is `charges.effects.move`, after `begin_source`, without the rebate."""
    effects = charges.effects
    reached = effects.reached
    propagate(net, field, charges.hinges, share_factor, effects)
    total = 0.0
    for layer in range(net.hidden):
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            rate_off = charges.rate_off[row]
            rate_on = charges.rate_on[row]
            free_off = charges.free_off[row]
            free_on = charges.free_on[row]
            low = effects.low[row]
            high = effects.high[row]
            for h in range(net.layers[layer].width):
                if_on = rate_on[h] * high[h] - share_factor * free_on[h]
                if_off = -rate_off[h] * low[h] - share_factor * free_off[h]
                total += max(if_on, if_off)
    return total
