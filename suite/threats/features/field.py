"""The receptive field of some nodes, and the network's clean values on it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, add_scaled
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.flat_network import FORWARD, Net, Operators


@by_reference
class Field(NamedTuple):
    """The nodes that reach some roots, numbered nearest first, so that each layer works on the first few of them.

    A *source* is such a node. A *row* is a node in a layer: source s of layer l is row `base[l] + s`.
    """

    nodes: Array
    number: Array  # [graph node], its number here plus one, or 0
    within: Array  # [hops], how many nodes are that near; the last entry counts them all
    base: Array  # [layer], and last the number of rows
    start: Array  # [operator, reader]: each operator as CSR
    source: Array
    weight: Array
    fan_start: Array  # [operator, source]: the same by source, with the readers in rising order
    fan_reader: Array
    fan_weight: Array


def new_field(net: Net, edges: Operators, sources: int) -> Field:
    operators, count = len(edges.depth), min(len(edges.source), sources**2)
    return Field(
        np.empty(sources, np.int64),
        np.zeros(edges.start.shape[1] - 1, np.int32),
        np.zeros(net.layers.depth.max() + 2, np.int64),
        np.zeros(len(net.layers) + 1, np.int64),
        np.empty((operators, sources + 1), np.int64),
        np.empty((operators, count), np.int32),
        np.empty((operators, count)),
        np.empty((operators, sources + 2), np.int64),
        np.empty((operators, count), np.int32),
        np.empty((operators, count)),
    )


@kernel
def grow(layers: Array, edges: Operators, field: Field, roots: Array) -> None:
    """Make `field` the receptive field of the distinct nodes `roots`."""
    for source in range(field.within[-1]):
        field.number[field.nodes[source]] = 0
    count, done = len(roots), 0
    for source in range(count):
        field.nodes[source] = roots[source]
        field.number[roots[source]] = source + 1
    for hops in range(len(field.within) - 1):
        readers = field.within[hops] = count
        for operator in range(len(edges.depth)):
            start, sources, weights = field.start[operator], field.source[operator], field.weight[operator]
            start[0] = 0
            for reader in range(done, readers if hops <= edges.depth[operator] else done):
                at = start[reader]
                for edge in range(
                    edges.start[operator, field.nodes[reader]], edges.start[operator, field.nodes[reader] + 1]
                ):
                    node = edges.source[edge]
                    if field.number[node] == 0:
                        field.nodes[count] = node
                        count += 1
                        field.number[node] = count
                    sources[at], weights[at] = field.number[node] - 1, edges.weight[edge]
                    at += 1
                start[reader + 1] = at
        done = readers
    field.within[-1] = count
    for layer in range(len(layers)):
        field.base[layer + 1] = field.base[layer] + field.within[layers[layer].depth]
    for operator in range(len(edges.depth)):
        _index_by_source(field, operator, field.within[edges.depth[operator]])


@inner
def _index_by_source(field: Field, operator: int, readers: int) -> None:
    start, sources, fan_start = field.start[operator], field.source[operator], field.fan_start[operator]
    for source in range(field.within[-1] + 2):
        fan_start[source] = 0
    for edge in range(start[readers]):
        fan_start[sources[edge] + 2] += 1
    for source in range(field.within[-1]):
        fan_start[source + 2] += fan_start[source + 1]
    for reader in range(readers):
        for edge in range(start[reader], start[reader + 1]):
            at = fan_start[sources[edge] + 1]
            field.fan_reader[operator, at], field.fan_weight[operator, at] = reader, field.weight[operator, edge]
            fan_start[sources[edge] + 1] = at + 1


@by_reference
class Region(NamedTuple):
    """The joint field of a batch of targets."""

    field: Field
    clean: Array  # [row, neuron], before the ReLU
    mean: Array  # [source, column], the clean features times the entry weights; kept only if they are normalised


def region_of(net: Net, edges: Operators, targets: Array, jobs: int = 1) -> Region:
    field = new_field(net, edges, edges.start.shape[1] - 1)
    grow(net.layers, edges, field, np.unique(targets))
    products, clean = np.zeros((field.within[-1], net.entry.shape[1])), np.empty((field.base[-1], net.bias.shape[1]))
    in_ranges(len(products), 2048, jobs, lambda: partial(_multiply, net, field.nodes, products))

    def start_worker(layer: int) -> Callable[[int, int], None]:
        return partial(_clean_layer, net, field, layer, products, clean, np.empty(clean.shape[1]))

    for layer in range(len(net.layers)):
        in_ranges(field.base[layer + 1] - field.base[layer], 8192, jobs, partial(start_worker, layer))
    return Region(field, clean, products if net.normalised else products[:0].copy())


@kernel
def _multiply(net: Net, nodes: Array, products: Array, begin: int, end: int) -> None:
    for source in range(begin, end):
        ones, product = (
            net.one_feature[net.one_start[nodes[source]] : net.one_start[nodes[source] + 1]],
            products[source],
        )
        for feature in ones:
            weights = net.entry[feature]
            for h in range(len(product)):
                product[h] += weights[h]
        for h in range(len(product) if net.normalised else 0):
            product[h] /= max(len(ones), 1)


@kernel
def _clean_layer(
    net: Net, field: Field, layer: int, products: Array, clean: Array, total: Array, begin: int, end: int
) -> None:
    """Each row is summed in the graph's own order, so that no digit depends on what else is in the batch."""
    width = net.layers[layer].width
    for reader in range(begin, end):
        out = clean[field.base[layer] + reader]
        bias = net.bias[net.layers[layer].bias_row + net.layers[layer].bias_step * field.nodes[reader]]
        for h in range(width):
            out[h] = bias[h]
        for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
            before, operator = net.terms[term].source, net.terms[term].operator
            inputs = net.layers[before].width if before >= 0 else width
            floor = 0.0 if before >= 0 and net.layers[before].relu else -np.inf
            for h in range(inputs):
                total[h] = 0.0
            for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                source, weight = field.source[operator, edge], field.weight[operator, edge]
                values = (
                    clean[field.base[before] + source] if before >= 0 else products[source, net.terms[term].column :]
                )
                for h in range(inputs):
                    total[h] += weight * max(values[h], floor)
            if before >= 0:
                add_product(total, inputs, net.weights[FORWARD, term], width, out)
            else:
                add_scaled(1.0, total, width, out)
