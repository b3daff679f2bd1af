"""The forward pass for one target under a few flips, as changes to its clean values.

A flip moves its source's *entry*, the features times the entry weights. With plain features the move is ±entry[j].
In a normalised row of n ones with the mean m, it is ±(entry[j] - m) / (n + 1), times an *extent* that all flips of
that source share: (n + 1) / (n + added - deleted). An emptied row moves by -m, the move of the pseudo-flip EMPTY.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.jit.arithmetic import add_scaled, clear
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, clear_rows, cover, feed, inject, new_cone
from gcnbench.threats.features.field import Field, Region, grow, new_field, region_of
from gcnbench.threats.flat_network import FORWARD, Capacity, Net, Operators, flatten


@by_reference
class Target(NamedTuple):
    """One node's field, and the point that flips start from."""

    field: Field
    whole: Cone
    clean: Array  # [row, neuron], before the ReLU; the last row has the scores
    ones: Array  # [source]; these two only for normalised features
    mean: Array  # [source, column]


@by_reference
class Pass(NamedTuple):
    change: Array  # [row, neuron], of the value before the ReLU
    output: Array  # and of the one after it
    scratch: Array
    move: Array  # [column]
    pending: Array  # [column], the moves of one source that are not yet injected; 0 between calls
    grown: Array  # [source], its additions less its deletions; 0 between calls


@by_reference
class FlipList(NamedTuple):
    """Flips in a field. The count is kept by the caller. The feature of EMPTY is the number of features."""

    source: Array
    feature: Array
    sign: Array
    extent: Array


def new_target(net: Net, edges: Operators, capacity: Capacity) -> Target:
    sources = capacity.sources if net.normalised else 1
    return Target(
        new_field(net, edges, capacity.sources),
        new_cone(net, edges, capacity),
        np.empty((capacity.rows, net.bias.shape[1])),
        np.zeros(sources, np.int64),
        np.zeros((sources, net.entry.shape[1])),
    )


def new_pass(net: Net, capacity: Capacity, dtype: DTypeLike = np.float64) -> Pass:
    change, output, scratch = np.empty((3, capacity.rows, net.bias.shape[1]), dtype)
    move, pending = np.zeros((2, net.entry.shape[1]))
    return Pass(change, output, scratch, move, pending, np.zeros(capacity.sources, np.int64))


def new_flip_list(capacity: int) -> FlipList:
    return FlipList(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity), np.ones(capacity))


@kernel
def aim(net: Net, edges: Operators, region: Region, target: Target, root: Array) -> None:
    """Point `target` at the one node in `root`, unless it is there already."""
    field = target.field
    if field.within[-1] > 0 and field.nodes[0] == root[0]:
        return
    grow(net.layers, edges, field, root)
    cover(net, field, target.whole)
    for layer in range(len(net.layers)):
        for reader in range(field.base[layer + 1] - field.base[layer]):
            theirs = region.clean[region.field.base[layer] + region.field.number[field.nodes[reader]] - 1]
            ours = target.clean[field.base[layer] + reader]
            for h in range(net.layers[layer].width):
                ours[h] = theirs[h]
    for source in range(field.within[-1] if net.normalised else 0):
        node = field.nodes[source]
        target.ones[source] = net.one_start[node + 1] - net.one_start[node]
        for h in range(net.entry.shape[1]):
            target.mean[source, h] = region.mean[region.field.number[node] - 1, h]


@inner
def move_of(net: Net, ones: Array, mean: Array, source: int, feature: int, sign: float, move: Array) -> None:
    """A flip's move at the extent 1. `ones` and `mean` are the target's."""
    if not net.normalised:
        for h in range(len(move)):
            move[h] = sign * net.entry[feature, h]
    elif feature == len(net.entry):
        for h in range(len(move)):
            move[h] = -mean[source, h]
    else:
        scale = sign / (ones[source] + 1)
        for h in range(len(move)):
            move[h] = scale * (net.entry[feature, h] - mean[source, h])


@inner
def enter(net: Net, field: Field, sources: Array, at: int, extent: float, move: Array, layers: int, work: Pass) -> None:
    """Inject the move of flip `at` into `work.change`. Flips that follow each other at one source go in together."""
    add_scaled(extent, move, len(move), work.pending)
    if at == len(sources) - 1 or sources[at + 1] != sources[at]:
        inject(net, field, sources[at], 1.0, work.pending, layers, work.change)
        clear(work.pending, len(move))


@kernel
def run(net: Net, target: Target, flips: FlipList, count: int, cone: Cone, work: Pass) -> None:
    """Fill `work` on `cone`, which must have what the flips reach. It works out their extents itself."""
    clear_rows(net.layers, cone, len(net.layers), work.change)
    for flip in range(count if net.normalised else 0):
        work.grown[flips.source[flip]] += int(flips.sign[flip]) * (flips.feature[flip] < len(net.entry))
    for flip in range(count):
        source, feature, extent = flips.source[flip], flips.feature[flip], 1.0
        if feature == len(net.entry):  # the deletions that empty its row do its work
            extent = 0.0
        elif net.normalised:
            ones = target.ones[source]
            left = ones + work.grown[source]
            feature, extent = (feature, (ones + 1) / left) if left else (len(net.entry), 1.0 / ones)
        move_of(net, target.ones, target.mean, source, feature, flips.sign[flip], work.move)
        enter(net, target.field, flips.source[:count], flip, extent, work.move, len(net.layers), work)
    for flip in range(count):
        work.grown[flips.source[flip]] = 0
    for layer in range(len(net.layers)):
        feed(net, cone, layer, FORWARD, work.output, work.change, work.scratch)
        floor = 0.0 if net.layers[layer].relu else -np.inf
        for item in range(cone.row_start[layer], cone.row_start[layer + 1]):
            clean, change, output = (
                target.clean[cone.rows[item]],
                work.change[cone.rows[item]],
                work.output[cone.rows[item]],
            )
            for h in range(net.layers[layer].width):
                output[h] = max(clean[h] + change[h], floor) - max(clean[h], floor)


@inlined
def margin_over(target: Target, work: Pass, label: int, rival: int) -> float:
    """After the last pass."""
    row = target.field.base[-1] - 1
    return (target.clean[row, label] + work.change[row, label]) - (target.clean[row, rival] + work.change[row, rival])


@inner
def least_margin(target: Target, work: Pass, label: int, rivals: Array) -> tuple[float, int]:
    """The margin of the last pass, and the rival that sets it."""
    least, closest = np.inf, -1
    for rival in range(len(rivals)):
        margin = margin_over(target, work, label, rival)
        if rivals[rival] and margin < least:
            least, closest = margin, rival
    return least, closest


def scores_at(model: Model, nodes: Array) -> Array:
    """The clean scores of a few nodes, at the cost of their fields rather than of the graph."""
    field, clean, _ = region_of(*flatten(model), nodes)
    return clean[field.base[-2] + field.number[nodes] - 1, : model.class_count]
