"""Depth-first branch and bound for one rival: fix a flip to 1, and when that side is closed, fix it to 0.

Every branch fixes a flip, so the search is complete.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import margin_over
from gcnbench.threats.edges.rounding import pass_rounding_error
from gcnbench.threats.flat_network import Records
from gcnbench.verifiers.edges.attack import is_witness, try_picks
from gcnbench.verifiers.edges.bounding import UNKNOWN_MULTIPLIER, bound_subproblem, unscaled
from gcnbench.verifiers.edges.effort import bound_effort, enumeration_effort
from gcnbench.verifiers.edges.half_edges import all_half_edges, find_half_edges
from gcnbench.verifiers.edges.reduced_costs import fix_by_reduced_costs
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import (
    addition_at,
    fix_to_one,
    fix_to_zero,
    forget_neighbourhood,
    go_back,
    is_free,
    isolated_node,
)
from gcnbench.verifiers.search.interface import Stop

_NO_FLIP = -1
_EFFORT_WITHOUT_A_BOUND = 1000  # of any subproblem, so that the search pauses even if none needs a bound
_DECISIVE_INFLUENCE = 3.0  # see `_branching_flip`
_WORTH_ANOTHER_BOUND = 0.25  # so many fixed flips and new caps for each half-edge

# What is known of a subproblem on the path from the root.
_PATH_ENTRY = [
    ("bound", np.float64),  # unscaled, and never below its parent's
    ("multiplier", np.float64),  # the last one, as a guess for the next bound
    ("exact_margin", np.float64),  # a positive bound on the margin of its fixed flips if that was a near-tie, else 0
    ("trail_length", np.int64),  # for one that has branched: where its trail ends,
    ("flip", np.int64),  # and the flip that it has yet to fix to 0
]
_PROGRESS = [
    ("level", np.int64),  # the position in the path of the subproblem in hand, or -1 once all are closed
    ("floor", np.float64),  # the least bound of all that has been closed or ruled out
    ("effort", np.float64),
]


@by_reference
class EdgeTree(NamedTuple):
    path: Records
    progress: Records  # [1]


def new_tree(flip_count: int) -> EdgeTree:
    return EdgeTree(np.recarray(flip_count + 1, _PATH_ENTRY), np.recarray(1, _PROGRESS))


def start_at_root(tree: EdgeTree) -> None:
    tree.path[0] = -np.inf, UNKNOWN_MULTIPLIER, 0.0, 0, _NO_FLIP
    tree.progress[0] = 0, np.inf, 0.0


class Progress(NamedTuple):
    stop: Stop
    bound: float  # on all of the tree
    effort: float


class _Next(IntEnum):
    """What becomes of a subproblem."""

    CLOSE = 0
    BOUND_AGAIN = 1
    BRANCH = 2
    REPAIR = 3  # branch too, on an addition for an isolated node
    WITNESS = 4
    NEAR_TIE = 5


@inner
def _branching_flip(space: EdgeSpace, picks: int) -> int:
    """The most harmful pick, unless another flip has far more influence: while that is free, it loosens every cost.

    `try_picks` has sorted the picks. Any free flip would be sound.
    """
    best = _NO_FLIP
    to_beat = -1.0
    for flip in space.lagrangian.picks[:picks]:
        if is_free(space, flip):
            best = flip
            to_beat = _DECISIVE_INFLUENCE * abs(space.lagrangian.picked_cost[flip])
            break
    for arc in space.halves.arc[: all_half_edges(space)]:
        flip = space.network.arcs.flip[arc]
        if not space.reduced.influence[flip] <= to_beat and is_free(space, flip):  # NaN must not leave it without one
            best = flip
            to_beat = space.reduced.influence[flip]
    return best


@inner
def _bound_and_narrow(space: EdgeSpace, rival: int, tree: EdgeTree) -> tuple[_Next, int]:
    progress = tree.progress[0]
    here = tree.path[progress.level]
    progress.effort += bound_effort(space)
    relaxed = bound_subproblem(space, rival, here.multiplier)
    here.multiplier = relaxed.multiplier
    here.bound = max(here.bound, unscaled(space, relaxed.bound))
    if relaxed.bound > 0.0:
        progress.floor = min(progress.floor, here.bound)
        return _Next.CLOSE, _NO_FLIP
    fixed = 0
    if relaxed.bound < 0.0:
        fixed, ruled_out_bound = fix_by_reduced_costs(space, relaxed.bound, relaxed.multiplier)
        if fixed:
            progress.floor = min(progress.floor, unscaled(space, ruled_out_bound))
    if try_picks(space, relaxed.picks):
        return _Next.WITNESS, _NO_FLIP
    if fixed > _WORTH_ANOTHER_BOUND * all_half_edges(space):
        if space.halves.additions[0] > 0:  # many nodes may now be out of the target's reach
            forget_neighbourhood(space)
        return _Next.BOUND_AGAIN, _NO_FLIP
    flip = _branching_flip(space, relaxed.picks)
    return (_Next.BOUND_AGAIN if flip == _NO_FLIP else _Next.BRANCH), flip


@inner
def _examine(space: EdgeSpace, rival: int, tree: EdgeTree) -> tuple[_Next, int]:
    """What to do with the subproblem in hand, and the flip if that is to branch."""
    progress = tree.progress[0]
    here = tree.path[progress.level]
    isolated = isolated_node(space)
    if isolated >= 0:
        addition = addition_at(space, isolated)
        return (_Next.CLOSE if addition == _NO_FLIP else _Next.REPAIR), addition
    if is_witness(space):
        return _Next.WITNESS, _NO_FLIP
    least_margin = margin_over(space.now, space.question.label, rival) - pass_rounding_error(space.network, space.now)
    if not least_margin > 0.0 and here.exact_margin == 0.0:
        return _Next.NEAR_TIE, _NO_FLIP
    if find_half_edges(space) > 0:
        return _bound_and_narrow(space, rival, tree)
    # No flip that is left has a half-edge, so none can change the margin.
    bound = here.exact_margin if here.exact_margin > 0.0 else unscaled(space, least_margin)
    progress.floor = min(progress.floor, bound)
    return _Next.CLOSE, _NO_FLIP


@inner
def _go_down(space: EdgeSpace, tree: EdgeTree, flip: int) -> None:
    progress = tree.progress[0]
    parent, child = tree.path[progress.level], tree.path[progress.level + 1]
    parent.trail_length = space.subproblem.trail_length[0]
    parent.flip = flip
    child.bound = parent.bound
    child.multiplier = parent.multiplier
    child.exact_margin = 0.0
    progress.level += 1
    fix_to_one(space, flip)


@inner
def _go_up(space: EdgeSpace, tree: EdgeTree) -> None:
    """What is left of the parent is its other side, which takes its place on the path."""
    progress = tree.progress[0]
    progress.level -= 1
    if progress.level >= 0:
        parent = tree.path[progress.level]
        go_back(space, parent.trail_length)
        fix_to_zero(space, parent.flip)


@inner
def _report(tree: EdgeTree, stop: Stop) -> Progress:
    progress = tree.progress[0]
    # All that is open lies within the first entry of the path. What has left that entry is counted in `floor`.
    still_open = tree.path[0].bound if progress.level >= 0 else np.inf
    return Progress(stop, min(progress.floor, still_open), progress.effort)


@kernel
def close_subproblem(space: EdgeSpace, tree: EdgeTree, bound: float) -> Progress:
    """The one in hand, which has this bound from an enumeration."""
    tree.progress[0].floor = min(tree.progress[0].floor, bound)
    _go_up(space, tree)
    return _report(tree, Stop.PAUSED)


@kernel
def search(space: EdgeSpace, rival: int, tree: EdgeTree, effort: float, small: float, may_branch: bool) -> Progress:
    """Go on for about so much effort, or until a subproblem takes at most `small` to enumerate.

    After WITNESS and NEAR_TIE, the flips in question are those that are fixed to 1. Unless it `may_branch`, it also
    stops as FINISHED where it would have to branch. Only the bound says what is proven.
    """
    progress = tree.progress[0]
    end = progress.effort + effort
    while progress.level >= 0:
        step, flip = _examine(space, rival, tree)
        progress.effort += _EFFORT_WITHOUT_A_BOUND
        if step == _Next.WITNESS:
            return _report(tree, Stop.WITNESS)
        if step == _Next.NEAR_TIE:
            return _report(tree, Stop.NEAR_TIE)
        if step == _Next.CLOSE:
            _go_up(space, tree)
        elif step != _Next.BOUND_AGAIN:
            if not may_branch:
                break
            if step == _Next.BRANCH and small > 0.0 and enumeration_effort(space) <= small:
                return _report(tree, Stop.SMALL)
            _go_down(space, tree, flip)
        if progress.level >= 0 and progress.effort >= end:
            return _report(tree, Stop.PAUSED)
    return _report(tree, Stop.FINISHED)
