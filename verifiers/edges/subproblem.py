"""A node of the search tree: some flips are fixed to 1, some are fixed to 0, and some nodes have a cap on their flips.

The flips that are fixed to 1 are made in the graph, so every bound is taken around them. Each step is recorded on a
trail, so that it can be taken back.

The target's neighbourhood leaves out the nodes that only a flip fixed to 0 could link to it. So one that was found for
a subproblem holds for all below it, and has to be found again above it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs, toggle
from gcnbench.threats.edges.forward import forward, update
from gcnbench.threats.edges.neighbourhood import find_neighbourhood
from gcnbench.threats.flat_network import Records
from gcnbench.threats.flips import ADD, DELETE

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

NOT_FIXED, FIXED_TO_ONE, FIXED_TO_ZERO = range(3)  # a flip's status. The last two are kinds of step,
CAPPED = 3  # and this is the third
_NO_NEIGHBOURHOOD = 2**62
_STEP = [("kind", np.int64), ("flip_or_node", np.int64), ("cap", np.int64), ("cap_before", np.int64)]


@by_reference
class EdgeSubproblem(NamedTuple):
    status: Array  # [flip]
    ones: Array  # the flips that are fixed to 1
    one_count: Array  # [1]
    own_ones: Array  # [node], how many of those flip an arc that it receives,
    cap: Array  # [node], and how many may
    trail: Records
    trail_length: Array  # [1]
    target: Array  # [1], the node whose row has the scores
    neighbourhood_from: Array  # [1], the length of the trail when the neighbourhood was found


def new_subproblem(arcs: Arcs) -> EdgeSubproblem:
    flip_count = len(arcs.change)
    most_steps = flip_count + len(arcs.sender)  # each new cap is lower than the last
    return EdgeSubproblem(
        status=np.zeros(flip_count, np.int8),
        ones=np.empty(flip_count, np.int64),
        one_count=np.zeros(1, np.int64),
        own_ones=np.zeros(len(arcs.start) - 1, np.int64),
        cap=np.diff(arcs.start),
        trail=np.recarray(most_steps, _STEP),
        trail_length=np.zeros(1, np.int64),
        target=np.zeros(1, np.int64),
        neighbourhood_from=np.full(1, _NO_NEIGHBOURHOOD),
    )


@inner
def _toggle(space: EdgeSpace, flip: int, sign: int) -> None:
    arcs = space.network.arcs
    toggle(arcs, space.now.graph, flip, sign)
    space.subproblem.one_count[0] += sign
    for side in range(2):
        if arcs.received[flip, side] >= 0:
            space.subproblem.own_ones[arcs.ends[flip, side]] += sign


@inner
def _take_step(space: EdgeSpace, kind: int, flip_or_node: int, cap: int) -> None:
    subproblem = space.subproblem
    step = subproblem.trail[subproblem.trail_length[0]]
    subproblem.trail_length[0] += 1
    step.kind = kind
    step.flip_or_node = flip_or_node
    step.cap = cap
    if kind == CAPPED:
        step.cap_before = subproblem.cap[flip_or_node]
        subproblem.cap[flip_or_node] = cap
        return
    subproblem.status[flip_or_node] = kind
    if kind == FIXED_TO_ONE:
        subproblem.ones[subproblem.one_count[0]] = flip_or_node
        _toggle(space, flip_or_node, 1)


@inlined
def fix_to_one(space: EdgeSpace, flip: int) -> None:
    _take_step(space, FIXED_TO_ONE, flip, 0)


@inlined
def fix_to_zero(space: EdgeSpace, flip: int) -> None:
    _take_step(space, FIXED_TO_ZERO, flip, 0)


@inlined
def cap_node(space: EdgeSpace, node: int, most: int) -> None:
    """Allow at most so many further flips of the arcs that it receives."""
    _take_step(space, CAPPED, node, space.subproblem.own_ones[node] + most)


@inlined
def forget_neighbourhood(space: EdgeSpace) -> None:
    space.subproblem.neighbourhood_from[0] = _NO_NEIGHBOURHOOD


@inner
def run_network(space: EdgeSpace) -> None:
    """On the flips that are fixed to 1. The places may change, so any half-edges have to be found again."""
    subproblem, now = space.subproblem, space.now
    if subproblem.neighbourhood_from[0] != _NO_NEIGHBOURHOOD:
        update(space.network, now)
        return
    find_neighbourhood(space.network, now.graph, subproblem.target[0], subproblem.status, now.around)
    forward(space.network, now)
    subproblem.neighbourhood_from[0] = subproblem.trail_length[0]


@inner
def go_back(space: EdgeSpace, trail_length: int) -> None:
    """Take back all but the first `trail_length` steps."""
    subproblem = space.subproblem
    if trail_length < subproblem.neighbourhood_from[0]:
        forget_neighbourhood(space)
    while subproblem.trail_length[0] > trail_length:
        subproblem.trail_length[0] -= 1
        step = subproblem.trail[subproblem.trail_length[0]]
        if step.kind == CAPPED:
            subproblem.cap[step.flip_or_node] = step.cap_before
            continue
        subproblem.status[step.flip_or_node] = NOT_FIXED
        if step.kind == FIXED_TO_ONE:
            _toggle(space, step.flip_or_node, -1)


@kernel
def restore(space: EdgeSpace, trail: Records) -> None:
    """Go to the subproblem of which this is a copy of the trail."""
    go_back(space, 0)
    for at in range(len(trail)):
        _take_step(space, trail[at].kind, trail[at].flip_or_node, trail[at].cap)


@inlined
def budget_left(space: EdgeSpace) -> int:
    return space.question.total - space.subproblem.one_count[0]


@inlined
def room_at(space: EdgeSpace, node: int) -> int:
    """How many more flips its local budget allows. It can be negative."""
    return space.question.local - space.network.arcs.gap[node] - space.now.graph.spent[node]


@inlined
def fits(space: EdgeSpace, flip: int) -> bool:
    """Whether the flip is not fixed, and the budgets and the caps leave room for it."""
    arcs, subproblem, question = space.network.arcs, space.subproblem, space.question
    if subproblem.status[flip] != NOT_FIXED or budget_left(space) <= 0:
        return False
    forbidding_direction = DELETE if arcs.change[flip] > 0 else ADD
    if question.direction == forbidding_direction:
        return False
    for side in range(2):
        node = arcs.ends[flip, side]
        if room_at(space, node) <= 0:
            return False
        if arcs.received[flip, side] >= 0 and subproblem.own_ones[node] >= subproblem.cap[node]:
            return False
    return True


@inner
def addition_at(space: EdgeSpace, node: int) -> int:
    """A flip that can still give the node an edge, or -1."""
    arcs = space.network.arcs
    for flip in arcs.flips_at[arcs.flips_start[node] : arcs.flips_start[node + 1]]:
        if arcs.change[flip] > 0 and fits(space, flip):
            return flip
    return -1


@inner
def is_free(space: EdgeSpace, flip: int) -> bool:
    """Whether it fits, and takes no node's last edge for good where that is not allowed."""
    if not fits(space, flip):
        return False
    if space.question.isolate or space.network.arcs.change[flip] > 0:
        return True
    for node in space.network.arcs.ends[flip]:
        if space.now.graph.incident[node] == 1 and addition_at(space, node) < 0:
            return False
    return True


@inner
def isolated_node(space: EdgeSpace) -> int:
    """A node that must get an edge before the flips that are fixed to 1 are an allowed set, or -1."""
    if space.question.isolate:
        return -1
    for flip in space.subproblem.ones[: space.subproblem.one_count[0]]:
        for node in space.network.arcs.ends[flip]:
            if space.now.graph.incident[node] == 0:
                return node
    return -1
