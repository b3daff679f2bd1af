"""Passes the margin's coefficients down through the network, as intervals that hold whatever is flipped above.

A row's output changes by Δh, and the margin then by at least `w · Δh`, for some w within [low, high]. At the scores
w is +1 for the label and -1 for the rival. One step down has three parts:

1. Through the ReLU. Where w >= 0, its tangent bounds it from below. Where w < 0 and the neuron can change its sign, any
   slope in [0, 1] may be the true one.
2. Along each arc, times the range of the row's scale. An arc that may be deleted can also have the weight 0. Nothing
   passes along one that may be added, as there can be thousands. `costs.py` charges the flip for that message's change.
3. Through the term's weight matrix, by interval arithmetic.

A neighbour's rows in the layers of depth 1 reach the target only along the arc between the two, the neighbour's *link*.
If the link is free, those rows are *conditional*: their coefficients take the link as present, and their costs count
only while it is.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import EdgePass
from gcnbench.threats.edges.neighbourhood import arcs_read, place_count, row_count, scores_row, sender_count
from gcnbench.threats.edges.scaled_network import scale_at
from gcnbench.threats.flat_network import BACKWARD, BACKWARD_SIZE
from gcnbench.verifiers.edges.boxes import MINUS, PLUS
from gcnbench.verifiers.edges.half_edges import has_links, scale_range

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace

NEVER_REACHED = 1e200  # the distance to its kink of a neuron that keeps its sign
MOST_SCALE_GROWTH = 2.0  # see `passed_scales`


@by_reference
class EdgeCoefficients(NamedTuple):
    sound: Array  # [1]. If false, each interval is just the gradient, which proves nothing but suits an attack
    link: Array  # [place], its arc to the target if that is free, and else -1
    output_low: Array  # [row, neuron], on its output
    output_high: Array
    input_low: Array  # [place, neuron], on the change that its messages cause, in the layer in hand
    input_high: Array
    message_low: Array  # [place, neuron], on the message that it sends, in the term in hand
    message_high: Array
    # [place], for a term on the features: the least change of the margin if its sender's scale rises by 1, or falls.
    on_rise: Array
    on_fall: Array
    # [neuron], for the row in hand:
    is_on: Array  # 1 or 0
    to_kink: Array  # how far its value is from 0


def new_coefficients(now: EdgePass) -> EdgeCoefficients:
    _, places, width = now.message.shape
    return EdgeCoefficients(
        sound=np.ones(1, bool),
        link=np.empty(places, np.int64),
        output_low=np.empty(now.value.shape),
        output_high=np.empty(now.value.shape),
        input_low=np.empty((places, width)),
        input_high=np.empty((places, width)),
        message_low=np.empty((places, width)),
        message_high=np.empty((places, width)),
        on_rise=np.empty(places),
        on_fall=np.empty(places),
        is_on=np.empty(width),
        to_kink=np.empty(width),
    )


@inner
def start_at_scores(space: EdgeSpace, rival: int) -> None:
    around, halves, found = space.now.around, space.halves, space.coefficients
    for place in range(place_count(around)):
        found.link[place] = -1
    if has_links(space):
        for arc in halves.arc[: halves.start[1]]:
            found.link[around.place[space.network.arcs.sender[arc]]] = arc
    for row in range(around.first_row[-1]):
        clear(found.output_low[row], len(found.is_on))
        clear(found.output_high[row], len(found.is_on))
    for side in (found.output_low, found.output_high):
        side[scores_row(around), space.question.label] = 1.0
        side[scores_row(around), rival] = -1.0


@inlined
def is_conditional(space: EdgeSpace, layer: int, place: int) -> bool:
    return layer >= 0 and space.network.net.layers[layer].depth == 1 and space.coefficients.link[place] >= 0


@inner
def through_relu(space: EdgeSpace, layer: int, place: int) -> None:
    """Set the coefficients on a row's input, and make it the row in hand."""
    found = space.coefficients
    row = space.now.around.first_row[layer] + place
    low, high = found.output_low[row], found.output_high[row]
    input_low, input_high = found.input_low[place], found.input_high[place]
    value, plus, minus = space.now.value[row], space.boxes.value[PLUS, row], space.boxes.value[MINUS, row]
    has_relu = space.network.net.layers[layer].relu > 0
    sound = found.sound[0]
    for h in range(space.network.net.layers[layer].width):
        is_on = value[h] > 0.0 or not has_relu
        furthest_across = minus[h] if is_on else plus[h]
        can_switch = has_relu and sound and furthest_across > 0.0
        slope = 1.0 if is_on else 0.0
        found.is_on[h] = slope
        if can_switch:
            found.to_kink[h] = abs(value[h])
            input_low[h] = low[h] if low[h] < 0.0 else slope * low[h]
            input_high[h] = slope * max(high[h], 0.0)
        else:  # an attack has no boxes, and so minds every kink
            found.to_kink[h] = abs(value[h]) if has_relu and not sound else NEVER_REACHED
            input_low[h] = slope * low[h]
            input_high[h] = slope * high[h]


@inner
def passed_scales(space: EdgeSpace, term: int, place: int) -> tuple[float, float]:
    """The range of the scale with which a row passes its coefficients down.

    A mean that loses most of its members reads the rest far more strongly. What goes beyond MOST_SCALE_GROWTH is not
    passed down, where it would loosen every cost. `costs.py` charges it to the flips that cause it.
    """
    node = space.now.around.nodes[place]
    scale = space.network.terms[term].scale
    present = scale_at(space.network, scale, node, space.now.graph.degree[node])
    if not space.coefficients.sound[0]:
        return present, present
    least, most = scale_range(space, scale, place)
    return least, min(most, MOST_SCALE_GROWTH * present)


@inner
def per_unit_of_scale(space: EdgeSpace, term: int, receiver: int, sender: int) -> tuple[float, float]:
    """The least that a row does to the margin if the scale on a sender's features rises by 1, and if it falls."""
    network = space.network
    low, high = space.coefficients.input_low[receiver], space.coefficients.input_high[receiver]
    product = network.products[space.now.around.nodes[sender], network.terms[term].column :]
    on_rise = 0.0
    on_fall = 0.0
    for h in range(network.net.layers[network.net.terms[term].layer].width):
        on_rise += min(low[h] * product[h], high[h] * product[h])
        on_fall -= max(low[h] * product[h], high[h] * product[h])
    return on_rise, on_fall


@inner
def _along_arc(space: EdgeSpace, term: int, receiver: int, sender: int, least: float, most: float) -> None:
    """The row at the place `receiver` reads the message from `sender` with a weight between `least` and `most`."""
    net, found = space.network.net, space.coefficients
    low, high = found.input_low[receiver], found.input_high[receiver]
    width = net.layers[net.terms[term].layer].width
    if net.terms[term].source >= 0:
        message_low, message_high = found.message_low[sender], found.message_high[sender]
        for h in range(width):
            message_low[h] += min(least * low[h], most * low[h])
            message_high[h] += max(least * high[h], most * high[h])
        return
    on_rise, on_fall = per_unit_of_scale(space, term, receiver, sender)
    found.on_rise[sender] += min(least * on_rise, most * on_rise)
    found.on_fall[sender] += min(least * on_fall, most * on_fall)


@inner
def _from_row(space: EdgeSpace, term: int, place: int) -> None:
    """Along all that one row reads. A weight that can vanish has 0 as its least value."""
    network, around, sound = space.network, space.now.around, space.coefficients.sound[0]
    layer, source = network.net.terms[term].layer, network.net.terms[term].source
    node = around.nodes[place]
    least, most = passed_scales(space, term, place)
    may_not_count = sound and is_conditional(space, layer, place)

    loops = network.loops[term, node]
    if network.terms[term].pools:
        for sender in range(place_count(around)):
            _along_arc(space, term, place, sender, loops, loops)
    elif source >= 0 and loops:  # a node's scale on its own features is among the costs of its own row
        can_vanish = may_not_count and not is_conditional(space, source, place)
        _along_arc(space, term, place, place, 0.0 if can_vanish else loops * least, loops * most)

    first_arc, end_arc = arcs_read(network, term, node)
    for arc in range(first_arc, end_arc):
        is_present = space.now.graph.present[arc]
        if not is_present and not space.halves.is_free[arc]:
            continue
        sender = around.place[network.arcs.sender[arc]]
        if space.halves.is_free[arc] and is_conditional(space, source, sender):  # the link, which is taken as present
            _along_arc(space, term, place, sender, least, most)
        elif is_present:
            can_vanish = may_not_count or (space.halves.is_free[arc] and sound)
            _along_arc(space, term, place, sender, 0.0 if can_vanish else least, most)


@inner
def to_messages(space: EdgeSpace, term: int) -> None:
    """From the inputs of the layer in hand to the messages of one of its terms."""
    net, found = space.network.net, space.coefficients
    layer = net.terms[term].layer
    for sender in range(sender_count(space.network, space.now.around, term)):
        if net.terms[term].source >= 0:
            clear(found.message_low[sender], net.layers[layer].width)
            clear(found.message_high[sender], net.layers[layer].width)
        else:
            found.on_rise[sender] = 0.0
            found.on_fall[sender] = 0.0
    for place in range(row_count(space.now.around, layer)):
        _from_row(space, term, place)


@inner
def through_weight(space: EdgeSpace, term: int) -> None:
    """From the messages of the term in hand to the outputs of the layer that sends them."""
    net, found = space.network.net, space.coefficients
    middle, radius, image, spread = space.vectors[0], space.vectors[1], space.vectors[2], space.vectors[3]
    source = net.terms[term].source
    width = net.layers[net.terms[term].layer].width
    inputs = net.layers[source].width
    for sender in range(sender_count(space.network, space.now.around, term)):
        low, high = found.message_low[sender], found.message_high[sender]
        for h in range(width):
            middle[h] = 0.5 * (high[h] + low[h])
            radius[h] = 0.5 * (high[h] - low[h])
        clear(image, inputs)
        clear(spread, inputs)
        add_product(middle, width, net.weights[BACKWARD, term], inputs, image)
        add_product(radius, width, net.weights[BACKWARD_SIZE, term], inputs, spread)
        row = space.now.around.first_row[source] + sender
        low, high = found.output_low[row], found.output_high[row]
        for h in range(inputs):
            low[h] += image[h] - spread[h]
            high[h] += image[h] + spread[h]
