"""Replays witnesses that flip edges."""

from collections.abc import Callable

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.jit.compiling import kernel
from gcnbench.threats.edges.forward import (
    Centre,
    allowance,
    forward,
    least_margin,
    new_centre,
    target_scale,
    zone_capacity,
)
from gcnbench.threats.edges.net import EdgeNet, edge_net
from gcnbench.threats.edges.wiring import grow_zone, toggle
from gcnbench.threats.flip_replay import ReplayJob, replay_on_threads, sort_witness


def replay_edges(model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
    """The witnesses list positions among the fragile pairs. Returns the rounding error of each margin too."""
    net = edge_net(model)[0]
    capacity = zone_capacity(model, properties.node)
    errors = np.zeros(len(properties))

    def start_worker(job: ReplayJob) -> Callable[[int, int], None]:
        centre = new_centre(model, capacity)
        return lambda begin, end: _replay(net, job, centre, errors, begin, end)

    return replay_on_threads(properties, witnesses, jobs, start_worker), errors


@kernel
def _replay(model: EdgeNet, job: ReplayJob, centre: Centre, errors: Array, begin: int, end: int) -> None:
    wiring, edges, result = model.wiring, centre.edges, job.result
    for row in range(begin, end):
        flips = job.flips[job.starts[row] : job.starts[row] + job.lengths[row]]
        sort_witness(job, row, flips)
        for flip in flips:
            toggle(wiring, edges, flip, 1)
            result.added[row] += wiring.change[flip] > 0
            result.deleted[row] += wiring.change[flip] < 0
        if not result.repeated[row]:
            grow_zone(wiring, model.depths, job.node[row], centre.zone)
            forward(model, centre)
            margin, result.rival[row] = least_margin(centre, job.label[row], job.rivals[row])
            scale = target_scale(model, centre, 0)
            result.margin[row] = margin / scale
            errors[row] = allowance(model, centre.zone, centre.gain[centre.zone.base[-1] - 1]) / scale
        for flip in flips:
            for node in wiring.ends[flip]:
                result.peak[row] = max(result.peak[row], edges.spent[node])
                result.isolates[row] |= edges.incident[node] == 0
        for flip in flips:
            toggle(wiring, edges, flip, -1)
