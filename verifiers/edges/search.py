"""Depth-first branch and bound for one (instance, rival) pair: make a flip, or bar it for good."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import allowance
from gcnbench.threats.edges.net import EdgeNet
from gcnbench.verifiers.edges.attack import is_witness, try_picks
from gcnbench.verifiers.edges.bounding import Question, Space, box_bound, fill_boxes, seek_toll, unscaled
from gcnbench.verifiers.edges.costs import fill_costs
from gcnbench.verifiers.edges.prices import add_regrets
from gcnbench.verifiers.edges.subproblem import (
    BARRED,
    CAPPED,
    DEPTH,
    FIRST,
    MADE,
    MADE_COUNT,
    MOST,
    Limits,
    addition_at,
    go_back,
    is_free,
    step,
    stranded_node,
    survey,
)

# Why a subproblem gives no flip to branch on, and why `search` returns.
FINISHED, PAUSED, BROKEN, NEAR_TIE, STOPPED = range(-1, -6, -1)
# The least bound of all that is closed; this subproblem's bound and toll; its exact margin, if that was needed.
FLOOR, BOUND, TOLL, SETTLED = range(4)
_INFLUENCE = 3.0  # see `_branching_flip`


@by_reference
class Tree(NamedTuple):
    """The subproblem in hand, and the barred sides of the branches above it, which are still to do."""

    figures: Array  # [FLOOR to SETTLED]
    frames: Array  # [1], how many branches wait
    branches: Array  # [frame, 2]: the depth of the trail, and the flip
    inherited: Array  # [frame, FLOOR to SETTLED]


def new_tree(flips: int) -> Tree:
    return Tree(np.empty(4), np.zeros(1, np.int64), np.empty((flips, 2), np.int64), np.empty((flips, 4)))


def proven(tree: Tree, finished: bool) -> float:
    """A subproblem's bound is never below its parent's."""
    waiting = tree.inherited[0, BOUND] if tree.frames[0] else tree.figures[BOUND]
    return float(min(tree.figures[FLOOR], np.inf if finished else waiting))


@kernel
def restart(model: EdgeNet, space: Space, tree: Tree) -> None:
    go_back(model.wiring, space.centre.edges, space.state, 0)
    tree.figures[FLOOR], tree.figures[BOUND], tree.figures[TOLL], tree.figures[SETTLED] = np.inf, -np.inf, -1.0, 0.0
    tree.frames[0] = 0


@inner
def _narrow(model: EdgeNet, space: Space, bound: float, toll: float) -> tuple[int, float]:
    """Bar the flips and the counts whose regret lifts the bound above zero. Returns how many, and a bound on those."""
    centre, freedom, prices, barred, gap = space.centre, space.freedom, space.prices, 0, -1.001 * bound
    for source in range(centre.zone.within[-1]):
        if freedom.room[source, MOST] > 0:
            most = add_regrets(model, centre, freedom, space.costs, source, toll, gap, prices)
            if most < freedom.room[source, MOST]:
                step(model.wiring, centre.edges, space.state, CAPPED, centre.zone.nodes[source], most)
                barred += 1
    for arc in freedom.arc[: freedom.room[centre.zone.within[-1], FIRST]]:
        flip = model.wiring.flip[arc]
        if space.state.status[flip] == 0 and prices.regret[flip] > gap:
            step(model.wiring, centre.edges, space.state, BARRED, flip, 0)
            barred += 1
    return barred, bound + gap


@inner
def _branching_flip(model: EdgeNet, limits: Limits, count: int, space: Space) -> int:
    """The most harmful pick, unless another flip has far more influence: the doubt about that one loosens the rest."""
    wiring, centre, prices, best, size = model.wiring, space.centre, space.prices, PAUSED, -1.0
    for flip in prices.picks[:count]:
        if best < 0 and is_free(wiring, centre.edges, space.state, limits, flip):
            best, size = flip, _INFLUENCE * abs(prices.harm[flip])
    for arc in space.freedom.arc[: space.freedom.room[centre.zone.within[-1], FIRST]]:
        flip = wiring.flip[arc]
        if not prices.influence[flip] <= size and is_free(wiring, centre.edges, space.state, limits, flip):
            best, size = flip, prices.influence[flip]
    return best


@inner
def _examine(model: EdgeNet, question: Question, rival: int, space: Space, figures: Array) -> int:
    """The flip to branch on. FINISHED if the subproblem is closed, and PAUSED if it should be bounded again."""
    centre, state, limits, label = space.centre, space.state, question.limits, question.label
    stranded, top = stranded_node(model.wiring, centre.edges, state, limits), centre.zone.base[-1] - 1
    if stranded >= 0:
        repair = addition_at(model.wiring, centre.edges, state, limits, stranded)
        return repair if repair >= 0 else FINISHED
    if is_witness(model, question, space):
        return BROKEN
    margin, slack = centre.value[top, label] - centre.value[top, rival], allowance(model, centre.zone, centre.gain[top])
    if not margin > slack and not figures[SETTLED]:
        return NEAR_TIE
    halves = survey(model, centre, state, limits, space.freedom)
    if halves == 0:
        figures[FLOOR] = min(figures[FLOOR], figures[SETTLED] or unscaled(model, space, margin - slack))
        return FINISHED
    left, toll, count = min(limits.total - state.counts[MADE_COUNT], halves), figures[TOLL], 0
    slack = fill_boxes(model, space) * (1 + left)
    bound = box_bound(space, label, rival) - slack
    if not bound > 0.0:
        fill_costs(model, centre, space.freedom, space.boxes, label, rival, left > 0, space.costs, space.backward)
        toll = toll if toll >= 0.0 else 0.5 * abs(margin) / left
        bound, toll, count = seek_toll(model, space, margin - slack, left, toll)
    figures[BOUND], figures[TOLL] = max(figures[BOUND], unscaled(model, space, bound)), toll
    if bound > 0.0:
        figures[FLOOR] = min(figures[FLOOR], figures[BOUND])
        return FINISHED
    barred, floor = _narrow(model, space, bound, toll)
    figures[FLOOR] = min(figures[FLOOR], unscaled(model, space, floor) if barred else np.inf)
    if try_picks(model, question, count, space):
        return BROKEN
    return PAUSED if 4 * barred > halves else _branching_flip(model, limits, count, space)


@kernel
def search(model: EdgeNet, question: Question, rival: int, steps: int, branches: bool, space: Space, tree: Tree) -> int:
    """Examine up to so many subproblems. After BROKEN and NEAR_TIE, the flips in question are those that are made."""
    wiring, edges, state, figures = model.wiring, space.centre.edges, space.state, tree.figures
    for _ in range(steps):
        flip, frame = _examine(model, question, rival, space, figures), tree.frames[0]
        if flip in (BROKEN, NEAR_TIE) or (flip == FINISHED and frame == 0):
            return flip
        if flip >= 0:
            if not branches:
                return STOPPED
            tree.branches[frame, 0], tree.branches[frame, 1], tree.frames[0] = state.counts[DEPTH], flip, frame + 1
            for at in range(BOUND, len(figures)):
                tree.inherited[frame, at] = figures[at]
            figures[SETTLED] = 0.0
            step(wiring, edges, state, MADE, flip, 0)
        elif flip == FINISHED:
            tree.frames[0] = frame - 1
            for at in range(BOUND, len(figures)):
                figures[at] = tree.inherited[frame - 1, at]
            go_back(wiring, edges, state, tree.branches[frame - 1, 0])
            step(wiring, edges, state, BARRED, tree.branches[frame - 1, 1], 0)
    return PAUSED
