"""How far flips of plain features can move a term on the features, each way, for many global budgets at once.

Take one neuron h of one reader u, and one *side*: down or up. The flip (k, j) moves it by `±A[u,k] W[j,h]`, and it
*gains* `A[u,k] |W[j,h]|` if that is towards the side. The extreme move is the greedy sum: of the `total` largest gains,
with at most `local` from each neighbour k.

All neighbours have their gains in the same order, that of |W[j,h]|. They differ only in which flips gain. So a heap
merges the neighbours' lists, largest gain first, and every budget reads its move off the running sum.

A list is never written out. Within a window of 64 ranks, the flips that gain are the bits of one integer, and the
lowest bit is the largest gain. Few lists get beyond their first window, so only that one is worked out beforehand.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.threads import in_ranges
from gcnbench.jit.vectors import trailing_zeros
from gcnbench.threats.features.field import JointField, ReceptiveField, reader_count, source_count
from gcnbench.threats.flat_network import Net, Records
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.heap import heapify, sink
from gcnbench.verifiers.features.kernels.table import WINDOW, WINDOW_BITS, Ranking

LOWER, UPPER = 0, 1  # the sides


class Scope(NamedTuple):
    """The budgets that are bounded together."""

    totals: Array  # rising
    local: int
    direction: int


class BoxRule(NamedTuple):
    """How a term on the features is bounded."""

    topk: bool  # otherwise a bound moves by the budget times the largest single change
    tight: bool  # otherwise a neuron that keeps its sign may get any box that shows it, and the scores get none


@by_reference
class Extremes(NamedTuple):
    moves: Array  # [column, side, reader, budget], at least 0
    # For training, the flips behind them: each move is the sum of scale * weight[feature]. Otherwise both are empty.
    # The scale is 0 where a neuron has only a rough box, which shows that it keeps its sign.
    feature: Array  # [column, side, reader, flip]
    scale: Array


@by_reference
class _Column(NamedTuple):
    """One column of the entry weights. `_index_column` fills the last three."""

    number: int
    weight: Array  # [feature]
    order: Array  # [rank], its feature
    first_ones: Array  # [source], the features that it has in the first window
    rank: Array  # [feature]
    size: Array  # [rank], of the weight
    moves_to: Array  # [side, window], the features whose addition moves the neuron to that side


@by_reference
class _Merge(NamedTuple):
    """A heap of one reader's edges by their next gain, and how far each edge's list has got."""

    gain: Array  # the heap's keys,
    edge: Array  # and its items
    window: Array  # [edge]
    left: Array  # [edge], the bits of that window that are not yet taken
    taken: Array  # [edge], how many flips are


class _Extreme(NamedTuple):
    """Which extreme is sought, with the edges into its reader."""

    reader: int
    side: int
    sources: Array
    weights: Array


def plain_extremes(
    net: Net, ranking: Ranking, joint: JointField, scope: Scope, rule: BoxRule, extremes: Extremes, threads: int
) -> None:
    """Fill `extremes`, a column at a time."""
    sources = source_count(joint.field)
    features, width = net.entry.shape
    terms = terms_by_column(net)
    first_ones = np.empty((width, sources), np.int64)
    find_first_ones = partial(_first_ones, net, joint.field, ranking.bits, first_ones)
    in_ranges(sources, 2048, threads, lambda: partial(find_first_ones, np.empty(width, np.int64)))

    def start_worker() -> Callable[[int, int], None]:
        merge = _Merge(np.empty(sources), *np.empty((4, sources), np.int64))
        rank = np.empty(features, np.int64)
        size = np.empty(features)
        moves_to = np.empty((2, math.ceil(features / WINDOW)), np.int64)

        def work(h: int, _: int) -> None:
            column = _Column(h, ranking.weight[h], ranking.order[h], first_ones[h], rank, size, moves_to)
            _column_extremes(net, joint, column, terms[h], scope, rule, merge, extremes)

        return work

    in_ranges(width, 1, threads, start_worker)


def terms_by_column(net: Net) -> Records:
    """For each column of the entry weights, its term."""
    terms = net.terms[net.terms.source < 0]
    return np.repeat(terms, net.layers[terms.layer].width, axis=0)


@kernel
def _first_ones(net: Net, field: ReceptiveField, bits: Array, out: Array, ones: Array, begin: int, end: int) -> None:
    """Which features of each column's first window a source has, in one pass over its features for all columns."""
    for source in range(begin, end):
        node = field.nodes[source]
        for h in range(len(ones)):
            ones[h] = 0
        for feature in net.one_feature[net.one_start[node] : net.one_start[node + 1]]:
            row = bits[feature]
            for h in range(len(ones)):
                ones[h] |= row[h]
        for h in range(len(ones)):
            out[h, source] = ones[h]


@inner
def _index_column(column: _Column) -> None:
    for window in range(column.moves_to.shape[1]):
        negative = 0
        positive = 0
        for rank in range(WINDOW * window, min(WINDOW * (window + 1), len(column.order))):
            feature = column.order[rank]
            weight = column.weight[feature]
            column.rank[feature] = rank
            column.size[rank] = abs(weight)
            bit = 1 << (rank & (WINDOW - 1))
            negative |= bit * (weight < 0.0)  # no branch, since the signs cannot be predicted
            positive |= bit * (weight > 0.0)
        column.moves_to[LOWER, window] = negative
        column.moves_to[UPPER, window] = positive


@inner
def _gaining(moves_to: Array, side: int, window: int, ones: int, direction: int) -> int:
    """The allowed flips in a window that move the neuron to `side`, for a node that has the features `ones`."""
    additions = moves_to[side, window] & ~ones
    deletions = moves_to[1 - side, window] & ones
    if direction == ADD:
        return additions
    if direction == DELETE:
        return deletions
    return additions | deletions


@inner
def _next_window(net: Net, column: _Column, node: int, side: int, window: int, direction: int) -> tuple[int, int]:
    """The first window after `window` with a gaining flip, and those flips; none if there is no such window."""
    left = 0
    while left == 0 and window + 1 < column.moves_to.shape[1]:
        window += 1
        ones = 0
        for feature in net.one_feature[net.one_start[node] : net.one_start[node + 1]]:
            rank = column.rank[np.uint32(feature)]
            ones |= (rank >> WINDOW_BITS == window) << (rank & (WINDOW - 1))  # no branch, and no division
        left = _gaining(column.moves_to, side, window, ones, direction)
    return window, left


@inlined
def _start_merge(column: _Column, extreme: _Extreme, direction: int, merge: _Merge) -> None:
    for edge in range(len(extreme.sources)):
        left = _gaining(column.moves_to, extreme.side, 0, column.first_ones[extreme.sources[edge]], direction)
        # A list with nothing in its first window gains at most that window's last size. That stands in as its key,
        # so its later windows are looked at only if it comes to the top.
        rank = trailing_zeros(left) if left else min(WINDOW, len(column.size)) - 1
        merge.gain[edge] = extreme.weights[edge] * column.size[rank]
        merge.edge[edge] = edge
        merge.window[edge] = 0
        merge.left[edge] = left
        merge.taken[edge] = 0
    heapify(merge.gain, merge.edge, len(extreme.sources))


@inlined
def _advance(net: Net, field: ReceptiveField, column: _Column, extreme: _Extreme, scope: Scope, merge: _Merge) -> None:
    """Give the edge at the top of the heap its next gain as its key, or 0 if it has none."""
    edge = merge.edge[0]
    size = 0.0
    if merge.taken[edge] < scope.local:
        window = merge.window[edge]
        left = merge.left[edge]
        if left == 0:
            node = field.nodes[extreme.sources[edge]]
            window, left = _next_window(net, column, node, extreme.side, window, scope.direction)
            merge.window[edge] = window
            merge.left[edge] = left
        if left:
            size = column.size[WINDOW * window + trailing_zeros(left)]
    sink(merge.gain, merge.edge, len(extreme.sources), 0, extreme.weights[edge] * size, edge)


@inlined
def _record(column: _Column, extreme: _Extreme, merge: _Merge, flip: int, times: int, extremes: Extremes) -> None:
    """Note the flip at the top of the heap, which counts so many `times`."""
    edge = merge.edge[0]
    feature = column.order[WINDOW * merge.window[edge] + trailing_zeros(merge.left[edge])]
    scale = extreme.weights[edge] * times
    extremes.feature[column.number, extreme.side, extreme.reader, flip] = feature
    extremes.scale[column.number, extreme.side, extreme.reader, flip] = (
        scale if column.weight[feature] > 0.0 else -scale
    )


@inlined
def _sum_gains(
    net: Net,
    field: ReceptiveField,
    column: _Column,
    extreme: _Extreme,
    scope: Scope,
    topk: bool,
    merge: _Merge,
    extremes: Extremes,
) -> None:
    """Fill in one extreme's move for every budget. TopK sums a budget's gains, and Max multiplies the largest."""
    _start_merge(column, extreme, scope.direction, merge)
    moved = 0.0
    picked = 0
    for budget in range(len(scope.totals)):
        wanted = scope.totals[budget] if topk else 1
        times = 1 if topk else scope.totals[budget]
        while picked < wanted and len(extreme.sources) > 0 and merge.gain[0] > 0.0:
            edge = merge.edge[0]
            if merge.left[edge]:  # or its key only stood in
                moved += merge.gain[0]
                if extremes.scale.size:
                    _record(column, extreme, merge, picked, times, extremes)
                picked += 1
                merge.taken[edge] += 1
                merge.left[edge] &= merge.left[edge] - 1
            _advance(net, field, column, extreme, scope, merge)
        extremes.moves[column.number, extreme.side, extreme.reader, budget] = moved * times


@kernel
def _column_extremes(
    net: Net,
    joint: JointField,
    column: _Column,
    term: Records,
    scope: Scope,
    rule: BoxRule,
    merge: _Merge,
    extremes: Extremes,
) -> None:
    """Both extremes of one column's neuron, for every reader.

    A rough bound on a move is the budget times the largest weights. Unless the rule is tight, that serves wherever
    the neuron is known to keep its sign: from the rough bound itself, or from the true move towards zero.
    """
    field = joint.field
    totals = scope.totals
    moves = extremes.moves[column.number]
    start = field.start[term.operator]
    sources = field.source[term.operator]
    weights = field.weight[term.operator]
    base = field.base[term.layer]
    may_be_rough = not rule.tight and base == 0
    _index_column(column)
    for reader in range(reader_count(field, term.layer)):
        first = start[reader]
        end = start[reader + 1] if scope.local > 0 else first
        largest_gain = 0.0
        for edge in range(first, end):
            largest_gain = max(largest_gain, weights[edge] * column.size[0])
        clean = joint.clean[base + reader, column.number - term.column]
        towards_zero = largest_gain * totals[-1]
        sides = (LOWER, UPPER) if clean > 0.0 else (UPPER, LOWER)  # towards zero first
        for side in sides:
            if may_be_rough and towards_zero < abs(clean):
                for budget in range(len(totals)):
                    moves[side, reader, budget] = largest_gain * totals[budget]
            else:
                extreme = _Extreme(reader, side, sources[first:end], weights[first:end])
                _sum_gains(net, field, column, extreme, scope, rule.topk, merge, extremes)
                towards_zero = moves[side, reader, len(totals) - 1]
