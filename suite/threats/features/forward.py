"""The forward pass for one target under a few flips, as changes to its clean values.

A flip *moves* its source's product of the features and the entry weights W. With plain features the move is ±W[j].
In a normalised row of n ones with the mean m, it is ±(W[j] - m) / (n + 1), times an *extent* that all flips of that
source share: (n + 1) / (n + added - deleted). An emptied row moves by -m, the move of the pseudo-flip EMPTY.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.jit.arithmetic import add_scaled, clear
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import (
    JointField,
    ReceptiveField,
    grow,
    joint_field_of,
    new_field,
    reader_count,
    source_count,
)
from gcnbench.threats.features.reached import ReachedRows, clear_rows, feed, inject, new_reached_rows, reach_all
from gcnbench.threats.flat_network import FORWARD, Capacity, Net, Operators, flatten


@by_reference
class Target(NamedTuple):
    """One node's receptive field, and the point that flips start from."""

    field: ReceptiveField
    all_rows: ReachedRows
    clean: Array  # [row, neuron], before the ReLU; the last row has the scores
    ones: Array  # [source]; these two only for normalised features
    mean: Array  # [source, column]


@by_reference
class Pass(NamedTuple):
    """What a forward pass finds, and its work space."""

    change: Array  # [row, neuron], of the value before the ReLU
    output: Array  # and of the one after it
    scratch: Array
    move: Array  # [column]
    pending: Array  # [column], the moves of one source that are not yet injected; 0 between calls
    net_additions: Array  # [source], its additions less its deletions; 0 between calls


@by_reference
class FlipList(NamedTuple):
    """Flips in a receptive field. The count is kept by the caller. The feature of EMPTY is the number of features."""

    source: Array
    feature: Array
    sign: Array
    extent: Array


def new_target(net: Net, operators: Operators, capacity: Capacity) -> Target:
    sources = capacity.sources if net.normalised else 1
    return Target(
        field=new_field(net, operators, capacity.sources),
        all_rows=new_reached_rows(net, operators, capacity),
        clean=np.empty((capacity.rows, net.bias.shape[1])),
        ones=np.zeros(sources, np.int64),
        mean=np.zeros((sources, net.entry.shape[1])),
    )


def new_pass(net: Net, capacity: Capacity, dtype: DTypeLike = np.float64) -> Pass:
    shape = capacity.rows, net.bias.shape[1]
    return Pass(
        change=np.empty(shape, dtype),
        output=np.empty(shape, dtype),
        scratch=np.empty(shape, dtype),
        move=np.zeros(net.entry.shape[1]),
        pending=np.zeros(net.entry.shape[1]),
        net_additions=np.zeros(capacity.sources, np.int64),
    )


def new_flip_list(capacity: int) -> FlipList:
    return FlipList(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity), np.ones(capacity))


@inlined
def empty_feature(net: Net) -> int:
    """What stands for the feature of the pseudo-flip EMPTY."""
    return len(net.entry)


@kernel
def set_target(net: Net, operators: Operators, joint: JointField, target: Target, root: Array) -> None:
    """Make `target` the one node in `root`, unless it is that already. The clean values are copied from `joint`."""
    field = target.field
    if source_count(field) > 0 and field.nodes[0] == root[0]:
        return
    grow(net.layers, operators, field, root)
    reach_all(net, field, target.all_rows)
    for layer in range(len(net.layers)):
        for reader in range(reader_count(field, layer)):
            shared = joint.clean[joint.field.base[layer] + joint.field.number[field.nodes[reader]] - 1]
            own = target.clean[field.base[layer] + reader]
            for h in range(net.layers[layer].width):
                own[h] = shared[h]
    if net.normalised:
        for source in range(source_count(field)):
            node = field.nodes[source]
            target.ones[source] = net.one_start[node + 1] - net.one_start[node]
            for h in range(net.entry.shape[1]):
                target.mean[source, h] = joint.mean[joint.field.number[node] - 1, h]


@inner
def move_of(net: Net, target: Target, source: int, feature: int, sign: float, move: Array) -> None:
    """A flip's move at the extent 1."""
    if not net.normalised:
        for h in range(len(move)):
            move[h] = sign * net.entry[feature, h]
    elif feature == empty_feature(net):
        for h in range(len(move)):
            move[h] = -target.mean[source, h]
    else:
        scale = sign / (target.ones[source] + 1)
        for h in range(len(move)):
            move[h] = scale * (net.entry[feature, h] - target.mean[source, h])


@inner
def inject_flip(
    net: Net, field: ReceptiveField, sources: Array, at: int, extent: float, move: Array, layers: int, work: Pass
) -> None:
    """Inject the move of flip `at` into `work.change`. Flips that follow each other at one source go in together."""
    add_scaled(extent, move, len(move), work.pending)
    if at == len(sources) - 1 or sources[at + 1] != sources[at]:
        inject(net, field, sources[at], work.pending, layers, work.change)
        clear(work.pending, len(move))


@inner
def _inject_flips(net: Net, target: Target, flips: FlipList, count: int, work: Pass) -> None:
    """With extents that are worked out here, from the real flips alone."""
    empty = empty_feature(net)
    if net.normalised:
        for flip in range(count):
            if flips.feature[flip] != empty:
                work.net_additions[flips.source[flip]] += int(flips.sign[flip])
    for flip in range(count):
        source = flips.source[flip]
        feature = flips.feature[flip]
        extent = 1.0
        if feature == empty:  # the deletions that empty its row do its work
            extent = 0.0
        elif net.normalised:
            ones = target.ones[source]
            left = ones + work.net_additions[source]
            if left:
                extent = (ones + 1) / left
            else:  # each deletion makes an equal part of EMPTY's move
                feature = empty
                extent = 1.0 / ones
        move_of(net, target, source, feature, flips.sign[flip], work.move)
        inject_flip(net, target.field, flips.source[:count], flip, extent, work.move, len(net.layers), work)
    for flip in range(count):
        work.net_additions[flips.source[flip]] = 0


@kernel
def forward_pass(net: Net, target: Target, flips: FlipList, count: int, reached: ReachedRows, work: Pass) -> None:
    """Fill `work` on the rows `reached`, which must include all that the first `count` flips reach."""
    clear_rows(net.layers, reached, len(net.layers), work.change)
    _inject_flips(net, target, flips, count, work)
    for layer in range(len(net.layers)):
        feed(net, reached, layer, FORWARD, work.output, work.change, work.scratch)
        floor = 0.0 if net.layers[layer].relu else -np.inf
        for item in range(reached.row_start[layer], reached.row_start[layer + 1]):
            row = reached.rows[item]
            clean = target.clean[row]
            change = work.change[row]
            output = work.output[row]
            for h in range(net.layers[layer].width):
                output[h] = max(clean[h] + change[h], floor) - max(clean[h], floor)


@inlined
def margin_over(target: Target, work: Pass, label: int, rival: int) -> float:
    """After the last pass."""
    row = target.field.base[-1] - 1
    return (target.clean[row, label] + work.change[row, label]) - (target.clean[row, rival] + work.change[row, rival])


@inner
def least_margin(target: Target, work: Pass, label: int, rivals: Array) -> tuple[float, int]:
    """The margin of the last pass, and the rival that sets it. `rivals` is a mask of the classes."""
    least = np.inf
    closest = -1
    for rival in range(len(rivals)):
        margin = margin_over(target, work, label, rival)
        if rivals[rival] and margin < least:
            least = margin
            closest = rival
    return least, closest


def scores_at(model: Model, nodes: Array) -> Array:
    """The clean scores of a few nodes, at the cost of their receptive fields rather than of the graph."""
    joint = joint_field_of(*flatten(model), nodes)
    rows = joint.field.base[-2] + joint.field.number[nodes] - 1
    return joint.clean[rows, : model.class_count]
