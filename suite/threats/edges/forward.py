"""The forward pass of the scaled network for one target, on the graph after some flips.

`forward` computes every row of the target's neighbourhood. After further flips, `update` redoes only the rows that
those reach, and stops at a row whose output stays the same. It computes each such row anew, so the two give the same
values, and errors do not pile up.

If the target can gain arcs, most rows that are one aggregation below it are at nodes that it does not read now.
`update_scores` leaves those out of date, until their node is linked to the target or `update` is called.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.lanes import LANES, at_least, differ, entry, filled, load, store, zeros_for_lanes
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import FlippedGraph, forget_changes, receiver_span, sender_span
from gcnbench.threats.edges.neighbourhood import (
    Neighbourhood,
    new_neighbourhood,
    place_count,
    row_count,
    scores_row,
    sender_count,
)
from gcnbench.threats.edges.scaled_network import ScaledNet, new_clean_graph, scale_at, scaled_net
from gcnbench.threats.flat_network import Capacity, bias_row


@by_reference
class EdgePass(NamedTuple):
    """A graph, a target's neighbourhood in it, and the network's values there. Neurons are padded to whole lanes."""

    graph: FlippedGraph
    around: Neighbourhood
    value: Array  # [row, neuron], before the ReLU,
    output: Array  # and after it
    message: Array  # [term, place, neuron], what the place sends
    total: Array  # [term, place, neuron], the sum of the messages that it receives
    # Work space:
    magnification: Array  # [row], for the rounding error
    stale: Array  # the places of the rows that `update` has changed, layer by layer, and then of those to redo
    stale_start: Array  # [layer]
    is_stale: Array  # [place], in the layer in hand
    is_read: Array  # [place], during `update_scores`: whether it is the target, or sends to it
    is_out_of_date: Array  # [1], whether `update_scores` has left out any rows


def new_edge_pass(model: Model, capacity: Capacity) -> EdgePass:
    network = scaled_net(model)
    width = network.bias.shape[1]
    by_term = len(network.terms), capacity.sources, width
    return EdgePass(
        graph=new_clean_graph(model),
        around=new_neighbourhood(network),
        value=zeros_for_lanes((capacity.rows, width)),
        output=zeros_for_lanes((capacity.rows, width)),
        message=zeros_for_lanes(by_term),
        total=zeros_for_lanes(by_term),
        magnification=np.empty(capacity.rows),
        stale=np.empty(capacity.rows + 1, np.int64),
        stale_start=np.zeros(len(network.net.layers) + 1, np.int64),
        is_stale=np.zeros(capacity.sources, bool),
        is_read=np.zeros(capacity.sources, bool),
        is_out_of_date=np.zeros(1, bool),
    )


@inlined
def _output_times_weight(network: ScaledNet, now: EdgePass, row: int, inputs: int, term: int, h: int) -> Array:
    """The lanes from neuron h on. Four sums are kept, so that none has to wait for the last."""
    first = second = third = fourth = filled(0.0)
    for at in range(0, inputs, 4):
        first = first + entry(now.output, (row, at)) * load(network.weights, (term, at, h))
        second = second + entry(now.output, (row, at + 1)) * load(network.weights, (term, at + 1, h))
        third = third + entry(now.output, (row, at + 2)) * load(network.weights, (term, at + 2, h))
        fourth = fourth + entry(now.output, (row, at + 3)) * load(network.weights, (term, at + 3, h))
    return (first + second) + (third + fourth)


@inlined
def _compute_message(network: ScaledNet, now: EdgePass, term: int, place: int) -> None:
    net = network.net
    source = net.terms[term].source
    for h in range(0, net.layers[net.terms[term].layer].width, LANES):
        if source < 0:
            node = now.around.nodes[place]
            scale = scale_at(network, network.terms[term].sender_scale, node, now.graph.degree[node])
            message = scale * load(network.products, (node, network.terms[term].column + h))
        elif network.terms[term].copies:
            message = load(now.output, (now.around.first_row[source] + place, h))
        else:
            row = now.around.first_row[source] + place
            message = _output_times_weight(network, now, row, net.layers[source].width, term, h)
        store(now.message, (term, place, h), message)


@inlined
def _place_of_neighbour(now: EdgePass, at: int) -> int:
    return now.around.place[now.graph.neighbours[np.uint64(at)]]


@inlined
def _sum_of_messages(network: ScaledNet, now: EdgePass, term: int, place: int, node: int, h: int) -> Array:
    total = load(now.message, (term, place, h))
    if network.terms[term].pools:
        for sender in range(1, place_count(now.around)):
            total = total + load(now.message, (term, sender, h))
    total = network.loops[term, node] * total
    if network.terms[term].aggregates:
        first, end = sender_span(network.arcs, now.graph, node)
        for at in range(first, end):
            total = total + load(now.message, (term, _place_of_neighbour(now, at), h))
    return total


@inlined
def _compute_row(network: ScaledNet, now: EdgePass, layer: int, place: int) -> bool:
    """From the messages of its terms. Returns whether its output has changed."""
    net = network.net
    node = now.around.nodes[place]
    degree = now.graph.degree[node]
    row = now.around.first_row[layer] + place
    floor = 0.0 if net.layers[layer].relu else -np.inf
    has_changed = False
    for h in range(0, net.layers[layer].width, LANES):
        scale = scale_at(network, network.layer_scale[layer], node, degree)
        value = scale * load(network.bias, (bias_row(net, layer, node), h))
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            total = _sum_of_messages(network, now, term, place, node, h)
            store(now.total, (term, place, h), total)
            value = value + scale_at(network, network.terms[term].scale, node, degree) * total
        output = at_least(value, floor)
        has_changed |= differ(output, load(now.output, (row, h)))
        store(now.value, (row, h), value)
        store(now.output, (row, h), output)
    return has_changed


@inner
def forward(network: ScaledNet, now: EdgePass) -> None:
    layers = network.net.layers
    now.is_out_of_date[0] = False
    for layer in range(len(layers)):
        for term in range(layers[layer].first_term, layers[layer].end_term):
            for place in range(sender_count(network, now.around, term)):
                _compute_message(network, now, term, place)
        for place in range(row_count(now.around, layer)):
            _compute_row(network, now, layer, place)
    forget_changes(now.graph)


@inlined
def _mark_stale(now: EdgePass, place: int, rows: int, end: int) -> int:
    """If the layer in hand has a row there. `end` is where its list ends, and the new end is returned."""
    if not 0 <= place < rows:
        return end
    now.stale[end] = place
    is_new = not now.is_stale[place]  # the processor could not predict a branch on this
    now.is_stale[place] = True
    return end + is_new


@inlined
def _update_message(network: ScaledNet, now: EdgePass, term: int, place: int, rows: int, end: int) -> int:
    """Redo it if the term has one from there, and mark the rows that read it."""
    if not 0 <= place < sender_count(network, now.around, term):
        return end
    _compute_message(network, now, term, place)
    end = _mark_stale(now, 0 if network.terms[term].pools else place, rows, end)
    if network.terms[term].aggregates:
        first, after_last = receiver_span(network.arcs, now.graph, now.around.nodes[place])
        for at in range(first, after_last):
            end = _mark_stale(now, _place_of_neighbour(now, at), rows, end)
    return end


@inner
def _update_rows(network: ScaledNet, now: EdgePass, only_if_read: bool) -> None:
    """A row is stale if its node has gained or lost an arc since the last pass, or if it reads a changed message."""
    net = network.net
    changed = now.graph.changed[: now.graph.changed_count[0]]
    for layer in range(len(net.layers)):
        rows = row_count(now.around, layer)
        start = now.stale_start[layer]
        end = start
        leaves_out = only_if_read and net.layers[layer].depth == 1
        if network.reads_degree[layer] or leaves_out:  # a node that has just been linked may be out of date
            for node in changed:
                end = _mark_stale(now, now.around.place[node], rows, end)
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            source = net.terms[term].source
            if source >= 0:
                for place in now.stale[now.stale_start[source] : now.stale_start[source + 1]]:
                    end = _update_message(network, now, term, place, rows, end)
            elif network.terms[term].scales_senders:
                for node in changed:
                    end = _update_message(network, now, term, now.around.place[node], rows, end)
        kept = start  # the list keeps the rows whose output changes
        for place in now.stale[start:end]:
            now.is_stale[place] = False
            if leaves_out and not now.is_read[place]:
                continue
            now.stale[kept] = place
            kept += _compute_row(network, now, layer, place)
        now.stale_start[layer + 1] = kept
    forget_changes(now.graph)


@inner
def update(network: ScaledNet, now: EdgePass) -> None:
    if now.is_out_of_date[0]:
        forward(network, now)
    else:
        _update_rows(network, now, False)


@inlined
def _note_what_is_read(network: ScaledNet, now: EdgePass, is_read: bool) -> None:
    now.is_read[0] = is_read
    first, end = sender_span(network.arcs, now.graph, now.around.nodes[0])
    for at in range(first, end):
        now.is_read[_place_of_neighbour(now, at)] = is_read


@inner
def update_scores(network: ScaledNet, now: EdgePass) -> None:
    """Only for a node's scores, on an undirected graph: there a new link changes the arcs of the linked node too."""
    _note_what_is_read(network, now, True)
    _update_rows(network, now, True)
    _note_what_is_read(network, now, False)
    now.is_out_of_date[0] = True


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
