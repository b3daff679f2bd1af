"""The forward pass for one target under a few flips, which touches only the target's field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gcnbench.compiled.field import Field, Net, Region, flatten, grow, new_field, region_of
from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array, Model


class Target(NamedTuple):
    """One thread's view of the node in hand."""

    field: Field
    clean: Array  # [row, neuron], the first layer's clean output


class Pass(NamedTuple):
    values: Array  # [layer, row, neuron], before the ReLU
    total: Array
    dense_row: Array


class FlipList(NamedTuple):
    """Flips in a field. The count is kept by the caller."""

    source: Array
    feature: Array
    sign: Array


def field_capacity(model: Model, nodes: Array) -> int:
    return int(model.graph.reach(model.hops)[0][nodes].max(initial=1))


def new_target(net: Net, capacity: int) -> Target:
    return Target(new_field(net, capacity), np.empty((capacity, net.width[0])))


def new_pass(net: Net, capacity: int, dtype: DTypeLike = np.float64) -> Pass:
    width = net.width.max()
    return Pass(np.empty((len(net.width), capacity, width), dtype), np.empty(width, dtype), np.zeros(capacity, dtype))


def new_flip_list(capacity: int) -> FlipList:
    return FlipList(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity))


@inner
def aim(net: Net, region: Region, target: Target, root: Array) -> None:
    """Point `target` at the one node in `root`, unless it is there already."""
    field = target.field
    if field.size[0] > 0 and field.nodes[0] == root[0]:
        return
    grow(net, field, root)
    for row in range(field.size[1]):
        clean = region.clean[region.field.number[field.nodes[row]] - 1]
        for h in range(net.width[0]):
            target.clean[row, h] = clean[h]


@kernel
def run(net: Net, target: Target, flips: FlipList, count: int, work: Pass, dense: bool) -> None:
    """Fill `work.values`, in its own precision. `dense` aggregates with dense rows of the adjacency."""
    field, first, width = target.field, work.values[0], net.width[0]
    for row in range(field.size[1]):
        for h in range(width):
            first[row, h] = target.clean[row, h]
    for flip in range(count):
        weights, source = net.first[flips.feature[flip]], flips.source[flip]
        for edge in range(field.fan_start[source], field.fan_start[source + 1]):
            out, scale = first[field.fan_row[edge]], flips.sign[flip] * field.fan_weight[edge]
            for h in range(width):
                out[h] += scale * weights[h]
    for layer in range(1, len(net.width)):
        before, width = work.values[layer - 1], net.width[layer - 1]
        for row in range(field.size[layer + 1]):
            for h in range(width):
                work.total[h] = 0.0
            for edge in range(field.start[layer, row], field.start[layer, row + 1]):
                if dense:
                    work.dense_row[field.source[edge]] = field.weight[edge]
                else:
                    _add_rectified(work.total, field.weight[edge], before[field.source[edge]], width)
            if dense:
                for source in range(field.size[layer]):
                    _add_rectified(work.total, work.dense_row[source], before[source], width)
                    work.dense_row[source] = 0.0
            apply_weight(net, layer, work.total, work.values[layer, row])


@inner
def _add_rectified(total: Array, weight: float, values: Array, width: int) -> None:
    for h in range(width):
        total[h] += weight * max(values[h], 0.0)


@inner
def apply_weight(net: Net, layer: int, inputs: Array, outputs: Array) -> None:
    for out in range(net.width[layer]):
        weights, value = net.later[layer, out], 0.0
        for h in range(net.width[layer - 1]):
            value += weights[h] * inputs[h]
        outputs[out] = value + net.bias[layer, out]


@inner
def least_margin(work: Pass, label: int, rivals: Array) -> tuple[float, int]:
    """The margin of the last pass, and the rival that sets it."""
    scores = work.values[len(work.values) - 1, 0]
    margin, closest = np.inf, -1
    for rival in range(len(rivals)):
        if rivals[rival] and scores[label] - scores[rival] < margin:
            margin, closest = scores[label] - scores[rival], rival
    return margin, closest


def scores_at(model: Model, nodes: Array) -> Array:
    """The clean scores of a few nodes, at the cost of their fields rather than of the graph."""
    net = flatten(model)
    region = region_of(net, nodes)
    work = new_pass(net, region.field.size[0])
    run(net, Target(region.field, region.clean), new_flip_list(0), 0, work, False)
    return work.values[-1, region.field.number[nodes] - 1, : model.class_count]
