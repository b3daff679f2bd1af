"""What each node of a subproblem can still do.

A *half-edge* of a node is a free flip of an arc that the node receives. A flip of an undirected edge has a half-edge at
each end, and one of a directed edge has only one. Nodes that are too far from the target to matter have none.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.threats.edges.neighbourhood import OUTSIDE, place_count
from gcnbench.threats.edges.scaled_network import scale_at
from gcnbench.verifiers.edges.subproblem import addition_at, budget_left, is_free, room_at

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace


@by_reference
class HalfEdges(NamedTuple):
    """Place p has those from `start[p]` to `start[p + 1]`, in the order of its arcs."""

    start: Array  # [place]
    arc: Array  # [half-edge]
    is_free: Array  # [arc], whether it is one
    most: Array  # [place], how many of its half-edges can be flipped together,
    deletions: Array  # how many of those that delete,
    additions: Array  # and how many of those that add


def new_half_edges(arcs: Arcs, places: int) -> HalfEdges:
    return HalfEdges(
        start=np.zeros(places + 1, np.int64),
        arc=np.empty(len(arcs.sender), np.int64),
        is_free=np.zeros(len(arcs.sender), bool),
        most=np.zeros(places, np.int64),
        deletions=np.zeros(places, np.int64),
        additions=np.zeros(places, np.int64),
    )


@inner
def find_half_edges(space: EdgeSpace) -> int:
    """Returns how many there are."""
    arcs, graph, around, halves = space.network.arcs, space.now.graph, space.now.around, space.halves
    count = 0
    for place in range(place_count(around)):
        node = around.nodes[place]
        halves.start[place] = count
        deletions = 0
        if place < around.within[space.network.flip_hops]:
            has_room = room_at(space, node) > 0
            for arc in range(arcs.start[node], arcs.start[node + 1]):
                halves.is_free[arc] = has_room and arcs.flip[arc] >= 0 and is_free(space, arcs.flip[arc])
                if halves.is_free[arc]:
                    halves.arc[count] = arc
                    count += 1
                    deletions += graph.present[arc]
        additions = count - halves.start[place] - deletions
        could_lose_all = deletions > 0 and deletions == graph.incident[node]
        if could_lose_all and not space.question.isolate and addition_at(space, node) < 0:
            deletions -= 1  # it has to keep one
        room = min(budget_left(space), max(room_at(space, node), 0))
        room = min(room, space.subproblem.cap[node] - space.subproblem.own_ones[node])
        halves.most[place] = min(room, deletions + additions)
        halves.deletions[place] = min(room, deletions)
        halves.additions[place] = min(room, additions)
    halves.start[place_count(around)] = count
    return count


@inlined
def half_edge_count(halves: HalfEdges, place: int) -> int:
    return halves.start[place + 1] - halves.start[place]


@inlined
def all_half_edges(space: EdgeSpace) -> int:
    return space.halves.start[place_count(space.now.around)]


@inlined
def has_links(space: EdgeSpace) -> bool:
    """Whether the target is a node with neighbours. Its arc from one of those is that neighbour's *link*."""
    return space.network.hops > 0 and space.network.pooled_count[space.now.around.nodes[0]] == 0


@inlined
def addition_counts(halves: HalfEdges, place: int, flips: int) -> tuple[int, int]:
    """The range of the number of additions among so many flips at a place. Its end is excluded."""
    return max(0, flips - halves.deletions[place]), min(flips, halves.additions[place]) + 1


@inlined
def is_near_end(space: EdgeSpace, place: int, arc: int) -> bool:
    """Of a flip's half-edges, one is its *near* end: that at the lower place, or its only one."""
    arcs = space.network.arcs
    other = space.now.around.place[arcs.sender[arc]]
    return arcs.directed or other == OUTSIDE or other > place


@inner
def scale_range(space: EdgeSpace, scale: int, place: int) -> tuple[float, float]:
    """The least and the greatest value of one of the network's scales, over the degrees that a node can reach."""
    return scale_range_over(space, scale, place, -space.halves.deletions[place])


@inner
def scale_range_over(space: EdgeSpace, scale: int, place: int, least_change: int) -> tuple[float, float]:
    """The same, if its degree changes by at least so much."""
    node = space.now.around.nodes[place]
    degree = space.now.graph.degree[node]
    least = np.inf
    most = 0.0
    for after in range(degree + least_change, degree + space.halves.additions[place] + 1):
        value = scale_at(space.network, scale, node, after)
        least = min(least, value)
        most = max(most, value)
    return least, most
