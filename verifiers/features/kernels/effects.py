"""Jensen's bound at any depth: what one flip can add to each neuron, whatever other flips are made.

If a neuron's input is at most z + Σ high_i, and the flips' shares λ_i sum to at most 1, then its output is at most

    relu(z) + Σ [relu(λ_i z + high_i) - relu(λ_i z)],

and it is at least its tangent at z. Both are sums over flips, so the next layer's inputs are bounded by such sums too.
What a flip adds beyond the tangent is its *excess*: relu(high_i - λ_i |z|) if the neuron is off, and the same with
-low_i if it is on.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import ABOVE, BELOW, Cone, clear_rows, feed, inject, new_cone, spread
from gcnbench.threats.features.field import Field
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE, Capacity, Net, Operators
from gcnbench.verifiers.features.kernels.heap import keep_least
from gcnbench.verifiers.features.kernels.relax import Lines

FAR = 1e100  # the gap of a neuron that no allowed flips bring to its kink


@by_reference
class Hinges(NamedTuple):
    """Where the ReLUs stand before any flip."""

    on: Array  # [row, neuron], 1 or 0
    gap: Array  # [row, neuron], |z| or FAR
    floor: Array  # [row]: a source's share is max(its path weight, floor) / mass, or 1 / mass where floor is 0
    mass: Array


@by_reference
class Effects(NamedTuple):
    """Of the flip in hand, on the cone of its source. `low` and `high` bound what it adds to a neuron's input."""

    cone: Cone
    share: Array  # [row]
    path: Array  # [row], the summed weight of the paths from the source
    source: Array  # [1]
    move: Array
    low: Array
    high: Array
    centre: Array
    radius: Array
    scratch: Array


def new_hinges(shape: tuple[int, ...]) -> Hinges:
    return Hinges(np.empty(shape), np.empty(shape), np.empty(shape[0]), np.empty(shape[0]))


def new_effects(net: Net, edges: Operators, capacity: Capacity) -> Effects:
    share, path = np.empty((2, capacity.rows))
    values = np.empty((5, capacity.rows, net.bias.shape[1]))
    return Effects(
        new_cone(net, edges, capacity), share, path, np.zeros(1, np.int64), np.empty(net.entry.shape[1]), *values
    )


@inner
def _follow(net: Net, field: Field, source: int, weigh: bool, effects: Effects) -> None:
    """The source's cone, and if `weigh` the weight of its paths to each row."""
    cone, path = effects.cone, effects.path
    effects.source[0] = source
    spread(net, field, effects.source, net.hidden, cone)
    for item in range(cone.row_start[net.hidden] if weigh else 0):
        path[cone.rows[item]] = 0.0
    for term in range(net.layers[net.hidden - 1].end_term if weigh and net.hidden else 0):
        layer, operator = net.terms[term].layer, net.terms[term].operator
        for edge in range(cone.edge_start[term], cone.edge_start[term + 1]):
            path[cone.ends[ABOVE, edge]] += cone.weight[edge] * path[cone.ends[BELOW, edge]]
        if net.terms[term].source < 0:
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                if field.base[layer] + field.fan_reader[operator, edge] < field.base[layer + 1]:
                    path[field.base[layer] + field.fan_reader[operator, edge]] += field.fan_weight[operator, edge]


@kernel
def set_hinges(
    net: Net,
    field: Field,
    clean: Array,
    chords: Lines,
    total: int,
    local: int,
    heaviest: Array,
    effects: Effects,
    out: Hinges,
) -> None:
    """Shares are 1 / total, unless the local budget binds.

    Then the heaviest sources that the budget can fill get shares in proportion to their path weight, and lighter ones
    the least of those. `heaviest` is [row, that many] of scratch.
    """
    rows, binds = field.base[net.hidden], 0 < local < total
    for layer in range(net.hidden):
        for row in range(field.base[layer], field.base[layer + 1]):
            out.floor[row], out.mass[row] = 0.0, 0.0 if binds else max(total, 1)
            for h in range(net.layers[layer].width):
                unstable = net.layers[layer].relu and chords.shift[row, h] > 0.0
                out.on[row, h] = (
                    (clean[row, h] > 0.0) if unstable else chords.up[row, h] if net.layers[layer].relu else 1.0
                )
                out.gap[row, h] = abs(clean[row, h]) if unstable else FAR
    out.floor[rows] = binds  # the entry after the ReLUs says whether any share needs path weights
    if not binds:
        return
    filled = -(-total // local)
    for source in range(field.within[-1]):
        _follow(net, field, source, True, effects)
        for row in effects.cone.rows[: effects.cone.row_start[net.hidden]]:
            kept, key = int(out.mass[row]), -effects.path[row]
            if kept < filled or key < heaviest[row, 0]:
                out.mass[row] = keep_least(heaviest[row], heaviest[row], kept, filled, key, key)
    for row in range(rows):
        kept, mass, floor = int(out.mass[row]), 0.0, np.inf
        for at in range(kept):
            mass, floor = mass - heaviest[row, at], min(floor, -heaviest[row, at])
        spare = max(0, kept * local - total)  # of the lightest source's flips
        out.floor[row], out.mass[row] = (floor, mass * local - spare * floor) if kept and floor > 0.0 else (0.0, total)


@inner
def focus(net: Net, field: Field, hinges: Hinges, source: int, effects: Effects) -> None:
    """Set `effects` up for the flips of a source."""
    _follow(net, field, source, hinges.floor[field.base[net.hidden]] > 0.0, effects)
    for row in effects.cone.rows[: effects.cone.row_start[net.hidden]]:
        floor = hinges.floor[row]
        effects.share[row] = (max(effects.path[row], floor) if floor > 0.0 else 1.0) / hinges.mass[row]


@inner
def propagate(net: Net, field: Field, hinges: Hinges, claim: float, effects: Effects) -> None:
    """Fill `low` and `high` for `effects.move`, which has `claim` times its source's share."""
    cone = effects.cone
    clear_rows(net.layers, cone, net.hidden, effects.low)
    clear_rows(net.layers, cone, net.hidden, effects.high)
    inject(net, field, effects.source[0], 1.0, effects.move, net.hidden, effects.low)
    for layer in range(net.hidden):  # until a layer is done, `low` holds its centres and `high` its radii
        feed(net, cone, layer, FORWARD, effects.centre, effects.low, effects.scratch)
        feed(net, cone, layer, FORWARD_SIZE, effects.radius, effects.high, effects.scratch)
        width = net.layers[layer].width
        for item in range(cone.row_start[layer], cone.row_start[layer + 1]):
            row = cone.rows[item]
            low, high, centre, radius = effects.low[row], effects.high[row], effects.centre[row], effects.radius[row]
            for h in range(width):
                low[h], high[h] = low[h] - high[h], low[h] + high[h]
            on, gap, share = hinges.on[row], hinges.gap[row], claim * effects.share[row]
            for h in range(width if layer < net.hidden - 1 else 0):
                knee = share * gap[h] if gap[h] < FAR else FAR
                top, bottom = max(high[h], -knee) if on[h] else max(high[h] - knee, 0.0), on[h] * low[h]
                centre[h], radius[h] = 0.5 * (top + bottom), 0.5 * (top - bottom)


@inner
def excess(on: float, gap: float, share: float, low: float, high: float) -> float:
    return max((-low if on else high) - share * gap, 0.0) if gap < FAR else 0.0
