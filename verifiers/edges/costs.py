"""A lower bound on the margin that is a sum over nodes, each with a table for the flips S_u of its own half-edges:

    margin  >=  the present margin  +  Σ_u Σ_{i in S_u} cost_u[|S_u|, i].

A row's input changes by a *move* that its own flips cause while all messages stay as they are, and by the changes of
those messages. The second part is passed down by `coefficients.py`, and is costed at the senders. But a flip that
adds an arc pays for that arc's message itself.

Given the number k of the row's flips and the change of its degree, its scales are known, and

    move  =  base + Σ_{i in S} effect_i  =  the mean over i in S of  (base + k * effect_i).

The least that a move does to the margin, its *harm*, is concave. So by Jensen's inequality each flip can be charged
`harm(base + k * effect_i) / k`. A table has the least such charge over the changes of the degree that k flips allow.

`coefficients.py` says what a *link* and a *conditional* row are, and when the coefficients are *sound*.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_scaled, clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs
from gcnbench.threats.edges.forward import EdgePass
from gcnbench.threats.edges.neighbourhood import arcs_read, place_count, row_count, sender_count
from gcnbench.threats.edges.scaled_network import scale_at
from gcnbench.threats.flat_network import bias_row
from gcnbench.verifiers.edges.boxes import MINUS, PLUS
from gcnbench.verifiers.edges.coefficients import (
    is_conditional,
    passed_scales,
    per_unit_of_scale,
    start_at_scores,
    through_relu,
    through_weight,
    to_messages,
)
from gcnbench.verifiers.edges.half_edges import addition_counts, half_edge_count, scale_range, scale_range_over

if TYPE_CHECKING:
    from gcnbench.verifiers.edges.space import EdgeSpace


@by_reference
class Costs(NamedTuple):
    """The cost of a place's half-edge i among k flips is at `start[place] + (k - 1) * (its half-edges) + i`."""

    start: Array  # [place]
    always: Array
    if_linked: Array  # from the conditional rows: it counts only if the place's link is present in the end
    # For the row in hand:
    middle: Array  # [term, neuron], what each flip's message is taken relative to
    base: Array  # [neuron]
    effect: Array  # [half-edge, neuron]
    charge: Array  # [half-edge], for one change of the degree,
    least_charge: Array  # and the least over those changes
    # The least that the changes of its messages can do, per unit of scale:
    message_harm: Array  # [term], of all those that it reads now, if its scale can outgrow what is passed down,
    flip_message_harm: Array  # [term, half-edge], and what a flip adds to that
    added_message_harm: Array  # [term, half-edge], of a message that a flip adds, and that nothing is passed down to
    added_growth: Array  # [term, half-edge], of the scale on a sender's features, by the very flip that adds its arc


def new_costs(arcs: Arcs, now: EdgePass, most_flips: int) -> Costs:
    terms, places, width = now.message.shape
    degrees = np.diff(arcs.start)
    entries = degrees @ np.minimum(degrees, most_flips)
    return Costs(
        start=np.empty(places + 1, np.int64),
        always=np.empty(entries),
        if_linked=np.empty(entries),
        middle=np.empty((terms, width)),
        base=np.empty(width),
        effect=np.empty((degrees.max(), width)),
        charge=np.empty(degrees.max()),
        least_charge=np.empty(degrees.max()),
        message_harm=np.empty(terms),
        flip_message_harm=np.empty((terms, degrees.max())),
        added_message_harm=np.empty((terms, degrees.max())),
        added_growth=np.empty((terms, degrees.max())),
    )


@inlined
def _harm(space: EdgeSpace, row: int, width: int, factor: float, effect: Array) -> float:
    """Of the move `base + factor * effect`. Where a coefficient is negative, it pays for passing the ReLU's kink.

    For one coefficient this is a linear term plus a negative multiple of a hinge, and so concave in the move. It is
    concave in the coefficient too, so the least over an interval is at one of its ends.
    """
    low, high = space.coefficients.output_low[row], space.coefficients.output_high[row]
    is_on, to_kink, base = space.coefficients.is_on, space.coefficients.to_kink, space.costs.base
    total = 0.0
    for h in range(width):
        move = base[h] + factor * effect[h]
        along_tangent = is_on[h] * move
        past_kink = max((-move if is_on[h] else move) - to_kink[h], 0.0)
        at_low = low[h] * along_tangent + min(low[h], 0.0) * past_kink
        at_high = high[h] * along_tangent + min(high[h], 0.0) * past_kink
        total += min(at_low, at_high)
    return total


@inner
def _harm_of_message(space: EdgeSpace, term: int, receiver: int, sender: int, width: int) -> float:
    """The least that it does to the margin, if one message moves anywhere within its box and has the weight 1."""
    low, high = space.coefficients.input_low[receiver], space.coefficients.input_high[receiver]
    plus, minus = space.boxes.message[PLUS, term, sender], space.boxes.message[MINUS, term, sender]
    message = space.now.message[term, sender]
    total = 0.0
    for h in range(width):
        if_rising = min(low[h], 0.0) * (plus[h] - message[h])
        if_falling = max(high[h], 0.0) * (-minus[h] - message[h])
        total += min(if_rising, if_falling)
    return total


@inlined
def _passes_down(space: EdgeSpace, term: int, arc: int, sender: int) -> bool:
    """Whether the coefficients pass along an arc that is present or free."""
    return space.now.graph.present[arc] or is_conditional(space, space.network.net.terms[term].source, sender)


@inner
def _prepare_added_features(space: EdgeSpace, term: int, place: int, half: int, sender: int) -> None:
    """On an undirected graph the flip raises the sender's degree too, which is known. Further flips there are not."""
    network, halves = space.network, space.halves
    scale = network.terms[term].sender_scale
    node = space.now.around.nodes[sender]
    degree = space.now.graph.degree[node]
    by_this_flip = 0 if network.arcs.directed else 1
    after = scale_at(network, scale, node, degree + by_this_flip)
    space.costs.added_growth[term, half] = after - scale_at(network, scale, node, degree)
    further_flips = halves.most[sender] - by_this_flip
    if space.coefficients.sound[0] and further_flips > 0:
        least, most = scale_range_over(
            space, scale, sender, by_this_flip - min(halves.deletions[sender], further_flips)
        )
        on_rise, on_fall = per_unit_of_scale(space, term, place, sender)
        space.costs.added_message_harm[term, half] = min((most - after) * on_rise, (after - least) * on_fall)


@inner
def _prepare_added_messages(space: EdgeSpace, term: int, place: int, width: int) -> None:
    """Set a term's `added_message_harm` and `added_growth`, for the row in hand."""
    network, costs = space.network, space.costs
    arcs = space.halves.arc[space.halves.start[place] : space.halves.start[place + 1]]
    clear(costs.added_message_harm[term], len(arcs))
    clear(costs.added_growth[term], len(arcs))
    if not network.terms[term].aggregates or space.halves.additions[place] == 0:
        return
    for half in range(len(arcs)):
        sender = space.now.around.place[network.arcs.sender[arcs[half]]]
        if _passes_down(space, term, arcs[half], sender):
            continue
        if network.terms[term].scales_senders:
            _prepare_added_features(space, term, place, half, sender)
        elif network.net.terms[term].source >= 0 and space.coefficients.sound[0]:
            costs.added_message_harm[term, half] = _harm_of_message(space, term, place, sender, width)


@inner
def _prepare_term(space: EdgeSpace, term: int, place: int, width: int) -> None:
    """Set its `middle`, `message_harm` and `flip_message_harm`, for the row in hand."""
    network, now, costs = space.network, space.now, space.costs
    node = now.around.nodes[place]
    loops = network.loops[term, node]
    centring = network.terms[term].centring / max(now.graph.degree[node] + loops, 1.0)
    clear(costs.middle[term], width)
    add_scaled(centring, now.total[term, place], width, costs.middle[term])

    costs.message_harm[term] = 0.0
    clear(costs.flip_message_harm[term], half_edge_count(space.halves, place))
    greatest_scale = scale_range(space, network.terms[term].scale, place)[1]
    if not space.coefficients.sound[0] or greatest_scale <= passed_scales(space, term, place)[1]:
        return
    if network.net.terms[term].source >= 0 and loops:
        costs.message_harm[term] = loops * _harm_of_message(space, term, place, place, width)
    half = 0
    first_arc, end_arc = arcs_read(network, term, node)
    for arc in range(first_arc, end_arc):
        if not now.graph.present[arc] and not space.halves.is_free[arc]:
            continue
        sender = now.around.place[network.arcs.sender[arc]]
        harm = _harm_of_message(space, term, place, sender, width) if _passes_down(space, term, arc, sender) else 0.0
        if now.graph.present[arc]:
            costs.message_harm[term] += harm
        if space.halves.is_free[arc]:
            costs.flip_message_harm[term, half] = -harm if now.graph.present[arc] else harm
            half += 1


@inner
def _add_term_to_move(space: EdgeSpace, term: int, place: int, flips: int, change: int) -> None:
    """Add a term's part to `base` and `effect`, and to `charge` the changes of messages that are not passed down."""
    network, now, costs = space.network, space.now, space.costs
    width = network.net.layers[network.net.terms[term].layer].width
    node = now.around.nodes[place]
    degree = now.graph.degree[node]
    arcs = space.halves.arc[space.halves.start[place] : space.halves.start[place + 1]]
    scale = scale_at(network, network.terms[term].scale, node, degree + change)
    middle = costs.middle[term]
    add_scaled(scale, now.total[term, place], width, costs.base)
    add_scaled(scale * change, middle, width, costs.base)
    if network.terms[term].scales_senders:  # its message to itself changes with its degree
        own_scale = network.terms[term].sender_scale
        growth = scale_at(network, own_scale, node, degree + change) - scale_at(network, own_scale, node, degree)
        product = network.products[node, network.terms[term].column :]
        add_scaled(scale * growth * network.loops[term, node], product, width, costs.base)

    not_passed = scale - passed_scales(space, term, place)[1]
    if not_passed > 0.0:
        for half in range(len(arcs)):
            costs.charge[half] += not_passed * (costs.message_harm[term] / flips + costs.flip_message_harm[term, half])

    if network.terms[term].aggregates:
        for half in range(len(arcs)):
            sender = network.arcs.sender[arcs[half]]
            message = now.message[term, now.around.place[sender]]
            weight = -scale if now.graph.present[arcs[half]] else scale
            effect = costs.effect[half]
            for h in range(width):
                effect[h] += weight * (message[h] - middle[h])
            if costs.added_growth[term, half] != 0.0:
                product = network.products[sender, network.terms[term].column :]
                add_scaled(scale * costs.added_growth[term, half], product, width, effect)
            costs.charge[half] += scale * costs.added_message_harm[term, half]


@inner
def _describe_move(space: EdgeSpace, layer: int, place: int, flips: int, change: int) -> None:
    """Set `base` and `effect`, and start `charge`, for so many flips that change the degree by so much."""
    network, net, costs = space.network, space.network.net, space.costs
    width = net.layers[layer].width
    node = space.now.around.nodes[place]
    value = space.now.value[space.now.around.first_row[layer] + place]
    for h in range(width):
        costs.base[h] = -value[h]
    scale = scale_at(network, network.layer_scale[layer], node, space.now.graph.degree[node] + change)
    add_scaled(scale, net.bias[bias_row(net, layer, node)], width, costs.base)
    for half in range(half_edge_count(space.halves, place)):
        clear(costs.effect[half], width)
        costs.charge[half] = 0.0
    for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
        _add_term_to_move(space, term, place, flips, change)


@inner
def _charge_move(space: EdgeSpace, row: int, width: int, half_count: int, flips: int) -> None:
    """Add the harm of the move to `charge`, by Jensen's inequality.

    If fewer half-edges are kept than flipped, it is tighter over the r that are kept. The move is then the mean over
    those of `(base + all effects) - r * effect_j`. A sum over the kept is the sum over all, less that over the flipped.
    """
    costs = space.costs
    kept = half_count - flips
    if kept >= flips:
        for half in range(half_count):
            costs.charge[half] += _harm(space, row, width, flips, costs.effect[half]) / flips
        return
    for half in range(half_count):
        add_scaled(1.0, costs.effect[half], width, costs.base)
    over_all = 0.0
    for half in range(half_count):
        harm = _harm(space, row, width, -kept, costs.effect[half])
        if kept == 0:  # the move is known exactly
            over_all = harm
            break
        over_all += harm / kept
        costs.charge[half] -= harm / kept
    for half in range(half_count):
        costs.charge[half] += over_all / flips


@inner
def _cost_row(space: EdgeSpace, layer: int, place: int) -> None:
    """Add the row in hand to its node's table."""
    layers, costs = space.network.net.layers, space.costs
    width = layers[layer].width
    halves = half_edge_count(space.halves, place)
    table = costs.if_linked if is_conditional(space, layer, place) else costs.always
    for term in range(layers[layer].first_term, layers[layer].end_term):
        _prepare_term(space, term, place, width)
        _prepare_added_messages(space, term, place, width)
    for flips in range(1, space.halves.most[place] + 1):
        for half in range(halves):
            costs.least_charge[half] = np.inf
        fewest, end = addition_counts(space.halves, place, flips)
        for additions in range(fewest, end):
            deletions = flips - additions
            _describe_move(space, layer, place, flips, additions - deletions)
            _charge_move(space, space.now.around.first_row[layer] + place, width, halves, flips)
            for half in range(halves):
                costs.least_charge[half] = min(costs.least_charge[half], costs.charge[half])
        add_scaled(1.0, costs.least_charge, halves, table[costs.start[place] + (flips - 1) * halves :])


@inner
def _cost_sender_scale(space: EdgeSpace, term: int, place: int) -> None:
    """A node's flips change the scale on the features that it sends. They share that cost evenly."""
    network, found = space.network, space.coefficients
    scale = network.terms[term].sender_scale
    node = space.now.around.nodes[place]
    degree = space.now.graph.degree[node]
    halves = half_edge_count(space.halves, place)
    for flips in range(1, space.halves.most[place] + 1):
        least = np.inf
        fewest, end = addition_counts(space.halves, place, flips)
        for additions in range(fewest, end):
            deletions = flips - additions
            growth = scale_at(network, scale, node, degree + additions - deletions) - scale_at(
                network, scale, node, degree
            )
            per_unit = found.on_fall[place] if growth < 0.0 else found.on_rise[place]
            least = min(least, abs(growth) * per_unit)
        entries = space.costs.always[space.costs.start[place] + (flips - 1) * halves :]
        for half in range(halves):
            entries[half] += least / flips


@inner
def _clear_tables(space: EdgeSpace) -> None:
    around, costs = space.now.around, space.costs
    costs.start[0] = 0
    for place in range(place_count(around)):
        costs.start[place + 1] = costs.start[place] + space.halves.most[place] * half_edge_count(space.halves, place)
    neighbours = around.within[min(1, space.network.hops)]
    clear(costs.always, costs.start[place_count(around)])
    clear(costs.if_linked, costs.start[neighbours])


@inner
def fill_costs(space: EdgeSpace, rival: int) -> None:
    """It needs the forward pass and the half-edges of the subproblem, and for sound coefficients its boxes."""
    network, net, around = space.network, space.network.net, space.now.around
    _clear_tables(space)
    start_at_scores(space, rival)
    for layer in range(len(net.layers) - 1, -1, -1):
        for place in range(row_count(around, layer)):
            through_relu(space, layer, place)
            if space.halves.most[place] > 0 and network.reads_degree[layer]:
                _cost_row(space, layer, place)
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            if net.terms[term].source >= 0:
                to_messages(space, term)
                through_weight(space, term)
            elif network.terms[term].scales_senders:
                to_messages(space, term)
                for place in range(sender_count(network, around, term)):
                    _cost_sender_scale(space, term, place)
