"""The best choice of columns where rows are raw: the lowest scores that fit the budgets.

The ascent makes many scores nearly equal, and they change places at every step. A processor cannot predict a branch on
their order, so these loops count where they could branch.
"""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner
from gcnbench.jit.vectors import RANKED, count_below
from gcnbench.verifiers.features.kernels.columns import Chooser, Columns


@inner
def _select(order: Array, score: Array, depth: int) -> None:
    """Bring the `depth` lowest scores to the front, with the greatest of them last. Few have changed sides."""
    greatest, least = -np.inf, np.inf
    for at in range(depth):
        greatest = max(greatest, score[order[at]])
    for at in range(depth, len(order)):
        least = min(least, score[order[at]])
    begin, end, least = depth, depth, min(least, greatest)
    for at in range(depth - 1, -1, -1):
        if score[order[at]] >= least:
            begin -= 1
            order[at], order[begin] = order[begin], order[at]
    for at in range(depth, len(order)):
        if score[order[at]] < greatest:
            order[at], order[end] = order[end], order[at]
            end += 1
    while end - begin > 1:  # Hoare's selection, on those in doubt
        pivot, left, right = score[order[depth - 1]], begin, end - 1
        while left <= right:
            while score[order[left]] < pivot:
                left += 1
            while score[order[right]] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        begin, end = left if right < depth - 1 else begin, right + 1 if depth - 1 < left else end


@inner
def _candidates(columns: Columns, score: Array, last: Array, work: Chooser) -> int:
    """List the columns that the choice may need in `work.keys` and `work.items`, and count them.

    The `last` choice still fits the budgets, so within one that it fills, nothing above its worst pick is needed.
    """
    used, cutoff, keys, items, slots = work.used, work.cutoff, work.keys, work.items, columns.slot
    for slot in range(len(cutoff)):
        cutoff[slot] = -np.inf
    for column in last:
        own = np.uint32(slots[column])
        used[own], cutoff[own] = used[own] + 1, max(cutoff[own], score[column])
    worst = -np.inf if len(last) == columns.total else 0.0
    for slot in range(len(cutoff)):
        worst = max(worst, cutoff[slot])
    for slot in range(len(cutoff)):
        cutoff[slot], used[slot] = cutoff[slot] if used[slot] == columns.room[slot] else worst, 0
    count = np.uint64(0)
    for column in range(len(score)):
        keys[count], items[count] = score[column], column
        count += np.uint64((score[column] <= cutoff[np.uint32(slots[column])]) & (score[column] < 0.0))
    return int(np.int64(count))


@inner
def _rank(count: int, work: Chooser) -> None:
    """Fill `work.ranked` from the candidates."""
    below, ties = work.places[0], work.places[1]
    for first in range(0, count, RANKED):
        count_below(work.keys[:count], work.keys[first:], below[first:])
    for at in range(count):
        ties[at] = 0
    for at in range(count):
        place = np.uint64(below[at])
        work.ranked[place + np.uint64(ties[place])] = work.items[at]
        ties[place] += 1


@inner
def greedy(columns: Columns, score: Array, part: int, work: Chooser, picks: Array) -> tuple[float, int]:
    """The least total score, and how many columns, left in `picks`, attain it."""
    order, used, total, count = work.order[part], work.used, 0.0, 0
    if columns.unsorted:
        _select(order, score, min(columns.total, len(score)))
        for column in order[: columns.total]:
            picks[count], total = column, total + min(score[column], 0.0)
            count += score[column] < 0.0
        return total, count
    candidates = _candidates(columns, score, order[: work.picked[part]], work)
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
    work.picked[part] = count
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
