"""For training: the flips that attain each bound, so that torch need evaluate only those."""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.jit import kernel
from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.jensen import Tuning, mixed_bound, reset
from gcnbench.verifiers.kernels.relax import linearise
from gcnbench.verifiers.kernels.sweep import Job, Space, minimise


class Chosen(NamedTuple):
    source: Array  # [instance, class, flip], numbered as in the region
    feature: Array
    sign: Array  # 0 where there is no flip
    floor: Array  # [region row]: an edge's share is max(weight, floor) / mass
    mass: Array


def new_chosen(job: Job) -> Chosen:
    shape, rows = (*job.rivals.shape, job.total.max()), job.region.field.size[1]
    return Chosen(np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape), np.zeros(rows), np.ones(rows))


@kernel
def choose(job: Job, flat: float, jensen: bool, space: Space, tuning: Tuning, out: Chosen) -> None:
    field, number, picks = space.target.field, job.region.field.number, space.search.chosen
    for instance in range(len(job.node)):
        reset(job, instance, flat, 1.0, space, tuning)
        for row in range(field.size[1]):
            out.floor[number[field.nodes[row]] - 1] = tuning.floor[row]
            out.mass[number[field.nodes[row]] - 1] = tuning.mass[row]
        for rival in range(job.rivals.shape[1]):
            if not job.rivals[instance, rival]:
                continue
            if jensen:
                count = mixed_bound(job, instance, rival, space, tuning)[1]
            else:
                linearise(job.net, space.target, space.relaxation, job.label[instance], rival)
                count = minimise(job, instance, space.linear, space, 0.0)[1]
            for at in range(count):
                out.source[instance, rival, at] = number[field.nodes[picks.source[at]]] - 1
                out.feature[instance, rival, at], out.sign[instance, rival, at] = picks.feature[at], picks.sign[at]
