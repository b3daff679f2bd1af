"""Replays witnesses that flip features."""

from collections.abc import Callable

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
from gcnbench.compiled.witnesses import Replays, Witnesses, sorted_witness
from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.rounding import allowance


def replay_features(model: Model, properties: Properties, given: Witnesses, result: Replays, jobs: int) -> Array:
    """Returns the rounding allowance of each margin."""
    net, edges = flatten(model)
    region, capacity = region_of(net, edges, properties.node, jobs), capacity_for(model, properties.node)

    def start_worker() -> Callable[[int, int], None]:
        space = (
            new_target(net, edges, capacity),
            new_cone(net, edges, capacity),
            new_pass(net, capacity),
            new_flip_list(given.lengths.max()),
        )
        return lambda begin, end: _replay(net, edges, region, given, *space, result, begin, end)

    in_ranges(len(properties), 512, jobs, start_worker)
    return allowance(model, properties)


@kernel
def _replay(
    net: Net,
    edges: Edges,
    region: Region,
    given: Witnesses,
    target: Target,
    cone: Cone,
    work: Pass,
    inside: FlipList,
    result: Replays,
    begin: int,
    end: int,
) -> None:
    for row in range(begin, end):
        aim(net, edges, region, target, given.node[row : row + 1])
        first, last = sorted_witness(given, row, result)
        count, streak, previous = 0, 0, -1
        for flip in given.flips[first:last]:
            owner, feature = divmod(flip, len(net.entry))
            streak, previous = (streak + 1 if owner == previous else 1), owner
            result.peak[row] = max(result.peak[row], streak)
            sign = flip_sign(net, owner, feature)
            result.added[row] += sign > 0
            result.deleted[row] += sign < 0
            if target.field.number[owner] > 0:
                inside.source[count] = target.field.number[owner] - 1
                inside.feature[count], inside.sign[count] = feature, sign
                count += 1
        spread(net, target.field, inside.source[:count], len(net.layers), cone)
        run(net, target, inside, count, cone, work)
        result.margin[row], result.rival[row] = least_margin(target, work, given.label[row], given.rivals[row])
