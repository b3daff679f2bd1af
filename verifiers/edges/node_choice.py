"""One node's own problem in the Lagrangian relaxation: which of its half-edges to flip, at their costs and prices.

For each number k of flips, the best choice is simply the k cheapest. A node with a free link has two such problems: one
if the link is not flipped and one if it is, since that decides whether its conditional costs count.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.verifiers.edges.half_edges import half_edge_count, is_near_end

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

IMPOSSIBLE = 1e200  # the value of a choice that has too few half-edges to choose from


@by_reference
class NodeChoice(NamedTuple):
    """Work space for the node in hand."""

    flip: Array  # [half-edge]
    is_near: Array  # [half-edge], whether it is its flip's near end
    price: Array  # [half-edge], its part of the multiplier
    cheapest: Array  # some half-edges, in rising order
    values: Array  # of their cost plus their price
    sums: Array  # [flips, taken]: the sum of the first so many values, plus the link's cost if that is flipped


def new_node_choice(arcs: Arcs, most_flips: int) -> NodeChoice:
    halves = np.diff(arcs.start).max()
    return NodeChoice(
        flip=np.empty(halves, np.int64),
        is_near=np.empty(halves, bool),
        price=np.empty(halves),
        cheapest=np.empty(most_flips + 1, np.int64),
        values=np.empty(most_flips + 1),
        sums=np.empty((most_flips + 1, most_flips + 1)),
    )


class NodeInHand(NamedTuple):
    first_cost: int  # where its table starts
    halves: int
    far_halves: int  # those that are not their flip's near end, apart from the link
    most: int  # flips
    link: int  # the flip of its link, or -1
    link_half: int  # that flip as one of its half-edges. It is -1 on a directed graph too, where only the target has it
    link_cases: int  # 2 if it has a link, and else 1
    case_with_link: int  # the value of `link_flipped` at which the link is present


@inner
def _has_far_end(space: EdgeSpace, arc: int) -> bool:
    """Whether the node at the other end of this near half-edge pays a share: for a half-edge, or for its link."""
    arcs, around = space.network.arcs, space.now.around
    other = around.place[arcs.sender[arc]]
    if other < 0:
        return False
    has_half_edge = not arcs.directed and other < around.within[space.network.flip_hops]
    return has_half_edge or space.coefficients.link[other] == arc


@inner
def load_node(space: EdgeSpace, place: int, multiplier: float) -> NodeInHand:
    """The prices follow from the far ends' shares of the multiplier, as those stand."""
    arcs, halves, choice, shares = space.network.arcs, space.halves, space.choice, space.lagrangian.far_share
    link_arc = space.coefficients.link[place]
    link = arcs.flip[link_arc] if link_arc >= 0 else -1
    link_half = -1
    far_halves = 0
    count = half_edge_count(halves, place)
    for half in range(count):
        arc = halves.arc[halves.start[place] + half]
        flip = arcs.flip[arc]
        choice.flip[half] = flip
        choice.is_near[half] = is_near_end(space, place, arc)
        if choice.is_near[half]:
            choice.price[half] = multiplier - shares[flip] if _has_far_end(space, arc) else multiplier
            continue
        choice.price[half] = shares[flip]
        if flip == link:
            link_half = half
        else:
            far_halves += 1
    link_cases = 2 if link >= 0 else 1
    case_with_link = 1 if link >= 0 and arcs.change[link] > 0 else 0
    first_cost = space.costs.start[place]
    return NodeInHand(first_cost, count, far_halves, halves.most[place], link, link_half, link_cases, case_with_link)


@inlined
def cost_of(space: EdgeSpace, node: NodeInHand, link_flipped: int, flips: int, half: int) -> float:
    """Of a half-edge among so many flips. `link_flipped` is 1 or 0."""
    entry = node.first_cost + (flips - 1) * node.halves + half
    if node.link >= 0 and link_flipped == node.case_with_link:
        return space.costs.always[entry] + space.costs.if_linked[entry]
    return space.costs.always[entry]


@inlined
def forced_flips(node: NodeInHand, link_flipped: int) -> int:
    """1 if the link is flipped and is one of the node's own half-edges, and else 0."""
    return link_flipped if node.link_half >= 0 else 0


@inner
def find_cheapest(space: EdgeSpace, node: NodeInHand, link_flipped: int, flips: int, count: int, far_too: bool) -> None:
    """Set `cheapest`, `values` and `sums[flips]` for `count` of the near half-edges, or of all but the link."""
    choice = space.choice
    cheapest, values, sums = choice.cheapest, choice.values, choice.sums[flips]
    sums[0] = cost_of(space, node, link_flipped, flips, node.link_half) if forced_flips(node, link_flipped) else 0.0
    if count == 0:
        return
    for at in range(count):
        values[at] = IMPOSSIBLE
    for half in range(node.halves):
        if not choice.is_near[half] and (not far_too or half == node.link_half):
            continue
        value = cost_of(space, node, link_flipped, flips, half) + choice.price[half]
        at = count - 1
        if value < values[at]:  # insertion sort
            while at > 0 and value < values[at - 1]:
                values[at] = values[at - 1]
                cheapest[at] = cheapest[at - 1]
                at -= 1
            values[at] = value
            cheapest[at] = half
    for at in range(count):
        sums[at + 1] = sums[at] + values[at]
