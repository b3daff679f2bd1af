"""The rounding error of a margin of the scaled network. The formula is that of `core/rounding.py`.

A row's *magnification* is the most by which the aggregations and the pooling up to it can magnify an error.
"""

from gcnbench.core.rounding import PASS_ERROR_PER_OPERATION, UNDERFLOW
from gcnbench.jit.compiling import inner
from gcnbench.threats.edges.arcs import sender_span
from gcnbench.threats.edges.forward import EdgePass
from gcnbench.threats.edges.neighbourhood import Neighbourhood, place_count, row_count, scores_row
from gcnbench.threats.edges.scaled_network import ScaledNet, scale_at


@inner
def rounding_error_at(network: ScaledNet, around: Neighbourhood, magnification: float) -> float:
    """Of the scaled margin from a forward pass whose terms have this magnification."""
    operations = network.operations + len(network.terms) * place_count(around)
    return PASS_ERROR_PER_OPERATION * operations * network.size * magnification + UNDERFLOW


@inner
def _magnification_of_message(now: EdgePass, source: int, place: int) -> float:
    return now.magnification[now.around.first_row[source] + place] if source >= 0 else 1.0


@inner
def _magnification_of_term(network: ScaledNet, now: EdgePass, term: int, place: int) -> float:
    source = network.net.terms[term].source
    node = now.around.nodes[place]
    total = _magnification_of_message(now, source, place)
    if network.terms[term].pools:
        for sender in range(1, place_count(now.around)):
            total += _magnification_of_message(now, source, sender)
    total *= network.loops[term, node]
    if network.terms[term].aggregates:
        first, end = sender_span(network.arcs, now.graph, node)
        for sender in now.graph.neighbours[first:end]:
            total += _magnification_of_message(now, source, now.around.place[sender])
    return total * scale_at(network, network.terms[term].scale, node, now.graph.degree[node])


@inner
def pass_rounding_error(network: ScaledNet, now: EdgePass) -> float:
    """Of a margin on the graph as it is now."""
    layers, around = network.net.layers, now.around
    for layer in range(len(layers)):
        for place in range(row_count(around, layer)):
            node = around.nodes[place]
            magnification = scale_at(network, network.layer_scale[layer], node, now.graph.degree[node])
            for term in range(layers[layer].first_term, layers[layer].end_term):
                magnification = max(magnification, _magnification_of_term(network, now, term, place))
            now.magnification[around.first_row[layer] + place] = magnification
    return rounding_error_at(network, around, now.magnification[scores_row(around)])
