"""Interval bounds on every neuron of a region, for many global budgets at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Field, Net, Region
from gcnbench.compiled.forward import apply_weight
from gcnbench.compiled.jit import in_ranges, kernel
from gcnbench.core.model import Array
from gcnbench.core.property import ADD, DELETE
from gcnbench.verifiers.kernels.heap import heapify, sink

LOWER, UPPER = 0, 1


class Boxes(NamedTuple):
    limits: Array  # [budget, row, side, neuron], before the ReLU
    base: Array  # [layer], where its rows begin


class Extremes(NamedTuple):
    """The flips behind the first layer's bounds: a bound is the clean value plus the sum of scale * weight[feature]."""

    feature: Array  # [side, row, neuron, flip]
    scale: Array


class _Gains(NamedTuple):
    """For one neuron and side: each source's largest gains in falling order, worked out when first needed."""

    value: Array
    feature: Array
    ready: Array
    owner: Array  # [feature], the last source seen to have it
    keys: Array
    edges: Array
    taken: Array


def bound_neurons(
    net: Net, region: Region, totals: Array, local: int, mode: int, topk: bool, jobs: int, record: bool = False
) -> tuple[Boxes, Extremes]:
    """`totals` must rise. Without `topk`, a bound moves by the budget times the largest single change."""
    field, width, features = region.field, int(net.width[0]), len(net.first)
    base = np.concatenate([[0], np.cumsum(field.size[1:])])
    boxes = Boxes(np.empty((len(totals), base[-1], 2, net.width.max())), base)
    picks = int(totals[-1]) if topk else 1
    depth = min(local, picks, features)
    shape = (2, field.size[1], width, picks) if record else (0, 0, 0, 0)
    extremes = Extremes(np.zeros(shape, np.int64), np.zeros(shape))
    # Neuron-major, so that threads do not share cache lines.
    moves = np.empty((2 * width, field.size[1], len(totals)))

    def start_worker() -> Callable[[int, int], None]:
        sources = field.size[0]
        gains = _Gains(
            np.empty((sources, depth + 1)),
            np.empty((sources, depth + 1), np.int32),
            np.full(sources, -1),
            np.full(features, -1),
            np.empty(sources),
            np.empty(sources, np.int64),
            np.empty(sources, np.int64),
        )

        def work(begin: int, end: int) -> None:
            for h in range(begin, end):
                column = np.ascontiguousarray(net.first[:, h])
                rising = np.argsort(column)
                for side, gain, order in ((LOWER, -column, rising), (UPPER, column, rising[::-1].copy())):
                    _first_moves(net, field, gain, order, totals, mode, topk, h, side, gains, moves, extremes)

        return work

    in_ranges(width, 1, jobs if field.size[1] > 256 else 1, start_worker)

    def start_propagating() -> Callable[[int, int], None]:
        sums = np.empty((4, net.width.max()))
        return lambda budget, _: _propagate(net, region, moves, budget, boxes.limits[budget], base, sums)

    in_ranges(len(totals), 1, jobs if field.size[1] > 256 else 1, start_propagating)
    return boxes, extremes


@kernel
def _rank_gains(net: Net, node: int, source: int, gain: Array, order: Array, mode: int, gains: _Gains) -> None:
    value, feature = gains.value[source], gains.feature[source]
    depth, count = len(value) - 1, 0
    ones = net.one_feature[net.one_start[node] : net.one_start[node + 1]]
    if mode != DELETE:
        for one in ones:
            gains.owner[one] = source
        for candidate in order:
            if count == depth or gain[candidate] <= 0.0:
                break
            if gains.owner[candidate] != source:
                value[count], feature[count] = gain[candidate], candidate
                count += 1
    if mode != ADD and depth > 0:
        least = value[count - 1] if count == depth else 0.0
        for one in ones:
            if -gain[one] > least:
                at = count
                while at > 0 and value[at - 1] < -gain[one]:
                    value[at], feature[at] = value[at - 1], feature[at - 1]
                    at -= 1
                value[at], feature[at] = -gain[one], one
                count = min(count + 1, depth)
                least = value[count - 1] if count == depth else 0.0
    value[count] = 0.0


@kernel
def _first_moves(
    net: Net,
    field: Field,
    gain: Array,
    order: Array,
    totals: Array,
    mode: int,
    topk: bool,
    h: int,
    side: int,
    gains: _Gains,
    moves: Array,
    extremes: Extremes,
) -> None:
    """Merge the neighbours' ranked gains; every budget reads its bound off the running sum."""
    stamp, keys, edges = 2 * h + side, gains.keys, gains.edges
    ceiling = max(gain[order[0]], -gain[order[len(order) - 1]])
    for row in range(field.size[1]):
        first = field.start[0, row]
        degree = field.start[0, row + 1] - first
        for at in range(degree):
            source = field.source[first + at]
            known = gains.ready[source] == stamp
            keys[at] = field.weight[first + at] * (gains.value[source, 0] if known else ceiling)
            edges[at], gains.taken[at] = at, 0 if known else -1
        heapify(keys, edges, degree)
        moved, picked = 0.0, 0
        for budget in range(len(totals)):
            wanted = totals[budget] if topk else 1
            while picked < wanted and degree > 0 and keys[0] > 0.0:
                at = edges[0]
                source, weight = field.source[first + at], field.weight[first + at]
                if gains.taken[at] < 0:
                    _rank_gains(net, field.nodes[source], source, gain, order, mode, gains)
                    gains.ready[source] = stamp
                else:
                    moved += keys[0]
                    if extremes.scale.size:
                        feature = gains.feature[source, gains.taken[at]]
                        extremes.feature[side, row, h, picked] = feature
                        scale = weight if topk else weight * totals[budget]
                        extremes.scale[side, row, h, picked] = scale if gain[feature] > 0.0 else -scale
                    picked += 1
                gains.taken[at] += 1
                sink(keys, edges, degree, 0, weight * gains.value[source, gains.taken[at]], at)
            moves[stamp, row, budget] = moved if topk else moved * totals[budget]


@kernel
def _propagate(net: Net, region: Region, moves: Array, budget: int, limits: Array, base: Array, sums: Array) -> None:
    for row in range(region.field.size[1]):
        for h in range(net.width[0]):
            limits[row, LOWER, h] = region.clean[row, h] - moves[2 * h + LOWER, row, budget]
            limits[row, UPPER, h] = region.clean[row, h] + moves[2 * h + UPPER, row, budget]
    later_layers(net, region.field, limits, base, sums)


@kernel
def later_layers(net: Net, field: Field, limits: Array, base: Array, sums: Array) -> None:
    """Interval arithmetic from the first layer's rows of `limits` onwards. `sums` is [4, neuron] of scratch."""
    middle, radius, centre = sums[0], sums[1], sums[2]
    for layer in range(1, len(net.width)):
        width = net.width[layer - 1]
        for row in range(field.size[layer + 1]):
            for h in range(width):
                middle[h] = radius[h] = 0.0
            for edge in range(field.start[layer, row], field.start[layer, row + 1]):
                box, weight = limits[base[layer - 1] + field.source[edge]], 0.5 * field.weight[edge]
                for h in range(width):
                    low, high = max(box[LOWER, h], 0.0), max(box[UPPER, h], 0.0)
                    middle[h] += weight * (high + low)
                    radius[h] += weight * (high - low)
            apply_weight(net, layer, middle, centre)
            for out in range(net.width[layer]):
                spread = 0.0
                for h in range(width):
                    spread += abs(net.later[layer, out, h]) * radius[h]
                limits[base[layer] + row, LOWER, out] = centre[out] - spread
                limits[base[layer] + row, UPPER, out] = centre[out] + spread
