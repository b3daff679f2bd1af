"""Going down from the scores, each row gets a *weight*: an interval for what a change of its output does to the margin,
whatever flips are made above it.

A neighbour's rows that only the target reads count only if the arc to the target is there. That arc is their *gate*:
their weights take it as there, and their costs are kept apart.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre, sender_count
from gcnbench.threats.edges.net import RECEIVER, EdgeNet, scale_at
from gcnbench.threats.flat_network import BACKWARD, BACKWARD_SIZE, Net
from gcnbench.verifiers.edges.boxes import DOWN, UP, Boxes, scale_range
from gcnbench.verifiers.edges.subproblem import Freedom

LOW, HIGH = 0, 1
SHUT = 1e200  # the gap of a neuron that stays on its side
STRETCH = 2.0  # see `passed_scales`


@by_reference
class Backward(NamedTuple):
    sound: Array  # [1]. If not, the weights are the gradient at the centre, which suits an attack
    gate: Array  # [source], the free arc from it to the target, or -1
    weight: Array  # [LOW or HIGH, row, neuron], on its output
    slope: Array  # [LOW or HIGH, source, neuron], on the inputs of the layer in hand
    pull: Array  # [LOW or HIGH, source, neuron], on the messages of the term in hand
    push: Array  # [UP or DOWN, source]: the least that a rise or a fall of its scale does, per unit
    sums: Array  # [4, neuron]


def new_backward(centre: Centre) -> Backward:
    sources, width = centre.message.shape[1:]
    slope, pull = np.empty((2, 2, sources, width))
    weight, gate = np.empty((2, *centre.value.shape)), np.empty(sources, np.int64)
    return Backward(np.ones(1, bool), gate, weight, slope, pull, np.empty((2, sources)), np.empty((4, width)))


@inner
def passed_scales(
    model: EdgeNet, centre: Centre, term: int, node: int, room: Array, sound: bool
) -> tuple[float, float]:
    """The range of the scale with which a row passes its weight down.

    A mean that loses most of its members reads the rest far more strongly. Beyond STRETCH times, it is cheaper to
    charge that to those flips, with the boxes of the messages, than to every flip below.
    """
    factors, degree = model.term_scales[term, RECEIVER], centre.edges.degree[node]
    least, most = scale_range(model, factors, node, degree, room)
    now = scale_at(model, factors, node, degree)
    return (least, min(most, STRETCH * now)) if sound else (now, now)


@inner
def set_slopes(net: Net, layer: int, row: int, centre: Centre, boxes: Boxes, source: int, work: Backward) -> None:
    """Set the row's slopes, and in `work.sums` whether each neuron is on, and its gap."""
    low, high, on, gap = work.weight[LOW, row], work.weight[HIGH, row], work.sums[0], work.sums[1]
    z, up, down, linear = centre.value[row], boxes.value[UP, row], boxes.value[DOWN, row], not net.layers[layer].relu
    least, most, sound = work.slope[LOW, source], work.slope[HIGH, source], work.sound[0]
    for h in range(net.layers[layer].width):
        on[h] = 1.0 if linear or z[h] > 0.0 else 0.0
        turns = (down[h] if on[h] else up[h]) > 0.0 and not linear and sound
        gap[h] = abs(z[h]) if turns or not (linear or sound) else SHUT
        # Where the margin rises with a ReLU, its tangent bounds it. Where it falls, any slope may be the true one.
        least[h] = low[h] if turns and low[h] < 0.0 else on[h] * low[h]
        most[h] = on[h] * (max(high[h], 0.0) if turns else high[h])


@inlined
def is_gated(model: EdgeNet, layer: int, source: int, work: Backward) -> bool:
    return layer >= 0 and model.depths[layer] == 1 and work.gate[source] >= 0


@inner
def _pass_arc(
    model: EdgeNet, term: int, reader: int, sender: int, node: int, least: float, most: float, work: Backward
) -> None:
    """The reader reads the sender's message with a scale between `least` and `most`."""
    net, low, high = model.net, work.slope[LOW, reader], work.slope[HIGH, reader]
    width = net.layers[net.terms[term].layer].width
    if net.terms[term].source >= 0:
        lows, highs = work.pull[LOW, sender], work.pull[HIGH, sender]
        for h in range(width):
            lows[h] += min(least * low[h], most * low[h])
            highs[h] += max(least * high[h], most * high[h])
        return
    product, rise, fall = model.products[node, net.terms[term].column :], 0.0, 0.0
    for h in range(width):
        rise += min(low[h] * product[h], high[h] * product[h])
        fall -= max(low[h] * product[h], high[h] * product[h])
    work.push[UP, sender] += min(least * rise, most * rise)
    work.push[DOWN, sender] += min(least * fall, most * fall)


@inner
def pass_term(model: EdgeNet, centre: Centre, freedom: Freedom, term: int, work: Backward) -> None:
    net, wiring, zone, present = model.net, model.wiring, centre.zone, centre.edges.present
    layer, before = net.terms[term].layer, net.terms[term].source
    for sender in range(sender_count(model, zone, term)):
        work.push[UP, sender] = work.push[DOWN, sender] = 0.0
        for side in range(2 * (before >= 0)):
            clear(work.pull[side, sender], net.layers[layer].width)
    for reader in range(zone.base[layer + 1] - zone.base[layer]):
        node, gated = zone.nodes[reader], work.sound[0] and is_gated(model, layer, reader, work)
        least, most = passed_scales(model, centre, term, node, freedom.room[reader], work.sound[0])
        if before >= 0 and model.loops[term, node]:  # a row's own scale on its features is among its costs
            loop, sure = model.loops[term, node], not gated or is_gated(model, before, reader, work)
            _pass_arc(model, term, reader, reader, node, loop * least * sure, loop * most, work)
        for arc in range(wiring.start[node], wiring.start[node + 1] if model.mixes[term] else 0):
            sender = zone.number[wiring.sender[arc]] - 1
            free, at_gate = freedom.free[arc] and work.sound[0], is_gated(model, before, sender, work)
            if present[arc] or free or (freedom.free[arc] and at_gate):
                sure = not gated and (not free or at_gate)
                _pass_arc(model, term, reader, sender, wiring.sender[arc], least * sure, most, work)


@inner
def weigh_senders(model: EdgeNet, zone_base: int, term: int, count: int, work: Backward) -> None:
    net, middle, radius, image, spread = model.net, work.sums[0], work.sums[1], work.sums[2], work.sums[3]
    width, inputs = net.layers[net.terms[term].layer].width, net.layers[net.terms[term].source].width
    for sender in range(count):
        low, high = work.pull[LOW, sender], work.pull[HIGH, sender]
        for h in range(width):
            middle[h], radius[h] = 0.5 * (high[h] + low[h]), 0.5 * (high[h] - low[h])
        clear(image, inputs)
        clear(spread, inputs)
        add_product(middle, width, net.weights[BACKWARD, term], inputs, image)
        add_product(radius, width, net.weights[BACKWARD_SIZE, term], inputs, spread)
        low, high = work.weight[LOW, zone_base + sender], work.weight[HIGH, zone_base + sender]
        for h in range(inputs):
            low[h], high[h] = low[h] + image[h] - spread[h], high[h] + image[h] + spread[h]
