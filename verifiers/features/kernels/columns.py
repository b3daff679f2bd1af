"""A working set of flips, the *columns*, whose scores are all known."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import RANKED
from gcnbench.threats.features.forward import FlipList

ADDITION, DELETION, EMPTY = range(3)  # the kinds of column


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

    order: Array  # [part, column], as sorted last time; a greedy choice leaves its picks at the front,
    picked: Array  # [part], and this many
    used: Array  # [slot]
    cutoff: Array  # [slot]
    keys: Array  # [candidate], its score,
    items: Array  # and its column
    places: Array  # [2, candidate], for sorting
    ranked: Array  # the candidates' columns, by rising score
    picks: Array  # [3, pick]: the columns of the last few choices, and their extents
    extents: Array
    sums: Array  # [5, budget]; the first holds the knapsack's totals
    additions: Array  # [slot, flips]
    taken: Array  # [slot, budget]


def new_chooser(columns: Columns, parts: int) -> Chooser:
    slots, size = len(columns.room), columns.total + 1
    candidates = len(columns.slot) + RANKED
    return Chooser(
        np.tile(columns.grouped, (parts, 1)),
        np.zeros(parts, np.int64),
        np.zeros(slots, np.int64),
        np.empty(slots),
        np.zeros(candidates),
        np.empty(candidates, np.int64),
        np.empty((2, candidates), np.int64),
        np.empty(candidates, np.uint32),
        np.empty((3, 2 * size), np.int64),
        np.ones((3, 2 * size)),
        np.empty((5, size)),
        *np.empty((2, slots * columns.normalised, size), np.int32),
    )
