"""The nodes that can reach a target, over arcs that are there or can still be added: its largest receptive field.

They are listed nearest first, and a node's position in that list is its *place*. The target has place 0. A layer is
needed only at the nodes within its depth, which are the first few places, and it has a row for each of those. If the
network pools, all the nodes of the target's graph are one hop away.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import FlippedGraph
from gcnbench.threats.edges.scaled_network import ScaledNet, scaled_net
from gcnbench.threats.flat_network import Capacity

OUTSIDE = -1


@by_reference
class Neighbourhood(NamedTuple):
    nodes: Array  # [place]
    place: Array  # [node], or OUTSIDE
    within: Array  # [hops], how many nodes are that near; the last is how many there are
    first_row: Array  # [layer], the row of place 0; last, the number of rows


def capacity_around(model: Model, targets: Array) -> Capacity:
    """Enough for the neighbourhood of any of these targets."""
    network = scaled_net(model)

    def most_within(hops: int) -> int:
        return int(model.graph.most_nodes_within(hops)[model.score_nodes[targets]].max(initial=1))

    return Capacity(most_within(network.hops), sum(map(most_within, network.net.layers.depth.tolist())))


def new_neighbourhood(network: ScaledNet) -> Neighbourhood:
    node_count = len(network.products)
    return Neighbourhood(
        nodes=np.zeros(node_count, np.int64),
        place=np.full(node_count, OUTSIDE),
        within=np.zeros(network.hops + 1, np.int64),
        first_row=np.zeros(len(network.net.layers) + 1, np.int64),
    )


@inlined
def place_count(around: Neighbourhood) -> int:
    return around.within[-1]


@inlined
def _visit(around: Neighbourhood, node: int, count: int) -> int:
    """Give it the place `count` unless it has one. Returns the new number of places."""
    if around.place[node] != OUTSIDE:
        return count
    around.nodes[count] = node
    around.place[node] = count
    return count + 1


@inner
def find_neighbourhood(
    network: ScaledNet, graph: FlippedGraph, target: int, is_fixed: Array, around: Neighbourhood
) -> None:
    """By breadth-first search. An absent arc is followed unless its flip's entry of `is_fixed` is non-zero."""
    arcs, layers = network.arcs, network.net.layers
    for node in around.nodes[: place_count(around)]:
        around.place[node] = OUTSIDE
    around.within[0] = _visit(around, target, 0)
    expanded = 0
    for hops in range(1, len(around.within)):
        count = around.within[hops - 1]
        if network.pooled_count[target] > 0:
            for node in range(target, target + network.pooled_count[target]):
                count = _visit(around, node, count)
        else:
            for receiver in around.nodes[expanded:count]:
                for arc in range(arcs.start[receiver], arcs.start[receiver + 1]):
                    if graph.present[arc] or not is_fixed[arcs.flip[arc]]:
                        count = _visit(around, arcs.sender[arc], count)
        around.within[hops] = count
        expanded = around.within[hops - 1]
    for layer in range(len(layers)):
        around.first_row[layer + 1] = around.first_row[layer] + around.within[layers[layer].depth]


@inlined
def row_count(around: Neighbourhood, layer: int) -> int:
    return around.first_row[layer + 1] - around.first_row[layer]


@inlined
def scores_row(around: Neighbourhood) -> int:
    return around.first_row[-1] - 1


@inlined
def sender_count(network: ScaledNet, around: Neighbourhood, term: int) -> int:
    """The first so many places can send a message of this term."""
    layer = network.net.terms[term].layer
    hop = network.terms[term].aggregates + network.terms[term].pools
    return around.within[network.net.layers[layer].depth + hop]


@inlined
def arcs_read(network: ScaledNet, term: int, node: int) -> tuple[int, int]:
    """The range of the arcs along which a node can receive a term's messages."""
    first = network.arcs.start[node]
    if network.terms[term].aggregates:
        return first, network.arcs.start[node + 1]
    return first, first
