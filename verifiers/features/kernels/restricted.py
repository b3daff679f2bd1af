"""The threat model on a working set: the best choice of columns, by a knapsack where rows are normalised."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.columns import ADDITION, DELETION, EMPTY, Chooser, Columns
from gcnbench.verifiers.features.kernels.greedy import greedy
from gcnbench.verifiers.features.kernels.knapsack import EMPTIED, claim, merge, profile

NO_OUTSIDERS = -1.0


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
        return greedy(columns, score, part, work, picks)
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
