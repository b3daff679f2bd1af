"""The edge bound in plain dense NumPy, as docs/edge-bound.md states it. The tests hold the kernels against this.

It shares only the description of the scaled network with them. It works on the whole graph, is slow, and ignores
rounding errors. Flips are positions among the fragile pairs, and matrices are [receiver, sender].
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.topology import Topology
from gcnbench.threats.edges.scaled_network import Scale, ScaledTerm, scaled_form

MOST_SCALE_GROWTH = 2.0


class Range(NamedTuple):
    low: Array
    high: Array

    def times(self, least: float, most: float) -> "Range":
        """By any factor between two that are not negative."""
        return Range(np.minimum(least * self.low, most * self.low), np.maximum(least * self.high, most * self.high))

    def through(self, matrix: Array) -> "Range":
        positive, negative = np.maximum(matrix, 0), np.minimum(matrix, 0)
        return Range(self.low @ positive + self.high @ negative, self.high @ positive + self.low @ negative)

    def at(self, node: int) -> "Range":
        return Range(self.low[node], self.high[node])

    def add_at(self, node: int, other: "Range") -> None:
        self.low[node] += other.low
        self.high[node] += other.high


def _zeros(shape: tuple[int, ...]) -> Range:
    return Range(np.zeros(shape), np.zeros(shape))


class DenseSubproblem:
    """The graph with the flips `ones` made, and what can still change. `caps` limits further flips of a node's arcs."""

    def __init__(
        self, model: Model, item: Property, ones: Collection[int], zeros: Collection[int], caps: Mapping[int, int]
    ) -> None:
        topology = self.topology = cast(Topology, model.graph.topology)
        self.budget = item.budget
        self.made = topology.fragile[list(ones)]
        edges = np.setxor1d(topology.edges, self.made)
        self.present = topology.matrix(edges).toarray() > 0
        self.degree = self.present.sum(axis=1)
        self.flip = np.full(self.present.shape, -1)  # of each arc
        for flip in range(len(topology.fragile)):
            self.flip[topology.matrix(topology.fragile[[flip]]).toarray() > 0] = flip

        # How many more flips each node can be an end of, and how many of the arcs that it receives.
        local = self.budget.total if self.budget.local is None else np.maximum(self.budget.local - topology.gaps, 0)
        room_as_an_end = np.minimum(self.budget.total - len(ones), local - topology.count_at_ends(self.made))
        room = np.array([min(space, caps.get(node, space)) for node, space in enumerate(room_as_an_end)])
        fits = self._fitting_flips(room_as_an_end, room)
        fits[[*ones, *zeros]] = False

        # A node that may not be isolated, and cannot gain an edge, has to keep one.
        incident = topology.count_at_ends(edges)
        can_gain = topology.count_at_ends(topology.fragile[fits & ~topology.deletable]) > 0
        keeps_one = ~can_gain & (not self.budget.isolate)
        takes_a_last_edge = topology.deletable & self._at_either_end(keeps_one & (incident == 1))
        self.free = (self.flip >= 0) & (fits & ~takes_a_last_edge)[self.flip]

        deletions = (self.free & self.present).sum(axis=1)
        deletions[keeps_one & (deletions > 0) & (deletions == incident)] -= 1
        additions = (self.free & ~self.present).sum(axis=1)
        self.most = np.minimum(room, deletions + additions)
        self.deletions = np.minimum(room, deletions)
        self.additions = np.minimum(room, additions)

    def _at_either_end(self, nodes: Array) -> Array:
        """From a mask of nodes to one of flips."""
        first, second = self.topology.ends(self.topology.fragile)
        return nodes[first] | nodes[second]

    def _fitting_flips(self, room_as_an_end: Array, room: Array) -> Array:
        """A mask of those in an allowed direction, with room at their ends and at their receivers."""
        fits = np.where(self.topology.deletable, self.budget.flips != "add", self.budget.flips != "delete")
        fits &= ~self._at_either_end(room_as_an_end <= 0)
        flips_of_full_nodes = self.flip[room <= 0]
        fits[flips_of_full_nodes[flips_of_full_nodes >= 0]] = False
        return fits

    def changes(self, node: int, flips: int | None = None) -> list[int]:
        """Of its degree: all that it can reach, or those that so many flips can cause."""
        if flips is None:
            return list(range(-self.deletions[node], self.additions[node] + 1))
        counts = [(added, flips - added) for added in range(flips + 1)]
        return [a - d for a, d in counts if a <= self.additions[node] and d <= self.deletions[node]]


class DenseBound:
    """For the first rival of a property. `margin` and the costs are those of the scaled network."""

    def __init__(self, model: Model, item: Property, subproblem: DenseSubproblem) -> None:
        self.form = scaled_form(model)
        self.blocks = self.form.model.blocks
        self.now = subproblem
        self.target = int(model.score_nodes[item.node])
        self.has_links = not model.graph.is_pooled
        self.nodes = range(model.graph.node_count)
        self.inputs = model.graph.inputs().toarray()
        # For each node, [number of flips, sender]: the cost of flipping the arc from that sender.
        self.always = [np.zeros((subproblem.most[node] + 1, len(self.nodes))) for node in self.nodes]
        self.if_linked = [np.zeros_like(table) for table in self.always]

        self.values: list[Array] = []
        self.boxes: list[Range] = []
        self.messages: dict[int, Array] = {}  # by the term's position in `form.terms`
        self.message_boxes: dict[int, Range] = {}
        for layer in range(len(self.blocks)):
            self._go_forward(layer)
        scores = self.values[-1][self.target]
        self.margin = scores[item.label] - scores[item.rivals[0]]

        self.coefficients = [_zeros(values.shape) for values in self.values]
        for side in self.coefficients[-1]:
            side[self.target, [item.label, item.rivals[0]]] = 1, -1
        for layer in reversed(range(len(self.blocks))):
            self._go_backward(layer)

    def scale(self, scale: Scale, node: int, change: int = 0) -> float:
        product = 1.0
        for power, operator, is_degree in scale:
            if power:
                degree = self.now.degree[node] + change + self.now.topology.rules[operator].loops[node]
                product *= float(degree) ** -power if degree else float(power < 0 and not is_degree)
        return product

    def _scale_range(self, scale: Scale, node: int) -> tuple[float, float]:
        scales = [self.scale(scale, node, change) for change in self.now.changes(node)]
        return min(scales), max(scales)

    def _terms(self, layer: int) -> list[tuple[int, ScaledTerm]]:
        return [(number, term) for number, term in enumerate(self.form.terms) if term.layer == layer]

    def _arcs(self, term: ScaledTerm, node: int) -> tuple[Array, Array]:
        """Masks of the senders whose arcs to the node are present, and are free, as far as the term reads them."""
        return self.now.present[node] & term.aggregates, self.now.free[node] & term.aggregates

    def _pooled_weights(self, term: ScaledTerm, node: int) -> Array:
        """By sender."""
        return self.form.model.graph.operators[cast(int, term.term.operator)][[node]].toarray()[0]

    def _sum(self, term: ScaledTerm, node: int, messages: Array) -> Array:
        if term.term.pools:
            return self._pooled_weights(term, node) @ messages
        return self._arcs(term, node)[0] @ messages + term.loops[node] * messages[node]

    def _middle(self, term: ScaledTerm, node: int, messages: Array) -> Array:
        return term.centring * self._sum(term, node, messages) / max(self.now.degree[node] + term.loops[node], 1)

    def _bias(self, layer: int, node: int, change: int) -> Array:
        bias = self.blocks[layer].bias
        return self.scale(self.form.layer_scales[layer], node, change) * (bias[node] if bias.ndim > 1 else bias)

    # ---- Values and boxes

    def _send(self, term: ScaledTerm) -> tuple[Array, Range]:
        source, weight = term.term.source, term.term.weight
        if source != FEATURES:
            floor = 0 if self.blocks[source].relu else -np.inf
            outputs = Range(*(np.maximum(side, floor) for side in self.boxes[source]))
            return np.maximum(self.values[source], floor) @ weight, outputs.through(weight)
        products = self.inputs @ weight
        box = _zeros(products.shape)
        for node in self.nodes:
            box.add_at(node, Range(products[node], products[node]).times(*self._scale_range(term.sender_scale, node)))
        return products * np.array([self.scale(term.sender_scale, node) for node in self.nodes])[:, None], box

    def _greatest_sum(self, term: ScaledTerm, node: int, change: int, greatest: Array) -> Array:
        """Of a term's messages at a node whose degree changes by so much, if none is above `greatest`."""
        if not term.aggregates:
            return self._sum(term, node, greatest)
        present, free = self._arcs(term, node)
        can_be_member = present | free
        can_be_member[node] = term.loops[node] > 0
        members = self.now.degree[node] + change + term.loops[node]
        by_members = members * greatest[can_be_member].max(axis=0) if members else np.zeros(greatest.shape[1])
        middle = self._middle(term, node, greatest)
        gains = np.where(present[free, None], -1, 1) * (greatest[free] - middle)
        most_flips = self.now.most[node] if self.now.deletions[node] and self.now.additions[node] else abs(change)
        gain = np.maximum(gains, 0).sum(axis=0)
        if free.any():
            gain = np.minimum(gain, np.maximum(abs(change) * gains.max(axis=0), most_flips * gains.max(axis=0)))
        return np.minimum(self._sum(term, node, greatest) + change * middle + gain, by_members)

    def _go_forward(self, layer: int) -> None:
        for number, term in self._terms(layer):
            self.messages[number], self.message_boxes[number] = self._send(term)
        values, lows, highs = [], [], []
        for node in self.nodes:
            values.append(self._value_after(layer, node, 0, partial(self._sum_now, node=node)))
            by_change = [self._box_after(layer, node, change) for change in self.now.changes(node)]
            lows.append(np.min([box.low for box in by_change], axis=0))
            highs.append(np.max([box.high for box in by_change], axis=0))
        self.values.append(np.array(values))
        self.boxes.append(Range(np.array(lows), np.array(highs)))

    def _sum_now(self, number: int, node: int) -> Array:
        return self._sum(self.form.terms[number], node, self.messages[number])

    def _value_after(self, layer: int, node: int, change: int, sum_of: Callable[[int], Array]) -> Array:
        value = self._bias(layer, node, change)
        for number, term in self._terms(layer):
            value = value + self.scale(term.scale, node, change) * sum_of(number)
        return value

    def _box_after(self, layer: int, node: int, change: int) -> Range:
        terms, boxes = self.form.terms, self.message_boxes
        low = self._value_after(
            layer, node, change, lambda t: -self._greatest_sum(terms[t], node, change, -boxes[t].low)
        )
        high = self._value_after(
            layer, node, change, lambda t: self._greatest_sum(terms[t], node, change, boxes[t].high)
        )
        return Range(low, high)

    # ---- Coefficients and costs

    def _is_conditional(self, layer: int, node: int) -> bool:
        is_at_depth_1 = layer != FEATURES and self.form.model.depths[layer] == 1
        return self.has_links and is_at_depth_1 and bool(self.now.free[self.target, node])

    def _unpassed_arcs(self, term: ScaledTerm, node: int) -> list[int]:
        """The senders of the arcs that a flip can add, apart from the links of conditional rows."""
        present, free = self._arcs(term, node)
        senders = np.flatnonzero(free & ~present).tolist()
        return [sender for sender in senders if not self._is_conditional(term.term.source, sender)]

    def _scales_once_added(self, term: ScaledTerm, sender: int) -> tuple[float, list[float]]:
        """On its features, once an arc from it is added: after just that flip, and after any further ones too."""
        own = 0 if self.now.topology.directed else 1  # the change of its degree
        least = own - min(self.now.deletions[sender], self.now.most[sender] - own)
        changes = range(least, self.now.additions[sender] + 1)
        scales = [self.scale(term.sender_scale, sender, change) for change in changes]
        return self.scale(term.sender_scale, sender, own), scales

    def _relu_at(self, layer: int, node: int) -> tuple[Array, Array]:
        """Masks of the neurons that are on, and of those that can switch."""
        value, (low, high) = self.values[layer][node], self.boxes[layer].at(node)
        if not self.blocks[layer].relu:
            return np.ones(len(value), bool), np.zeros(len(value), bool)
        return value > 0, np.where(value > 0, low < 0, high > 0)

    def _harm(self, layer: int, node: int, move: Array) -> float:
        """The least of `w * (the change of the output)`, but by the tangent where w is positive. It is concave."""
        value = self.values[layer][node]
        is_on, can_switch = self._relu_at(layer, node)
        along_tangent = is_on * move
        true_change = np.where(can_switch, np.maximum(value + move, 0) - np.maximum(value, 0), along_tangent)
        ends = [w * np.where(w < 0, true_change, along_tangent) for w in self.coefficients[layer].at(node)]
        return float(np.minimum(*ends).sum())

    def _on_input(self, layer: int, node: int) -> Range:
        """The coefficient of the change that the messages cause. A ReLU that can switch has any slope for w < 0."""
        low, high = self.coefficients[layer].at(node)
        is_on, can_switch = self._relu_at(layer, node)
        return Range(
            np.where(can_switch & (low < 0), low, is_on * low), np.where(can_switch & (high < 0), 0, is_on * high)
        )

    def _passed_scales(self, term: ScaledTerm, node: int) -> tuple[float, float]:
        least, most = self._scale_range(term.scale, node)
        return least, min(most, MOST_SCALE_GROWTH * self.scale(term.scale, node))

    def _move(self, layer: int, node: int, change: int, weights: Array) -> Array:
        """Of a row's input with the messages as they are, if the flip of the arc from s counts `weights[s]` times."""

        def sum_of(number: int) -> Array:
            term, messages = self.form.terms[number], self.messages[number]
            total = self._sum_now(number, node)
            if term.term.source == FEATURES:  # its message to itself has its own scale
                growth = self.scale(term.sender_scale, node, change) - self.scale(term.sender_scale, node)
                total = total + term.loops[node] * growth * (self.inputs[node] @ term.term.weight)
            present, free = self._arcs(term, node)
            middle = self._middle(term, node, messages)
            if term.term.source == FEATURES:
                messages = messages.copy()
                for sender in self._unpassed_arcs(term, node):
                    messages[sender] = self._scales_once_added(term, sender)[0] * self.inputs[sender] @ term.term.weight
            return total + change * middle + (free * weights * np.where(present, -1, 1)) @ (messages - middle)

        return self._value_after(layer, node, change, sum_of) - self.values[layer][node]

    def _jensen_charges(self, layer: int, node: int, flips: int, change: int) -> Array:
        """By sender. Those of any `flips` free arcs sum to at most the harm of flipping them."""
        free = self.now.free[node]
        alone = np.eye(len(free))
        kept = free.sum() - flips
        charges = np.zeros(len(free))
        for sender in np.flatnonzero(free):
            if kept >= flips:
                charges[sender] += (
                    self._harm(layer, node, self._move(layer, node, change, flips * alone[sender])) / flips
                )
            elif kept == 0:
                charges[sender] += self._harm(layer, node, self._move(layer, node, change, free * 1.0)) / flips
            else:  # the harm is at least the mean over the kept arcs, which is that of all less that of the flipped
                harm = self._harm(layer, node, self._move(layer, node, change, free - kept * alone[sender])) / kept
                charges[free] += harm / flips
                charges[sender] -= harm
        return charges

    def _charges_for_messages(self, layer: int, node: int, flips: int, change: int) -> Array:
        """By sender: for the changes of the row's messages, as far as its coefficients are not passed down to them."""
        on_input = low, high = self._on_input(layer, node)
        charges = np.zeros(len(self.nodes))
        for number, term in self._terms(layer):
            box, messages = self.message_boxes[number], self.messages[number]
            harm = np.minimum(np.minimum(low, 0) * (box.high - messages), np.maximum(high, 0) * (box.low - messages))
            harm = harm.sum(axis=1)
            scale = self.scale(term.scale, node, change)
            for sender in self._unpassed_arcs(term, node):
                if term.term.source == FEATURES:
                    after, possible = self._scales_once_added(term, sender)
                    on_scale = on_input.through(self.inputs[sender] @ term.term.weight)
                    harm[sender] = np.outer(np.array(possible) - after, on_scale).min()
                charges[sender] += scale * harm[sender]
                harm[sender] = 0
            present, free = self._arcs(term, node)
            of_all = present @ harm + (0 if term.term.source == FEATURES else term.loops[node] * harm[node])
            beyond = max(scale - self._passed_scales(term, node)[1], 0)
            charges += beyond * (of_all / flips + free * np.where(present, -harm, harm))
        return charges

    def _weight_ranges(self, term: ScaledTerm, node: int) -> dict[int, tuple[float, float]]:
        """By sender, the range of the weight with which a row passes its coefficients to that message."""
        if term.term.pools:
            return {sender: (weight, weight) for sender, weight in enumerate(self._pooled_weights(term, node))}
        least, most = self._passed_scales(term, node)
        may_not_count = self._is_conditional(term.layer, node)
        present, free = self._arcs(term, node)
        ranges = {}
        for sender in np.setdiff1d(np.flatnonzero(present | free), self._unpassed_arcs(term, node)).tolist():
            may_be_absent = free[sender] and not self._is_conditional(term.term.source, sender)
            ranges[sender] = (0 if may_be_absent or may_not_count else least), most
        if term.term.source != FEATURES:
            may_vanish = may_not_count and not self._is_conditional(term.term.source, node)
            ranges[node] = (0 if may_vanish else term.loops[node] * least), term.loops[node] * most
        return ranges

    def _pass_to_layer(self, term: ScaledTerm) -> None:
        on_messages = _zeros(self.values[term.layer].shape)
        for node in self.nodes:
            for sender, weights in self._weight_ranges(term, node).items():
                on_messages.add_at(sender, self._on_input(term.layer, node).times(*weights))
        on_outputs = on_messages.through(term.term.weight.T)
        for node in self.nodes:
            self.coefficients[term.term.source].add_at(node, on_outputs.at(node))

    def _pass_to_features(self, term: ScaledTerm) -> None:
        """The messages are fixed vectors, so a sender's flips pay for the change of its scale."""
        on_scale = _zeros((len(self.nodes),))
        for node in self.nodes:
            for sender, weights in self._weight_ranges(term, node).items():
                product = self.inputs[sender] @ term.term.weight
                on_scale.add_at(sender, self._on_input(term.layer, node).through(product).times(*weights))
        for node in self.nodes:
            for flips in range(1, self.now.most[node] + 1):
                scales = [self.scale(term.sender_scale, node, change) for change in self.now.changes(node, flips)]
                growths = np.array(scales) - self.scale(term.sender_scale, node)
                self.always[node][flips] += np.outer(growths, on_scale.at(node)).min() / flips

    def _go_backward(self, layer: int) -> None:
        for node in self.nodes:
            table = self.if_linked[node] if self._is_conditional(layer, node) else self.always[node]
            for flips in range(1, self.now.most[node] + 1):
                by_change = [
                    self._jensen_charges(layer, node, flips, change)
                    + self._charges_for_messages(layer, node, flips, change)
                    for change in self.now.changes(node, flips)
                ]
                table[flips] += np.min(by_change, axis=0)
        for _, term in self._terms(layer):
            if term.term.source == FEATURES:
                self._pass_to_features(term)
            else:
                self._pass_to_layer(term)

    def cost_of(self, flips: Collection[int]) -> float:
        """The claim is that after any allowed set of free flips, the scaled margin is at least `margin` plus this."""
        flipped = np.isin(self.now.flip, list(flips))
        is_linked = (self.now.present ^ flipped)[self.target]
        total = 0.0
        for node in np.flatnonzero(flipped.any(axis=1)):
            count = flipped[node].sum()
            total += self.always[node][count] @ flipped[node]
            if is_linked[node]:
                total += self.if_linked[node][count] @ flipped[node]
        return total
