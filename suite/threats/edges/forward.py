"""The forward pass for one target, on the graph as it stands."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.rounding import UNDERFLOW, UNIT_ROUNDOFF
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.net import RECEIVER, SENDER, EdgeNet, edge_net, scale_at
from gcnbench.threats.edges.wiring import Edges, Zone, new_zone
from gcnbench.threats.flat_network import FORWARD, Capacity, bias_row


@by_reference
class Centre(NamedTuple):
    """The graph after some flips, and the network's values on a target's zone."""

    edges: Edges
    zone: Zone
    value: Array  # [row, neuron], before the ReLU
    message: Array  # [term, source, neuron]
    total: Array  # [term, source, neuron], the sum of the messages that it receives
    gain: Array  # [row], by how much the aggregations below it can magnify
    output: Array  # [neuron]


def zone_capacity(model: Model, nodes: Array) -> Capacity:
    sizes = [
        int(model.graph.most_nodes_within(depth)[nodes].max(initial=1)) for depth in edge_net(model)[0].depths.tolist()
    ]
    return Capacity(sizes[-1], sum(sizes[:-1]))


def new_centre(model: Model, capacity: Capacity) -> Centre:
    compiled, edges = edge_net(model)
    width = compiled.net.bias.shape[1]
    message, total = np.empty((2, len(compiled.mixes), capacity.sources, width))
    zone, value = new_zone(compiled.wiring, compiled.depths), np.empty((capacity.rows, width))
    return Centre(Edges(*map(np.copy, edges)), zone, value, message, total, np.empty(capacity.rows), np.empty(width))


@inlined
def sender_count(model: EdgeNet, zone: Zone, term: int) -> int:
    return zone.within[model.depths[model.net.terms[term].layer] + model.mixes[term]]


@inner
def _send(model: EdgeNet, centre: Centre, term: int, width: int) -> None:
    net, zone, before = model.net, centre.zone, model.net.terms[term].source
    for source in range(sender_count(model, zone, term)):
        node, message = zone.nodes[source], centre.message[term, source]
        clear(message, width)
        if before < 0:
            scale = scale_at(model, model.term_scales[term, SENDER], node, centre.edges.degree[node])
            add_scaled(scale, model.products[node, net.terms[term].column :], width, message)
            continue
        value, floor = centre.value[zone.base[before] + source], 0.0 if net.layers[before].relu else -np.inf
        for h in range(net.layers[before].width):
            centre.output[h] = max(value[h], floor)
        add_product(centre.output, net.layers[before].width, net.weights[FORWARD, term], width, message)


@inner
def forward(model: EdgeNet, centre: Centre) -> None:
    net, wiring, zone, edges = model.net, model.wiring, centre.zone, centre.edges
    for layer in range(len(net.layers)):
        width, base = net.layers[layer].width, zone.base[layer]
        for source in range(zone.base[layer + 1] - base):
            node = zone.nodes[source]
            clear(centre.value[base + source], width)
            scale = centre.gain[base + source] = scale_at(model, model.layer_scales[layer], node, edges.degree[node])
            add_scaled(scale, net.bias[bias_row(net, layer, node)], width, centre.value[base + source])
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            _send(model, centre, term, width)
            messages, before = centre.message[term], net.terms[term].source
            gains = centre.gain[zone.base[max(before, 0)] :]
            for source in range(zone.base[layer + 1] - base):
                node, total = zone.nodes[source], centre.total[term, source]
                clear(total, width)
                add_scaled(model.loops[term, node], messages[source], width, total)
                gain = model.loops[term, node] * (gains[source] if before >= 0 else 1.0)
                for arc in range(wiring.start[node], wiring.start[node + 1] if model.mixes[term] else 0):
                    if edges.present[arc]:
                        sender = zone.number[wiring.sender[arc]] - 1
                        add_scaled(1.0, messages[sender], width, total)
                        gain += gains[sender] if before >= 0 else 1.0
                scale = scale_at(model, model.term_scales[term, RECEIVER], node, edges.degree[node])
                add_scaled(scale, total, width, centre.value[base + source])
                centre.gain[base + source] = max(centre.gain[base + source], scale * gain)


@inlined
def target_scale(model: EdgeNet, centre: Centre, change: int) -> float:
    """The factor on the scores, if the target's degree changes by so much."""
    target = centre.zone.nodes[0]
    return scale_at(model, model.layer_scales[-1], target, centre.edges.degree[target] + change)


@inner
def least_margin(centre: Centre, label: int, rivals: Array) -> tuple[float, int]:
    """Scaled, and the rival that sets it."""
    scores, least, closest = centre.value[centre.zone.base[-1] - 1], np.inf, -1
    for rival in range(len(rivals)):
        if rivals[rival] and scores[label] - scores[rival] < least:
            least, closest = scores[label] - scores[rival], rival
    return least, closest


@inner
def allowance(model: EdgeNet, zone: Zone, gain: float) -> float:
    """A bound on the rounding error of a scaled margin whose terms have this gain: see `relative_allowance`."""
    doublings, operations = 0, model.operations + len(model.mixes) * zone.within[-1]
    for layer in range(len(model.net.layers)):
        doublings += model.net.layers[layer].relu
    return 16 * 2.0**doublings * UNIT_ROUNDOFF * operations * model.size * gain + UNDERFLOW
