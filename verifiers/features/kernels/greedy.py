"""The greedy choice among columns of plain features: the lowest negative scores that fit both budgets.

The allowed sets form a matroid, so taking columns in rising score while they fit is exact.

The ascent makes many scores nearly equal, and they change places at every step. A processor cannot predict a branch on
their order, so these loops add a comparison to a count where they could branch. Indices are unsigned, which spares
Numba's test for a negative one.
"""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner
from gcnbench.jit.vectors import RANKED, count_below
from gcnbench.verifiers.features.kernels.columns import Chooser, Columns


@inner
def _quickselect(order: Array, score: Array, begin: int, end: int, place: int) -> None:
    """Hoare's selection within `order[begin:end]`: no score before `place` is greater than its, and none after less."""
    while end - begin > 1:
        pivot = score[order[place]]
        left = begin
        right = end - 1
        while left <= right:
            while score[order[left]] < pivot:
                left += 1
            while score[order[right]] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left += 1
                right -= 1
        if right < place:
            begin = left
        if place < left:
            end = right + 1


@inner
def _select(order: Array, score: Array, depth: int) -> None:
    """Bring the `depth` lowest scores to the front, with the greatest of them last.

    Few have changed sides since the last call. Only those in the overlap of the two sides are gathered and selected.
    """
    greatest_in_front = -np.inf
    for at in range(depth):
        greatest_in_front = max(greatest_in_front, score[order[at]])
    least_behind = np.inf
    for at in range(depth, len(order)):
        least_behind = min(least_behind, score[order[at]])
    overlap_from = min(least_behind, greatest_in_front)
    begin = depth
    for at in range(depth - 1, -1, -1):
        if score[order[at]] >= overlap_from:
            begin -= 1
            order[at], order[begin] = order[begin], order[at]
    end = depth
    for at in range(depth, len(order)):
        if score[order[at]] < greatest_in_front:
            order[at], order[end] = order[end], order[at]
            end += 1
    _quickselect(order, score, begin, end, depth - 1)


@inner
def _candidates(columns: Columns, score: Array, last: Array, work: Chooser) -> int:
    """List the columns that the choice may need in `work.keys` and `work.items`, and count them.

    The `last` choice still fits the budgets, so within one that it fills, nothing above its worst pick is needed.
    """
    used = work.used
    cutoff = work.cutoff
    slots = columns.slot
    for slot in range(len(cutoff)):
        cutoff[slot] = -np.inf
    for column in last:
        own = np.uint32(slots[column])
        used[own] += 1
        cutoff[own] = max(cutoff[own], score[column])
    worst = -np.inf if len(last) == columns.total else 0.0
    for slot in range(len(cutoff)):
        worst = max(worst, cutoff[slot])
    for slot in range(len(cutoff)):
        cutoff[slot] = cutoff[slot] if used[slot] == columns.room[slot] else worst
        used[slot] = 0
    count = np.uint64(0)
    for column in range(len(score)):
        work.keys[count] = score[column]
        work.items[count] = column
        count += np.uint64((score[column] <= cutoff[np.uint32(slots[column])]) & (score[column] < 0.0))
    return int(np.int64(count))


@inner
def _rank(count: int, work: Chooser) -> None:
    """Fill `work.ranked` from the candidates: a candidate's place is the number that score less."""
    for first in range(0, count, RANKED):
        count_below(work.keys[:count], work.keys[first:], work.below[first:])
    for at in range(count):
        work.ties[at] = 0
    for at in range(count):
        place = np.uint64(work.below[at])
        work.ranked[place + np.uint64(work.ties[place])] = work.items[at]
        work.ties[place] += 1


@inner
def greedy(columns: Columns, score: Array, objective: int, work: Chooser, picks: Array) -> tuple[float, int]:
    """The least total score, and how many columns, left in `picks`, attain it.

    The picks are in rising score. If `columns.unsorted`, only the last of a full budget is in its place.
    """
    order = work.order[objective]
    used = work.used
    total = 0.0
    count = 0
    if columns.unsorted:
        _select(order, score, min(columns.total, len(score)))
        for column in order[: columns.total]:
            picks[count] = column
            total += min(score[column], 0.0)
            count += score[column] < 0.0
        return total, count
    candidates = _candidates(columns, score, order[: work.picked[objective]], work)
    _rank(candidates, work)
    for column in work.ranked[:candidates]:
        if count == columns.total:
            break
        own = np.uint32(columns.slot[column])
        picks[np.uint32(count)] = column
        count += used[own] < columns.room[own]
        used[own] += 1
    for pick in range(count):
        order[pick] = picks[pick]
        total += score[order[pick]]
    for slot in range(len(used)):
        used[slot] = 0
    work.picked[objective] = count
    return total, count


@inner
def greedy_cutoffs(columns: Columns, score: Array, picks: Array, count: int, used: Array, out: Array) -> None:
    """Per slot, the score that a further flip there would have to beat to change the greedy choice."""
    for slot in range(len(out)):
        out[slot] = score[picks[count - 1]] if count == columns.total else 0.0
    for pick in range(count):
        slot = columns.slot[picks[pick]]
        used[slot] += 1
        if used[slot] == columns.room[slot]:
            out[slot] = score[picks[pick]]
    for pick in range(count):
        used[columns.slot[picks[pick]]] = 0
