"""How far flips of plain features can move a term on the features, each way, for many global budgets at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.threads import in_ranges
from gcnbench.jit.vectors import trailing_zeros
from gcnbench.threats.features.field import Field, Region
from gcnbench.threats.flat_network import Net, Records
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.heap import heapify, sink
from gcnbench.verifiers.features.kernels.table import Ranking

LOWER, UPPER = 0, 1


class Scope(NamedTuple):
    totals: Array  # rising
    local: int
    mode: int


@by_reference
class Extremes(NamedTuple):
    moves: Array  # [column, side, reader, budget], at least 0
    # For training, the flips behind them: each move is the sum of scale * weight[feature].
    feature: Array  # [column, side, reader, flip]
    scale: Array


@by_reference
class _Column(NamedTuple):
    """One column of a Ranking, indexed."""

    weight: Array  # [feature]
    order: Array  # [rank]
    rank: Array  # [feature]
    size: Array  # [rank]
    raises: Array  # [side, window], the features whose addition moves the neuron to that side
    first_ones: Array  # [source], the features that it has in the first window


@by_reference
class _Merge(NamedTuple):
    """A heap of one row's edges by their next gain, and how far each edge has got."""

    keys: Array
    edges: Array
    window: Array
    left: Array
    taken: Array


class Rule(NamedTuple):
    """How a term on the features is bounded."""

    topk: bool  # otherwise a bound moves by the budget times the largest single change
    tight: bool  # otherwise a neuron that keeps its sign may get any box that shows it


def plain_extremes(
    net: Net,
    ranking: Ranking,
    region: Region,
    scope: Scope,
    rule: Rule,
    owners: Records,
    extremes: Extremes,
    threads: int,
) -> None:
    """`owners` has each column's row of `net.terms`."""
    sources, (features, width) = region.field.within[-1], net.entry.shape
    first_ones = np.empty((width, sources), np.int64)
    windows = partial(_first_windows, net, region.field, ranking.bits, first_ones)
    in_ranges(sources, 2048, threads, lambda: partial(windows, np.empty(width, np.int64)))

    def start_worker() -> Callable[[int, int], None]:
        merge = _Merge(np.empty(sources), *np.empty((4, sources), np.int64))
        index = np.empty(features, np.int64), np.empty(features), np.empty((2, -(-features // 64)), np.int64)

        def work(h: int, _: int) -> None:
            column = _Column(ranking.weight[h], ranking.order[h], *index, first_ones[h])
            _first_moves(net, region, column, scope, rule, owners[h], h, merge, extremes)

        return work

    in_ranges(width, 1, threads, start_worker)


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
    scope: Scope,
    rule: Rule,
    term: Records,
    h: int,
    merge: _Merge,
    extremes: Extremes,
) -> None:
    """Merge the neighbours' gains, largest first; every budget reads its bound off the running sum."""
    field, topk, moves, (totals, local, mode) = region.field, rule.topk, extremes.moves[h], scope
    start, sources, weights = (
        field.start[term.operator],
        field.source[term.operator],
        field.weight[term.operator],
    )
    base = field.base[term.layer]
    _index_column(column)
    keys, edges, taken = merge.keys, merge.edges, merge.taken
    for row in range(field.base[term.layer + 1] - base):
        first = start[row]
        degree = start[row + 1] - first if local > 0 else 0
        largest, clean = 0.0, region.clean[base + row, h - term.column]
        for at in range(degree):
            largest = max(largest, weights[first + at] * column.size[0])
        towards_zero = largest * totals[len(totals) - 1]
        for side in (LOWER, UPPER) if clean > 0.0 else (UPPER, LOWER):
            if not rule.tight and base == 0 and towards_zero < abs(clean):
                for budget in range(len(totals)):
                    moves[side, row, budget] = largest * totals[budget]
                continue
            for at in range(degree):
                left = _gaining(column.raises, side, 0, column.first_ones[sources[first + at]], mode)
                # With nothing left in a window, its last size stands in until the edge comes to the top.
                rank = trailing_zeros(left) if left else min(63, len(column.size) - 1)
                keys[at], edges[at] = weights[first + at] * column.size[rank], at
                merge.window[at], merge.left[at], taken[at] = 0, left, 0
            heapify(keys, edges, degree)
            moved, picked = 0.0, 0
            for budget in range(len(totals)):
                wanted = totals[budget] if topk else 1
                while picked < wanted and degree > 0 and keys[0] > 0.0:
                    at = edges[0]
                    weight, window, left = weights[first + at], merge.window[at], merge.left[at]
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
                        window, left = _next_window(net, column, field.nodes[sources[first + at]], side, window, mode)
                    merge.window[at], merge.left[at] = window, left
                    gain = column.size[64 * window + trailing_zeros(left)] if left and taken[at] < local else 0.0
                    sink(keys, edges, degree, 0, weight * gain, at)
                moves[side, row, budget] = towards_zero = moved if topk else moved * totals[budget]
