"""Poly and Dual on a run of instances: one linear bound for each rival, and its minimiser as an attack.

Back-substitution gives `margin >= constant + the sum of the flips' scores`, and the scan finds the least such sum. An
instance's bound is the least over its rivals. So after the closest rival, the others need only be shown to be no
worse, which takes far fewer flips.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import JointField
from gcnbench.threats.features.forward import Pass, Target, empty_feature, forward_pass, least_margin, set_target
from gcnbench.threats.features.reached import ReachedRows, find_reached
from gcnbench.threats.flat_network import Net, Operators
from gcnbench.verifiers.features.kernels.relax import Coefficients, Lines, Splits, back_substitute, relax
from gcnbench.verifiers.features.kernels.scan import Limits, Scan, bound_harm
from gcnbench.verifiers.features.kernels.source_scan import LinearScores
from gcnbench.verifiers.features.kernels.table import NormTable


@by_reference
class Job(NamedTuple):
    """Instances that share a local budget and a direction of flips, with all that is worked out once for them."""

    net: Net
    operators: Operators
    table: NormTable
    joint: JointField
    boxes: Array  # [budget, row of the joint field, side, neuron]
    local: int
    direction: int
    node: Array  # the rest are [instance]
    label: Array
    rivals: Array  # a mask of the classes
    total: Array
    box: Array  # which of `boxes` is the instance's
    rounding_error: Array


@by_reference
class GroupAnswers(NamedTuple):
    bounds: Array  # [instance, class], proven, with the rounding error taken off; infinite where there is no rival
    margin: Array  # [instance], of its witness; infinite while there is none
    starts: Array  # [instance], where its witness is in `flips`
    lengths: Array
    flips: Array


@by_reference
class Workspace(NamedTuple):
    """One thread's."""

    target: Target
    lines: Lines
    margin: Coefficients
    linear: LinearScores  # of `target` and `margin`
    no_splits: Splits
    scan: Scan
    reached: ReachedRows  # by the flips that were tried last
    tried: Pass
    rival_scores: Array  # [class], the clean scores of the rivals that are still to do, and otherwise -inf


def new_answers(job: Job) -> GroupAnswers:
    return GroupAnswers(
        bounds=np.where(job.rivals, -np.inf, np.inf),
        margin=np.full(len(job.node), np.inf),
        starts=np.cumsum(job.total) - job.total,
        lengths=np.zeros(len(job.node), np.int64),
        flips=np.empty(job.total.sum(), np.int64),
    )


@inner
def load(job: Job, instance: int, lower_slope: float, target: Target, lines: Lines) -> None:
    """Make `target` an instance's node, and draw the lines from its boxes."""
    set_target(job.net, job.operators, job.joint, target, job.node[instance : instance + 1])
    relax(job.net, target.field, job.joint.field, job.boxes[job.box[instance]], lower_slope, lines)


@inlined
def limits_of(job: Job, instance: int) -> Limits:
    breadth = int(np.int64(1))  # a literal would have a type of its own, and the scan would be compiled twice
    return Limits(job.total[instance], job.local, job.direction, breadth)


@inlined
def is_broken(job: Job, instance: int, answers: GroupAnswers) -> bool:
    """Whether it has a witness beyond any rounding error."""
    return answers.margin[instance] <= -job.rounding_error[instance]


@inlined
def linear_bound(job: Job, instance: int, rival: int, space: Workspace) -> float:
    """Back-substitute through `space.lines`, on the whole receptive field. Returns the constant."""
    target = space.target
    label = job.label[instance]
    return back_substitute(
        job.net, target.clean, target.all_rows, space.lines, space.no_splits, label, rival, space.margin
    )


@inner
def attack(job: Job, instance: int, count: int, space: Workspace, answers: GroupAnswers) -> bool:
    """Run the network on the chosen flips, and keep them if they may be a witness. True if they surely are."""
    net = job.net
    target = space.target
    chosen = space.scan.chosen
    find_reached(net, target.field, chosen.source[:count], len(net.layers), space.reached)
    forward_pass(net, target, chosen, count, space.reached, space.tried)
    margin, _ = least_margin(target, space.tried, job.label[instance], job.rivals[instance])
    if margin <= job.rounding_error[instance] and margin < answers.margin[instance]:
        length = 0
        for at in range(count):
            if chosen.feature[at] != empty_feature(net):
                node = target.field.nodes[chosen.source[at]]
                answers.flips[answers.starts[instance] + length] = node * len(net.entry) + chosen.feature[at]
                length += 1
        answers.margin[instance] = margin
        answers.lengths[instance] = length
    return margin <= -job.rounding_error[instance]


@inner
def list_rivals(target: Target, rivals: Array, rival_scores: Array) -> int:
    """Returns how many there are."""
    count = 0
    for rival in range(len(rivals)):
        rival_scores[rival] = -np.inf
        if rivals[rival]:
            rival_scores[rival] = target.clean[target.field.base[-1] - 1, rival]
            count += 1
    return count


@inner
def pop_closest_rival(rival_scores: Array) -> int:
    closest = 0
    for rival in range(len(rival_scores)):
        if rival_scores[rival] > rival_scores[closest]:
            closest = rival
    rival_scores[closest] = -np.inf
    return closest


@inlined
def _fails_screen(job: Job, instance: int, count: int, screen: Pass, whole_field: bool, space: Workspace) -> bool:
    """Whether the chosen flips leave a positive margin in the precision of `screen`."""
    target = space.target
    chosen = space.scan.chosen
    reached = target.all_rows
    if not whole_field:
        reached = space.reached
        find_reached(job.net, target.field, chosen.source[:count], len(job.net.layers), reached)
    forward_pass(job.net, target, chosen, count, reached, screen)
    margin, _ = least_margin(target, screen, job.label[instance], job.rivals[instance])
    return margin > 0.0


@kernel
def sweep(
    job: Job,
    lower_slope: float,
    screen: Pass | None,
    whole_field: bool,
    space: Workspace,
    answers: GroupAnswers,
    begin: int,
    end: int,
) -> None:
    """Raise `answers.bounds` where this relaxation is tighter, and attack the rivals that it does not exclude.

    With a `screen`, a candidate must first succeed in that pass's precision: on the `whole_field`, or else on the rows
    that it reaches.
    """
    for instance in range(begin, end):
        load(job, instance, lower_slope, space.target, space.lines)
        bounds = answers.bounds[instance]
        broken = is_broken(job, instance, answers)
        least = np.inf
        for _ in range(list_rivals(space.target, job.rivals[instance], space.rival_scores)):
            rival = pop_closest_rival(space.rival_scores)
            # Above this, a rival neither sets the instance's bound nor needs an attack.
            enough = least if broken else max(least, 0.0)
            if bounds[rival] > enough:  # from an earlier sweep
                continue
            constant = linear_bound(job, instance, rival, space) - job.rounding_error[instance]
            change, count = bound_harm(space.linear, None, limits_of(job, instance), constant - enough, space.scan)
            bounds[rival] = max(bounds[rival], constant + change)
            least = min(least, bounds[rival])
            if broken or bounds[rival] > 0.0:
                continue
            if screen is not None and _fails_screen(job, instance, count, screen, whole_field, space):
                continue
            broken = attack(job, instance, count, space, answers)
