"""A working set of flips, the *columns*, whose scores are all known, and the work space for choosing among them.

A source that has ever had a column has a *slot*, which numbers it among such sources.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import RANKED
from gcnbench.threats.features.forward import FlipList
from gcnbench.verifiers.features.kernels.knapsack import Knapsack, new_knapsack

KINDS = 3  # of column
ADDITION, DELETION, EMPTY = range(KINDS)


@by_reference
class Columns(NamedTuple):
    flips: FlipList
    slot: Array  # [column], that of its source
    grouped: Array  # the columns by slot and kind
    group_start: Array  # [KINDS * slot + kind]
    source: Array  # [slot]
    room: Array  # [slot], what is left of its local budget
    ones: Array  # [slot], for normalised rows
    total: int
    local: int
    direction: int
    normalised: bool
    unsorted: bool  # no local budget binds, and the total is so large that sorting would take most of the time


@by_reference
class ColumnChoice(NamedTuple):
    """A score for each column, and the *picks*: the allowed set of columns with the least total."""

    score: Array  # [column]
    picks: Array  # [pick], its column
    extent: Array  # [pick]


@by_reference
class Chooser(NamedTuple):
    """Work space for some *objectives*: scores that are minimised again and again, and change little in between."""

    margin: ColumnChoice  # the last choice for the margin's bound,
    off: ColumnChoice  # and those for a priced neuron's two maxima
    on: ColumnChoice
    order: Array  # [objective, column], as sorted last time; a greedy choice leaves its picks at the front,
    picked: Array  # [objective], and this many
    used: Array  # [slot], 0 between calls
    cutoff: Array  # [slot]
    keys: Array  # [candidate], its score,
    items: Array  # its column,
    below: Array  # and how many candidates score less
    ties: Array  # [rank], how many candidates of that rank have been placed
    ranked: Array  # the candidates' columns, by rising score
    knapsack: Knapsack  # with an entry for each slot


def new_chooser(columns: Columns, objectives: int) -> Chooser:
    slots = len(columns.room)
    candidates = len(columns.slot) + RANKED
    picks = 2 * (columns.total + 1)  # EMPTY is listed beside the deletions that it stands for

    def new_choice() -> ColumnChoice:
        return ColumnChoice(np.empty(len(columns.slot)), np.empty(picks, np.int64), np.ones(picks))

    return Chooser(
        margin=new_choice(),
        off=new_choice(),
        on=new_choice(),
        order=np.tile(columns.grouped, (objectives, 1)),
        picked=np.zeros(objectives, np.int64),
        used=np.zeros(slots, np.int64),
        cutoff=np.empty(slots),
        keys=np.zeros(candidates),
        items=np.empty(candidates, np.int64),
        below=np.empty(candidates, np.int64),
        ties=np.empty(candidates, np.int64),
        ranked=np.empty(candidates, np.uint32),
        knapsack=new_knapsack(slots if columns.normalised else 0, columns.total, columns.total),
    )
