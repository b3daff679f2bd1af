"""The receptive field of some nodes, and the network's clean values on it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled, clear
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.flat_network import FORWARD, Net, Operators, bias_row


@by_reference
class ReceptiveField(NamedTuple):
    """The nodes that reach some roots, numbered nearest first, so that each layer works on the first few of them.

    A *source* is such a node, and a *reader* is one that a layer computes. A *row* is a node in a layer: reader r of
    layer l is row `base[l] + r`.
    """

    nodes: Array  # [source], its number in the graph
    number: Array  # [graph node], its number here plus one, or 0
    within: Array  # [hops], how many nodes are that near; the last entry counts them all
    base: Array  # [layer], and last the number of rows
    start: Array  # [operator, reader]: each operator as CSR
    source: Array
    weight: Array
    fan_start: Array  # [operator, source]: the same by source, with the readers in rising order
    fan_reader: Array
    fan_weight: Array


def new_field(net: Net, operators: Operators, sources: int) -> ReceptiveField:
    count = len(operators.depth)
    edges = min(len(operators.source), sources**2)
    return ReceptiveField(
        nodes=np.empty(sources, np.int64),
        number=np.zeros(operators.start.shape[1] - 1, np.int32),
        within=np.zeros(net.layers.depth.max() + 2, np.int64),
        base=np.zeros(len(net.layers) + 1, np.int64),
        start=np.empty((count, sources + 1), np.int64),
        source=np.empty((count, edges), np.int32),
        weight=np.empty((count, edges)),
        fan_start=np.empty((count, sources + 2), np.int64),
        fan_reader=np.empty((count, edges), np.int32),
        fan_weight=np.empty((count, edges)),
    )


@inlined
def source_count(field: ReceptiveField) -> int:
    return field.within[-1]


@inlined
def reader_count(field: ReceptiveField, layer: int) -> int:
    return field.base[layer + 1] - field.base[layer]


@inner
def _copy_edges(operators: Operators, operator: int, first: int, end: int, count: int, field: ReceptiveField) -> int:
    """Copy an operator's edges into the readers `first` to `end`. New nodes join the `count` that the field has."""
    start = field.start[operator]
    sources = field.source[operator]
    weights = field.weight[operator]
    start[0] = 0
    for reader in range(first, end):
        at = start[reader]
        reading = field.nodes[reader]
        for edge in range(operators.start[operator, reading], operators.start[operator, reading + 1]):
            node = operators.source[edge]
            if field.number[node] == 0:
                field.nodes[count] = node
                count += 1
                field.number[node] = count
            sources[at] = field.number[node] - 1
            weights[at] = operators.weight[edge]
            at += 1
        start[reader + 1] = at
    return count


@inner
def _index_by_source(field: ReceptiveField, operator: int, readers: int) -> None:
    """A counting sort of the edges. The counts lie two places on, so that placing the edges leaves the starts."""
    start = field.start[operator]
    sources = field.source[operator]
    fan_start = field.fan_start[operator]
    for source in range(source_count(field) + 2):
        fan_start[source] = 0
    for edge in range(start[readers]):
        fan_start[sources[edge] + 2] += 1
    for source in range(source_count(field)):
        fan_start[source + 2] += fan_start[source + 1]
    for reader in range(readers):
        for edge in range(start[reader], start[reader + 1]):
            at = fan_start[sources[edge] + 1]
            field.fan_reader[operator, at] = reader
            field.fan_weight[operator, at] = field.weight[operator, edge]
            fan_start[sources[edge] + 1] = at + 1


@kernel
def grow(layers: Array, operators: Operators, field: ReceptiveField, roots: Array) -> None:
    """Make `field` the receptive field of the distinct nodes `roots`, by breadth-first search."""
    for source in range(source_count(field)):
        field.number[field.nodes[source]] = 0
    count = len(roots)
    for source in range(count):
        field.nodes[source] = roots[source]
        field.number[roots[source]] = source + 1
    done = 0
    for hops in range(len(field.within) - 1):
        readers = count
        field.within[hops] = readers
        for operator in range(len(operators.depth)):
            if hops <= operators.depth[operator]:
                count = _copy_edges(operators, operator, done, readers, count, field)
        done = readers
    field.within[-1] = count
    for layer in range(len(layers)):
        field.base[layer + 1] = field.base[layer] + field.within[layers[layer].depth]
    for operator in range(len(operators.depth)):
        _index_by_source(field, operator, field.within[operators.depth[operator]])


@by_reference
class JointField(NamedTuple):
    """The receptive field of a whole batch of targets, with the values that they share."""

    field: ReceptiveField
    clean: Array  # [row, neuron], before the ReLU
    mean: Array  # [source, column], the clean features times the entry weights; kept only if they are normalised


def joint_field_of(net: Net, operators: Operators, targets: Array, jobs: int = 1) -> JointField:
    """The joint receptive field of `targets`."""
    field = new_field(net, operators, operators.start.shape[1] - 1)
    grow(net.layers, operators, field, np.unique(targets))
    products = np.zeros((source_count(field), net.entry.shape[1]))
    in_ranges(len(products), 2048, jobs, lambda: partial(_multiply, net, field.nodes, products))
    # The first layers need the products, whether or not they are kept.
    joint = JointField(field, clean=np.empty((field.base[-1], net.bias.shape[1])), mean=products)

    def start_worker(layer: int) -> Callable[[int, int], None]:
        return partial(_clean_layer, net, joint, layer, np.empty(net.bias.shape[1]))

    for layer in range(len(net.layers)):
        in_ranges(reader_count(field, layer), 8192, jobs, partial(start_worker, layer))
    return joint if net.normalised else joint._replace(mean=products[:0].copy())


@kernel
def _multiply(net: Net, nodes: Array, products: Array, begin: int, end: int) -> None:
    """The features times the entry weights, for the sources `begin` to `end`."""
    for source in range(begin, end):
        node = nodes[source]
        ones = net.one_feature[net.one_start[node] : net.one_start[node + 1]]
        product = products[source]
        for feature in ones:
            weights = net.entry[feature]
            for h in range(len(product)):
                product[h] += weights[h]
        if net.normalised:
            for h in range(len(product)):
                product[h] /= max(len(ones), 1)


@kernel
def _clean_layer(net: Net, joint: JointField, layer: int, total: Array, begin: int, end: int) -> None:
    """Each row is summed in the graph's own order, so that no digit depends on what else is in the batch."""
    field = joint.field
    width = net.layers[layer].width
    for reader in range(begin, end):
        out = joint.clean[field.base[layer] + reader]
        bias = net.bias[bias_row(net, layer, field.nodes[reader])]
        for h in range(width):
            out[h] = bias[h]
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            before = net.terms[term].source
            operator = net.terms[term].operator
            inputs = net.layers[before].width if before >= 0 else width
            floor = 0.0 if before >= 0 and net.layers[before].relu else -np.inf
            clear(total, inputs)
            for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                source = field.source[operator, edge]
                weight = field.weight[operator, edge]
                if before >= 0:
                    values = joint.clean[field.base[before] + source]
                else:
                    values = joint.mean[source, net.terms[term].column :]
                for h in range(inputs):
                    total[h] += weight * max(values[h], floor)
            if before >= 0:
                add_product(total, inputs, net.weights[FORWARD, term], width, out)
            else:
                add_scaled(1.0, total, width, out)
