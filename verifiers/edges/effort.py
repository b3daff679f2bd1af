"""Estimates of the work for the subproblem in hand, in the driver's unit. They steer the search, and prove nothing."""

from gcnbench.jit.compiling import inner
from gcnbench.threats.edges.neighbourhood import row_count, sender_count
from gcnbench.verifiers.edges.half_edges import half_edge_count, is_near_end
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import budget_left
from gcnbench.verifiers.search.enumeration import count_sets

_ROW_OVERHEAD = 100  # of starting on a row or a message
_PASSES_IN_A_BOUND = 6  # the boxes and the coefficients each take two products for one, and pass along all arcs
_EFFORT_OF_A_COST = 10  # for each neuron
_CHANGED_NODES = 3  # from one set of flips to the next, as two flips in a row mostly share an end


@inner
def _pass_effort(space: EdgeSpace, changed_nodes: int) -> float:
    """Of a forward pass after so many nodes have changed."""
    network, net, around = space.network, space.network.net, space.now.around
    arcs = 0
    for node in around.nodes[: around.within[network.flip_hops]]:
        arcs += space.now.graph.degree[node]
    members = 1.0 + arcs / around.within[network.flip_hops]  # of a typical sum, and so the growth with each hop
    effort = 0.0
    for layer in range(len(net.layers)):
        width = net.layers[layer].width
        rows = row_count(around, layer)
        possible_arcs = 0
        for node in around.nodes[:rows]:
            possible_arcs += network.arcs.start[node + 1] - network.arcs.start[node]
        reached = changed_nodes * members ** (network.flip_hops - net.layers[layer].depth)
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            source = net.terms[term].source
            inputs = net.layers[source].width if source >= 0 else 1
            per_row = _ROW_OVERHEAD + width
            senders = reached
            if network.terms[term].aggregates:
                per_row += int(members * (width + 8)) + 4 * possible_arcs // rows
                senders = max(changed_nodes, reached / members)
            effort += min(senders, sender_count(network, around, term)) * (_ROW_OVERHEAD + inputs * width / 2)
            effort += min(reached, rows) * per_row
    return effort


@inner
def bound_effort(space: EdgeSpace) -> float:
    layers, around, halves = space.network.net.layers, space.now.around, space.halves
    effort = _PASSES_IN_A_BOUND * _pass_effort(space, around.within[-1])
    for layer in range(len(layers)):
        for place in range(row_count(around, layer)):
            changes = 1 + min(halves.deletions[place], halves.additions[place]) // 2
            entries = (1 + halves.most[place] * changes) * half_edge_count(halves, place)
            effort += _EFFORT_OF_A_COST * entries * layers[layer].width
    return effort


@inner
def update_effort(space: EdgeSpace) -> float:
    """Of trying one set of flips in an enumeration."""
    return _pass_effort(space, _CHANGED_NODES)


@inner
def enumeration_effort(space: EdgeSpace) -> float:
    """The sets are counted with each flip at its near end, and so with the local budget of that end alone."""
    halves, sets = space.halves, space.sets
    places = space.now.around.within[space.network.flip_hops]
    for place in range(places):
        sets.near_counts[place] = 0
        for arc in halves.arc[halves.start[place] : halves.start[place + 1]]:
            sets.near_counts[place] += is_near_end(space, place, arc)
    count = count_sets(sets.near_counts[:places], halves.most[:places], budget_left(space), sets.counts_by_size)
    return count * update_effort(space)
