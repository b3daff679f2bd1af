"""Interval bounds on every neuron and message around a target, as if each node could spend the whole budget.

A row is bounded for each change c of its node's degree, which fixes its scales. Let each message be at its upper
bound. A term's sum is then at most both of these:

    (its members) * (the greatest message);
    (the present sum) + c * m + (what the flips gain),  where a flip of message x gains ±(x - m).

The second holds for any m. The flips gain at most their number times the best gain, and at most all positive gains.

Lower bounds are upper bounds on the negated values, so that both *sides* share their code.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import EdgePass
from gcnbench.threats.edges.neighbourhood import arcs_read, place_count, row_count, scores_row, sender_count
from gcnbench.threats.edges.rounding import rounding_error_at
from gcnbench.threats.edges.scaled_network import scale_at
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE, bias_row
from gcnbench.verifiers.edges.half_edges import half_edge_count, has_links, scale_range

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

PLUS, MINUS = 0, 1  # the sides: an upper bound on a value, and one on minus the value
_VERY_LOW = -1e200  # for the greatest of nothing. Unlike infinity, it can be multiplied by 0


@by_reference
class EdgeBoxes(NamedTuple):
    value: Array  # [side, row, neuron], before the ReLU
    message: Array  # [side, term, place, neuron]
    magnification: Array  # [row], as in the forward pass, but after any flips
    by_change: Array  # [change of the degree, neuron], for the row in hand


def new_boxes(now: EdgePass, most_flips: int) -> EdgeBoxes:
    return EdgeBoxes(
        value=np.empty((2, *now.value.shape)),
        message=np.empty((2, *now.message.shape)),
        magnification=np.empty(len(now.value)),
        by_change=np.empty((2 * most_flips + 1, now.output.shape[1])),
    )


@inner
def _bound_feature_message(space: EdgeSpace, term: int, place: int, width: int) -> None:
    network = space.network
    plus, minus = space.boxes.message[PLUS, term, place], space.boxes.message[MINUS, term, place]
    product = network.products[space.now.around.nodes[place], network.terms[term].column :]
    least, most = scale_range(space, network.terms[term].sender_scale, place)
    for h in range(width):
        plus[h] = max(least * product[h], most * product[h])
        minus[h] = -min(least * product[h], most * product[h])


@inner
def _bound_hidden_message(space: EdgeSpace, term: int, place: int, width: int) -> None:
    net, boxes = space.network.net, space.boxes
    middle, radius, image, spread = space.vectors[0], space.vectors[1], space.vectors[2], space.vectors[3]
    source = net.terms[term].source
    inputs = net.layers[source].width
    row = space.now.around.first_row[source] + place
    plus, minus = boxes.value[PLUS, row], boxes.value[MINUS, row]
    floor = 0.0 if net.layers[source].relu else -np.inf
    for h in range(inputs):
        high = max(plus[h], floor)
        low = max(-minus[h], floor)
        middle[h] = 0.5 * (high + low)
        radius[h] = 0.5 * (high - low)
    clear(image, width)
    clear(spread, width)
    add_product(middle, inputs, net.weights[FORWARD, term], width, image)
    add_product(radius, inputs, net.weights[FORWARD_SIZE, term], width, spread)
    plus, minus = boxes.message[PLUS, term, place], boxes.message[MINUS, term, place]
    for h in range(width):
        plus[h] = spread[h] + image[h]
        minus[h] = spread[h] - image[h]


@inner
def _add_own_term(space: EdgeSpace, term: int, place: int, side: int, width: int) -> None:
    """Add to `by_change` a term that reads only the row's own node."""
    node = space.now.around.nodes[place]
    fewest = space.now.graph.degree[node] - space.halves.deletions[place]
    for at in range(space.halves.deletions[place] + space.halves.additions[place] + 1):
        scale = scale_at(space.network, space.network.terms[term].scale, node, fewest + at)
        add_scaled(scale, space.boxes.message[side, term, place], width, space.boxes.by_change[at])


@inner
def _add_pooling_term(space: EdgeSpace, term: int, side: int, width: int) -> None:
    weight = space.network.loops[term, space.now.around.nodes[0]]
    for at in range(space.halves.deletions[0] + space.halves.additions[0] + 1):
        for sender in range(place_count(space.now.around)):
            add_scaled(weight, space.boxes.message[side, term, sender], width, space.boxes.by_change[at])


@inner
def _add_aggregating_term(space: EdgeSpace, term: int, place: int, side: int, width: int) -> None:
    """Add to `by_change` the lesser of the two bounds at the top of this file."""
    network, around, halves, present = space.network, space.now.around, space.halves, space.now.graph.present
    total, greatest, middle = space.vectors[0], space.vectors[1], space.vectors[2]
    best_gain, all_gains = space.vectors[3], space.vectors[4]
    messages = space.boxes.message[side, term]
    node = around.nodes[place]
    degree = space.now.graph.degree[node]
    loops = network.loops[term, node]

    own = messages[place]
    for h in range(width):
        total[h] = loops * own[h]
        greatest[h] = own[h] if loops else _VERY_LOW
    for arc in range(network.arcs.start[node], network.arcs.start[node + 1]):
        if present[arc] or halves.is_free[arc]:
            message = messages[around.place[network.arcs.sender[arc]]]
            weight = 1.0 if present[arc] else 0.0
            for h in range(width):
                total[h] += weight * message[h]
                greatest[h] = max(greatest[h], message[h])

    centring = network.terms[term].centring / max(degree + loops, 1.0)
    for h in range(width):
        middle[h] = centring * total[h]
        best_gain[h] = _VERY_LOW
        all_gains[h] = 0.0
    for arc in halves.arc[halves.start[place] : halves.start[place + 1]]:
        message = messages[around.place[network.arcs.sender[arc]]]
        sign = -1.0 if present[arc] else 1.0
        for h in range(width):
            gain = sign * (message[h] - middle[h])
            best_gain[h] = max(best_gain[h], gain)
            all_gains[h] += max(gain, 0.0)

    deletions, additions = halves.deletions[place], halves.additions[place]
    for change in range(-deletions, additions + 1):
        scale = scale_at(network, network.terms[term].scale, node, degree + change)
        members = degree + change + loops
        fewest_flips = abs(change)
        most_flips = halves.most[place] if deletions and additions else fewest_flips
        bound = space.boxes.by_change[deletions + change]
        for h in range(width):
            gain = min(max(fewest_flips * best_gain[h], most_flips * best_gain[h]), all_gains[h])
            bound[h] += scale * min(total[h] + change * middle[h] + gain, members * greatest[h])


@inner
def _bound_row(space: EdgeSpace, layer: int, place: int, side: int) -> None:
    network, net, by_change = space.network, space.network.net, space.boxes.by_change
    width = net.layers[layer].width
    node = space.now.around.nodes[place]
    fewest = space.now.graph.degree[node] - space.halves.deletions[place]
    changes = space.halves.deletions[place] + space.halves.additions[place] + 1
    sign = 1.0 if side == PLUS else -1.0
    for at in range(changes):
        scale = scale_at(network, network.layer_scale[layer], node, fewest + at)
        clear(by_change[at], width)
        add_scaled(sign * scale, net.bias[bias_row(net, layer, node)], width, by_change[at])
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        if network.terms[term].aggregates:
            _add_aggregating_term(space, term, place, side, width)
        elif network.terms[term].pools:
            _add_pooling_term(space, term, side, width)
        else:
            _add_own_term(space, term, place, side, width)
    bound = space.boxes.value[side, space.now.around.first_row[layer] + place]
    for h in range(width):
        bound[h] = by_change[0, h]
    for at in range(1, changes):
        for h in range(width):
            bound[h] = max(bound[h], by_change[at, h])


@inner
def fill_boxes(space: EdgeSpace) -> None:
    net, around = space.network.net, space.now.around
    for layer in range(len(net.layers)):
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            for place in range(sender_count(space.network, around, term)):
                if net.terms[term].source < 0:
                    _bound_feature_message(space, term, place, net.layers[layer].width)
                else:
                    _bound_hidden_message(space, term, place, net.layers[layer].width)
        for place in range(row_count(around, layer)):
            for side in range(2):
                _bound_row(space, layer, place, side)


@inner
def _widest_magnification_of_term(space: EdgeSpace, term: int, place: int) -> float:
    """Its greatest scale, times the most members that it can have, times the greatest magnification among them."""
    network, around, halves, by_row = space.network, space.now.around, space.halves, space.boxes.magnification
    source = network.net.terms[term].source
    node = around.nodes[place]
    members = network.loops[term, node]
    below = by_row[around.first_row[source] + place] if source >= 0 else 1.0
    if network.terms[term].pools:
        members *= place_count(around)
        if source >= 0:
            for sender in range(place_count(around)):
                below = max(below, by_row[around.first_row[source] + sender])
    if network.terms[term].aggregates:
        members += space.now.graph.degree[node]
        # The coefficients pass along all of the target's free links at once, and along no other added arc.
        members += half_edge_count(halves, 0) if has_links(space) and place == 0 else halves.additions[place]
    first_arc, end_arc = arcs_read(network, term, node)
    for arc in range(first_arc, end_arc):
        if source >= 0 and (space.now.graph.present[arc] or halves.is_free[arc]):
            below = max(below, by_row[around.first_row[source] + around.place[network.arcs.sender[arc]]])
    return scale_range(space, network.terms[term].scale, place)[1] * members * below


@inner
def _widest_magnification(space: EdgeSpace) -> float:
    """The most by which the aggregations magnify a rounding error: after any flips, or in the coefficients."""
    network, layers, around = space.network, space.network.net.layers, space.now.around
    for layer in range(len(layers)):
        for place in range(row_count(around, layer)):
            magnification = scale_range(space, network.layer_scale[layer], place)[1]
            for term in range(layers[layer].first_term, layers[layer].end_term):
                magnification = max(magnification, _widest_magnification_of_term(space, term, place))
            space.boxes.magnification[around.first_row[layer] + place] = magnification
    return space.boxes.magnification[scores_row(around)]


@inner
def widest_rounding_error(space: EdgeSpace) -> float:
    """Of a forward pass after any flips of the subproblem. It needs the half-edges."""
    return rounding_error_at(space.network, space.now.around, _widest_magnification(space))


@inner
def bound_rounding_error(space: EdgeSpace) -> float:
    """Of a bound on the subproblem's margins. Every ReLU doubles it: see `core.rounding.error_per_operation`."""
    error = widest_rounding_error(space)
    for layer in range(len(space.network.net.layers)):
        if space.network.net.layers[layer].relu:
            error *= 2
    return error
