"""Jensen's bound at any depth: what one flip can add to each neuron, whatever other flips are made.

If a neuron's input is at most z + Σ high_i, and the flips' shares λ_i sum to at most 1, then its output is at most

    relu(z) + Σ [relu(λ_i z + high_i) - relu(λ_i z)],

and it is at least its tangent at z. Both are sums over flips, so the next layer's inputs are bounded by such sums too.
What a flip adds beyond the tangent is its *excess*: relu(high_i - λ_i |z|) if the neuron is off, and the same with
-low_i if it is on.

Shares are 1 / total, unless the local budget binds. Then a row gives the flips of source k the share

    max(path_k, floor) / mass,

where path_k is the summed weight of the paths from k to the row. Spend the budget on the sources with the heaviest
paths: `mass` is the sum of path_k over those flips, and `floor` is the least. No allowed set has a greater sum of
max(path_k, floor), so the shares sum to at most 1.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import ReceptiveField, source_count
from gcnbench.threats.features.forward import Target
from gcnbench.threats.features.reached import ReachedRows, clear_rows, feed, find_reached, inject, new_reached_rows
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE, Capacity, Net, Operators
from gcnbench.verifiers.features.kernels.heap import keep_least
from gcnbench.verifiers.features.kernels.relax import Lines

FAR = 1e100  # the gap of a neuron that no allowed flips bring to its kink


@by_reference
class Hinges(NamedTuple):
    """Where the ReLUs stand before any flip, and how each row shares that out among the flips."""

    on: Array  # [row, neuron], 1 or 0
    gap: Array  # [row, neuron], |z| or FAR
    floor: Array  # [row]; where it is 0, every share is 1 / mass
    mass: Array  # [row]
    by_path: Array  # [1], whether any share needs path weights


@by_reference
class HeaviestPaths(NamedTuple):
    """Work space for `set_hinges`: each row's heap of its heaviest paths."""

    negated: Array  # [row, as many sources as the budget can fill]
    size: Array  # [row]


@by_reference
class Effects(NamedTuple):
    """Of the flip in hand, on the rows that its source reaches."""

    source: Array  # [1]
    reached: ReachedRows
    share: Array  # [row]
    path: Array  # [row], the summed weight of the paths from the source
    move: Array  # [column]
    low: Array  # the rest are [row, neuron]: these two bound what it adds to a neuron's input,
    high: Array
    centre: Array  # and these what it adds to the output
    radius: Array
    scratch: Array


def new_hinges(shape: tuple[int, ...]) -> Hinges:
    rows = shape[0]
    return Hinges(np.empty(shape), np.empty(shape), np.empty(rows), np.empty(rows), by_path=np.zeros(1, bool))


def new_effects(net: Net, operators: Operators, capacity: Capacity) -> Effects:
    shape = capacity.rows, net.bias.shape[1]
    return Effects(
        source=np.zeros(1, np.int64),
        reached=new_reached_rows(net, operators, capacity),
        share=np.empty(capacity.rows),
        path=np.empty(capacity.rows),
        move=np.empty(net.entry.shape[1]),
        low=np.empty(shape),
        high=np.empty(shape),
        centre=np.empty(shape),
        radius=np.empty(shape),
        scratch=np.empty(shape),
    )


@inlined
def _reach_from(net: Net, field: ReceptiveField, source: int, effects: Effects) -> None:
    effects.source[0] = source
    find_reached(net, field, effects.source, net.hidden, effects.reached)


@inner
def _weigh_paths(net: Net, field: ReceptiveField, effects: Effects) -> None:
    """Fill `effects.path`, after `_reach_from`."""
    if net.hidden == 0:
        return
    source = effects.source[0]
    reached = effects.reached
    path = effects.path
    for item in range(reached.row_start[net.hidden]):
        path[reached.rows[item]] = 0.0
    for term in range(net.layers[net.hidden - 1].end_term):
        for edge in range(reached.edge_start[term], reached.edge_start[term + 1]):
            path[reached.above[edge]] += reached.weight[edge] * path[reached.below[edge]]
        if net.terms[term].source < 0:
            layer = net.terms[term].layer
            operator = net.terms[term].operator
            for edge in range(field.fan_start[operator, source], field.fan_start[operator, source + 1]):
                row = field.base[layer] + field.fan_reader[operator, edge]
                if row < field.base[layer + 1]:
                    path[row] += field.fan_weight[operator, edge]


@inner
def _share_by_path(
    net: Net, field: ReceptiveField, total: int, local: int, heaviest: HeaviestPaths, effects: Effects, out: Hinges
) -> None:
    """Set the floor and the mass of each row that some source reaches."""
    rows = field.base[net.hidden]
    filled = (total + local - 1) // local  # so many sources take the whole budget
    for row in range(rows):
        heaviest.size[row] = 0
    for source in range(source_count(field)):
        _reach_from(net, field, source, effects)
        _weigh_paths(net, field, effects)
        for row in effects.reached.rows[: effects.reached.row_start[net.hidden]]:
            heap = heaviest.negated[row]
            key = -effects.path[row]
            if heaviest.size[row] < filled or key < heap[0]:
                heaviest.size[row] = keep_least(heap, heap, heaviest.size[row], filled, key, key)  # it has no items
    for row in range(rows):
        kept = heaviest.size[row]
        summed = 0.0
        floor = np.inf
        for at in range(kept):
            summed -= heaviest.negated[row, at]
            floor = min(floor, -heaviest.negated[row, at])
        if kept > 0 and floor > 0.0:
            beyond_budget = max(0, kept * local - total)  # of the lightest source's flips
            out.floor[row] = floor
            out.mass[row] = summed * local - beyond_budget * floor


@kernel
def set_hinges(
    net: Net,
    target: Target,
    chords: Lines,
    total: int,
    local: int,
    heaviest: HeaviestPaths,
    effects: Effects,
    out: Hinges,
) -> None:
    """Around `target.clean`, for the budgets that are left there. A neuron is unstable if its chord has a shift."""
    field = target.field
    clean = target.clean
    for layer in range(net.hidden):
        for row in range(field.base[layer], field.base[layer + 1]):
            out.floor[row] = 0.0
            out.mass[row] = max(total, 1)
            for h in range(net.layers[layer].width):
                if not net.layers[layer].relu:
                    out.on[row, h] = 1.0
                    out.gap[row, h] = FAR
                elif chords.shift[row, h] > 0.0:
                    out.on[row, h] = 1.0 if clean[row, h] > 0.0 else 0.0
                    out.gap[row, h] = abs(clean[row, h])
                else:
                    out.on[row, h] = chords.up[row, h]
                    out.gap[row, h] = FAR
    out.by_path[0] = 0 < local < total
    if out.by_path[0]:
        _share_by_path(net, field, total, local, heaviest, effects, out)


@inner
def set_source(net: Net, field: ReceptiveField, hinges: Hinges, source: int, effects: Effects) -> None:
    """Set `effects` up for the flips of a source: the rows that it reaches, and its share in each."""
    _reach_from(net, field, source, effects)
    if hinges.by_path[0]:
        _weigh_paths(net, field, effects)
    for row in effects.reached.rows[: effects.reached.row_start[net.hidden]]:
        floor = hinges.floor[row]
        weight = max(effects.path[row], floor) if floor > 0.0 else 1.0
        effects.share[row] = weight / hinges.mass[row]


@inlined
def _through_relus(hinges: Hinges, row: int, width: int, share: float, effects: Effects) -> None:
    """What the flip adds to a row's outputs: at least by the tangent, and at most by Jensen's bound."""
    on = hinges.on[row]
    gap = hinges.gap[row]
    low = effects.low[row]
    high = effects.high[row]
    centre = effects.centre[row]
    radius = effects.radius[row]
    for h in range(width):
        own_gap = share * gap[h] if gap[h] < FAR else FAR
        top = max(high[h], -own_gap) if on[h] else max(high[h] - own_gap, 0.0)
        bottom = on[h] * low[h]
        centre[h] = 0.5 * (top + bottom)
        radius[h] = 0.5 * (top - bottom)


@inner
def propagate(net: Net, field: ReceptiveField, hinges: Hinges, share_factor: float, effects: Effects) -> None:
    """Fill `low` and `high` for `effects.move`, after `set_source`."""
    reached = effects.reached
    clear_rows(net.layers, reached, net.hidden, effects.low)
    clear_rows(net.layers, reached, net.hidden, effects.high)
    inject(net, field, effects.source[0], effects.move, net.hidden, effects.low)
    for layer in range(net.hidden):  # until a layer is done, `low` holds its centres and `high` its radii
        feed(net, reached, layer, FORWARD, effects.centre, effects.low, effects.scratch)
        feed(net, reached, layer, FORWARD_SIZE, effects.radius, effects.high, effects.scratch)
        width = net.layers[layer].width
        for item in range(reached.row_start[layer], reached.row_start[layer + 1]):
            row = reached.rows[item]
            low = effects.low[row]
            high = effects.high[row]
            for h in range(width):
                centre = low[h]
                radius = high[h]
                low[h] = centre - radius
                high[h] = centre + radius
            if layer < net.hidden - 1:
                _through_relus(hinges, row, width, share_factor * effects.share[row], effects)


@inner
def excess(on: float, gap: float, share: float, low: float, high: float) -> float:
    towards_kink = -low if on else high
    return max(towards_kink - share * gap, 0.0) if gap < FAR else 0.0
