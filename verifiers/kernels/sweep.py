"""Poly and Dual on a run of instances: one linear bound per rival class, and its minimiser as an attack."""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Field, Net, Region
from gcnbench.compiled.forward import FlipList, Pass, Target, aim, least_margin, run
from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.boxes import Boxes
from gcnbench.verifiers.kernels.greedy import Kinks, Search, Table, most_harmful
from gcnbench.verifiers.kernels.relax import Relaxation, linearise, relax

UNSCREENED, SPARSE_FLOAT32, DENSE_FLOAT32 = range(3)


class Job(NamedTuple):
    """Instances that share a local budget and a kind of flip, with all that is worked out once for them."""

    net: Net
    table: Table
    region: Region
    boxes: Boxes
    local: int
    mode: int
    node: Array
    label: Array
    rivals: Array
    total: Array
    box: Array  # which of `boxes` is the instance's
    allowance: Array


class Answers(NamedTuple):
    bounds: Array  # [instance, class], proven, with the allowance taken off; infinite where there is no rival
    margin: Array  # [instance], of its witness; infinite while there is none
    starts: Array
    lengths: Array
    flips: Array


class Space(NamedTuple):
    """One thread's work space."""

    target: Target
    relaxation: Relaxation
    search: Search
    exact: Pass
    single: Pass
    linear: Kinks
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


@kernel
def load(job: Job, instance: int, flat: float, space: Space) -> None:
    """Set the work space up for an instance."""
    aim(job.net, job.region, space.target, job.node[instance : instance + 1])
    limits = job.boxes.limits[job.box[instance]]
    relax(job.net, space.target.field, job.region.field.number, limits, job.boxes.base, flat, space.relaxation)


@inner
def minimise(job: Job, instance: int, kinks: Kinks, space: Space, cutoff: float) -> tuple[float, int]:
    """`most_harmful` for the slopes in the work space and the instance's budget."""
    slope, total = space.relaxation.slope, job.total[instance]
    return most_harmful(
        job.net, job.table, space.target.field, slope, kinks, total, job.local, job.mode, space.search, cutoff
    )


@kernel
def attack(job: Job, instance: int, count: int, space: Space, answers: Answers) -> bool:
    """Run the network on the chosen flips, and keep them if they may be a witness. True if they surely are."""
    run(job.net, space.target, space.search.chosen, count, space.exact, False)
    margin = least_margin(space.exact, job.label[instance], job.rivals[instance])[0]
    if margin <= job.allowance[instance] and margin < answers.margin[instance]:
        answers.margin[instance], answers.lengths[instance] = margin, count
        flat_flips(job.net, space.target.field, space.search.chosen, count, answers.flips[answers.starts[instance] :])
    return margin <= -job.allowance[instance]


@inner
def flat_flips(net: Net, field: Field, flips: FlipList, count: int, out: Array) -> None:
    for at in range(count):
        out[at] = field.nodes[flips.source[at]] * len(net.first) + flips.feature[at]


@inner
def _next_rival(threat: Array) -> int:
    rival = 0
    for other in range(len(threat)):
        rival = other if threat[other] > threat[rival] else rival
    found, threat[rival] = threat[rival] > -np.inf, -np.inf
    return rival if found else -1


@kernel
def sweep(job: Job, flat: float, screen: int, space: Space, answers: Answers, begin: int, end: int) -> None:
    """Raise `answers.bounds` where this relaxation is tighter, and attack the rivals that it does not exclude.

    The closest rival comes first. The others need only be shown to be no worse, which takes far fewer flips.
    """
    net, target, search = job.net, space.target, space.search
    for instance in range(begin, end):
        load(job, instance, flat, space)
        label, rivals, allowance = job.label[instance], job.rivals[instance], job.allowance[instance]
        broken, least, total = answers.margin[instance] <= -allowance, np.inf, job.total[instance]
        run(net, target, search.chosen, 0, space.exact, False)
        for rival in range(len(rivals)):
            space.threat[rival] = space.exact.values[len(net.width) - 1, 0, rival] if rivals[rival] else -np.inf
        for _ in range(len(rivals)):
            rival = _next_rival(space.threat)
            if rival < 0:
                break
            at_rest = linearise(net, target, space.relaxation, label, rival) - allowance
            enough = least if broken else max(least, 0.0)
            cutoff = 0.999 * (enough - at_rest) / total if enough < at_rest and total > 0 else 0.0
            change, count = minimise(job, instance, space.linear, space, cutoff)
            if cutoff < 0.0 and count < total and at_rest + change <= enough:
                change, count = minimise(job, instance, space.linear, space, 0.0)
            bound = at_rest + change
            answers.bounds[instance, rival], least = max(answers.bounds[instance, rival], bound), min(least, bound)
            if broken or bound > 0.0:
                continue
            if screen != UNSCREENED:
                run(net, target, search.chosen, count, space.single, screen == DENSE_FLOAT32)
                if least_margin(space.single, label, rivals)[0] > 0.0:
                    continue
            broken = attack(job, instance, count, space, answers)
