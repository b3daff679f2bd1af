"""Minimises the costs over the allowed sets of flips, by Lagrangian relaxation.

Every flip pays the *multiplier* λ >= 0, and λ times the budget is given back. The flip's two ends split λ, and each
node then chooses among its own half-edges alone, exactly and within its local budget:

    Σ_u cost_u(S_u)  >=  Σ_u min_{T} [cost_u(T) + (u's prices of T)]  -  λ * budget.

That holds for any λ and any split, even one with a negative share. A neighbour pays its share of its link whenever that
is flipped, also on a directed graph, where the link is no half-edge of its own.
The nodes are taken from the farthest to the target. A flip's far end takes the
least share at which no choice with that flip beats its best choice without, much as in dynamic programming on a tree.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.threats.edges.neighbourhood import place_count
from gcnbench.verifiers.edges.node_choice import IMPOSSIBLE, NodeInHand, cost_of, find_cheapest, forced_flips, load_node

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace


@by_reference
class Lagrangian(NamedTuple):
    """The relaxation at the multiplier that was tried last."""

    far_share: Array  # [flip], its far end's part of the multiplier
    least: Array  # [link flipped or not, place], the value of its best choice, without the link's share
    picks: Array  # flips that attain the minimum
    is_picked: Array  # [flip]; false between calls
    picked_cost: Array  # [flip], of a pick at both its ends


def new_lagrangian(arcs: Arcs, places: int) -> Lagrangian:
    flips = len(arcs.change)
    return Lagrangian(
        far_share=np.zeros(flips),
        least=np.empty((2, places)),
        picks=np.empty(flips, np.int64),
        is_picked=np.zeros(flips, bool),
        picked_cost=np.zeros(flips),
    )


@inner
def _best_near_choice(space: EdgeSpace, node: NodeInHand, link_flipped: int) -> float:
    """Its value, with no far half-edge but the link. It leaves `sums` set for every number of flips."""
    forced = forced_flips(node, link_flipped)
    least = IMPOSSIBLE if forced else 0.0
    for flips in range(1, node.most + 1):
        find_cheapest(space, node, link_flipped, flips, flips - forced, False)
        least = min(least, space.choice.sums[flips, flips - forced])
    return least


@inner
def _raise_far_shares(space: EdgeSpace, node: NodeInHand, link_flipped: int, least: float) -> None:
    """Until no choice with far half-edges is below `least`. Soundness rests on this, since `least` ignores them.

    For each number k of flips, of which f are far, it requires of every far half-edge that

        cost + share  >=  (least - the sum of the k - f cheapest others) / f.
    """
    choice, shares = space.choice, space.lagrangian.far_share
    forced = forced_flips(node, link_flipped)
    for flips in range(1 + forced, node.most + 1):
        needed = -IMPOSSIBLE
        for far in range(1, min(flips - forced, node.far_halves) + 1):
            needed = max(needed, (least - choice.sums[flips, flips - forced - far]) / far)
        for half in range(node.halves):
            if not choice.is_near[half] and half != node.link_half:
                flip = choice.flip[half]
                shares[flip] = max(shares[flip], needed - cost_of(space, node, link_flipped, flips, half))


@inner
def least_total(space: EdgeSpace, multiplier: float) -> tuple[float, float]:
    """Set the shares. Returns the sum of the nodes' minima, and for its rounding error the largest number met."""
    choice, relaxed = space.choice, space.lagrangian
    total = 0.0
    largest = multiplier
    for place in range(place_count(space.now.around) - 1, -1, -1):
        if space.halves.most[place] == 0 and space.coefficients.link[place] < 0:
            continue  # it has no share to set: a node with a half-edge always has room for that flip
        node = load_node(space, place, multiplier)
        for half in range(node.halves):
            if not choice.is_near[half]:
                relaxed.far_share[choice.flip[half]] = -IMPOSSIBLE
        for link_flipped in range(node.link_cases):
            least = _best_near_choice(space, node, link_flipped)
            relaxed.least[link_flipped, place] = least
            largest = max(largest, abs(least))
            if node.far_halves:
                _raise_far_shares(space, node, link_flipped, least)
        for half in range(node.halves):
            if not choice.is_near[half] and half != node.link_half:
                largest = max(largest, abs(relaxed.far_share[choice.flip[half]]))
        if node.link >= 0:  # at this share, the node's minimum is the same with the link flipped or not
            relaxed.far_share[node.link] = relaxed.least[0, place] - relaxed.least[1, place]
        total += relaxed.least[0, place]  # and so this stands for both cases
    return total, largest


@inner
def _best_number_of_flips(space: EdgeSpace, node: NodeInHand, link_flipped: int, picked: int) -> int:
    """Given that nearer nodes have picked so many of its half-edges."""
    choice = space.choice
    best = 0
    least = IMPOSSIBLE if picked else 0.0
    for flips in range(max(picked, 1), node.most + 1):
        find_cheapest(space, node, link_flipped, flips, flips - picked, False)
        value = choice.sums[flips, flips - picked] - choice.sums[flips, 0]
        if picked:
            for half in range(node.halves):
                if space.lagrangian.is_picked[choice.flip[half]]:
                    value += cost_of(space, node, link_flipped, flips, half)
        if value < least:
            best = flips
            least = value
    return best


@inner
def pick_flips(space: EdgeSpace, multiplier: float) -> int:
    """After `least_total`: list the `picks`, from the target outwards, and return how many. No proof rests on them."""
    choice, relaxed = space.choice, space.lagrangian
    count = 0
    for place in range(place_count(space.now.around)):
        if space.halves.most[place] == 0:
            continue
        node = load_node(space, place, multiplier)
        link_flipped = 1 if node.link >= 0 and relaxed.is_picked[node.link] else 0
        picked = 0
        for half in range(node.halves):
            picked += relaxed.is_picked[choice.flip[half]]
        if picked == 0 and relaxed.least[link_flipped, place] == 0.0:
            continue
        flips = _best_number_of_flips(space, node, link_flipped, picked)
        if flips == 0:
            continue
        find_cheapest(space, node, link_flipped, flips, flips - picked, False)
        for half in choice.cheapest[: flips - picked]:
            relaxed.picks[count] = choice.flip[half]
            relaxed.is_picked[choice.flip[half]] = True
            relaxed.picked_cost[choice.flip[half]] = 0.0
            count += 1
        for half in range(node.halves):
            if relaxed.is_picked[choice.flip[half]]:
                relaxed.picked_cost[choice.flip[half]] += cost_of(space, node, link_flipped, flips, half)
    for flip in relaxed.picks[:count]:
        relaxed.is_picked[flip] = False
    return count
