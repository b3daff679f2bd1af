"""The threat model on a working set of flips, the *columns*, whose scores are all known."""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.forward import FlipList
from gcnbench.compiled.jit import inner
from gcnbench.compiled.references import by_reference
from gcnbench.core.arrays import Array
from gcnbench.core.property import ADD, DELETE
from gcnbench.verifiers.kernels.knapsack import EMPTIED, claim, merge, profile

ADDITION, DELETION, EMPTY = range(3)  # the kinds of column
NO_OUTSIDERS = -1.0


@by_reference
class Columns(NamedTuple):
    flips: FlipList
    slot: Array  # [column], that of its source
    grouped: Array  # the columns by slot and kind
    group_start: Array  # [3 * slot + kind]
    source: Array  # [slot]
    room: Array  # [slot], what is left of its local budget
    ones: Array  # [slot]
    total: int
    local: int
    mode: int
    normalised: bool
    unsorted: bool  # no local budget binds, and the total is so large that sorting would take most of the time


@by_reference
class Chooser(NamedTuple):
    """Work space for some *parts*: scores that are minimised again and again, and change little in between."""

    order: Array  # [part, column], as sorted last time
    depth: Array  # [part], how far
    used: Array  # [slot]
    picks: Array  # [3, pick]: the columns of the last few choices, and their extents
    extents: Array
    sums: Array  # [5, budget]; the first holds the knapsack's totals
    additions: Array  # [slot, flips]
    taken: Array  # [slot, budget]


def new_chooser(columns: Columns, parts: int) -> Chooser:
    slots, size = len(columns.room), columns.total + 1
    return Chooser(
        np.tile(columns.grouped, (parts, 1)),
        np.full(parts, size + 3),
        np.zeros(slots, np.int64),
        np.empty((3, 2 * size), np.int64),
        np.ones((3, 2 * size)),
        np.empty((5, size)),
        *np.empty((2, slots * columns.normalised, size), np.int32),
    )


@inner
def _repair(order: Array, score: Array, depth: int) -> None:
    """Bring the `depth` lowest scores to the front, in order."""
    for at in range(1, len(order)):
        column, to = order[at], min(at, depth) - 1
        value = score[column]
        if value < score[order[to]]:
            order[at] = order[to]
            while to > 0 and value < score[order[to - 1]]:
                order[to] = order[to - 1]
                to -= 1
            order[to] = column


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
def _greedy(columns: Columns, score: Array, part: int, work: Chooser, picks: Array) -> tuple[float, int]:
    order, used = work.order[part], work.used
    if columns.unsorted:
        _select(order, score, min(columns.total, len(score)))
        total, count = 0.0, 0
        for column in order[: columns.total]:
            picks[count], total = column, total + min(score[column], 0.0)
            count += score[column] < 0.0
        return total, count
    while True:
        depth = min(work.depth[part], len(score))
        _repair(order, score, depth)
        total, count, at = 0.0, 0, 0
        while at < depth and count < columns.total and score[order[at]] < 0.0:
            slot = columns.slot[order[at]]
            if used[slot] < columns.room[slot]:
                used[slot] += 1
                picks[count] = order[at]
                total += score[order[at]]
                count += 1
            at += 1
        for pick in range(count):
            used[columns.slot[picks[pick]]] = 0
        if at < depth or count == columns.total or depth == len(score):
            work.depth[part] = at + 4
            return total, count
        work.depth[part] = 2 * depth


@inner
def knapsack_totals(columns: Columns, score: Array, part: int, outside_gain: float, work: Chooser) -> None:
    """Fill `work.sums[0]` with the least total within each budget.

    Flips of the same sources that are not columns may gain `outside_gain` for each unit of their claim.
    """
    totals, order = work.sums[0], work.order[part]
    for budget in range(len(totals)):
        totals[budget] = 0.0
    for slot in range(len(columns.room)):
        room, ones, start = min(columns.room[slot], columns.total), columns.ones[slot], columns.group_start[3 * slot :]
        additions = deletions = 0
        for kind in (ADDITION, DELETION):
            own, sums = order[start[kind] : start[kind + 1]], work.sums[2 + kind]
            _repair(own, score, max(1, min(len(own), room)))
            outsiders, outside = (
                0,
                -outside_gain * claim(True, 0.5 - kind, False, ones, min(columns.total, columns.local)),
            )
            if outside_gain != NO_OUTSIDERS and columns.mode != (DELETE, ADD)[kind]:
                outsiders = room if kind == ADDITION else max(0, ones - len(own))
            sums[0], at, count = 0.0, 0, min(room, len(own) + outsiders)
            for flips in range(count):
                if outsiders and (at == len(own) or outside < score[own[at]]):
                    sums[flips + 1], outsiders = sums[flips] + outside, outsiders - 1
                else:
                    sums[flips + 1], at = sums[flips] + score[own[at]], at + 1
            additions, deletions = deletions, count
        empty = score[order[start[EMPTY]]] if start[EMPTY + 1] > start[EMPTY] else np.inf
        added, deleted = work.sums[2, : additions + 1], work.sums[3, : deletions + 1]
        most = profile(added, deleted, empty, ones, room, work.sums[1], work.additions[slot])
        merge(totals, work.sums[4], work.sums[1], most, work.taken[slot])


@inner
def choose(columns: Columns, score: Array, part: int, work: Chooser, place: int) -> tuple[float, int]:
    """The least total score within the budget, and how many columns, left in `work.picks[place]`, attain it."""
    picks, extents, order = work.picks[place], work.extents[place], work.order[part]
    if not columns.normalised:
        return _greedy(columns, score, part, work, picks)
    knapsack_totals(columns, score, part, NO_OUTSIDERS, work)
    total, budget, count = work.sums[0, -1], columns.total, 0
    for slot in range(len(columns.room) - 1, -1, -1):
        flips, ones, start = work.taken[slot, budget], columns.ones[slot], columns.group_start[3 * slot :]
        if flips == 0:
            continue
        additions, budget = work.additions[slot, flips], budget - flips
        emptied = additions == EMPTIED
        counts = (
            (0, min(flips, start[EMPTY] - start[DELETION]), 1)
            if emptied
            else (np.int64(additions), flips - additions, 0)
        )
        for kind in range(3):
            for rank in range(counts[kind]):
                picks[count] = order[start[kind] + rank]
                extents[count] = 1.0 * (kind == EMPTY) if emptied else (ones + 1) / (ones + 2 * additions - flips)
                count += 1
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
