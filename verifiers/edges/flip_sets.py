"""Lists every allowed set of flips of a subproblem, one after another, by fixing them to 1 and taking them back.

Only the flips with a half-edge can change the margin. But a set of those may isolate a node, and be allowed only
together with an addition far from the target. Such *repairs* come last, and a set gets one only while it needs it.
That loses nothing, since in a minimal set of repairs each has a node that only it repairs. A repair leaves the margin
as it is, so the caller asks for them only where a set would be a witness.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.threats.edges.neighbourhood import place_count
from gcnbench.verifiers.edges.boxes import widest_rounding_error
from gcnbench.verifiers.edges.far_flips import passes_over
from gcnbench.verifiers.edges.subproblem import addition_at, budget_left, fits, fix_to_one, go_back, room_at
from gcnbench.verifiers.search.enumeration import new_counts

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

_NOT_STARTED = -1


@by_reference
class EdgeFlipSets(NamedTuple):
    listed: Array  # flips
    listed_count: Array  # [1]
    near_end: Array  # [position in `listed`], the end at which the flip was met first. A node's flips stand together,
    next_node: Array  # and this is the position after them
    far_end: Array
    widest_error: Array  # [1], of the margin of any set
    first_repair: Array  # [1], a position in `listed`
    is_listed: Array  # [flip]; false between calls
    chosen: Array  # the set in hand, as rising positions in `listed`
    size: Array  # [1]
    wants_repairs: Array  # [size], for the set in hand and each of its prefixes
    # Work space for counting the sets:
    counts: Array  # [place]
    counts_by_size: Array


def new_flip_sets(arcs: Arcs, places: int) -> EdgeFlipSets:
    flips = len(arcs.change)
    return EdgeFlipSets(
        listed=np.empty(flips, np.int64),
        listed_count=np.zeros(1, np.int64),
        near_end=np.empty(flips, np.int64),
        next_node=np.empty(flips, np.int64),
        far_end=np.empty(flips, np.int64),
        widest_error=np.zeros(1),
        first_repair=np.zeros(1, np.int64),
        is_listed=np.zeros(flips, bool),
        chosen=np.empty(flips, np.int64),
        size=np.zeros(1, np.int64),
        wants_repairs=np.zeros(flips + 1, bool),
        counts=np.empty(places, np.int64),
        counts_by_size=new_counts(),
    )


@inlined
def _list_once(space: EdgeSpace, flip: int, node: int) -> None:
    sets, ends = space.sets, space.network.arcs.ends
    if not sets.is_listed[flip]:
        position = sets.listed_count[0]
        sets.is_listed[flip] = True
        sets.listed[position] = flip
        sets.near_end[position] = node
        sets.far_end[position] = ends[flip, 1] if ends[flip, 0] == node else ends[flip, 0]
        sets.listed_count[0] += 1


@inner
def _list_repairs(space: EdgeSpace) -> None:
    """The additions at the ends of the listed deletions."""
    arcs, sets = space.network.arcs, space.sets
    for deletion in sets.listed[: sets.first_repair[0]]:
        if arcs.change[deletion] > 0:
            continue
        for node in arcs.ends[deletion]:
            if space.now.graph.incident[node] > budget_left(space):  # it keeps an edge anyway
                continue
            for flip in arcs.flips_at[arcs.flips_start[node] : arcs.flips_start[node + 1]]:
                if arcs.change[flip] > 0 and fits(space, flip):
                    _list_once(space, flip, node)


@inner
def start_sets(space: EdgeSpace) -> None:
    """It needs the subproblem's half-edges, and no node of the subproblem may be isolated yet."""
    sets = space.sets
    sets.size[0] = _NOT_STARTED
    sets.listed_count[0] = 0
    sets.widest_error[0] = widest_rounding_error(space)
    for place in range(place_count(space.now.around)):
        for arc in space.halves.arc[space.halves.start[place] : space.halves.start[place + 1]]:
            _list_once(space, space.network.arcs.flip[arc], space.now.around.nodes[place])
    sets.first_repair[0] = sets.listed_count[0]
    if not space.question.isolate:
        _list_repairs(space)
    count = sets.listed_count[0]
    for position in range(count - 1, -1, -1):
        sets.is_listed[sets.listed[position]] = False
        is_last_of_node = position == count - 1 or sets.near_end[position] != sets.near_end[position + 1]
        sets.next_node[position] = position + 1 if is_last_of_node else sets.next_node[position + 1]


@inlined
def _ends_to_repair(space: EdgeSpace, flip: int) -> int:
    """How many of its ends have lost their last edge. A node that never had one needs none."""
    count = 0
    for node in space.network.arcs.ends[flip]:
        if space.now.graph.incident[node] == 0 and space.now.graph.spent[node] > 0:
            count += 1
    return count


@inlined
def _can_join(space: EdgeSpace, position: int) -> bool:
    flip = space.sets.listed[position]
    if position >= space.sets.first_repair[0] and _ends_to_repair(space, flip) == 0:
        return False
    return fits(space, flip)


@inner
def _is_end_of_any(arcs: Arcs, node: int, flips: Array) -> bool:
    for flip in flips:  # noqa: SIM110, as Numba compiles no generator
        if arcs.ends[flip, 0] == node or arcs.ends[flip, 1] == node:
            return True
    return False


@inner
def may_be_repaired(space: EdgeSpace) -> bool:
    """False if no repairs within the budget can give every isolated node of the set in hand an edge."""
    arcs, graph, sets = space.network.arcs, space.now.graph, space.sets
    ones = space.subproblem.ones[: space.subproblem.one_count[0]]
    isolated = 0
    for at in range(len(ones)):
        for node in arcs.ends[ones[at]]:
            if graph.incident[node] == 0 and not _is_end_of_any(arcs, node, ones[:at]):
                if addition_at(space, node) < 0:
                    return False
                isolated += 1
    useful = 0
    repair_two = 0
    for position in range(sets.first_repair[0], sets.listed_count[0]):
        if _can_join(space, position):
            useful += 1
            if _ends_to_repair(space, sets.listed[position]) == 2:
                repair_two += 1
    repairs = min(useful, budget_left(space))
    return repairs + min(repairs, repair_two) >= isolated


@inlined
def _first_to_join(space: EdgeSpace, first: int, end: int) -> int:
    """A position from `first` on, or -1. Most flips fail for a local budget, so those are looked at first."""
    sets = space.sets
    position = first
    while position < end:
        if room_at(space, sets.near_end[position]) <= 0:
            position = sets.next_node[position]
        elif room_at(space, sets.far_end[position]) <= 0 or passes_over(space, position):
            position += 1
        elif _can_join(space, position):
            return position
        else:
            position += 1
    return -1


@inner
def next_set(space: EdgeSpace) -> bool:
    """Go to the next set within the budgets, in lexicographic order. It may isolate a node. False if there is none."""
    sets = space.sets
    if sets.size[0] == _NOT_STARTED:
        sets.size[0] = 0
        sets.wants_repairs[0] = False
        return True
    first = sets.chosen[sets.size[0] - 1] + 1 if sets.size[0] else 0
    while True:
        if budget_left(space) > 0:
            end = sets.listed_count[0] if sets.wants_repairs[sets.size[0]] else sets.first_repair[0]
            position = _first_to_join(space, first, end)
            if position >= 0:
                fix_to_one(space, sets.listed[position])
                sets.chosen[sets.size[0]] = position
                sets.size[0] += 1
                sets.wants_repairs[sets.size[0]] = False
                return True
        if sets.size[0] == 0:
            return False
        sets.size[0] -= 1  # take the last flip back, and go on after it
        go_back(space, space.subproblem.trail_length[0] - 1)
        first = sets.chosen[sets.size[0]] + 1
