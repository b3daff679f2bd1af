"""The two bounds on a subproblem: that of the boxes, and that of the costs at the best toll."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.rounding import UNIT_ROUNDOFF
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre, allowance, forward, target_scale
from gcnbench.threats.edges.net import EdgeNet
from gcnbench.threats.edges.wiring import grow_zone
from gcnbench.verifiers.edges.boxes import DOWN, UP, Boxes, bound_layers, widest_gain
from gcnbench.verifiers.edges.costs import Costs
from gcnbench.verifiers.edges.prices import Prices, pick, share_tolls
from gcnbench.verifiers.edges.subproblem import (
    ADDITIONS,
    DELETIONS,
    FIRST,
    Freedom,
    Limits,
    Subproblem,
    go_back,
    survey,
)
from gcnbench.verifiers.edges.weights import Backward

_TOLLS = 8  # the most that are tried for one bound


@by_reference
class Question(NamedTuple):
    limits: Limits
    label: int
    rivals: Array


@by_reference
class Space(NamedTuple):
    """One thread's."""

    centre: Centre
    state: Subproblem
    freedom: Freedom
    boxes: Boxes
    costs: Costs
    backward: Backward
    prices: Prices


@inner
def unscaled(model: EdgeNet, space: Space, bound: float) -> float:
    """A bound on the scaled margin as one on the margin itself, after `survey`."""
    if np.isnan(bound):  # which `min` would pass over
        return -np.inf
    least, room = np.inf, space.freedom.room[0]
    for change in range(-room[DELETIONS], room[ADDITIONS] + 1):
        least = min(least, bound / target_scale(model, space.centre, change))
    return least


@inner
def fill_boxes(model: EdgeNet, space: Space) -> float:
    """Returns the rounding allowance of a margin, under any flips."""
    bound_layers(model, space.centre, space.freedom, space.boxes)
    return allowance(model, space.centre.zone, widest_gain(model, space.centre, space.freedom, space.boxes.gain))


@inlined
def box_bound(space: Space, label: int, rival: int) -> float:
    top = space.centre.zone.base[-1] - 1
    return -space.boxes.value[DOWN, top, label] - space.boxes.value[UP, top, rival]


@kernel
def interval_bounds(
    model: EdgeNet, question: Question, target: int, space: Space, bounds: Array, scores: Array
) -> None:
    """Point `space` at a target on the clean graph. `bounds` and its `scores` are by class."""
    centre = space.centre
    go_back(model.wiring, centre.edges, space.state, 0)
    grow_zone(model.wiring, model.depths, target, centre.zone)
    forward(model, centre)
    survey(model, centre, space.state, question.limits, space.freedom)
    slack = fill_boxes(model, space)
    for rival in range(len(bounds)):
        bound = unscaled(model, space, box_bound(space, question.label, rival) - slack)
        bounds[rival], scores[rival] = (
            bound if question.rivals[rival] else np.inf,
            centre.value[centre.zone.base[-1] - 1, rival],
        )


@inner
def seek_toll(model: EdgeNet, space: Space, margin: float, left: int, toll: float) -> tuple[float, float, int]:
    """The bound is concave in the toll, and its slope is the number of flips beyond the budget.

    Returns the bound, its toll, and how many flips it picks. `space.prices` is left at that toll.
    """
    centre, freedom, costs, prices = space.centre, space.freedom, space.costs, space.prices
    low = high = low_bound = high_bound = best_toll = 0.0
    low_slope, high_slope, best, halves = 0, 0, -np.inf, freedom.room[centre.zone.within[-1], FIRST]
    for turn in range(_TOLLS + 1):
        bound = margin + share_tolls(model, centre, freedom, costs, toll, prices) - toll * left
        bound -= 16 * UNIT_ROUNDOFF * (halves + left) * (left + 2) ** 2 * prices.largest[0]
        if bound > 0.0:
            return bound, toll, 0
        count = pick(model, centre, freedom, costs, toll, prices)
        if turn == _TOLLS or count == left or (count < left and toll == 0.0) or (bound == best and toll == best_toll):
            break
        best, best_toll = (bound, toll) if bound > best else (best, best_toll)
        if count > left:
            low, low_bound, low_slope = toll, bound, count - left
        else:
            high, high_bound, high_slope = toll, bound, count - left
        if high_slope == 0:
            after = max(2.0 * toll, 0.1 * (margin - bound) / left)
        elif low_slope == 0:
            after = 0.5 * toll if turn < 2 and count > 0 else 0.0
        else:  # where the two tangents meet
            after = (high_bound - low_bound + low_slope * low - high_slope * high) / (low_slope - high_slope)
            if low_bound + low_slope * (after - low) - best < -0.1 * best:
                after = best_toll
        after = best_toll if turn == _TOLLS - 1 else after
        if after == toll:
            break
        toll = after
    return bound, toll, count
