"""Replays witnesses that flip features, each on the part of its target's receptive field that it reaches."""

from collections.abc import Callable

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.jit.compiling import inner, kernel
from gcnbench.threats.features.field import JointField, joint_field_of
from gcnbench.threats.features.forward import (
    FlipList,
    Pass,
    Target,
    forward_pass,
    least_margin,
    new_flip_list,
    new_pass,
    new_target,
    set_target,
)
from gcnbench.threats.features.reached import ReachedRows, find_reached, new_reached_rows
from gcnbench.threats.features.rounding import pass_rounding_error
from gcnbench.threats.flat_network import Net, Operators, capacity_for, flatten, flip_sign
from gcnbench.threats.flip_replay import ReplayJob, replay_on_threads, sort_witness


def replay_features(
    model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int
) -> tuple[Replays, Array]:
    """With the rounding error of each margin."""
    net, operators = flatten(model)
    nodes = model.score_nodes[properties.node]
    joint = joint_field_of(net, operators, nodes, jobs)
    capacity = capacity_for(model, nodes)

    def start_worker(job: ReplayJob) -> Callable[[int, int], None]:
        target = new_target(net, operators, capacity)
        reached = new_reached_rows(net, operators, capacity)
        work = new_pass(net, capacity)
        inside = new_flip_list(job.lengths.max())
        return lambda begin, end: _replay(net, operators, joint, job, target, reached, work, inside, begin, end)

    replays = replay_on_threads(model, properties, witnesses, jobs, start_worker)
    return replays, pass_rounding_error(model, properties)


@inner
def _count_and_list(net: Net, job: ReplayJob, row: int, target: Target, inside: FlipList) -> int:
    """Count what a witness spends, and list its flips that are `inside` the receptive field. Returns how many are."""
    count = 0
    previous_node = -1
    at_this_node = 0
    flips = job.flips[job.starts[row] : job.starts[row] + job.lengths[row]]
    sort_witness(job, row, flips)
    for flip in flips:
        node, feature = divmod(flip, len(net.entry))
        at_this_node = at_this_node + 1 if node == previous_node else 1
        previous_node = node
        job.result.peak[row] = max(job.result.peak[row], at_this_node)
        sign = flip_sign(net, node, feature)
        if sign > 0:
            job.result.added[row] += 1
        else:
            job.result.deleted[row] += 1
        if target.field.number[node] > 0:
            inside.source[count] = target.field.number[node] - 1
            inside.feature[count] = feature
            inside.sign[count] = sign
            count += 1
    return count


@kernel
def _replay(
    net: Net,
    operators: Operators,
    joint: JointField,
    job: ReplayJob,
    target: Target,
    reached: ReachedRows,
    work: Pass,
    inside: FlipList,
    begin: int,
    end: int,
) -> None:
    for row in range(begin, end):
        set_target(net, operators, joint, target, job.node[row : row + 1])
        count = _count_and_list(net, job, row, target, inside)
        find_reached(net, target.field, inside.source[:count], len(net.layers), reached)
        forward_pass(net, target, inside, count, reached, work)
        job.result.margin[row], job.result.rival[row] = least_margin(target, work, job.label[row], job.rivals[row])
