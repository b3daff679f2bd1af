"""Reduced-cost fixing: rules out the flips, and the numbers of flips at a node, that would lift the bound above zero.

In the Lagrangian relaxation each node contributes its minimum. Any other choice adds its excess over that minimum to
the bound. A flip's *reduced cost* is the least excess of a choice that has it, summed over its two ends.

A link's share makes its far end's two minima equal. So there the link has no excess of its own, and a choice is
compared with the minimum of its own case.

An excess is a sum of the same costs and shares as the bound, whose rounding errors are subtracted from the bound. A
dear choice can have larger terms, but then its error is a tiny part of its excess, which `_BEYOND_ZERO` covers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.threats.edges.neighbourhood import place_count
from gcnbench.verifiers.edges.half_edges import all_half_edges
from gcnbench.verifiers.edges.node_choice import IMPOSSIBLE, cost_of, find_cheapest, forced_flips, load_node
from gcnbench.verifiers.edges.subproblem import NOT_FIXED, cap_node, fix_to_zero

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

_BEYOND_ZERO = 1.001  # what is ruled out has a bound of a thousandth of the gap, which is clearly positive


@by_reference
class ReducedCosts(NamedTuple):
    of_flip: Array  # [flip]
    of_half: Array  # [half-edge], for the node in hand
    influence: Array  # [flip], the size of its cost if it is the only flip, summed over its ends; for branching


def new_reduced_costs(arcs: Arcs) -> ReducedCosts:
    flips = len(arcs.change)
    return ReducedCosts(of_flip=np.zeros(flips), of_half=np.empty(np.diff(arcs.start).max()), influence=np.zeros(flips))


@inner
def _add_node(space: EdgeSpace, place: int, multiplier: float, gap: float) -> int:
    """Add its part to the reduced costs, near ends first. Returns the most flips at it whose excess is within `gap`."""
    choice, reduced = space.choice, space.reduced
    node = load_node(space, place, multiplier)
    for half in range(node.halves):
        reduced.of_half[half] = 0.0 if half == node.link_half else IMPOSSIBLE
    most = 0
    for link_flipped in range(node.link_cases):
        forced = forced_flips(node, link_flipped)
        for flips in range(1, node.most + 1):
            chosen = flips - forced
            find_cheapest(space, node, link_flipped, flips, chosen, True)
            excess = choice.sums[flips, chosen] - space.lagrangian.least[link_flipped, place]
            if excess <= gap:
                most = max(most, flips)
            if chosen == 0:
                continue
            for half in range(node.halves):  # one that is not among the cheapest replaces the dearest of them
                value = cost_of(space, node, link_flipped, flips, half) + choice.price[half]
                reduced.of_half[half] = min(reduced.of_half[half], excess + max(value - choice.values[chosen - 1], 0.0))
    for half in range(node.halves):
        flip = choice.flip[half]
        if choice.is_near[half]:
            reduced.of_flip[flip] = 0.0
            reduced.influence[flip] = 0.0
        reduced.of_flip[flip] += reduced.of_half[half]
        reduced.influence[flip] += abs(cost_of(space, node, node.case_with_link, 1, half))
    return most


@kernel
def fix_by_reduced_costs(space: EdgeSpace, bound: float, multiplier: float) -> tuple[int, float]:
    """After a negative Lagrangian bound. Returns the number of fixed flips and new caps, and a bound on those."""
    around, halves = space.now.around, space.halves
    gap = -_BEYOND_ZERO * bound
    steps = 0
    for place in range(place_count(around)):
        if halves.most[place] > 0:
            most = _add_node(space, place, multiplier, gap)
            if most < halves.most[place]:
                cap_node(space, around.nodes[place], most)
                steps += 1
    for arc in halves.arc[: all_half_edges(space)]:
        flip = space.network.arcs.flip[arc]
        if space.subproblem.status[flip] == NOT_FIXED and space.reduced.of_flip[flip] > gap:
            fix_to_zero(space, flip)
            steps += 1
    return steps, bound + gap
