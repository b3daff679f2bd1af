"""The network in a form in which a row depends on no degree but its own node's.

Every term is `scale(degree) * (the sum of its messages)`. Where a rule also divides by the sender's degree, that factor
moves into the sender's block: a ReLU commutes with it. So a GCN's layer becomes a plain mean. Likewise the target's
scores are multiplied by its own degree's factor, which leaves the sign of a margin as it is. Only a message from the
features keeps a scale of its sender's, since it is a fixed vector.
"""

from dataclasses import replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inlined
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.wiring import Edges, Wiring, wire
from gcnbench.threats.flat_network import Net, flatten, terms_in_order

RECEIVER, SENDER = 0, 1


class Factor(NamedTuple):
    """`(degree + loops) ** -power`, with the loops of an operator's rule."""

    power: float = 0.0
    operator: int = 0


@by_reference
class EdgeNet(NamedTuple):
    net: Net
    wiring: Wiring
    depths: Array
    products: Array  # [node, column]: the features times the entry weights
    loops: Array  # [term, node], the weight of a row's message to itself
    mixes: Array  # [term], whether it has messages along the arcs too
    scales_senders: Array  # [term], whether its messages depend on their senders' degrees
    felt: int  # the most hops from a target at which a node's arcs matter
    centring: Array  # [term], the power of its scale, within [0, 1]
    # A scale is the product of two factors, each `powers[code, degree + offsets[operator, node]]`.
    term_scales: Array  # [term, RECEIVER or SENDER, factor, code or operator]
    layer_scales: Array  # [layer, factor, code or operator]: of its bias, and so of all its values
    powers: Array
    offsets: Array
    size: float  # of the scores, with every term taken as positive and every operator's rows summing to 1
    operations: int  # in the longest chain, apart from sums over nodes


@inlined
def scale_at(model: EdgeNet, factors: Array, node: int, degree: int) -> float:
    first = model.powers[factors[0, 0], degree + model.offsets[factors[0, 1], node]]
    return first * model.powers[factors[1, 0], degree + model.offsets[factors[1, 1], node]]


def _asked_of_senders(term: Term, topology: Topology) -> Factor:
    power = 0.0 if term.operator is None else topology.rules[term.operator].source_power
    return Factor(power, cast(int, term.operator)) if power else Factor()


def _with_scaled_copies(model: Model, topology: Topology) -> tuple[list[Block], list[Factor]]:
    """The blocks, and the factor by which each one's values are scaled. Readers that disagree get a copy each."""
    blocks, factors, numbers = list[Block](), list[Factor](), dict[tuple[int, Factor], int]()

    def rewired(term: Term) -> Term:
        return replace(term, source=numbers.get((term.source, _asked_of_senders(term, topology)), FEATURES))

    terms = [(index, term) for index, block in enumerate(model.blocks) for term in block.terms]
    first = next((t.operator for index, t in terms if not model.depths[index] and t.operator is not None), None)
    top = Factor() if first is None else Factor(-topology.rules[first].target_power, first)
    for index, block in enumerate(model.blocks):
        asked = sorted({_asked_of_senders(term, topology) for _, term in terms if term.source == index})
        own, original = asked[0] if len(asked) == 1 else Factor(), len(blocks)
        blocks.append(replace(block, terms=list(map(rewired, block.terms))))
        factors.append(own if model.depths[index] else top)
        numbers[index, own] = original
        for factor in (factor for factor in asked if factor != own):
            numbers[index, factor] = len(blocks)
            blocks.append(Block([Term(original, np.eye(block.width))], np.zeros(block.width)))
            factors.append(factor)
    return blocks, factors


def _codes(first: Factor, second: Factor) -> list[tuple[int, int]]:
    if first.operator == second.operator:
        first, second = Factor(first.power + second.power, first.operator), Factor()
    return [(int(2 * factor.power) + 2, factor.operator) for factor in (first, second)]


def _powers(most: int) -> Array:
    """By power, -1 to 2 in halves. A node of degree 0 is read with the weight 0; as a target it has the scale 1."""
    power, degree = np.arange(-2, 5)[:, None] / 2, np.arange(most + 1)
    return np.maximum(degree, 1) ** -power * ((degree > 0) | (power <= 0))


def _size(model: Model, products: Array) -> float:
    sizes: dict[int, Array] = {}
    for index, block in enumerate(model.blocks):
        sizes[index] = np.abs(np.atleast_2d(block.bias)).max(axis=0) + sum(
            (products @ abs(term.weight)).max(axis=0)
            if term.source == FEATURES
            else sizes[term.source] @ abs(term.weight)
            for term in block.terms
        )
    return float(sizes[len(model.blocks) - 1].max())


def _compile(model: Model) -> tuple[EdgeNet, Edges]:
    topology, nodes, inputs = cast(Topology, model.graph.topology), model.graph.node_count, model.graph.inputs()
    blocks, factors = _with_scaled_copies(model, topology)
    scaled, (wiring, edges) = Model(model.graph, blocks), wire(topology)
    net, loops, mixes, centring, term_scales = flatten(scaled)[0], [], [], [], []
    for index, term in terms_in_order(blocks):
        rule = None if term.operator is None else topology.rules[term.operator]
        sender, own = _asked_of_senders(term, topology) if term.source == FEATURES else Factor(), factors[index]
        if rule is not None:
            other = Factor(rule.target_power, cast(int, term.operator))
        else:  # only the target's own blocks are read locally with a factor, and they all have the same
            other = Factor() if term.source == FEATURES else Factor(-factors[term.source].power, own.operator)
        loops.append(np.ones(nodes) if rule is None else rule.loops)
        mixes.append(rule is not None)
        centring.append(np.clip(own.power + other.power, 0, 1) * mixes[-1])
        term_scales.append([_codes(own, other), _codes(sender, Factor())])
    offsets = np.array([rule.loops for rule in topology.rules] or [np.zeros(nodes)], np.int64)
    scales_senders = np.array([scales[SENDER] != _codes(Factor(), Factor()) for scales in term_scales])
    widths = sum((block.width + 16) * len(block.terms) for block in blocks)
    compiled = EdgeNet(
        net,
        wiring,
        np.array(scaled.depths),
        inputs @ net.entry,
        np.array(loops, float),
        np.array(mixes),
        scales_senders,
        max(
            scaled.depths[index] + bool(far)
            for (index, _), far in zip(terms_in_order(blocks), scales_senders, strict=True)
        ),
        np.array(centring, float),
        np.array(term_scales, np.int64),
        np.array([_codes(factor, Factor()) for factor in factors], np.int64),
        _powers(np.diff(wiring.start).max() + offsets.max()),
        offsets,
        _size(model, inputs),
        int(np.diff(model.graph.features.indptr).max()) + widths,
    )
    return compiled, edges


_compiled: WeakKeyDictionary[Model, tuple[EdgeNet, Edges]] = WeakKeyDictionary()


def edge_net(model: Model) -> tuple[EdgeNet, Edges]:
    """With the clean graph, which must be copied before it is changed."""
    if model not in _compiled:
        _compiled[model] = _compile(model)
    return _compiled[model]
