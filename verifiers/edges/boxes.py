"""Interval bounds on every neuron and message of a zone, as if each node could spend the whole budget.

A side's bound is an upper bound on the value times the side's sign, so that both sides share their code.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre, bias_row, sender_count
from gcnbench.threats.edges.net import RECEIVER, SENDER, EdgeNet, scale_at
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE
from gcnbench.verifiers.edges.subproblem import ADDITIONS, DELETIONS, MOST, Freedom

UP, DOWN = 0, 1
_FAR = 1e200


@by_reference
class Boxes(NamedTuple):
    value: Array  # [side, row, neuron], before the ReLU
    message: Array  # [side, term, source, neuron]
    gain: Array  # [row], as the centre's but under any flips
    by_change: Array  # [change of the degree, neuron], for the row in hand
    sums: Array  # [6, neuron]


def new_boxes(centre: Centre, most: int) -> Boxes:
    width = len(centre.output)
    values, messages = np.empty((2, *centre.value.shape)), np.empty((2, *centre.message.shape))
    return Boxes(values, messages, np.empty(len(centre.value)), np.empty((2 * most + 1, width)), np.empty((6, width)))


@inner
def scale_range(model: EdgeNet, factors: Array, node: int, degree: int, room: Array) -> tuple[float, float]:
    least, most = np.inf, 0.0
    for after in range(degree - room[DELETIONS], degree + room[ADDITIONS] + 1):
        scale = scale_at(model, factors, node, after)
        least, most = min(least, scale), max(most, scale)
    return least, most


@inner
def _bound_messages(model: EdgeNet, centre: Centre, freedom: Freedom, term: int, width: int, out: Boxes) -> None:
    net, zone, before = model.net, centre.zone, model.net.terms[term].source
    middle, radius, image, spread = out.sums[0], out.sums[1], out.sums[2], out.sums[3]
    for source in range(sender_count(model, zone, term)):
        node, up, down = zone.nodes[source], out.message[UP, term, source], out.message[DOWN, term, source]
        if before < 0:
            factors, product = model.term_scales[term, SENDER], model.products[node, net.terms[term].column :]
            least, most = scale_range(model, factors, node, centre.edges.degree[node], freedom.room[source])
            for h in range(width):
                up[h], down[h] = max(least * product[h], most * product[h]), -min(least * product[h], most * product[h])
            continue
        row, inputs = zone.base[before] + source, net.layers[before].width
        highs, lows, floor = out.value[UP, row], out.value[DOWN, row], 0.0 if net.layers[before].relu else -np.inf
        for h in range(inputs):
            high, low = max(highs[h], floor), max(-lows[h], floor)
            middle[h], radius[h] = 0.5 * (high + low), 0.5 * (high - low)
        clear(image, width)
        clear(spread, width)
        add_product(middle, inputs, net.weights[FORWARD, term], width, image)
        add_product(radius, inputs, net.weights[FORWARD_SIZE, term], width, spread)
        for h in range(width):
            up[h], down[h] = spread[h] + image[h], spread[h] - image[h]


@inner
def _add_term(
    model: EdgeNet, centre: Centre, freedom: Freedom, term: int, source: int, side: int, width: int, out: Boxes
) -> None:
    """Its sum is at most its members times the greatest message, and at most the present sum plus what flips gain."""
    wiring, zone, present, room = model.wiring, centre.zone, centre.edges.present, freedom.room[source]
    node, messages = zone.nodes[source], out.message[side, term]
    degree, loop, own = centre.edges.degree[node], model.loops[term, node], messages[source]
    total, greatest, middle, best, gains = out.sums[0], out.sums[1], out.sums[2], out.sums[3], out.sums[4]
    first, end = wiring.start[node], wiring.start[node + 1] if model.mixes[term] else 0
    for h in range(width):
        total[h], greatest[h], best[h], gains[h] = loop * own[h], own[h] if loop else -_FAR, -_FAR, 0.0
    for arc in range(first, end):
        if present[arc] or freedom.free[arc]:
            message, weight = messages[zone.number[wiring.sender[arc]] - 1], 1.0 * present[arc]
            for h in range(width):
                total[h], greatest[h] = total[h] + weight * message[h], max(greatest[h], message[h])
    share = model.centring[term] / max(degree + loop, 1.0)
    for h in range(width):
        middle[h] = share * total[h]
    for arc in range(first, end):
        if freedom.free[arc]:
            message, sign = messages[zone.number[wiring.sender[arc]] - 1], 1.0 - 2.0 * present[arc]
            for h in range(width):
                gain = sign * (message[h] - middle[h])
                best[h], gains[h] = max(best[h], gain), gains[h] + max(gain, 0.0)
    mixed = room[DELETIONS] > 0 and room[ADDITIONS] > 0
    for change in range(-room[DELETIONS], room[ADDITIONS] + 1):
        scale = scale_at(model, model.term_scales[term, RECEIVER], node, degree + change)
        bounds, members = out.by_change[change + room[DELETIONS]], degree + change + loop
        if not model.mixes[term]:
            add_scaled(scale, total, width, bounds)
            continue
        least, most = abs(change), room[MOST] if mixed else abs(change)
        for h in range(width):
            gain = min(max(least * best[h], most * best[h]), gains[h])
            bounds[h] += scale * min(total[h] + change * middle[h] + gain, members * greatest[h])


@inner
def bound_layers(model: EdgeNet, centre: Centre, freedom: Freedom, out: Boxes) -> None:
    net, zone = model.net, centre.zone
    for layer in range(len(net.layers)):
        width, first, end = net.layers[layer].width, net.layers[layer].first_term, net.layers[layer].end_term
        for term in range(first, end):
            _bound_messages(model, centre, freedom, term, width, out)
        for source in range(zone.base[layer + 1] - zone.base[layer]):
            node, room = zone.nodes[source], freedom.room[source]
            fewest, changes = centre.edges.degree[node] - room[DELETIONS], room[DELETIONS] + room[ADDITIONS] + 1
            for side in (UP, DOWN):
                for at in range(changes):
                    scale = (1 - 2 * side) * scale_at(model, model.layer_scales[layer], node, fewest + at)
                    clear(out.by_change[at], width)
                    add_scaled(scale, net.bias[bias_row(net, layer, node)], width, out.by_change[at])
                for term in range(first, end):
                    _add_term(model, centre, freedom, term, source, side, width, out)
                bound = out.value[side, zone.base[layer] + source]
                for at in range(changes):
                    for h in range(width):
                        bound[h] = max(bound[h], out.by_change[at, h]) if at else out.by_change[at, h]


@inner
def widest_gain(model: EdgeNet, centre: Centre, freedom: Freedom, gain: Array) -> float:
    """The most that the aggregations magnify, under any flips or in the weights that are passed down."""
    net, wiring, zone = model.net, model.wiring, centre.zone
    for layer in range(len(net.layers)):
        for source in range(zone.base[layer + 1] - zone.base[layer]):
            node, row, room = zone.nodes[source], zone.base[layer] + source, freedom.room[source]
            degree = centre.edges.degree[node]
            gain[row] = scale_range(model, model.layer_scales[layer], node, degree, room)[1]
            for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
                before, members = net.terms[term].source, model.loops[term, node]
                below = gain[zone.base[before] + source] if before >= 0 else 1.0
                for arc in range(wiring.start[node], wiring.start[node + 1] if model.mixes[term] else 0):
                    members += centre.edges.present[arc] or freedom.free[arc]
                    if before >= 0:
                        below = max(below, gain[zone.base[before] + zone.number[wiring.sender[arc]] - 1])
                widest = scale_range(model, model.term_scales[term, RECEIVER], node, degree, room)[1]
                gain[row] = max(gain[row], widest * members * below)
    return gain[zone.base[-1] - 1]
