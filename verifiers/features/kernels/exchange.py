"""Improves an attack by local search: one column leaves its set, or enters it, or both.

The gradient at the present set proposes columns to take out and to bring in. Each is tried alone on the real network.
A pair's margin is estimated by adding their two changes. The pairs are tried in the order of that estimate, and the
first that lowers the margin is kept. No bound depends on any of this.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import FlipList, Pass, Target, empty_feature, forward_pass, margin_over
from gcnbench.threats.features.reached import collect
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.kernels.heap import keep_least, sort_pairs
from gcnbench.verifiers.features.kernels.pricing import Restricted
from gcnbench.verifiers.features.kernels.relax import Coefficients, Lines, Splits, back_substitute, tangents
from gcnbench.verifiers.features.kernels.source_scan import dot

_NO_COLUMN = -1  # the missing half of an exchange in which a column only leaves, or only enters


@by_reference
class Shortlist(NamedTuple):
    """The items with the least keys."""

    key: Array
    item: Array
    size: Array  # [1]


def new_shortlist(capacity: int) -> Shortlist:
    return Shortlist(np.empty(capacity), np.empty(capacity, np.int64), np.zeros(1, np.int64))


@by_reference
class Exchange(NamedTuple):
    """One local search, on the margin over one rival."""

    net: Net
    target: Target
    label: int
    rival: int
    problem: Restricted
    members: Array  # the columns of the present set
    used: Array  # [slot], by them
    leaving: Shortlist  # columns
    entering: Shortlist
    pairs: Shortlist  # of one of each
    flips: FlipList  # the rest is work space for passes and gradients
    tried: Pass
    lines: Lines
    no_splits: Splits
    gradient: Coefficients


@inner
def _offer(shortlist: Shortlist, key: float, item: int) -> None:
    size = shortlist.size[0]
    if size < len(shortlist.key) or key < shortlist.key[0]:
        shortlist.size[0] = keep_least(shortlist.key, shortlist.item, size, len(shortlist.key), key, item)


@inner
def _margin_after(work: Exchange, count: int, leaving: int, entering: int) -> float:
    """That of the `count` members, without the column `leaving` and with `entering`."""
    columns = work.problem.columns.flips
    size = 0
    for at in range(count + 1):
        column = entering if at == count else work.members[at]
        if column != _NO_COLUMN and column != leaving:
            work.flips.source[size] = columns.source[column]
            work.flips.feature[size] = columns.feature[column]
            work.flips.sign[size] = columns.sign[column]
            size += 1
    forward_pass(work.net, work.target, work.flips, size, work.problem.reached, work.tried)
    return margin_over(work.target, work.tried, work.label, work.rival)


@inner
def _list_members(work: Exchange, chosen: Array) -> int:
    for slot in range(len(work.used)):
        work.used[slot] = 0
    count = 0
    for column in range(len(chosen)):
        if chosen[column]:
            work.members[count] = column
            work.used[work.problem.columns.slot[column]] += 1
            count += 1
    return count


@inner
def _shortlist_columns(work: Exchange, chosen: Array) -> None:
    """By the gradient where the last pass ended."""
    net = work.net
    target = work.target
    problem = work.problem
    columns = problem.columns
    slope = work.tried.move
    tangents(net, target, problem.reached, work.tried, True, work.lines)
    back_substitute(
        net, target.clean, problem.reached, work.lines, work.no_splits, work.label, work.rival, work.gradient
    )
    work.leaving.size[0] = 0
    work.entering.size[0] = 0
    for column in range(len(chosen)):
        if column == 0 or columns.slot[column] != columns.slot[column - 1]:
            collect(net, target.field, columns.flips.source[column], work.gradient.slope, slope)
        change = dot(slope, problem.move[column], len(slope))
        if chosen[column]:
            _offer(work.leaving, -change, column)
        elif columns.flips.feature[column] != empty_feature(net):
            _offer(work.entering, change, column)


@inner
def _offer_pair(work: Exchange, estimate: float, leaving: int, entering: int) -> None:
    """A pair is one item, with a digit for each half. The digit of _NO_COLUMN is 0."""
    digits = len(work.problem.columns.slot) + 1
    _offer(work.pairs, estimate, (entering + 1) * digits + leaving + 1)


@inner
def _shortlist_pairs(work: Exchange, count: int, current: float) -> None:
    """Those that the budgets allow, sorted by their estimated margins."""
    columns = work.problem.columns
    leavers = work.leaving.item[: work.leaving.size[0]]
    margin_without = work.leaving.key  # the gradients have served
    work.pairs.size[0] = 0
    for at in range(len(leavers)):
        margin_without[at] = _margin_after(work, count, leavers[at], _NO_COLUMN)
        _offer_pair(work, margin_without[at], leavers[at], _NO_COLUMN)
    for entering in work.entering.item[: work.entering.size[0]]:
        change = _margin_after(work, count, _NO_COLUMN, entering) - current
        slot = columns.slot[entering]
        has_room = work.used[slot] < columns.room[slot]
        if has_room and count < columns.total:
            _offer_pair(work, change + current, _NO_COLUMN, entering)
        for at in range(len(leavers)):
            if has_room or columns.slot[leavers[at]] == slot:
                _offer_pair(work, change + margin_without[at], leavers[at], entering)
    sort_pairs(work.pairs.key, work.pairs.item, work.pairs.size[0])


@inner
def _make_exchange(work: Exchange, count: int, current: float, chosen: Array) -> bool:
    """The first on the shortlist that lowers the margin. False if none does."""
    for pair in work.pairs.item[: work.pairs.size[0]]:
        entering_digit, leaving_digit = divmod(pair, len(chosen) + 1)
        entering = entering_digit - 1
        leaving = leaving_digit - 1
        if _margin_after(work, count, leaving, entering) < current - 1e-9 * (1.0 + abs(current)):
            if entering != _NO_COLUMN:
                chosen[entering] = True
            if leaving != _NO_COLUMN:
                chosen[leaving] = False
            return True
    return False


@kernel
def improve(work: Exchange, chosen: Array, rounds: int) -> float:
    """Exchange one of the `chosen` columns at a time while that lowers the margin, and return the margin."""
    current = np.inf
    for turn in range(rounds + 1):
        count = _list_members(work, chosen)
        current = _margin_after(work, count, _NO_COLUMN, _NO_COLUMN)
        if current < 0.0 or turn == rounds:
            break
        _shortlist_columns(work, chosen)
        _shortlist_pairs(work, count, current)
        if not _make_exchange(work, count, current, chosen):
            break
    return current
