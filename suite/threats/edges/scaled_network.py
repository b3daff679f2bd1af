"""The network in a form in which a row depends on no degree but its own node's. A *row* is one node in one layer.

An operator `D^-a (A + loops) D^-b` divides each message by a power of its sender's degree. A ReLU commutes with a
factor >= 0, so that factor moves into the layer that sends the messages. A GCN's layer then becomes a plain mean,
and every row has the form

    value = scale(degree) * bias  +  the sum over its terms of  scale(degree) * (the sum of the term's messages),

each with a scale of its own. Likewise the target's scores are multiplied by its own `D^a`, which leaves the sign of a
margin as it is. Only a message from the features keeps its sender's scale, as it is a fixed vector.

If the network pools, the target stands for its graph's first node. A layer after the pooling has just that node's row.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block, Term, after_pooling
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inlined
from gcnbench.jit.lanes import padded_copy, padded_width, zeros_for_lanes
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.arcs import Arcs, FlippedGraph, arcs_of, clean_graph
from gcnbench.threats.flat_network import FORWARD, Net, Records, flatten, terms_in_order

_POWERS = np.arange(-2, 5) / 2  # that a factor can have: sums and differences of two rules' powers, each 0, 1/2 or 1
NOT_ADDITIVE = -1  # as `ScaledNet.spread`, if the effects of flips do not add up however far apart they are
ONE = 0  # the number of the scale that is always 1
_OPERATIONS_BESIDE_THE_PRODUCT = 16  # in one term: its scales, the bias, and what stands for a ReLU


class Factor(NamedTuple):
    """`(degree + loops) ** -power`, with the loops of an operator's rule."""

    power: float = 0.0
    operator: int = 0
    is_degree: bool = False  # it is `degree + loops` itself, and so can be 0. See `_power_table` for the others at 0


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
    loops: Array  # [node], the weight of a row's message to itself, or of every message that it pools
    aggregates: bool  # whether it has messages along the arcs
    # The bounds take a flip's message relative to this multiple of the row's mean message. Any multiple is sound.
    # With the scale's power, within [0, 1], a flip that brings a typical message has no effect.
    centring: float


@dataclass(frozen=True)
class ScaledForm:
    model: Model  # its blocks, on the same graph
    layer_scales: list[Scale]  # of each one's bias. Its values are those of the user's network times this scale
    terms: list[ScaledTerm]


def _sender_factor(term: Term, topology: Topology) -> Factor:
    if term.aggregation is None or not topology.rules[term.aggregation].source_power:
        return Factor()
    return Factor(topology.rules[term.aggregation].source_power, term.aggregation)


def _target_factor(model: Model, topology: Topology) -> Factor:
    """It cancels the division by the target's degree in the first operator that the target's own rows apply."""
    for index, block in enumerate(model.blocks):
        for term in block.terms:
            if model.depths[index] == 0 and term.aggregation is not None:
                return Factor(-topology.rules[term.aggregation].target_power, term.aggregation)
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


def _is_pooled_sum(blocks: list[Block], layer: int, term: Term, topology: Topology) -> bool:
    """Whether a term sums neighbours in a layer that has no ReLU, and that nothing but a pooling reads.

    Only the total of that layer's rows matters then. On an undirected graph, each message is in it once for each
    arc of its sender. So the sender's own row can take it so many times, and no flip reaches a further row.
    """
    readers = [reader for block in blocks for reader in block.terms if reader.source == layer]
    if term.aggregation is None or topology.directed or blocks[layer].relu or not readers:
        return False
    rule = topology.rules[term.aggregation]
    return rule.target_power == rule.source_power == 0 and all(reader.pools for reader in readers)


def _scaled_term(model: Model, blocks: list[Block], factors: list[Factor], layer: int, term: Term) -> ScaledTerm:
    topology = cast(Topology, model.graph.topology)
    own = factors[layer]
    ones = np.ones(topology.node_count)
    plain = ScaledTerm(layer, term, Scale(), Scale(), loops=ones, aggregates=False, centring=0.0)
    if term.pools:
        weight_of_node = model.graph.operators[cast(int, term.operator)].sum(axis=0)  # a column has one entry
        return replace(plain, loops=weight_of_node)
    if term.operator is None:
        # Undo the source's factor. That is 1, unless the source comes after the last aggregation. Then this layer
        # does too, and both have the target's factor.
        undoing = Factor() if term.source == FEATURES else Factor(-factors[term.source].power, own.operator)
        return replace(plain, scale=_product(own, undoing))
    if _is_pooled_sum(blocks, layer, term, topology):
        return replace(plain, scale=Scale(Factor(-1.0, term.operator, is_degree=True)))
    rule = topology.rules[term.operator]
    return ScaledTerm(
        layer,
        term,
        scale=_product(own, Factor(rule.target_power, term.operator)),
        sender_scale=Scale(_sender_factor(term, topology) if term.source == FEATURES else Factor()),
        loops=rule.loops,
        aggregates=True,
        centring=float(np.clip(own.power + rule.target_power, 0, 1)),
    )


def scaled_form(model: Model) -> ScaledForm:
    blocks, factors = _scaled_blocks(model, cast(Topology, model.graph.topology))
    terms = [_scaled_term(model, blocks, factors, layer, term) for layer, term in terms_in_order(blocks)]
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
    loops: Array  # [term, node], as in `ScaledTerm`
    # These three are padded to whole lanes, each term's products on their own:
    products: Array  # [node, column]: the features times `net.entry`
    weights: Array  # [term, from, to]
    bias: Array  # as `net.bias`
    reads_degree: Array  # [layer], whether a row depends on its own node's arcs
    pooled_count: Array  # [node], how many nodes its graph has if the network pools, and else 0
    hops: int  # from the features to a target
    flip_hops: int  # the most hops from a target at which the arcs that a node receives matter
    spread: int  # the most hops from a flip's ends at which it changes a row before the pooling
    # For the rounding error:
    size: float  # of the scores, with every term taken as positive and every operator's rows summing to 1
    operations: int  # in the longest chain, apart from sums over nodes


@inlined
def scale_at(network: ScaledNet, number: int, node: int, degree: int) -> float:
    """One of the network's scales, if the node has this degree."""
    if number == ONE:
        return 1.0
    scale = network.scales[number]
    first = network.powers[scale.first_power, degree + network.operator_loops[scale.first_operator, node]]
    second = network.powers[scale.second_power, degree + network.operator_loops[scale.second_operator, node]]
    return first * second


def _power_table(most: int) -> Array:
    """A node of degree 0 is read with the weight 0, as the operator has it. As a target it has the scale 1."""
    power = _POWERS[:, None]
    degree = np.arange(most + 1)
    powers = np.where((degree > 0) | (power <= 0), np.maximum(degree, 1) ** -power, 0.0)
    return np.vstack([powers, degree])  # the last row is for a factor that is the degree


def _scale_records(scales: list[Scale]) -> Records:
    def row_of(factor: Factor) -> int:
        return len(_POWERS) if factor.is_degree else _POWERS.tolist().index(factor.power)

    rows = [(row_of(first), first.operator, row_of(second), second.operator) for first, second in scales]
    names = ("first_power", "first_operator", "second_power", "second_operator")
    return np.rec.array(rows, dtype=[(name, np.int64) for name in names])


def _number_of(scale: Scale, scales: list[Scale]) -> int:
    return scales.index(scale) if scale.first.power or scale.second.power else ONE


def _term_records(terms: list[ScaledTerm], scales: list[Scale]) -> Records:
    fields = [
        ("scale", np.int64),  # these two are numbers in `scales`
        ("sender_scale", np.int64),
        ("scales_senders", np.int64),  # 1 if the sender's scale is not always 1
        ("aggregates", np.int64),  # 1 if it has messages along the arcs
        ("pools", np.int64),  # 1 if it has a message from every node of the graph
        ("copies", np.int64),  # 1 if its weight is the identity
        ("column", np.int64),  # for a term on the features: where it starts in `products`
        ("centring", np.float64),
    ]
    rows = []
    column = 0
    for scaled in terms:
        term = scaled.term
        scale = _number_of(scaled.scale, scales)
        sender_scale = _number_of(scaled.sender_scale, scales)
        copies = np.array_equal(term.weight, np.eye(term.weight.shape[1]))
        kind = sender_scale != ONE, scaled.aggregates, term.pools, copies
        rows.append((scale, sender_scale, *kind, column, scaled.centring))
        if term.source == FEATURES:
            column += padded_width(term.weight.shape[1])
    return np.rec.array(rows, dtype=fields)


def _padded_products(model: Model, terms: list[ScaledTerm]) -> Array:
    weights = [padded_copy(scaled.term.weight) for scaled in terms if scaled.term.source == FEATURES]
    return padded_copy(model.graph.inputs() @ np.hstack(weights))


def _padded_weights(net: Net) -> Array:
    count, side, _ = net.weights[FORWARD].shape
    weights = zeros_for_lanes((count, padded_width(side), side))
    weights[:, :side, :side] = net.weights[FORWARD]
    return weights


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


def _spread(form: ScaledForm) -> int:
    """NOT_ADDITIVE unless the graph is undirected, and the scores are linear in what is pooled."""
    graph, blocks = form.model.graph, form.model.blocks
    has_late_relu = any(
        block.relu and is_pooled for block, is_pooled in zip(blocks, after_pooling(blocks), strict=True)
    )
    if not graph.is_pooled or has_late_relu or cast(Topology, graph.topology).directed:
        return NOT_ADDITIVE
    by_layer = dict.fromkeys(range(len(blocks)), 0)
    for scaled in form.terms:
        if scaled.term.source != FEATURES:
            hops = by_layer[scaled.term.source] + scaled.aggregates
        else:  # the features never change, but their sender's scale may
            hops = int(scaled.sender_scale != Scale())
        by_layer[scaled.layer] = max(by_layer[scaled.layer], hops)
    return max(by_layer.values())


def _flattened(model: Model) -> ScaledNet:
    graph, topology = model.graph, cast(Topology, model.graph.topology)
    form = scaled_form(model)
    net = flatten(form.model)[0]
    arcs = arcs_of(topology)
    scales = [Scale(), *form.layer_scales, *(scale for term in form.terms for scale in (term.scale, term.sender_scale))]
    terms = _term_records(form.terms, scales)
    operator_loops = np.array([rule.loops for rule in topology.rules] or [np.zeros(graph.node_count)], np.int64)
    most_ones = int(np.diff(graph.features.indptr).max())
    per_term = [form.model.blocks[term.layer].width + _OPERATIONS_BESIDE_THE_PRODUCT for term in form.terms]
    layer_scale = np.array([_number_of(scale, scales) for scale in form.layer_scales])
    term_reads_degree = (terms.aggregates > 0) | (terms.scale != ONE)
    graph_sizes = np.bincount(graph.graph_of_node)[graph.graph_of_node]
    # A sender's scale makes its own arcs matter too, and it is one hop further out than the row that reads it.
    flip_hops = net.layers.depth[net.terms.layer] + terms.scales_senders
    return ScaledNet(
        net=net,
        arcs=arcs,
        terms=terms,
        layer_scale=layer_scale,
        scales=_scale_records(scales),
        powers=_power_table(np.diff(arcs.start).max() + operator_loops.max()),
        operator_loops=operator_loops,
        loops=np.array([term.loops for term in form.terms], float),
        products=_padded_products(model, form.terms),
        weights=_padded_weights(net),
        bias=padded_copy(net.bias),
        reads_degree=(layer_scale != ONE) | (np.bincount(net.terms.layer, term_reads_degree) > 0),
        pooled_count=graph_sizes if graph.is_pooled else np.zeros_like(graph_sizes),
        hops=form.model.hops,
        flip_hops=int(flip_hops.max()),
        spread=_spread(form),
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
