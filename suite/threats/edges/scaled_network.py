"""The network in a form in which a row depends on no degree but its own node's. A *row* is one node in one layer.

An operator `D^-a (A + loops) D^-b` divides each message by a power of its sender's degree. A ReLU commutes with a
factor >= 0, so that factor moves into the layer that sends the messages. A GCN's layer then becomes a plain mean,
and every row has the form

    value = scale(degree) * bias  +  the sum over its terms of  scale(degree) * (the sum of the term's messages),

each with a scale of its own. Likewise the target's scores are multiplied by its own `D^a`, which leaves the sign of a
margin as it is. Only a message from the features keeps its sender's scale, as it is a fixed vector.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inlined
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs, FlippedGraph, arcs_of, clean_graph
from gcnbench.threats.flat_network import Net, Records, flatten, terms_in_order

_POWERS = np.arange(-2, 5) / 2  # that a factor can have
_OPERATIONS_BESIDE_THE_PRODUCT = 16  # in one term: its scales, the bias, and what stands for a ReLU


class Factor(NamedTuple):
    """`(degree + loops) ** -power`, with the loops of an operator's rule."""

    power: float = 0.0
    operator: int = 0


class Scale(NamedTuple):
    """The product of two factors."""

    first: Factor = Factor()
    second: Factor = Factor()


def _product(first: Factor, second: Factor) -> Scale:
    if first.operator == second.operator:
        return Scale(Factor(first.power + second.power, first.operator))
    return Scale(first, second)


@dataclass(frozen=True)
class ScaledTerm:
    layer: int
    term: Term
    scale: Scale  # of the sum of its messages, by the receiver's degree
    sender_scale: Scale  # of each message, by its sender's degree
    loops: Array  # [node], the weight of a row's message to itself
    # The bounds take a flip's message relative to this multiple of the row's mean message. Any multiple is sound.
    # With the scale's power, within [0, 1], a flip that brings a typical message has no effect.
    centring: float


@dataclass(frozen=True)
class ScaledForm:
    model: Model  # its blocks, on the same graph
    layer_scales: list[Scale]  # of each one's bias. Its values are those of the user's network times this scale
    terms: list[ScaledTerm]


def _sender_factor(term: Term, topology: Topology) -> Factor:
    if term.operator is None or not topology.rules[term.operator].source_power:
        return Factor()
    return Factor(topology.rules[term.operator].source_power, term.operator)


def _target_factor(model: Model, topology: Topology) -> Factor:
    """It cancels the division by the target's degree in the first operator that the target's own rows apply."""
    for index, block in enumerate(model.blocks):
        for term in block.terms:
            if model.depths[index] == 0 and term.operator is not None:
                return Factor(-topology.rules[term.operator].target_power, term.operator)
    return Factor()


def _scaled_blocks(model: Model, topology: Topology) -> tuple[list[Block], list[Factor]]:
    """With the factor on each one's values. Where a block's readers want different factors, each gets a copy."""
    blocks: list[Block] = []
    factors: list[Factor] = []
    numbers: dict[tuple[int, Factor], int] = {}  # of the new blocks, by the old block and the factor that is wanted
    all_terms = [term for block in model.blocks for term in block.terms]
    for index, block in enumerate(model.blocks):
        wanted = sorted({_sender_factor(term, topology) for term in all_terms if term.source == index})
        own = wanted[0] if len(wanted) == 1 else Factor()
        terms = []
        for term in block.terms:
            source = FEATURES if term.source == FEATURES else numbers[term.source, _sender_factor(term, topology)]
            terms.append(replace(term, source=source))
        original = len(blocks)
        numbers[index, own] = original
        blocks.append(replace(block, terms=terms))
        factors.append(own if model.depths[index] else _target_factor(model, topology))
        for factor in wanted:
            if factor != own:
                numbers[index, factor] = len(blocks)
                blocks.append(Block([Term(original, np.eye(block.width))], np.zeros(block.width)))
                factors.append(factor)
    return blocks, factors


def scaled_form(model: Model) -> ScaledForm:
    topology = cast(Topology, model.graph.topology)
    blocks, factors = _scaled_blocks(model, topology)
    terms = []
    for layer, term in terms_in_order(blocks):
        own = factors[layer]
        loops = np.ones(topology.node_count)
        centring = 0.0
        if term.operator is not None:
            rule = topology.rules[term.operator]
            other = Factor(rule.target_power, term.operator)
            loops = rule.loops
            centring = float(np.clip(own.power + other.power, 0, 1))
        elif term.source == FEATURES:
            other = Factor()
        else:
            # Undo the source's factor. A block that is read without an operator has the factor 1, unless it has depth
            # 0. Then so has its reader, and both have the target's factor.
            other = Factor(-factors[term.source].power, own.operator)
        sender = _sender_factor(term, topology) if term.source == FEATURES else Factor()
        terms.append(ScaledTerm(layer, term, _product(own, other), Scale(sender), loops, centring))
    return ScaledForm(Model(model.graph, blocks), [Scale(factor) for factor in factors], terms)


@by_reference
class ScaledNet(NamedTuple):
    """The scaled form as the kernels read it."""

    net: Net
    arcs: Arcs
    terms: Records  # beside `net.terms`: see `_term_records`
    layer_scale: Array  # [layer], as a number in `scales`
    scales: Records  # the row of `powers` and the operator of each of two factors
    powers: Array  # [power, degree + loops]
    operator_loops: Array  # [operator, node]
    loops: Array  # [term, node], the weight of a row's message to itself
    products: Array  # [node, column]: the features times `net.entry`
    hops: int  # from the features to a target
    flip_hops: int  # the most hops from a target at which the arcs that a node receives matter
    # For the rounding error:
    size: float  # of the scores, with every term taken as positive and every operator's rows summing to 1
    operations: int  # in the longest chain, apart from sums over nodes


@inlined
def scale_at(network: ScaledNet, number: int, node: int, degree: int) -> float:
    """One of the network's scales, if the node has this degree."""
    scale = network.scales[number]
    first = network.powers[scale.first_power, degree + network.operator_loops[scale.first_operator, node]]
    second = network.powers[scale.second_power, degree + network.operator_loops[scale.second_operator, node]]
    return first * second


def _power_table(most: int) -> Array:
    """A node of degree 0 is read with the weight 0, as the operator has it. As a target it has the scale 1."""
    power = _POWERS[:, None]
    degree = np.arange(most + 1)
    return np.where((degree > 0) | (power <= 0), np.maximum(degree, 1) ** -power, 0.0)


def _scale_records(scales: list[Scale]) -> Records:
    row_of = _POWERS.tolist().index
    rows = [(row_of(first.power), first.operator, row_of(second.power), second.operator) for first, second in scales]
    names = ("first_power", "first_operator", "second_power", "second_operator")
    return np.rec.array(rows, dtype=[(name, np.int64) for name in names])


def _term_records(terms: list[ScaledTerm], scales: list[Scale]) -> Records:
    fields = [
        ("scale", np.int64),  # these two are numbers in `scales`
        ("sender_scale", np.int64),
        ("scales_senders", np.int64),  # 1 if the sender's scale is not always 1
        ("aggregates", np.int64),  # 1 if it has messages along the arcs, and 0 if a row reads only its own node
        ("centring", np.float64),
    ]
    rows = [
        (
            scales.index(term.scale),
            scales.index(term.sender_scale),
            term.sender_scale != Scale(),
            term.term.operator is not None,
            term.centring,
        )
        for term in terms
    ]
    return np.rec.array(rows, dtype=fields)


def _size_of_scores(model: Model) -> float:
    inputs = abs(model.graph.inputs())
    sizes: list[Array] = []
    for block in model.blocks:
        size = np.abs(np.atleast_2d(block.bias)).max(axis=0)
        for term in block.terms:
            if term.source == FEATURES:
                size = size + (inputs @ abs(term.weight)).max(axis=0)
            else:
                size = size + sizes[term.source] @ abs(term.weight)
        sizes.append(size)
    return float(sizes[-1].max())


def _flattened(model: Model) -> ScaledNet:
    graph, topology = model.graph, cast(Topology, model.graph.topology)
    form = scaled_form(model)
    net = flatten(form.model)[0]
    arcs = arcs_of(topology)
    scales = [*form.layer_scales, *(scale for term in form.terms for scale in (term.scale, term.sender_scale))]
    terms = _term_records(form.terms, scales)
    operator_loops = np.array([rule.loops for rule in topology.rules] or [np.zeros(graph.node_count)], np.int64)
    most_ones = int(np.diff(graph.features.indptr).max())
    per_term = [form.model.blocks[term.layer].width + _OPERATIONS_BESIDE_THE_PRODUCT for term in form.terms]
    return ScaledNet(
        net=net,
        arcs=arcs,
        terms=terms,
        layer_scale=np.arange(len(form.layer_scales)),
        scales=_scale_records(scales),
        powers=_power_table(np.diff(arcs.start).max() + operator_loops.max()),
        operator_loops=operator_loops,
        loops=np.array([term.loops for term in form.terms], float),
        products=graph.inputs() @ net.entry,
        hops=form.model.hops,
        flip_hops=int((net.layers.depth[net.terms.layer] + terms.scales_senders).max()),
        size=_size_of_scores(model),
        operations=most_ones + sum(per_term),
    )


_cache: WeakKeyDictionary[Model, tuple[ScaledNet, FlippedGraph]] = WeakKeyDictionary()


def _cached(model: Model) -> tuple[ScaledNet, FlippedGraph]:
    if model not in _cache:
        network = _flattened(model)
        _cache[model] = network, clean_graph(cast(Topology, model.graph.topology), network.arcs)
    return _cache[model]


def scaled_net(model: Model) -> ScaledNet:
    return _cached(model)[0]


def new_clean_graph(model: Model) -> FlippedGraph:
    """A copy that the caller may change."""
    return FlippedGraph(*map(np.copy, _cached(model)[1]))
