"""The forward pass of the scaled network for one target, on the graph after some flips.

`forward` computes every row of the target's neighbourhood. After further flips, `update` redoes only the rows that
those reach. It computes each such row anew, so the two give the same values, and errors do not pile up.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.rounding import UNDERFLOW, UNIT_ROUNDOFF
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import FlippedGraph, forget_changes
from gcnbench.threats.edges.neighbourhood import (
    Neighbourhood,
    arcs_read,
    new_neighbourhood,
    row_count,
    scores_row,
    sender_count,
)
from gcnbench.threats.edges.scaled_network import ScaledNet, new_clean_graph, scale_at, scaled_net
from gcnbench.threats.flat_network import FORWARD, Capacity, bias_row


@by_reference
class EdgePass(NamedTuple):
    """A graph, a target's neighbourhood in it, and the network's values there."""

    graph: FlippedGraph
    around: Neighbourhood
    value: Array  # [row, neuron], before the ReLU
    message: Array  # [term, place, neuron], what the place sends
    total: Array  # [term, place, neuron], the sum of the messages that it receives
    magnification: Array  # [row], of a rounding error, by the aggregations up to it
    # Work space:
    output: Array  # [neuron], of one row after its ReLU
    stale: Array  # the places of the rows that `update` redoes, layer by layer
    stale_start: Array  # [layer]
    is_stale: Array  # [place], in the layer in hand


def new_edge_pass(model: Model, capacity: Capacity) -> EdgePass:
    network = scaled_net(model)
    width = network.net.bias.shape[1]
    by_term = len(network.terms), capacity.sources, width
    return EdgePass(
        graph=new_clean_graph(model),
        around=new_neighbourhood(network),
        value=np.empty((capacity.rows, width)),
        message=np.empty(by_term),
        total=np.empty(by_term),
        magnification=np.empty(capacity.rows),
        output=np.empty(width),
        stale=np.empty(capacity.rows, np.int64),
        stale_start=np.zeros(len(network.net.layers) + 1, np.int64),
        is_stale=np.zeros(capacity.sources, bool),
    )


@inner
def _compute_message(network: ScaledNet, now: EdgePass, term: int, place: int) -> None:
    net = network.net
    source = net.terms[term].source
    width = net.layers[net.terms[term].layer].width
    message = now.message[term, place]
    clear(message, width)
    if source < 0:
        node = now.around.nodes[place]
        scale = scale_at(network, network.terms[term].sender_scale, node, now.graph.degree[node])
        add_scaled(scale, network.products[node, net.terms[term].column :], width, message)
        return
    value = now.value[now.around.first_row[source] + place]
    floor = 0.0 if net.layers[source].relu else -np.inf
    for h in range(net.layers[source].width):
        now.output[h] = max(value[h], floor)
    add_product(now.output, net.layers[source].width, net.weights[FORWARD, term], width, message)


@inlined
def _magnification_of_message(now: EdgePass, source: int, place: int) -> float:
    return now.magnification[now.around.first_row[source] + place] if source >= 0 else 1.0


@inner
def _compute_row(network: ScaledNet, now: EdgePass, layer: int, place: int) -> None:
    """From the messages of its terms."""
    net = network.net
    node = now.around.nodes[place]
    degree = now.graph.degree[node]
    row = now.around.first_row[layer] + place
    width = net.layers[layer].width
    scale = scale_at(network, network.layer_scale[layer], node, degree)
    clear(now.value[row], width)
    add_scaled(scale, net.bias[bias_row(net, layer, node)], width, now.value[row])
    now.magnification[row] = scale
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        source = net.terms[term].source
        messages, total = now.message[term], now.total[term, place]
        clear(total, width)
        add_scaled(network.loops[term, node], messages[place], width, total)
        magnification = network.loops[term, node] * _magnification_of_message(now, source, place)
        first_arc, end_arc = arcs_read(network, term, node)
        for arc in range(first_arc, end_arc):
            if now.graph.present[arc]:
                sender = now.around.place[network.arcs.sender[arc]]
                add_scaled(1.0, messages[sender], width, total)
                magnification += _magnification_of_message(now, source, sender)
        scale = scale_at(network, network.terms[term].scale, node, degree)
        add_scaled(scale, total, width, now.value[row])
        now.magnification[row] = max(now.magnification[row], scale * magnification)


@inner
def forward(network: ScaledNet, now: EdgePass) -> None:
    layers = network.net.layers
    for layer in range(len(layers)):
        for term in range(layers[layer].first_term, layers[layer].end_term):
            for place in range(sender_count(network, now.around, term)):
                _compute_message(network, now, term, place)
        for place in range(row_count(now.around, layer)):
            _compute_row(network, now, layer, place)
    forget_changes(now.graph)


@inlined
def _mark_stale(now: EdgePass, layer: int, place: int) -> None:
    """If the layer has a row there."""
    if 0 <= place < row_count(now.around, layer) and not now.is_stale[place]:
        now.is_stale[place] = True
        now.stale[now.stale_start[layer + 1]] = place
        now.stale_start[layer + 1] += 1


@inner
def _update_message(network: ScaledNet, now: EdgePass, term: int, place: int) -> None:
    """Redo it if the term has one from there, and mark the rows that read it."""
    if not 0 <= place < sender_count(network, now.around, term):
        return
    arcs, layer = network.arcs, network.net.terms[term].layer
    _compute_message(network, now, term, place)
    _mark_stale(now, layer, place)
    if network.terms[term].aggregates:
        node = now.around.nodes[place]
        for arc in arcs.sent[arcs.sent_start[node] : arcs.sent_start[node + 1]]:
            if now.graph.present[arc]:
                _mark_stale(now, layer, now.around.place[arcs.receiver[arc]])


@inner
def update(network: ScaledNet, now: EdgePass) -> None:
    """A row is stale if its node has gained or lost an arc since the last pass, or if it reads a changed message."""
    net = network.net
    changed = now.graph.changed[: now.graph.changed_count[0]]
    for layer in range(len(net.layers)):
        now.stale_start[layer + 1] = now.stale_start[layer]
        for node in changed:
            _mark_stale(now, layer, now.around.place[node])
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            source = net.terms[term].source
            if source >= 0:
                for place in now.stale[now.stale_start[source] : now.stale_start[source + 1]]:
                    _update_message(network, now, term, place)
            elif network.terms[term].scales_senders:
                for node in changed:
                    _update_message(network, now, term, now.around.place[node])
        for place in now.stale[now.stale_start[layer] : now.stale_start[layer + 1]]:
            _compute_row(network, now, layer, place)
            now.is_stale[place] = False
    forget_changes(now.graph)


@inlined
def target_scale(network: ScaledNet, now: EdgePass, change: int) -> float:
    """The factor on the scores, if the target's degree changes by so much."""
    target = now.around.nodes[0]
    return scale_at(network, network.layer_scale[-1], target, now.graph.degree[target] + change)


@inlined
def margin_over(now: EdgePass, label: int, rival: int) -> float:
    """Scaled, like every margin in the kernels."""
    scores = now.value[scores_row(now.around)]
    return scores[label] - scores[rival]


@inner
def least_margin(now: EdgePass, label: int, rivals: Array) -> tuple[float, int]:
    """Over a mask of rivals, with the rival that sets it."""
    least = np.inf
    closest = -1
    for rival in range(len(rivals)):
        if rivals[rival] and margin_over(now, label, rival) < least:
            least = margin_over(now, label, rival)
            closest = rival
    return least, closest


@inner
def rounding_error_at(network: ScaledNet, around: Neighbourhood, magnification: float) -> float:
    """Of a scaled margin whose terms have this magnification. The formula is that of `core/rounding.py`."""
    relus = 0
    for layer in range(len(network.net.layers)):
        relus += network.net.layers[layer].relu
    operations = network.operations + len(network.terms) * around.within[-1]
    return 16 * 2.0**relus * UNIT_ROUNDOFF * operations * network.size * magnification + UNDERFLOW


@inlined
def pass_rounding_error(network: ScaledNet, now: EdgePass) -> float:
    """Of a margin of the last pass."""
    return rounding_error_at(network, now.around, now.magnification[scores_row(now.around)])
