"""Replays witnesses: what they spend, and the margin that they leave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Net, Region, flatten, flip_sign, region_of
from gcnbench.compiled.forward import (
    FlipList,
    Pass,
    Target,
    aim,
    field_capacity,
    least_margin,
    new_flip_list,
    new_pass,
    new_target,
    run,
)
from gcnbench.compiled.jit import in_ranges, inner, kernel
from gcnbench.core.model import Array, Model
from gcnbench.core.property import Properties
from gcnbench.core.rounding import allowance, exact_margin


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
    net = flatten(model)
    region, capacity = region_of(net, properties.node, jobs), field_capacity(model, properties.node)
    inputs = properties.node, properties.label, properties.rivals, starts, lengths, flips

    def start_worker() -> Callable[[int, int], None]:
        space = new_target(net, capacity), new_pass(net, capacity), new_flip_list(lengths.max())
        return lambda begin, end: _replay(net, region, *inputs, *space, result, begin, end)

    in_ranges(count, 512, jobs, start_worker)
    for row in np.flatnonzero(np.abs(result.margin) < allowance(model, properties)).tolist():
        witness = flips[starts[row] : starts[row] + lengths[row]].tolist()
        margin, result.rival[row] = exact_margin(model, properties[row], witness)
        result.margin[row] = max(float(margin), 5e-324) if margin > 0 else float(margin)
    return result


@kernel
def _replay(
    net: Net,
    region: Region,
    node: Array,
    label: Array,
    rivals: Array,
    starts: Array,
    lengths: Array,
    flips: Array,
    target: Target,
    work: Pass,
    inside: FlipList,
    result: Replays,
    begin: int,
    end: int,
) -> None:
    for row in range(begin, end):
        aim(net, region, target, node[row : row + 1])
        witness = flips[starts[row] : starts[row] + lengths[row]]
        _shell_sort(witness)
        count, streak, previous = 0, 0, -1
        for at in range(len(witness)):
            owner, feature = divmod(witness[at], len(net.first))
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
        run(net, target, inside, count, work, False)
        result.margin[row], result.rival[row] = least_margin(work, label[row], rivals[row])


@inner
def _shell_sort(values: Array) -> None:
    """Numba's own sort allocates, which kernels cannot."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 16 else 1
        for at in range(gap, len(values)):
            value, to = values[at], at
            while to >= gap and values[to - gap] > value:
                values[to] = values[to - gap]
                to -= gap
            values[to] = value
