"""A model as flat arrays, which is how the kernels of every threat read it. A block is called a layer here."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference

FORWARD, BACKWARD, FORWARD_SIZE, BACKWARD_SIZE = range(4)  # a weight, its transpose, and their absolute values
Records = Any  # a NumPy record array: `records[i].field` in a kernel, and `records.field` for a whole column in Python


class LayerRecord(NamedTuple):
    width: int
    relu: int  # 1 or 0
    depth: int  # the most aggregations between it and the scores
    first_term: int
    end_term: int
    bias_row: int  # node u's bias is row `bias_row + u * bias_step` of `Net.bias`
    bias_step: int


class TermRecord(NamedTuple):
    layer: int
    source: int  # the layer that it reads, or -1 for the features
    operator: int  # among `Operators`, where a term without one has the identity
    column: int  # for a term on the features: where its weight starts in `Net.entry`


@by_reference
class Net(NamedTuple):
    layers: Records
    terms: Records  # layer by layer, each with its terms on the features last
    hidden: int  # the number of layers up to the last ReLU
    entry: Array  # [feature, column]: the weights of all terms on the features, side by side
    weights: Array  # [FORWARD to BACKWARD_SIZE, term, from, to], padded with zeros; for the other terms
    bias: Array  # [row, neuron], padded to the widest layer
    normalised: bool
    one_start: Array  # the features as CSR
    one_feature: Array


@by_reference
class Operators(NamedTuple):
    """The graph's operators as CSR matrices, end to end."""

    start: Array  # [operator, node]
    source: Array
    weight: Array
    depth: Array  # [operator], the most hops from a target at which a layer uses it


class Capacity(NamedTuple):
    """How large a work space must be for the receptive field of any of some targets. Untouched pages cost nothing."""

    sources: int  # nodes
    rows: int  # nodes, summed over the layers


def capacity_for(model: Model, targets: Array) -> Capacity:
    *layers, features = (int(model.graph.most_nodes_within(depth)[targets].max(initial=1)) for depth in model.depths)
    return Capacity(sources=features, rows=sum(layers))


def terms_in_order(blocks: Sequence[Block]) -> list[tuple[int, Term]]:
    """As in `Net.terms`, each with the number of its layer."""
    return [(at, term) for at, block in enumerate(blocks) for term in sorted(block.terms, key=lambda t: -t.source)]


def _as_records(rows: Sequence[LayerRecord] | Sequence[TermRecord]) -> Records:
    return np.rec.array(list(rows), dtype=[(name, np.int64) for name in rows[0]._fields])


def _operators(model: Model, used: list[int | None]) -> Operators:
    depth = np.zeros(len(used), np.int64)
    for layer, term in terms_in_order(model.blocks):
        number = used.index(term.operator)
        depth[number] = max(depth[number], model.depths[layer])
    identity = sp.eye_array(model.graph.node_count, format="csr")
    matrices = [identity if number is None else model.graph.operators[number] for number in used]
    offsets = np.cumsum([0, *(matrix.nnz for matrix in matrices[:-1])])
    start = np.stack([matrix.indptr for matrix in matrices]) + offsets[:, None]
    if len(matrices) == 1:  # no copy of a large graph
        return Operators(start, matrices[0].indices.astype(np.int32, copy=False), matrices[0].data, depth)
    sources = np.concatenate([matrix.indices for matrix in matrices]).astype(np.int32, copy=False)
    return Operators(start, sources, np.concatenate([matrix.data for matrix in matrices]), depth)


def _layers_and_biases(model: Model) -> tuple[Records, Array]:
    widest = max(block.width for block in model.blocks)
    records, biases = [], []
    first_term = bias_row = 0
    for index, block in enumerate(model.blocks):
        bias = np.atleast_2d(block.bias)
        end_term = first_term + len(block.terms)
        bias_step = block.bias.ndim - 1
        records.append(
            LayerRecord(block.width, block.relu, model.depths[index], first_term, end_term, bias_row, bias_step)
        )
        biases.append(np.zeros((len(bias), widest)))
        biases[-1][:, : block.width] = bias
        first_term = end_term
        bias_row += len(bias)
    return _as_records(records), np.concatenate(biases)


def _hidden_weights(terms: Sequence[Term]) -> Array:
    side = max((max(term.weight.shape) for term in terms if term.source != FEATURES), default=1)
    weights = np.zeros((4, len(terms), side, side))
    for number, term in enumerate(terms):
        if term.source != FEATURES:
            inputs, outputs = term.weight.shape
            weights[FORWARD, number, :inputs, :outputs] = term.weight
    weights[BACKWARD] = weights[FORWARD].transpose(0, 2, 1)
    weights[FORWARD_SIZE] = np.abs(weights[FORWARD])
    weights[BACKWARD_SIZE] = np.abs(weights[BACKWARD])
    return weights


def _flatten(model: Model) -> tuple[Net, Operators]:
    terms = terms_in_order(model.blocks)
    used = list(dict.fromkeys(term.operator for _, term in terms))
    records, entry = [], []
    column = 0
    for layer, term in terms:
        records.append(TermRecord(layer, term.source, used.index(term.operator), column))
        if term.source == FEATURES:
            entry.append(term.weight)
            column += term.weight.shape[1]
    layers, bias = _layers_and_biases(model)
    net = Net(
        layers=layers,
        terms=_as_records(records),
        hidden=max((index + 1 for index, block in enumerate(model.blocks) if block.relu), default=0),
        entry=entry[0] if len(entry) == 1 else np.hstack(entry),
        weights=_hidden_weights([term for _, term in terms]),
        bias=bias,
        normalised=model.graph.row_normalised,
        one_start=model.graph.features.indptr,
        one_feature=model.graph.features.indices,
    )
    return net, _operators(model, used)


_flattened: WeakKeyDictionary[Model, tuple[Net, Operators]] = WeakKeyDictionary()


def flatten(model: Model) -> tuple[Net, Operators]:
    if model not in _flattened:
        _flattened[model] = _flatten(model)
    return _flattened[model]


@inlined
def bias_row(net: Net, layer: int, node: int) -> int:
    """The row of `net.bias` that has a node's bias in a layer."""
    return net.layers[layer].bias_row + net.layers[layer].bias_step * node


@inner
def flip_sign(net: Net, node: int, feature: int) -> float:
    """+1 if the flip adds the feature, -1 if it deletes it."""
    low = net.one_start[node]
    count = net.one_start[node + 1] - low
    if count == 0:
        return 1.0
    while count > 1:  # a bisection that multiplies where it could branch, since the processor cannot predict it
        half = count >> 1
        low += half * (net.one_feature[np.uint64(low + half)] <= feature)
        count -= half
    return -1.0 if net.one_feature[low] == feature else 1.0
