"""The two bounds on a subproblem: that of the boxes, and that of the costs at the best multiplier.

Both are on the scaled margin, and have their rounding errors subtracted.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.rounding import UNIT_ROUNDOFF
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.threats.edges.forward import margin_over, target_scale
from gcnbench.threats.edges.neighbourhood import scores_row
from gcnbench.verifiers.edges.boxes import MINUS, PLUS, bound_rounding_error, fill_boxes
from gcnbench.verifiers.edges.costs import fill_costs
from gcnbench.verifiers.edges.half_edges import all_half_edges, find_half_edges
from gcnbench.verifiers.edges.lagrangian import least_total, pick_flips
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import budget_left, forget_neighbourhood, go_back, run_network

UNKNOWN_MULTIPLIER = -1.0
_WORTH_A_STEP = 0.1  # of the distance from the bound to zero
_MOST_STEPS = 8  # in the search for the best multiplier


class RelaxedBound(NamedTuple):
    bound: float
    multiplier: float
    picks: int  # how many flips the relaxation picks there; 0 if the bound is positive


@inner
def unscaled(space: EdgeSpace, bound: float) -> float:
    """A bound on the scaled margin as one on the margin itself, for any degree that the target can reach."""
    if np.isnan(bound):  # which `min` would pass over
        return -np.inf
    least = np.inf
    for change in range(-space.halves.deletions[0], space.halves.additions[0] + 1):
        least = min(least, bound / target_scale(space.network, space.now, change))
    return least


@inlined
def _box_bound(space: EdgeSpace, rival: int) -> float:
    row = scores_row(space.now.around)
    return -space.boxes.value[MINUS, row, space.question.label] - space.boxes.value[PLUS, row, rival]


@inner
def interval_bounds(space: EdgeSpace, target: int, bounds: Array, scores: Array) -> None:
    """Start on a target, on the clean graph. `bounds` gets the unscaled ones by class, and `scores` the clean ones."""
    go_back(space, 0)
    space.subproblem.target[0] = target
    forget_neighbourhood(space)
    run_network(space)
    find_half_edges(space)
    fill_boxes(space)
    error = bound_rounding_error(space)
    for rival in range(len(bounds)):
        scores[rival] = space.now.value[scores_row(space.now.around), rival]
        bounds[rival] = unscaled(space, _box_bound(space, rival) - error) if space.question.rivals[rival] else np.inf


@inner
def _lagrangian_at(space: EdgeSpace, margin: float, budget: int, multiplier: float) -> RelaxedBound:
    total, largest = least_total(space, multiplier)
    # Any shares are sound, so errors do not pass from node to node. Each node's minimum sums at most `budget` values,
    # each of which rests on one such sum, through its share. There are no more such nodes than half-edges.
    error = 16 * UNIT_ROUNDOFF * (all_half_edges(space) + budget) * (budget + 2) ** 2 * largest
    bound = margin + total - multiplier * budget - error
    return RelaxedBound(bound, multiplier, 0 if bound > 0.0 else pick_flips(space, multiplier))


@inner
def _between(low: RelaxedBound, high: RelaxedBound, best: RelaxedBound, budget: int) -> float:
    """The multiplier at which two tangents meet, or the best one so far if little can be gained there."""
    low_slope = low.picks - budget
    high_slope = high.picks - budget
    offset = high.bound - low.bound + low_slope * low.multiplier - high_slope * high.multiplier
    multiplier = max(offset / (low_slope - high_slope), 0.0)  # a negative one would give no bound
    at_best = low.bound + low_slope * (multiplier - low.multiplier)
    return best.multiplier if at_best - best.bound < _WORTH_A_STEP * -best.bound else multiplier


@inner
def best_multiplier(space: EdgeSpace, margin: float, budget: int, multiplier: float) -> RelaxedBound:
    """Search from a first guess, and leave `space.lagrangian` at the multiplier that is returned.

    The bound is about concave in the multiplier, and its slope is the number of picks less the budget. So the best one
    lies between a `low` one with too many picks and a `high` one with too few. Any that is not negative is sound.
    """
    best = low = high = RelaxedBound(-np.inf, 0.0, 0)
    has_low = False
    has_high = False
    step = 0
    while True:
        tried = _lagrangian_at(space, margin, budget, multiplier)
        is_optimal = tried.picks == budget or (tried.picks < budget and multiplier == 0.0)
        is_back_at_best = multiplier == best.multiplier and tried.bound == best.bound
        if tried.bound > 0.0 or is_optimal or is_back_at_best or step == _MOST_STEPS:
            return tried
        if tried.bound > best.bound:
            best = tried
        if tried.picks > budget:
            low = tried
            has_low = True
        else:
            high = tried
            has_high = True
        if step == _MOST_STEPS - 1:
            multiplier = best.multiplier
        elif not has_high:  # double it, or from 0 start at a tenth of what a flip costs on average
            multiplier = max(2.0 * multiplier, 0.1 * (margin - tried.bound) / budget)
        elif not has_low:  # halve it twice, and then try 0
            multiplier = 0.5 * multiplier if step < 2 and tried.picks > 0 else 0.0
        else:
            multiplier = _between(low, high, best, budget)
        if multiplier == tried.multiplier:
            return tried
        step += 1


@kernel
def bound_subproblem(space: EdgeSpace, rival: int, multiplier: float) -> RelaxedBound:
    """It needs the subproblem's forward pass and half-edges, of which there must be some. `multiplier` is a guess."""
    budget = min(budget_left(space), all_half_edges(space))
    fill_boxes(space)
    # In the costs, `change * middle` and `k * effect` cancel terms that are as large as one message for each flip.
    error = bound_rounding_error(space) * (1 + budget)
    if _box_bound(space, rival) - error > 0.0:
        return RelaxedBound(_box_bound(space, rival) - error, multiplier, 0)
    space.coefficients.sound[0] = True
    fill_costs(space, rival)
    margin = margin_over(space.now, space.question.label, rival)
    if multiplier == UNKNOWN_MULTIPLIER:
        multiplier = 0.5 * abs(margin) / budget
    return best_multiplier(space, margin - error, budget, multiplier)
