"""Estimates of the work for the subproblem in hand, in multiplications. They steer the search, and prove nothing."""

import numpy as np

from gcnbench.jit.compiling import inner
from gcnbench.threats.edges.neighbourhood import place_count, row_count, sender_count
from gcnbench.verifiers.edges.half_edges import all_half_edges, half_edge_count, is_near_end
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import budget_left
from gcnbench.verifiers.search.enumeration import count_by_size, count_sets

_ROW_OVERHEAD = 100  # of starting on a row or a message
_MESSAGE_OVERHEAD = 8  # of adding a message to a sum, beside its neurons
_PASSES_IN_A_BOUND = 6  # the boxes and the coefficients each take two products for one, and pass along all arcs
_EFFORT_OF_A_COST = 10  # for each neuron
_CHANGED_NODES = 3  # from one set of flips to the next, as two flips in a row mostly share an end
_LANES_SPEED_UP = 12  # of the forward pass, which works on whole lanes, over a pass of the bound
_EFFORT_OF_A_SET = 150  # of going on to it


@inner
def _pass_effort(space: EdgeSpace, changed_nodes: int) -> float:
    """Of a pass along the present arcs, over the rows that so many changed nodes reach."""
    network, net, around = space.network, space.network.net, space.now.around
    arcs = 0
    for node in around.nodes[: around.within[network.flip_hops]]:
        arcs += space.now.graph.degree[node]
    members = 1.0 + arcs / around.within[network.flip_hops]  # of a typical sum, and so the growth with each hop
    effort = 0.0
    for layer in range(len(net.layers)):
        width = net.layers[layer].width
        rows = row_count(around, layer)
        hops_from_flips = network.flip_hops - net.layers[layer].depth
        reached = changed_nodes * members**hops_from_flips
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            source = net.terms[term].source
            inputs = net.layers[source].width if source >= 0 else 1
            per_row = _ROW_OVERHEAD + width
            senders = reached
            if network.terms[term].aggregates:
                per_row += int(members * (width + _MESSAGE_OVERHEAD))
                senders = max(changed_nodes, reached / members)
            effort += min(senders, sender_count(network, around, term)) * (_ROW_OVERHEAD + inputs * width / 2)
            effort += min(reached, rows) * per_row
    return effort


@inner
def bound_effort(space: EdgeSpace) -> float:
    layers, around, halves = space.network.net.layers, space.now.around, space.halves
    effort = _PASSES_IN_A_BOUND * _pass_effort(space, place_count(around))
    for layer in range(len(layers)):
        for place in range(row_count(around, layer)):
            # About how many changes of the degree the same number of flips can give.
            changes = 1 + min(halves.deletions[place], halves.additions[place]) // 2
            entries = (1 + halves.most[place] * changes) * half_edge_count(halves, place)
            node = around.nodes[place]
            possible_arcs = space.network.arcs.start[node + 1] - space.network.arcs.start[node]
            effort += _EFFORT_OF_A_COST * (entries * layers[layer].width + possible_arcs)
    return effort


@inner
def update_effort(space: EdgeSpace) -> float:
    """Of trying one set of flips in an enumeration."""
    return _EFFORT_OF_A_SET + _pass_effort(space, _CHANGED_NODES) / _LANES_SPEED_UP


@inner
def _sets_by_near_ends(space: EdgeSpace, places: int) -> float:
    """Counted with each flip at its near end, and so with the local budget of that end alone."""
    halves, sets = space.halves, space.sets
    for place in range(places):
        sets.counts[place] = 0
        for arc in halves.arc[halves.start[place] : halves.start[place + 1]]:
            sets.counts[place] += is_near_end(space, place, arc)
    return count_sets(sets.counts[:places], halves.most[:places], budget_left(space), sets.counts_by_size)


@inner
def _sets_by_both_ends(space: EdgeSpace, places: int, flips: int) -> float:
    """Where every flip has two half-edges: the sets of k flips, times the share of the sets of 2k half-edges that keep
    the local budgets."""
    halves, sets = space.halves, space.sets
    for place in range(places):
        sets.counts[place] = half_edge_count(halves, place)
    by_size = sets.counts_by_size
    largest = min(budget_left(space), flips, (len(by_size) - 1) // 2)
    count_by_size(sets.counts[:places], halves.most[:places], 2 * largest, np.inf, by_size)
    count = 1.0
    per_set_of_halves = 1.0  # C(flips, k) / C(2 flips, 2k), built up one k at a time
    for size in range(1, largest + 1):
        per_set_of_halves *= (2 * size - 1) / (2 * flips - 2 * size + 1)
        count += per_set_of_halves * by_size[2 * size]
    return count


@inner
def enumeration_effort(space: EdgeSpace) -> float:
    places = space.now.around.within[space.network.flip_hops]
    count = _sets_by_near_ends(space, places)
    flips = space.sets.counts[:places].sum()
    if all_half_edges(space) == 2 * flips:
        count = min(count, _sets_by_both_ends(space, places, flips))
    return count * update_effort(space)
