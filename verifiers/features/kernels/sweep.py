"""Poly and Dual on a run of instances: one linear bound per rival class, and its minimiser as an attack."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, spread
from gcnbench.threats.features.field import Region
from gcnbench.threats.features.forward import Pass, Target, aim, least_margin, run
from gcnbench.threats.flat_network import Net, Operators
from gcnbench.verifiers.features.kernels.relax import Coefficients, Lines, Splits, back_substitute, relax
from gcnbench.verifiers.features.kernels.scan import Limits, Scan, within_slack
from gcnbench.verifiers.features.kernels.table import Table


@by_reference
class Job(NamedTuple):
    """Instances that share a local budget and a kind of flip, with all that is worked out once for them."""

    net: Net
    edges: Operators
    table: Table
    region: Region
    boxes: Array  # [budget, region row, side, neuron]
    local: int
    mode: int
    node: Array
    label: Array
    rivals: Array
    total: Array
    box: Array  # which of `boxes` is the instance's
    allowance: Array


@by_reference
class Answers(NamedTuple):
    bounds: Array  # [instance, class], proven, with the allowance taken off; infinite where there is no rival
    margin: Array  # [instance], of its witness; infinite while there is none
    starts: Array
    lengths: Array
    flips: Array


@by_reference
class Workspace(NamedTuple):
    """One thread's."""

    target: Target
    lines: Lines
    margin: Coefficients
    unsplit: Splits
    scan: Scan
    cone: Cone  # of the flips that were tried last
    tried: Pass
    threat: Array  # [class], the clean scores of the rivals that are still to do


def new_answers(job: Job) -> Answers:
    starts = np.cumsum(job.total) - job.total
    return Answers(
        np.where(job.rivals, -np.inf, np.inf),
        np.full(len(job.node), np.inf),
        starts,
        np.zeros(len(job.node), np.int64),
        np.empty(job.total.sum(), np.int64),
    )


@inner
def load(job: Job, instance: int, flat: float, target: Target, lines: Lines) -> None:
    """Point `target` at an instance's node, and draw the lines from its boxes."""
    aim(job.net, job.edges, job.region, target, job.node[instance : instance + 1])
    relax(job.net, target.field, job.region.field, job.boxes[job.box[instance]], flat, lines)


@inlined
def limits_of(job: Job, instance: int) -> Limits:
    return Limits(job.total[instance], job.local, job.mode, np.int64(1))  # type: ignore[arg-type]  # a literal would compile twice


@inner
def attack(job: Job, instance: int, count: int, space: Workspace, answers: Answers) -> bool:
    """Run the network on the chosen flips, and keep them if they may be a witness. True if they surely are."""
    net, target, chosen = job.net, space.target, space.scan.chosen
    spread(net, target.field, chosen.source[:count], len(net.layers), space.cone)
    run(net, target, chosen, count, space.cone, space.tried)
    margin = least_margin(target, space.tried, job.label[instance], job.rivals[instance])[0]
    if margin <= job.allowance[instance] and margin < answers.margin[instance]:
        answers.margin[instance], length = margin, 0
        for at in range(count):
            if chosen.feature[at] < len(net.entry):
                flat = target.field.nodes[chosen.source[at]] * len(net.entry) + chosen.feature[at]
                answers.flips[answers.starts[instance] + length] = flat
                length += 1
        answers.lengths[instance] = length
    return margin <= -job.allowance[instance]


@inner
def list_rivals(target: Target, rivals: Array, threat: Array) -> None:
    for rival in range(len(rivals)):
        threat[rival] = target.clean[target.field.base[-1] - 1, rival] if rivals[rival] else -np.inf


@inner
def next_rival(threat: Array) -> int:
    """The closest that is left, or -1."""
    rival = 0
    for other in range(len(threat)):
        rival = other if threat[other] > threat[rival] else rival
    found, threat[rival] = threat[rival] > -np.inf, -np.inf
    return rival if found else -1


@kernel
def sweep(
    job: Job, flat: float, screen: Pass | None, whole: bool, space: Workspace, answers: Answers, begin: int, end: int
) -> None:
    """Raise `answers.bounds` where this relaxation is tighter, and attack the rivals that it does not exclude.

    The closest rival comes first. The others need only be shown to be no worse, which takes far fewer flips. With a
    `screen`, a candidate must first succeed in that pass's precision: on the `whole` field, or on what it reaches.
    """
    net, target, scan = job.net, space.target, space.scan
    for instance in range(begin, end):
        load(job, instance, flat, target, space.lines)
        label, rivals, allowance = job.label[instance], job.rivals[instance], job.allowance[instance]
        broken, least, limits = answers.margin[instance] <= -allowance, np.inf, limits_of(job, instance)
        list_rivals(target, rivals, space.threat)
        for _ in range(len(rivals)):
            rival = next_rival(space.threat)
            if rival < 0:
                break
            enough = least if broken else max(least, 0.0)
            if answers.bounds[instance, rival] > enough:  # an earlier sweep has shown that
                continue
            unflipped = back_substitute(
                net, target.clean, target.whole, space.lines, space.unsplit, label, rival, space.margin
            )
            unflipped -= allowance
            slack = unflipped - enough
            change, count = within_slack(net, job.table, target, space.margin.slope, None, limits, slack, scan)
            bound = answers.bounds[instance, rival] = max(answers.bounds[instance, rival], unflipped + change)
            least = min(least, bound)
            if broken or bound > 0.0:
                continue
            if screen is not None:
                if not whole:
                    spread(net, target.field, scan.chosen.source[:count], len(net.layers), space.cone)
                run(net, target, scan.chosen, count, target.whole if whole else space.cone, screen)
                if least_margin(target, screen, label, rivals)[0] > 0.0:
                    continue
            broken = attack(job, instance, count, space, answers)
