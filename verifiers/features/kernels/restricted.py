"""The allowed set of columns with the least total score.

With plain features that is the greedy choice. With normalised rows it is the knapsack of knapsack.py, over the slots.
There the totals can also allow for *outsiders*: flips of the same sources that are not columns. An outsider's price is
set so that it scores at least `-gain * its share factor`. Giving every outsider just that score can only lower the
totals, so they then bound those of all flips from below.
"""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import clear
from gcnbench.jit.compiling import inner
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.columns import ADDITION, DELETION, EMPTY, KINDS, Chooser, ColumnChoice, Columns
from gcnbench.verifiers.features.kernels.greedy import greedy
from gcnbench.verifiers.features.kernels.knapsack import deletion_share_factor, merge, profile


@inner
def _sort_front(order: Array, score: Array, depth: int) -> None:
    """Bring the `depth` lowest scores to the front, in order. Insertion is quick, as few have changed places."""
    for at in range(1, len(order)):
        column = order[at]
        value = score[column]
        to = min(at, depth) - 1
        if value < score[order[to]]:
            order[at] = order[to]
            while to > 0 and value < score[order[to - 1]]:
                order[to] = order[to - 1]
                to -= 1
            order[to] = column


@inner
def _lowest_sums(own: Array, score: Array, outsiders: int, outside_score: float, room: int, sums: Array) -> int:
    """Running sums of up to `room` lowest scores, among the columns `own` and some outsiders. Returns how many."""
    _sort_front(own, score, max(1, min(len(own), room)))
    count = min(room, len(own) + outsiders)
    sums[0] = 0.0
    at = 0
    for flips in range(count):
        if outsiders > 0 and (at == len(own) or outside_score < score[own[at]]):
            sums[flips + 1] = sums[flips] + outside_score
            outsiders -= 1
        else:
            sums[flips + 1] = sums[flips] + score[own[at]]
            at += 1
    return count


@inner
def knapsack_totals(
    columns: Columns, score: Array, objective: int, with_outsiders: bool, gain: float, work: Chooser
) -> None:
    """Fill `work.knapsack.totals` with the least total within each budget. `gain` is that of the outsiders."""
    sack = work.knapsack
    order = work.order[objective]
    clear(sack.totals, len(sack.totals))
    for slot in range(len(columns.room)):
        room = min(columns.room[slot], columns.total)
        ones = columns.ones[slot]
        start = columns.group_start[KINDS * slot :]

        own = order[start[ADDITION] : start[ADDITION + 1]]
        outsiders = room if with_outsiders and columns.direction != DELETE else 0
        additions = _lowest_sums(own, score, outsiders, -gain, room, sack.added)

        own = order[start[DELETION] : start[DELETION + 1]]
        outsiders = max(0, ones - len(own)) if with_outsiders and columns.direction != ADD else 0
        outside_score = -gain * deletion_share_factor(ones, min(columns.total, columns.local))
        deletions = _lowest_sums(own, score, outsiders, outside_score, room, sack.deleted)

        # An EMPTY outside the working set gains at most `gain` for each of its flips, as the outsiders do.
        empty = score[order[start[EMPTY]]] if start[EMPTY + 1] > start[EMPTY] else np.inf
        added = sack.added[: additions + 1]
        deleted = sack.deleted[: deletions + 1]
        most, sack.emptied[slot] = profile(added, deleted, empty, ones, room, sack.best, sack.additions[slot])
        merge(sack.totals, sack.before, sack.best, most, sack.taken[slot])


@inner
def _pick(order: Array, first: int, number: int, extent: float, count: int, choice: ColumnChoice) -> int:
    """Add `number` columns of `order`, from `first` on, to the `count` picks. Returns the new count."""
    for rank in range(number):
        choice.picks[count + rank] = order[first + rank]
        choice.extent[count + rank] = extent
    return count + number


@inner
def _trace_back(columns: Columns, objective: int, work: Chooser, choice: ColumnChoice) -> int:
    """List the columns behind the knapsack's total for the whole budget, and count them."""
    sack = work.knapsack
    order = work.order[objective]
    budget = columns.total
    count = 0
    for slot in range(len(columns.room) - 1, -1, -1):
        flips = sack.taken[slot, budget]
        if flips == 0:
            continue
        budget -= flips
        ones = columns.ones[slot]
        start = columns.group_start[KINDS * slot :]
        if sack.emptied[slot] and flips == ones:
            # EMPTY has the whole move. The deletions are listed for the real network, with no extent.
            deletions = min(flips, start[DELETION + 1] - start[DELETION])
            count = _pick(order, start[DELETION], deletions, 0.0, count, choice)
            count = _pick(order, start[EMPTY], 1, 1.0, count, choice)
        else:
            additions = int(np.int64(sack.additions[slot, flips]))
            deletions = flips - additions
            extent = (ones + 1) / (ones + additions - deletions)
            count = _pick(order, start[ADDITION], additions, extent, count, choice)
            count = _pick(order, start[DELETION], deletions, extent, count, choice)
    return count


@inner
def choose_columns(columns: Columns, objective: int, work: Chooser, choice: ColumnChoice) -> tuple[float, int]:
    """The least total of `choice.score` within the budget, and how many columns, left in `choice.picks`, attain it."""
    if not columns.normalised:
        return greedy(columns, choice.score, objective, work, choice.picks)
    knapsack_totals(columns, choice.score, objective, False, 0.0, work)
    return work.knapsack.totals[-1], _trace_back(columns, objective, work, choice)
