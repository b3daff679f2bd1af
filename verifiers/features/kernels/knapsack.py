"""The least total score of flips in normalised rows, where the flips of one source share an extent.

With a additions and d deletions in a row of n ones, a source's total is

    (n + 1) / (n + a - d) * (the sum of the flips' scores),

or the score of EMPTY if no one is left. For a given a and d the factor is a positive constant, so the lowest-scoring
flips of each kind are best. That gives the source's *profile*: its least total for each number of flips. A knapsack
then shares the budget out among the sources.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import Target, empty_feature
from gcnbench.threats.flat_network import Net


@by_reference
class Knapsack(NamedTuple):
    """The totals of the sources so far, and what each of them has in those. A source has an *entry* in the records."""

    totals: Array  # [budget], the least total within so many flips
    before: Array  # [budget], the same without the source in hand
    added: Array  # [flips], running sums of the sorted scores of that source's additions,
    deleted: Array  # and of its deletions
    best: Array  # [flips], its profile
    additions: Array  # [entry, flips], how many of so many flips are additions
    emptied: Array  # [entry], whether as many flips as it has ones are best spent on emptying it
    taken: Array  # [entry, budget], its number of flips in that total


def new_knapsack(entries: int, total: int, room: int) -> Knapsack:
    """For `total` flips in all, and `room` at one source."""
    return Knapsack(
        totals=np.empty(total + 1),
        before=np.empty(total + 1),
        added=np.empty(total + 1),
        deleted=np.empty(total + 1),
        best=np.empty(total + 1),
        additions=np.empty((entries, room + 1), np.int32),
        emptied=np.empty(entries, bool),
        taken=np.empty((entries, total + 1), np.int32),
    )


@inner
def profile(
    added: Array, deleted: Array, empty: float, ones: int, room: int, best: Array, additions: Array
) -> tuple[int, bool]:
    """Fill `best[m]`, a source's least total with m flips, and how many `additions` that has.

    `added` and `deleted` are running sums of sorted scores, from 0. `empty` is the score of EMPTY, or infinite.
    Returns the largest m, and whether `best[ones]` comes from emptying the row.
    """
    most = len(added) + len(deleted) - 2
    if empty < np.inf:
        most = max(most, ones)
    most = min(most, room)
    for flips in range(most + 1):
        best[flips] = np.inf
        additions[flips] = 0
    for a in range(min(len(added), most + 1)):
        for d in range(min(len(deleted), most - a + 1, ones + a)):  # some one must be left
            total = (added[a] + deleted[d]) * (ones + 1) / (ones + a - d)
            if total < best[a + d]:
                best[a + d] = total
                additions[a + d] = a
    if 0 < ones <= most and empty < best[ones]:
        best[ones] = empty
        additions[ones] = 0
        return most, True
    return most, False


@inner
def merge(totals: Array, before: Array, best: Array, most: int, taken: Array) -> bool:
    """Let a source join `totals[b]`, the least total within b flips. `taken[b]` gets its part. True if it has any."""
    for budget in range(len(totals)):
        before[budget] = totals[budget]
        taken[budget] = 0
    least = 0.0
    used = False
    for flips in range(1, min(most, len(totals) - 1) + 1):
        if best[flips] < least:  # or fewer flips do as well
            least = best[flips]
            for budget in range(flips, len(totals)):
                if before[budget - flips] + least < totals[budget]:
                    totals[budget] = before[budget - flips] + least
                    taken[budget] = flips
                    used = True
    return used


@inner
def marginal_gain(totals: Array, least: float) -> float:
    """The most that each further flip could gain, in any number, without bringing the total under `least`."""
    budget = len(totals) - 1
    gain = np.inf
    for spent in range(budget):
        gain = min(gain, (totals[spent] - least) / (budget - spent))
    return gain


@inner
def running_sums(scores: Array, count: int, sums: Array) -> None:
    sums[0] = 0.0
    for at in range(count):
        sums[at + 1] = sums[at] + scores[at]


@inlined
def deletion_share_factor(ones: int, room: int) -> float:
    """At least `ones - room` ones are left, so this is at most one over the extent."""
    return max(0, ones - room) / (ones + 1)


@inner
def share_factor(net: Net, target: Target, source: int, feature: int, sign: float, room: int) -> float:
    """The multiple of its source's share that a flip gets in Jensen's bound. `room` is the most flips at a source.

    A flip counts times its extent, and so does its share. These factors keep the sum of extent times factor, over a
    source's flips, within the number of those flips. So the shares still sum to at most 1. For a additions and d
    deletions in a row of n ones, that is a(n + 1) + d max(0, n - room) <= (a + d)(n + a - d), as d <= min(room, n).
    """
    if not net.normalised:
        return 1.0
    if feature == empty_feature(net):
        return float(target.ones[source])
    if sign < 0.0:
        return deletion_share_factor(target.ones[source], room)
    return 1.0
