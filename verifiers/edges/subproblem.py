"""A node of the search tree: the flips that are made, those that are barred, and what each node can still do."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre
from gcnbench.threats.edges.net import EdgeNet
from gcnbench.threats.edges.wiring import Edges, Wiring, toggle
from gcnbench.threats.flat_network import Capacity
from gcnbench.threats.flips import ADD, DELETE

MADE, BARRED, CAPPED = 1, 2, 3  # a flip's status is 0 or one of the first two; all three are steps on the trail
DEPTH, MADE_COUNT = 0, 1
MOST, DELETIONS, ADDITIONS, FIRST = range(4)


class Limits(NamedTuple):
    total: int
    local: int
    mode: int
    isolate: bool


@by_reference
class Subproblem(NamedTuple):
    status: Array  # [flip]
    cap: Array  # [node], the most flips of its own arcs, counting from the root
    own: Array  # [node], how many of those are made
    made: Array  # the flips
    trail: Array  # [step, 3]: what it was, its flip or node, and the cap before it
    counts: Array  # [DEPTH or MADE_COUNT]


@by_reference
class Freedom(NamedTuple):
    """What can still change. A *half* is a free flip, as one of the arcs that a node receives."""

    free: Array  # [arc]
    room: Array  # [source, MOST to FIRST]: how many of its halves can be flipped, of each kind too, and its first half
    arc: Array  # [half]


def new_subproblem(wiring: Wiring) -> Subproblem:
    flips, nodes = len(wiring.change), len(wiring.clean_incident)
    trail = np.empty((flips + len(wiring.sender) + nodes, 3), np.int64)
    cap, own = np.diff(wiring.start), np.zeros(nodes, np.int64)
    return Subproblem(np.zeros(flips, np.int8), cap, own, np.empty(flips, np.int64), trail, np.zeros(2, np.int64))


def new_freedom(wiring: Wiring, capacity: Capacity) -> Freedom:
    arcs = len(wiring.sender)
    return Freedom(np.zeros(arcs, bool), np.zeros((capacity.sources + 1, 4), np.int64), np.empty(arcs, np.int64))


@inner
def _toggle(wiring: Wiring, edges: Edges, state: Subproblem, flip: int, making: int) -> None:
    toggle(wiring, edges, flip, making)
    state.counts[MADE_COUNT] += making
    for side in range(2):
        state.own[wiring.ends[flip, side]] += making * (wiring.arcs[flip, side] >= 0)


@inner
def step(wiring: Wiring, edges: Edges, state: Subproblem, kind: int, item: int, most: int) -> None:
    """Make or bar a flip, or allow a node at `most` more flips of its own arcs."""
    record = state.trail[state.counts[DEPTH]]
    record[0], record[1] = kind, item
    state.counts[DEPTH] += 1
    if kind == CAPPED:
        record[2], state.cap[item] = state.cap[item], state.own[item] + most
        return
    state.status[item] = kind
    if kind == MADE:
        state.made[state.counts[MADE_COUNT]] = item
        _toggle(wiring, edges, state, item, 1)


@inner
def go_back(wiring: Wiring, edges: Edges, state: Subproblem, depth: int) -> None:
    while state.counts[DEPTH] > depth:
        state.counts[DEPTH] -= 1
        kind, item, cap = state.trail[state.counts[DEPTH]]
        if kind == CAPPED:
            state.cap[item] = cap
            continue
        state.status[item] = 0
        if kind == MADE:
            _toggle(wiring, edges, state, item, -1)


@inlined
def _fits(wiring: Wiring, edges: Edges, state: Subproblem, limits: Limits, flip: int) -> bool:
    fits = state.status[flip] == 0 and limits.mode != (DELETE if wiring.change[flip] > 0 else ADD)
    for side in range(2):
        node = wiring.ends[flip, side]
        fits = fits and edges.spent[node] < limits.local
        fits = fits and (wiring.arcs[flip, side] < 0 or state.own[node] < state.cap[node])
    return fits and state.counts[MADE_COUNT] < limits.total


@inner
def addition_at(wiring: Wiring, edges: Edges, state: Subproblem, limits: Limits, node: int) -> int:
    """A flip that can still give the node an edge, or -1."""
    for flip in wiring.touching[wiring.touch_start[node] : wiring.touch_start[node + 1]]:
        if wiring.change[flip] > 0 and _fits(wiring, edges, state, limits, flip):
            return flip
    return -1


@inner
def is_free(wiring: Wiring, edges: Edges, state: Subproblem, limits: Limits, flip: int) -> bool:
    """A node's last edge can go only if the node may be isolated, or can get another."""
    if flip < 0 or not _fits(wiring, edges, state, limits, flip):
        return False
    for node in wiring.ends[flip, : 2 * (wiring.change[flip] < 0 and not limits.isolate)]:
        if edges.incident[node] == 1 and addition_at(wiring, edges, state, limits, node) < 0:
            return False
    return True


@inner
def stranded_node(wiring: Wiring, edges: Edges, state: Subproblem, limits: Limits) -> int:
    """One that must get an edge before the flips that are made are an allowed set, or -1."""
    for flip in state.made[: state.counts[MADE_COUNT] * (not limits.isolate)]:
        for node in wiring.ends[flip]:
            if edges.incident[node] == 0:
                return node
    return -1


@inner
def survey(model: EdgeNet, centre: Centre, state: Subproblem, limits: Limits, out: Freedom) -> int:
    """Returns the number of halves."""
    wiring, edges, zone, halves = model.wiring, centre.edges, centre.zone, 0
    for source in range(zone.within[-1]):
        node, room, deletions = zone.nodes[source], out.room[source], 0
        room[FIRST] = halves
        for arc in range(wiring.start[node], wiring.start[node + 1] if source < zone.within[model.felt] else 0):
            out.free[arc] = is_free(wiring, edges, state, limits, wiring.flip[arc])
            if out.free[arc]:
                out.arc[halves], halves, deletions = arc, halves + 1, deletions + edges.present[arc]
        left = min(limits.total - state.counts[MADE_COUNT], limits.local - edges.spent[node])
        left, additions = min(left, state.cap[node] - state.own[node]), halves - room[FIRST] - deletions
        if 0 < deletions == edges.incident[node] and not limits.isolate:
            deletions -= addition_at(wiring, edges, state, limits, node) < 0
        room[MOST] = min(left, deletions + additions)
        room[DELETIONS], room[ADDITIONS] = min(left, deletions), min(left, additions)
    out.room[zone.within[-1], FIRST] = halves
    return halves
