"""Lets an enumeration pass over a set whose last flip is far from the others, where the network pools.

Before the pooling, a flip changes only the rows within `network.spread` hops of its ends. If the last flip's ends are
more than twice that far from all other ends, no row feels both it and another flip. So it adds to the pooled sums just
what it adds on its own. With no ReLU after the pooling, the same holds for the margins.

A *parent* is a set that has room for one more flip.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import sender_span
from gcnbench.threats.edges.forward import margin_over, update
from gcnbench.threats.edges.neighbourhood import place_count
from gcnbench.threats.edges.scaled_network import NOT_ADDITIVE, ScaledNet
from gcnbench.threats.flat_network import Records
from gcnbench.verifiers.edges.subproblem import budget_left, fix_to_one, go_back

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

_FEWEST_FLIPS = 200  # among fewer, few are far apart
_STATE = [
    ("count", np.int64),  # of the flips that get an effect: all that are listed, or none
    ("measured", np.int64),
    ("first_one", np.int64),  # the number of flips that were fixed to 1 before the enumeration
    ("has_parent", np.bool_),
    ("least_passed", np.float64),  # a lower bound on the margins of the sets that were passed over
]


@by_reference
class FarFlips(NamedTuple):
    effect: Array  # [listed flip, rival], on the margin, if it is the only flip
    start_margins: Array  # [rival]
    parent_margins: Array  # [rival], less the rounding error of a sum. Infinite for a class that is no rival
    distance: Array  # [place], from the ends of the parent's flips, or -1 if the place is far from them
    queue: Array  # places
    state: Records  # [1]


def new_far_flips(network: ScaledNet, places: int, class_count: int) -> FarFlips:
    flip_count = 0 if network.spread == NOT_ADDITIVE else len(network.arcs.change)
    return FarFlips(
        effect=np.empty((flip_count, class_count)),
        start_margins=np.empty(class_count),
        parent_margins=np.empty(class_count),
        distance=np.empty(places, np.int64),
        queue=np.empty(places, np.int64),
        state=np.recarray(1, _STATE),
    )


@inner
def start_far_flips(space: EdgeSpace) -> None:
    """Once the flips are listed, and the network has run."""
    far, state = space.far, space.far.state[0]
    listed = space.sets.listed_count[0]
    is_worthwhile = space.network.spread != NOT_ADDITIVE and budget_left(space) > 1 and listed >= _FEWEST_FLIPS
    state.count = listed if is_worthwhile else 0
    state.measured = 0
    state.first_one = space.subproblem.one_count[0]
    state.has_parent = False
    state.least_passed = np.inf
    for rival in range(len(far.start_margins)):
        far.start_margins[rival] = margin_over(space.now, space.question.label, rival)


@inner
def measure_next_flip(space: EdgeSpace) -> bool:
    """False if all have their effects, and the sets can begin."""
    far, state = space.far, space.far.state[0]
    if state.measured == state.count:
        return False
    fix_to_one(space, space.sets.listed[state.measured])
    update(space.network, space.now)
    for rival in range(len(far.start_margins)):
        margin = margin_over(space.now, space.question.label, rival)
        far.effect[state.measured, rival] = margin - far.start_margins[rival]
    go_back(space, space.subproblem.trail_length[0] - 1)
    state.measured += 1
    return True


@inner
def _find_distances(space: EdgeSpace) -> None:
    """By breadth-first search. A place that is far enough gets the distance -1."""
    arcs, graph, around, far = space.network.arcs, space.now.graph, space.now.around, space.far
    for place in range(place_count(around)):
        far.distance[place] = -1
    count = 0
    for flip in space.subproblem.ones[far.state[0].first_one : space.subproblem.one_count[0]]:
        for node in arcs.ends[flip]:
            if far.distance[around.place[node]] < 0:
                far.distance[around.place[node]] = 0
                far.queue[count] = around.place[node]
                count += 1
    done = 0
    while done < count and far.distance[far.queue[done]] < 2 * space.network.spread:
        first, end = sender_span(arcs, graph, around.nodes[far.queue[done]])
        for node in graph.neighbours[first:end]:
            if far.distance[around.place[node]] < 0:
                far.distance[around.place[node]] = far.distance[far.queue[done]] + 1
                far.queue[count] = around.place[node]
                count += 1
        done += 1


@inner
def note_set(space: EdgeSpace, rivals: Array, has_run: bool) -> None:
    """Make the set in hand the parent, if it has room for just one more flip and the network `has_run` on it."""
    far, state = space.far, space.far.state[0]
    if state.count == 0 or budget_left(space) != 1:
        return
    state.has_parent = has_run
    if has_run:
        error = 4 * space.sets.widest_error[0]  # of three margins, and of adding them up
        for rival in range(len(rivals)):
            margin = margin_over(space.now, space.question.label, rival)
            far.parent_margins[rival] = margin - error if rivals[rival] else np.inf
        _find_distances(space)


@inlined
def passes_over(space: EdgeSpace, position: int) -> bool:
    """Whether the set in hand is a parent whose margins stay positive with this listed flip, by the sum alone."""
    far, state, place = space.far, space.far.state[0], space.now.around.place
    if not state.has_parent or budget_left(space) != 1:
        return False
    if (
        far.distance[place[space.sets.near_end[position]]] >= 0
        or far.distance[place[space.sets.far_end[position]]] >= 0
    ):
        return False
    least = np.inf
    for rival in range(len(far.parent_margins)):
        margin = far.parent_margins[rival] + far.effect[position, rival]
        if not margin > 0.0:
            return False
        least = min(least, margin)
    state.least_passed = min(state.least_passed, least)
    return True
