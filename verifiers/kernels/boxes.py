"""Interval bounds on every neuron of a region, for many global budgets at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from gcnbench.compiled.field import Field, Net, Region
from gcnbench.compiled.forward import apply_weight
from gcnbench.compiled.jit import in_ranges, inner, kernel
from gcnbench.core.model import Array
from gcnbench.core.property import ADD, DELETE
from gcnbench.verifiers.kernels.heap import heapify, sink

LOWER, UPPER = 0, 1
trailing_zeros: Any = numbers.trailing_zeros


class Boxes(NamedTuple):
    limits: Array  # [budget, row, side, neuron], before the ReLU
    base: Array  # [layer], where its rows begin


class Extremes(NamedTuple):
    """The flips behind the first layer's bounds: each is the clean value -/+ the sum of scale * weight[feature]."""

    feature: Array  # [neuron, side, row, flip]
    scale: Array


class _Column(NamedTuple):
    """One neuron's weights in falling size. A window is 64 of them, so that a set of its features is one word."""

    weight: Array  # [feature]
    order: Array  # [rank]
    rank: Array  # [feature]
    size: Array  # [rank]
    raises: Array  # [side, window], the features whose addition moves the neuron to that side
    first_ones: Array  # [source], the features that it has in the first window


class _Merge(NamedTuple):
    """A heap of one row's edges by their next gain, and how far each edge has got."""

    keys: Array
    edges: Array
    window: Array
    left: Array
    taken: Array


class Rule(NamedTuple):
    """How the first layer is bounded."""

    topk: bool  # otherwise a bound moves by the budget times the largest single change
    tight: bool  # otherwise a neuron that keeps its sign may get any box that shows it


def bound_neurons(
    net: Net, region: Region, totals: Array, local: int, mode: int, rule: Rule, jobs: int, record: bool = False
) -> tuple[Boxes, Extremes]:
    """`totals` must rise."""
    field, width, features = region.field, int(net.width[0]), len(net.first)
    base = np.concatenate([[0], np.cumsum(field.size[1:])])
    boxes = Boxes(np.empty((len(totals), base[-1], 2, net.width.max())), base)
    picks = int(totals[-1]) if rule.topk else 1
    shape = (width, 2, field.size[1], picks) if record else (0, 0, 0, 0)
    extremes = Extremes(np.zeros(shape, np.int64), np.zeros(shape))
    # Neuron-major, so that threads do not share cache lines.
    moves = np.empty((2 * width, field.size[1], len(totals)))

    threads = jobs if field.size[1] > 256 else 1
    weights = np.ascontiguousarray(net.first.T)
    orders = np.argsort(-np.abs(weights), axis=1)
    bits, first_ones = np.zeros((features, width), np.int64), np.empty((width, field.size[0]), np.int64)
    np.put_along_axis(bits.T, orders[:, :64], 1 << np.arange(min(64, features)), axis=1)
    in_ranges(
        field.size[0], 2048, threads, lambda: partial(_first_windows, net, field, bits, first_ones, bits[0].copy())
    )

    def start_worker() -> Callable[[int, int], None]:
        merge = _Merge(np.empty(field.size[0]), *np.empty((4, field.size[0]), np.int64))
        rank = np.empty(features, np.int64)
        size, raises = np.empty(features), np.empty((2, -(-features // 64)), np.int64)

        def work(h: int, _: int) -> None:
            column = _Column(weights[h], orders[h], rank, size, raises, first_ones[h])
            _first_moves(net, region, column, totals, local, mode, rule, h, merge, moves, extremes)

        return work

    in_ranges(width, 1, threads, start_worker)

    def start_propagating() -> Callable[[int, int], None]:
        sums = np.empty((4, net.width.max()))
        return lambda budget, _: _propagate(net, region, moves, budget, boxes.limits[budget], base, sums)

    in_ranges(len(totals), 1, threads, start_propagating)
    return boxes, extremes


@inner
def _index_column(column: _Column) -> None:
    for window in range(column.raises.shape[1]):
        lowers = raises = 0
        for rank in range(64 * window, min(64 * window + 64, len(column.order))):
            feature = column.order[rank]
            weight, bit = column.weight[feature], 1 << (rank & 63)
            column.rank[feature], column.size[rank] = rank, abs(weight)
            lowers |= bit * (weight < 0.0)
            raises |= bit * (weight > 0.0)
        column.raises[LOWER, window], column.raises[UPPER, window] = lowers, raises


@kernel
def _first_windows(net: Net, field: Field, bits: Array, out: Array, ones: Array, begin: int, end: int) -> None:
    """Which features of each neuron's first window a source has, in one pass over its features for all neurons."""
    for source in range(begin, end):
        for h in range(len(ones)):
            ones[h] = 0
        for feature in net.one_feature[net.one_start[field.nodes[source]] : net.one_start[field.nodes[source] + 1]]:
            row = bits[feature]
            for h in range(len(ones)):
                ones[h] |= row[h]
        for h in range(len(ones)):
            out[h, source] = ones[h]


@inner
def _gaining(raises: Array, side: int, window: int, ones: int, mode: int) -> int:
    """The allowed flips in a window that move the neuron to `side`, for a node that has the features `ones`."""
    additions, deletions = raises[side, window] & ~ones, raises[1 - side, window] & ones
    return additions if mode == ADD else deletions if mode == DELETE else additions | deletions


@inner
def _next_window(net: Net, column: _Column, node: int, side: int, window: int, mode: int) -> tuple[int, int]:
    """The first window after `window` with a gaining flip, and those flips; none if there is no such window."""
    left = 0
    while left == 0 and window + 1 < column.raises.shape[1]:
        window += 1
        ones = 0
        for feature in net.one_feature[net.one_start[node] : net.one_start[node + 1]]:
            rank = column.rank[np.uint32(feature)]
            ones |= (rank >> 6 == window) << (rank & 63)
        left = _gaining(column.raises, side, window, ones, mode)
    return window, left


@kernel
def _first_moves(
    net: Net,
    region: Region,
    column: _Column,
    totals: Array,
    local: int,
    mode: int,
    rule: Rule,
    h: int,
    merge: _Merge,
    moves: Array,
    extremes: Extremes,
) -> None:
    """Merge the neighbours' gains, largest first; every budget reads its bound off the running sum."""
    field, topk = region.field, rule.topk
    _index_column(column)
    keys, edges, taken = merge.keys, merge.edges, merge.taken
    for row in range(field.size[1]):
        first = field.start[0, row]
        degree = field.start[0, row + 1] - first if local > 0 else 0
        largest, clean = 0.0, region.clean[row, h]
        for at in range(degree):
            largest = max(largest, field.weight[first + at] * column.size[0])
        towards_zero = largest * totals[len(totals) - 1]
        for side in (LOWER, UPPER) if clean > 0.0 else (UPPER, LOWER):
            if not rule.tight and towards_zero < abs(clean):
                for budget in range(len(totals)):
                    moves[2 * h + side, row, budget] = largest * totals[budget]
                continue
            for at in range(degree):
                left = _gaining(column.raises, side, 0, column.first_ones[field.source[first + at]], mode)
                # With nothing left in a window, its last size stands in until the edge comes to the top.
                rank = trailing_zeros(left) if left else min(63, len(column.size) - 1)
                keys[at], edges[at] = field.weight[first + at] * column.size[rank], at
                merge.window[at], merge.left[at], taken[at] = 0, left, 0
            heapify(keys, edges, degree)
            moved, picked = 0.0, 0
            for budget in range(len(totals)):
                wanted = totals[budget] if topk else 1
                while picked < wanted and degree > 0 and keys[0] > 0.0:
                    at = edges[0]
                    weight, window, left = field.weight[first + at], merge.window[at], merge.left[at]
                    if left:
                        moved += keys[0]
                        if extremes.scale.size:
                            feature = column.order[64 * window + trailing_zeros(left)]
                            scale = weight if topk else weight * totals[budget]
                            extremes.feature[h, side, row, picked] = feature
                            extremes.scale[h, side, row, picked] = scale if column.weight[feature] > 0.0 else -scale
                        picked += 1
                        taken[at] += 1
                        left &= left - 1
                    if left == 0 and taken[at] < local:
                        window, left = _next_window(
                            net, column, field.nodes[field.source[first + at]], side, window, mode
                        )
                    merge.window[at], merge.left[at] = window, left
                    gain = column.size[64 * window + trailing_zeros(left)] if left and taken[at] < local else 0.0
                    sink(keys, edges, degree, 0, weight * gain, at)
                moves[2 * h + side, row, budget] = towards_zero = moved if topk else moved * totals[budget]


@kernel
def _propagate(net: Net, region: Region, moves: Array, budget: int, limits: Array, base: Array, sums: Array) -> None:
    for row in range(region.field.size[1]):
        for h in range(net.width[0]):
            limits[row, LOWER, h] = region.clean[row, h] - moves[2 * h + LOWER, row, budget]
            limits[row, UPPER, h] = region.clean[row, h] + moves[2 * h + UPPER, row, budget]
    later_layers(net, region.field, limits, base, sums)


@inner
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
