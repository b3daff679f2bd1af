"""A lower bound on the margin that is a sum over nodes, each with a table for the flips of its own arcs:

    margin  >=  the centre's margin  +  Σ_u Σ_{i in S_u} cost_u[|S_u|, i].

A row's own flips are costed at the centre's messages, by its weight and Jensen's inequality. The changes of those
messages are passed down, as the weights of their senders.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_scaled, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre, bias_row, sender_count
from gcnbench.threats.edges.net import RECEIVER, SENDER, EdgeNet, scale_at
from gcnbench.verifiers.edges.boxes import DOWN, UP, Boxes, scale_range
from gcnbench.verifiers.edges.subproblem import ADDITIONS, DELETIONS, FIRST, MOST, Freedom
from gcnbench.verifiers.edges.weights import (
    HIGH,
    LOW,
    SHUT,
    Backward,
    is_gated,
    pass_term,
    passed_scales,
    set_slopes,
    weigh_senders,
)

ALWAYS, GATED = 0, 1


@by_reference
class Costs(NamedTuple):
    table: Array  # [ALWAYS or GATED, entry]; a source's entries are [flips - 1, half] from its `start`
    start: Array  # [source]
    gate: Array  # as in `Backward`
    # For the row in hand:
    effect: Array  # [half, neuron]
    middle: Array  # [term, neuron], what each flip's message is taken relative to
    drift: Array  # [term, half]: the least that a change of its message does. The last is for all that are present
    least: Array  # [half]
    cost: Array  # [half]


def new_costs(model: EdgeNet, centre: Centre, gate: Array, most: int) -> Costs:
    degrees, (terms, sources, width) = np.diff(model.wiring.start), centre.message.shape
    halves, table = degrees.max() + 1, np.empty((2, degrees @ np.minimum(degrees, most)))
    by_term = np.empty((terms, width)), np.empty((terms, halves))
    return Costs(
        table, np.empty(sources + 1, np.int64), gate, np.empty((halves, width)), *by_term, *np.empty((2, halves))
    )


@inlined
def _harm(low: Array, high: Array, sums: Array, base: Array, factor: float, effect: Array, width: int) -> float:
    """The least that it does to the margin if the row's input moves by `base + factor * effect`. It is concave."""
    on, gap, total = sums[0], sums[1], 0.0
    for h in range(width):
        move = base[h] + factor * effect[h]
        excess = max((-move if on[h] else move) - gap[h], 0.0)
        total += min(
            low[h] * on[h] * move + min(low[h], 0.0) * excess, high[h] * on[h] * move + min(high[h], 0.0) * excess
        )
    return total


@inner
def _drift(centre: Centre, boxes: Boxes, term: int, reader: int, sender: int, width: int, work: Backward) -> float:
    low, high, message = work.slope[LOW, reader], work.slope[HIGH, reader], centre.message[term, sender]
    up, down, total = boxes.message[UP, term, sender], boxes.message[DOWN, term, sender], 0.0
    for h in range(width):
        total += min(min(low[h], 0.0) * (up[h] - message[h]), -max(high[h], 0.0) * (down[h] + message[h]))
    return total


@inner
def _describe_term(
    model: EdgeNet, centre: Centre, freedom: Freedom, boxes: Boxes, term: int, source: int, costs: Costs, work: Backward
) -> None:
    wiring, zone, room = model.wiring, centre.zone, freedom.room[source]
    width = model.net.layers[model.net.terms[term].layer].width
    node, drift, half = zone.nodes[source], costs.drift[term], 0
    degree, loop = centre.edges.degree[node], model.loops[term, node]
    clear(costs.middle[term], width)
    add_scaled(model.centring[term] / max(degree + loop, 1.0), centre.total[term, source], width, costs.middle[term])
    clear(drift, freedom.room[source + 1, FIRST] - room[FIRST])
    drift[-1], hidden = 0.0, model.net.terms[term].source >= 0
    widest = scale_range(model, model.term_scales[term, RECEIVER], node, degree, room)[1]
    if not work.sound[0] or widest <= passed_scales(model, centre, term, node, room, work.sound[0])[1]:
        return
    if hidden and loop:
        drift[-1] = loop * _drift(centre, boxes, term, source, source, width, work)
    for arc in range(wiring.start[node], wiring.start[node + 1] if model.mixes[term] else 0):
        if centre.edges.present[arc] or freedom.free[arc]:
            least = _drift(centre, boxes, term, source, zone.number[wiring.sender[arc]] - 1, width, work)
            drift[-1] += least * centre.edges.present[arc]
            if freedom.free[arc]:
                drift[half], half = -least if centre.edges.present[arc] else least, half + 1


@inner
def _describe_change(
    model: EdgeNet,
    centre: Centre,
    freedom: Freedom,
    layer: int,
    source: int,
    change: int,
    flips: int,
    costs: Costs,
    work: Backward,
) -> None:
    """If so many flips change the degree by so much, the row's input moves by `work.sums[2]` plus their effects.

    `costs.cost` gets their charges for the drift of the messages.
    """
    net, wiring, zone, room = model.net, model.wiring, centre.zone, freedom.room[source]
    node, width, base = zone.nodes[source], net.layers[layer].width, work.sums[2]
    degree, arcs = centre.edges.degree[node], freedom.arc[room[FIRST] : freedom.room[source + 1, FIRST]]
    for h in range(width):
        base[h] = -centre.value[zone.base[layer] + source, h]
    scale = scale_at(model, model.layer_scales[layer], node, degree + change)
    add_scaled(scale, net.bias[bias_row(net, layer, node)], width, base)
    for half in range(len(arcs)):
        clear(costs.effect[half], width)
        costs.cost[half] = 0.0
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        scale, middle = scale_at(model, model.term_scales[term, RECEIVER], node, degree + change), costs.middle[term]
        add_scaled(scale, centre.total[term, source], width, base)
        add_scaled(scale * change, middle, width, base)
        if net.terms[term].source < 0:
            factors, product = model.term_scales[term, SENDER], model.products[node, net.terms[term].column :]
            grown = scale_at(model, factors, node, degree + change) - scale_at(model, factors, node, degree)
            add_scaled(scale * grown * model.loops[term, node], product, width, base)
        beyond = max(scale - passed_scales(model, centre, term, node, room, work.sound[0])[1], 0.0)
        for half in range(len(arcs)):
            costs.cost[half] += beyond * (costs.drift[term, -1] / flips + costs.drift[term, half])
        for half in range(len(arcs) if model.mixes[term] else 0):
            message, effect = centre.message[term, zone.number[wiring.sender[arcs[half]]] - 1], costs.effect[half]
            signed = -scale if centre.edges.present[arcs[half]] else scale
            for h in range(width):
                effect[h] += signed * (message[h] - middle[h])


@inner
def _cost_row(
    model: EdgeNet, centre: Centre, freedom: Freedom, layer: int, source: int, costs: Costs, work: Backward
) -> None:
    """The move is the mean of `base + flips * effect` over the flips, and so its harm is at least the mean of theirs.

    If most halves are flipped, the same holds more tightly for those that are not, around the move of all.
    """
    room, row, width = freedom.room[source], centre.zone.base[layer] + source, model.net.layers[layer].width
    low, high, base = work.weight[LOW, row], work.weight[HIGH, row], work.sums[2]
    halves = freedom.room[source + 1, FIRST] - room[FIRST]
    table = costs.table[GATED if is_gated(model, layer, source, work) else ALWAYS, costs.start[source] :]
    for flips in range(1, room[MOST] + 1):
        for half in range(halves):
            costs.least[half] = SHUT
        for additions in range(max(0, flips - room[DELETIONS]), min(flips, room[ADDITIONS]) + 1):
            _describe_change(model, centre, freedom, layer, source, 2 * additions - flips, flips, costs, work)
            rest, shared = halves - flips, 0.0
            for half in range(halves if rest < flips else 0):
                add_scaled(1.0, costs.effect[half], width, base)
            for half in range(halves):
                harm = _harm(low, high, work.sums, base, -rest if rest < flips else flips, costs.effect[half], width)
                if 0 < rest < flips:
                    costs.cost[half], shared = costs.cost[half] - harm / rest, shared + harm / (rest * flips)
                else:
                    costs.cost[half] += harm / flips
            for half in range(halves):
                costs.least[half] = min(costs.least[half], costs.cost[half] + shared)
        add_scaled(1.0, costs.least, halves, table[(flips - 1) * halves :])


@inner
def _cost_scales(model: EdgeNet, centre: Centre, freedom: Freedom, term: int, costs: Costs, work: Backward) -> None:
    """A sender's flips change the scale of its features."""
    factors = model.term_scales[term, SENDER]
    for source in range(sender_count(model, centre.zone, term)):
        node, room = centre.zone.nodes[source], freedom.room[source]
        degree, halves = centre.edges.degree[node], freedom.room[source + 1, FIRST] - room[FIRST]
        for flips in range(1, room[MOST] + 1):
            least = np.inf
            for additions in range(max(0, flips - room[DELETIONS]), min(flips, room[ADDITIONS]) + 1):
                grown = scale_at(model, factors, node, degree + 2 * additions - flips)
                grown -= scale_at(model, factors, node, degree)
                least = min(least, abs(grown) * work.push[DOWN if grown < 0.0 else UP, source])
            entries = costs.table[ALWAYS, costs.start[source] + (flips - 1) * halves :]
            for half in range(halves):
                entries[half] += least / flips


@inner
def _lay_out(model: EdgeNet, centre: Centre, freedom: Freedom, costs: Costs, work: Backward) -> None:
    zone, room = centre.zone, freedom.room
    costs.start[0] = 0
    for source in range(zone.within[-1]):
        size = room[source, MOST] * (room[source + 1, FIRST] - room[source, FIRST])
        costs.start[source + 1], work.gate[source] = costs.start[source] + size, -1
    for arc in freedom.arc[: room[1, FIRST] if len(zone.within) > 1 else 0]:
        work.gate[zone.number[model.wiring.sender[arc]] - 1] = arc
    clear(costs.table[ALWAYS], costs.start[zone.within[-1]])
    clear(costs.table[GATED], costs.start[zone.within[min(1, len(zone.within) - 1)]])


@inner
def fill_costs(
    model: EdgeNet,
    centre: Centre,
    freedom: Freedom,
    boxes: Boxes,
    label: int,
    rival: int,
    sound: bool,
    costs: Costs,
    work: Backward,
) -> None:
    net, zone = model.net, centre.zone
    _lay_out(model, centre, freedom, costs, work)
    work.sound[0] = sound
    for side in (LOW, HIGH):
        for row in range(zone.base[-1]):
            clear(work.weight[side, row], len(centre.output))
        work.weight[side, zone.base[-1] - 1, label], work.weight[side, zone.base[-1] - 1, rival] = 1.0, -1.0
    for layer in range(len(net.layers) - 1, -1, -1):
        first, end = net.layers[layer].first_term, net.layers[layer].end_term
        for source in range(zone.base[layer + 1] - zone.base[layer]):
            set_slopes(net, layer, zone.base[layer] + source, centre, boxes, source, work)
            if freedom.room[source, MOST] > 0:
                for term in range(first, end):
                    _describe_term(model, centre, freedom, boxes, term, source, costs, work)
                _cost_row(model, centre, freedom, layer, source, costs, work)
        for term in range(first, end):
            before = net.terms[term].source
            if before >= 0 or model.scales_senders[term]:
                pass_term(model, centre, freedom, term, work)
            if before >= 0:
                weigh_senders(model, zone.base[before], term, sender_count(model, zone, term), work)
            elif model.scales_senders[term]:
                _cost_scales(model, centre, freedom, term, costs, work)
