"""The least total score of flips in normalised rows, where the flips of one source share an extent.

For each number of flips, a source's best total comes from its lowest-scoring additions and deletions. A knapsack then
shares the budget out among the sources.
"""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner

EMPTIED = -1  # in place of a number of additions: the source loses all its features


@inner
def profile(added: Array, deleted: Array, empty: float, ones: int, room: int, best: Array, additions: Array) -> int:
    """Fill `best[m]`, a source's least total with m flips, and how many `additions` that has. Returns the largest m.

    `added` and `deleted` are running sums of sorted scores, from 0. `empty` is the score of EMPTY, or infinite.
    """
    most = min(room, max(len(added) + len(deleted) - 2, ones if empty < np.inf else 0))
    for flips in range(most + 1):
        best[flips], additions[flips] = np.inf, 0
    for a in range(min(len(added), most + 1)):
        for d in range(min(len(deleted), most - a + 1, ones + a)):
            total = (added[a] + deleted[d]) * (ones + 1) / (ones + a - d)
            if total < best[a + d]:
                best[a + d], additions[a + d] = total, a
    if 0 < ones <= most and empty < best[ones]:
        best[ones], additions[ones] = empty, EMPTIED
    return most


@inner
def merge(totals: Array, before: Array, best: Array, most: int, taken: Array) -> bool:
    """Let a source join `totals[b]`, the least total within b flips. `taken[b]` gets its part. True if it has any."""
    for budget in range(len(totals)):
        before[budget], taken[budget] = totals[budget], 0
    least, used = 0.0, False
    for flips in range(1, min(most, len(totals) - 1) + 1):
        if best[flips] < least:
            least = best[flips]
            for budget in range(flips, len(totals)):
                if before[budget - flips] + least < totals[budget]:
                    totals[budget], taken[budget], used = before[budget - flips] + least, flips, True
    return used


@inner
def marginal_gain(totals: Array, least: float) -> float:
    """The most that each further flip could gain, in any number, without bringing the total under `least`."""
    gain, budget = np.inf, len(totals) - 1
    for spent in range(budget):
        gain = min(gain, (totals[spent] - least) / (budget - spent))
    return gain


@inner
def running_sums(scores: Array, count: int, sums: Array) -> None:
    sums[0] = 0.0
    for at in range(count):
        sums[at + 1] = sums[at] + scores[at]


@inner
def claim(normalised: bool, sign: float, empty: bool, ones: int, room: int) -> float:
    """A flip's claim on a share: extent times claim, summed over a source's flips, is at most their number."""
    if empty:
        return float(ones)
    return max(0, ones - room) / (ones + 1) if normalised and sign < 0.0 else 1.0
