"""The flips that attain each bound: for training, so that torch need evaluate only those, and for explaining."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import reader_count
from gcnbench.verifiers.features.kernels.ascent import set_mix, start_from_tangents
from gcnbench.verifiers.features.kernels.jensen import Tuning, load_hinges, mixed_bound
from gcnbench.verifiers.features.kernels.scan import most_harmful
from gcnbench.verifiers.features.kernels.sweep import Job, Workspace, limits_of, linear_bound, load


@by_reference
class Chosen(NamedTuple):
    source: Array  # [instance, class, flip], numbered as in the joint receptive field
    feature: Array
    sign: Array  # 0 where there is no flip
    score: Array
    floor: Array  # [row of the joint field's first layer], as in Hinges
    mass: Array


def new_chosen(job: Job) -> Chosen:
    flips = job.total.max()
    if job.net.normalised:
        flips *= 2  # EMPTY is listed beside the deletions that it stands for
    shape = *job.rivals.shape, flips
    rows = reader_count(job.joint.field, 0)
    return Chosen(
        source=np.zeros(shape, np.int64),
        feature=np.zeros(shape, np.int64),
        sign=np.zeros(shape),
        score=np.zeros(shape),
        floor=np.zeros(rows),
        mass=np.ones(rows),
    )


@inner
def _relax_by_jensen(job: Job, instance: int, space: Workspace, tuning: Tuning, out: Chosen) -> None:
    """Jensen's bound in the first layer, the chord in the others, and Dual's lower slopes. Notes the shares."""
    net = job.net
    field = space.target.field
    relaxation = tuning.relaxation
    hinges = tuning.charges.hinges
    load_hinges(job, instance, space, tuning)
    start_from_tangents(net, space.target, hinges, relaxation)
    for layer in range(net.hidden):
        for row in range(field.base[layer], field.base[layer + 1]):
            for h in range(net.layers[layer].width):
                relaxation.lines.low[row, h] = relaxation.chords.low[row, h]
                set_mix(relaxation, row, h, relaxation.mix[row, h] if layer == 0 else 0.0)
    if net.hidden > 0:
        for row in range(reader_count(field, 0)):
            joint_row = job.joint.field.number[field.nodes[row]] - 1
            out.floor[joint_row] = hinges.floor[row]
            out.mass[joint_row] = hinges.mass[row]


@kernel
def choose(job: Job, lower_slope: float, space: Workspace, tuning: Tuning | None, out: Chosen) -> None:
    """For the linear bound, or with a `tuning` for Jensen's."""
    flips = space.scan.chosen
    for instance in range(len(job.node)):
        load(job, instance, lower_slope, space.target, space.lines)
        if tuning is not None:
            _relax_by_jensen(job, instance, space, tuning, out)
        for rival in range(job.rivals.shape[1]):
            if not job.rivals[instance, rival]:
                continue
            if tuning is not None:
                _, count = mixed_bound(job, instance, rival, 0.0, space, tuning)
            else:
                linear_bound(job, instance, rival, space)
                _, count = most_harmful(space.linear, None, limits_of(job, instance), 0.0, space.scan)
            for at in range(count):
                node = space.target.field.nodes[flips.source[at]]
                out.source[instance, rival, at] = job.joint.field.number[node] - 1
                out.feature[instance, rival, at] = flips.feature[at]
                out.sign[instance, rival, at] = flips.sign[at]
                out.score[instance, rival, at] = space.scan.score[at] * flips.extent[at]
