"""Replays witnesses: what they spend, and the margin that they leave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.compiled.cone import Cone, new_cone, spread
from gcnbench.compiled.field import Region, capacity_for, region_of
from gcnbench.compiled.forward import (
    FlipList,
    Pass,
    Target,
    aim,
    least_margin,
    new_flip_list,
    new_pass,
    new_target,
    run,
)
from gcnbench.compiled.jit import in_ranges, kernel
from gcnbench.compiled.net import Edges, Net, flatten, flip_sign
from gcnbench.compiled.sorting import shell_sort
from gcnbench.core.arrays import Array
from gcnbench.core.exact import exact_margin
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.rounding import allowance


class Replays(NamedTuple):
    margin: Array  # its sign is exact
    rival: Array
    added: Array
    deleted: Array
    peak: Array  # the most flips at one node
    repeated: Array


def replay(model: Model, properties: Properties, starts: Array, lengths: Array, flips: Array, jobs: int = 1) -> Replays:
    """Row i's witness is `flips[starts[i]:][:lengths[i]]`, which must lie in the graph. It is sorted in place."""
    count = len(properties)
    result = Replays(np.empty(count), *np.zeros((5, count), np.int64))
    if count == 0:
        return result
    net, edges = flatten(model)
    region, capacity = region_of(net, edges, properties.node, jobs), capacity_for(model, properties.node)
    inputs = properties.node, properties.label, properties.rivals, starts, lengths, flips

    def start_worker() -> Callable[[int, int], None]:
        space = (
            new_target(net, edges, capacity),
            new_cone(net, edges, capacity),
            new_pass(net, capacity),
            new_flip_list(lengths.max()),
        )
        return lambda begin, end: _replay(net, edges, region, *inputs, *space, result, begin, end)

    in_ranges(count, 512, jobs, start_worker)
    for row in np.flatnonzero(np.abs(result.margin) < allowance(model, properties)).tolist():
        witness = flips[starts[row] : starts[row] + lengths[row]].tolist()
        margin, result.rival[row] = exact_margin(model, properties[row], witness)
        result.margin[row] = max(float(margin), 5e-324) if margin > 0 else float(margin)
    return result


@kernel
def _replay(
    net: Net,
    edges: Edges,
    region: Region,
    node: Array,
    label: Array,
    rivals: Array,
    starts: Array,
    lengths: Array,
    flips: Array,
    target: Target,
    cone: Cone,
    work: Pass,
    inside: FlipList,
    result: Replays,
    begin: int,
    end: int,
) -> None:
    for row in range(begin, end):
        aim(net, edges, region, target, node[row : row + 1])
        witness = flips[starts[row] : starts[row] + lengths[row]]
        shell_sort(witness)
        count, streak, previous = 0, 0, -1
        for at in range(len(witness)):
            owner, feature = divmod(witness[at], len(net.entry))
            streak, previous = (streak + 1 if owner == previous else 1), owner
            result.peak[row] = max(result.peak[row], streak)
            if at > 0 and witness[at] == witness[at - 1]:
                result.repeated[row] += 1
            sign = flip_sign(net, owner, feature)
            result.added[row] += sign > 0
            result.deleted[row] += sign < 0
            if target.field.number[owner] > 0:
                inside.source[count] = target.field.number[owner] - 1
                inside.feature[count], inside.sign[count] = feature, sign
                count += 1
        spread(net, target.field, inside.source[:count], len(net.layers), cone)
        run(net, target, inside, count, cone, work)
        result.margin[row], result.rival[row] = least_margin(target, work, label[row], rivals[row])
