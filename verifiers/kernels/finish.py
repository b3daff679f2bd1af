"""Kernels that only the search on one instance needs: tighter deep boxes, and enumeration of a small branch."""

import numpy as np

from gcnbench.compiled.forward import FlipList, run
from gcnbench.compiled.jit import kernel
from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.boxes import LOWER, UPPER
from gcnbench.verifiers.kernels.relax import PARALLEL, pass_first_layer, substitute_from
from gcnbench.verifiers.kernels.sweep import Job, Space, load, minimise


@kernel
def tighten_deep_boxes(job: Job, space: Space) -> None:
    """Bound each unstable neuron past the first layer by back-substitution. `job` is one instance on its own field."""
    net, field, relaxation = job.net, space.target.field, space.relaxation
    for layer in range(1, len(net.width) - 1):
        load(job, 0, PARALLEL, space)
        for row in range(field.size[layer + 1]):
            box = job.boxes.limits[0, job.boxes.base[layer] + row]
            for h in range(net.width[layer]):
                for side in (LOWER, UPPER):
                    if not box[LOWER, h] < 0.0 < box[UPPER, h]:
                        break
                    for other in range(field.size[layer + 1]):
                        for out in range(net.width[layer]):
                            relaxation.slope[other, out] = 0.0
                    sign = relaxation.slope[row, h] = 1.0 if side == LOWER else -1.0
                    least = substitute_from(net, field, relaxation, layer)
                    least += pass_first_layer(net, space.target, relaxation)
                    least += minimise(job, 0, space.linear, space, 0.0)[0]
                    box[side, h] = sign * max(sign * box[side, h], least)


@kernel
def enumerate_sets(
    job: Job, rival: int, free: FlipList, room: Array, made: int, stack: Array, depth: int, space: Space
) -> tuple[float, int]:
    """Run the network on each allowed set of `free` flips after the one in `stack[:depth]`; start with depth -1.

    The first `made` of `space.search.chosen` are in every set. Stops at a margin that rounding could make a
    violation. Returns the least other margin, and the depth to resume from, or -1 at the end.
    """
    chosen, scores, least = space.search.chosen, space.exact.values[len(job.net.width) - 1, 0], np.inf
    while True:
        if depth < 0:
            depth = 0
        else:
            flip = stack[depth - 1] + 1 if depth else 0
            while True:
                while flip < len(free.source) and room[free.source[flip]] == 0:
                    flip += 1
                if flip < len(free.source) and made + depth < job.total[0]:
                    break
                if depth == 0:
                    return least, -1
                depth -= 1
                room[free.source[stack[depth]]] += 1
                flip = stack[depth] + 1
            stack[depth], at = flip, made + depth
            chosen.source[at], chosen.feature[at], chosen.sign[at] = (
                free.source[flip],
                free.feature[flip],
                free.sign[flip],
            )
            room[free.source[flip]] -= 1
            depth += 1
        run(job.net, space.target, chosen, made + depth, space.exact, False)
        margin = scores[job.label[0]] - scores[rival]
        if margin <= job.allowance[0]:
            return least, depth
        least = min(least, margin)
