"""A model as flat arrays, and the receptive field of some of its nodes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.compiled.jit import in_ranges, inner, kernel
from gcnbench.core.model import Array, Model


class Net(NamedTuple):
    edge_start: Array  # the adjacency as CSR
    edge_source: Array
    edge_weight: Array
    one_start: Array  # the features as CSR
    one_feature: Array
    convolve: Array  # [layer]
    width: Array  # [layer], its outputs
    first: Array  # [feature, neuron], the first layer's weight
    later: Array  # [layer, out, in], padded; layer 0 is unused
    bias: Array  # [layer, out], padded


def flatten(model: Model) -> Net:
    width = np.array([len(layer.bias) for layer in model.layers], np.int64)
    later = np.zeros((len(width), width[1:].max(initial=1), width[:-1].max(initial=1)))
    bias = np.zeros((len(width), width.max()))
    for index, layer in enumerate(model.layers):
        bias[index, : width[index]] = layer.bias
        if index:
            later[index, : width[index], : width[index - 1]] = layer.weight.T
    adjacency, features = model.graph.adjacency, model.graph.features
    return Net(
        adjacency.indptr,
        adjacency.indices,
        adjacency.data,
        features.indptr,
        features.indices,
        np.array([layer.convolve for layer in model.layers]),
        width,
        model.layers[0].weight,
        later,
        bias,
    )


class Field(NamedTuple):
    """The nodes that reach some roots, numbered nearest first, so that each layer works on a prefix of them."""

    nodes: Array
    number: Array  # [graph node], its number here plus one, or 0
    size: Array  # layer l reads the first size[l] nodes and writes the first size[l + 1]
    start: Array  # [layer, row]: each layer's aggregation as CSR, the identity for a plain linear layer
    source: Array
    weight: Array
    fan_start: Array  # the first layer's aggregation again, by source node
    fan_row: Array
    fan_weight: Array


def new_field(net: Net, capacity: int) -> Field:
    """Space for a field of up to `capacity` nodes. Pages that stay untouched cost nothing."""
    depth, edges = len(net.width), min(len(net.edge_source), capacity**2) + capacity
    return Field(
        np.empty(capacity, np.int64),
        np.zeros(len(net.edge_start) - 1, np.int32),
        np.zeros(depth + 1, np.int64),
        np.empty((depth, capacity + 1), np.int64),
        np.empty(depth * edges, np.int32),
        np.empty(depth * edges),
        np.empty(capacity + 2, np.int64),
        np.empty(edges, np.int32),
        np.empty(edges),
    )


@kernel
def grow(net: Net, field: Field, roots: Array) -> None:
    """Make `field` the receptive field of the distinct nodes `roots`."""
    for row in range(field.size[0]):
        field.number[field.nodes[row]] = 0
    count, edges = len(roots), 0
    for row in range(count):
        field.nodes[row] = roots[row]
        field.number[roots[row]] = row + 1
    for layer in range(len(net.width) - 1, -1, -1):
        rows = field.size[layer + 1] = count
        for row in range(rows):
            field.start[layer, row] = edges
            if not net.convolve[layer]:
                field.source[edges], field.weight[edges] = row, 1.0
                edges += 1
                continue
            for edge in range(net.edge_start[field.nodes[row]], net.edge_start[field.nodes[row] + 1]):
                node = net.edge_source[edge]
                if field.number[node] == 0:
                    field.nodes[count] = node
                    count += 1
                    field.number[node] = count
                field.source[edges], field.weight[edges] = field.number[node] - 1, net.edge_weight[edge]
                edges += 1
        field.start[layer, rows] = edges
    field.size[0] = count
    _index_by_source(field)


@inner
def _index_by_source(field: Field) -> None:
    sources, rows = field.size[0], field.size[1]
    for source in range(sources + 2):
        field.fan_start[source] = 0
    for edge in range(field.start[0, 0], field.start[0, rows]):
        field.fan_start[field.source[edge] + 2] += 1
    for source in range(sources):
        field.fan_start[source + 2] += field.fan_start[source + 1]
    for row in range(rows):
        for edge in range(field.start[0, row], field.start[0, row + 1]):
            at = field.fan_start[field.source[edge] + 1]
            field.fan_row[at], field.fan_weight[at] = row, field.weight[edge]
            field.fan_start[field.source[edge] + 1] = at + 1


@inner
def flip_sign(net: Net, node: int, feature: int) -> float:
    """+1 if the flip adds the feature, -1 if it deletes it."""
    low, high = net.one_start[node], net.one_start[node + 1]
    while low < high:
        middle = (low + high) >> 1
        if net.one_feature[middle] == feature:
            return -1.0
        if net.one_feature[middle] < feature:
            low = middle + 1
        else:
            high = middle
    return 1.0


class Region(NamedTuple):
    """The joint field of a batch of targets, with the first layer's clean output on it."""

    field: Field
    clean: Array


def region_of(net: Net, targets: Array, jobs: int = 1) -> Region:
    field = new_field(net, len(net.edge_start) - 1)
    grow(net, field, np.unique(targets))
    products, clean = np.zeros((field.size[0], net.width[0])), np.empty((field.size[1], net.width[0]))
    in_ranges(len(products), 2048, jobs, lambda: partial(_multiply, net, field, products))
    _first_layer(net, field, products, clean)
    return Region(field, clean)


@kernel
def _multiply(net: Net, field: Field, products: Array, begin: int, end: int) -> None:
    for source in range(begin, end):
        node, product = field.nodes[source], products[source]
        for one in range(net.one_start[node], net.one_start[node + 1]):
            weights = net.first[net.one_feature[one]]
            for h in range(len(product)):
                product[h] += weights[h]


@kernel
def _first_layer(net: Net, field: Field, products: Array, clean: Array) -> None:
    """Each row is summed in the graph's own order, so that no digit depends on what else is in the batch."""
    for row in range(field.size[1]):
        aggregate(field, 0, row, products, net.width[0], clean[row])
        for h in range(net.width[0]):
            clean[row, h] += net.bias[0, h]


@inner
def aggregate(field: Field, layer: int, row: int, values: Array, width: int, total: Array) -> None:
    for h in range(width):
        total[h] = 0.0
    for edge in range(field.start[layer, row], field.start[layer, row + 1]):
        source, weight = values[field.source[edge]], field.weight[edge]
        for h in range(width):
            total[h] += weight * source[h]
