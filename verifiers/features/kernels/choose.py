"""The flips that attain each bound: for training, so that torch need evaluate only those, and for explaining."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import kernel
from gcnbench.jit.references import by_reference
from gcnbench.verifiers.features.kernels.ascent import set_mix, start_from_tangents
from gcnbench.verifiers.features.kernels.jensen import Tuning, load_hinges, mixed_bound
from gcnbench.verifiers.features.kernels.relax import back_substitute
from gcnbench.verifiers.features.kernels.scan import most_harmful
from gcnbench.verifiers.features.kernels.sweep import Job, Workspace, limits_of, load


@by_reference
class Chosen(NamedTuple):
    source: Array  # [instance, class, flip], numbered as in the region
    feature: Array
    sign: Array  # 0 where there is no flip
    score: Array
    floor: Array  # [region row of the first layer], as in Hinges
    mass: Array


def new_chosen(job: Job) -> Chosen:
    shape, rows = (*job.rivals.shape, job.total.max() * (1 + job.net.normalised)), job.region.field.base[1]
    return Chosen(*np.zeros((2, *shape), np.int64), *np.zeros((2, *shape)), np.zeros(rows), np.ones(rows))  # type: ignore[call-arg]


@kernel
def choose(job: Job, flat: float, space: Workspace, tuning: Tuning | None, out: Chosen) -> None:
    """With a `tuning`, for Jensen's bound in the first layer, the chord in the others, and Dual's lower slopes."""
    net, target, number, picks = job.net, space.target, job.region.field.number, space.scan.chosen
    for instance in range(len(job.node)):
        load(job, instance, flat, target, space.lines)
        if tuning is not None:
            load_hinges(job, instance, space, tuning)
            start_from_tangents(net, target, tuning.charges.hinges, tuning.relaxation)
            for layer in range(net.hidden):
                for row in range(target.field.base[layer], target.field.base[layer + 1]):
                    for h in range(net.layers[layer].width):
                        space.lines.low[row, h] = tuning.relaxation.chords.low[row, h]
                        set_mix(tuning.relaxation, row, h, tuning.relaxation.mix[row, h] * (layer == 0))
            for row in range(target.field.base[min(net.hidden, 1)]):
                place = number[target.field.nodes[row]] - 1
                out.floor[place], out.mass[place] = tuning.charges.hinges.floor[row], tuning.charges.hinges.mass[row]
        for rival in range(job.rivals.shape[1]):
            if not job.rivals[instance, rival]:
                continue
            if tuning is not None:
                count = mixed_bound(job, instance, rival, 0.0, space, tuning)[1]
            else:
                back_substitute(
                    net,
                    target.clean,
                    target.whole,
                    space.lines,
                    space.unsplit,
                    job.label[instance],
                    rival,
                    space.margin,
                )
                count = most_harmful(
                    net, job.table, target, space.margin.slope, None, limits_of(job, instance), 0.0, space.scan
                )[1]
            for at in range(count):
                out.source[instance, rival, at] = number[target.field.nodes[picks.source[at]]] - 1
                out.feature[instance, rival, at], out.sign[instance, rival, at] = picks.feature[at], picks.sign[at]
                out.score[instance, rival, at] = space.scan.score[at] * picks.extent[at]
