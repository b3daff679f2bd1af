"""Replays witnesses that flip edges."""

from collections.abc import Callable

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.jit.compiling import inner, kernel
from gcnbench.threats.edges.arcs import Arcs, FlippedGraph, toggle
from gcnbench.threats.edges.forward import (
    EdgePass,
    forward,
    least_margin,
    new_edge_pass,
    pass_rounding_error,
    target_scale,
)
from gcnbench.threats.edges.neighbourhood import capacity_around, find_neighbourhood
from gcnbench.threats.edges.scaled_network import ScaledNet, scaled_net
from gcnbench.threats.flip_replay import ReplayJob, replay_on_threads, sort_witness


def replay_edges(model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
    """The witnesses list positions among the fragile pairs. Returns the rounding error of each margin too."""
    network = scaled_net(model)
    capacity = capacity_around(model, properties.node)
    errors = np.zeros(len(properties))

    def start_worker(job: ReplayJob) -> Callable[[int, int], None]:
        now = new_edge_pass(model, capacity)
        return lambda begin, end: _replay(network, job, now, errors, begin, end)

    return replay_on_threads(properties, witnesses, jobs, start_worker), errors


@inner
def _count_spending(arcs: Arcs, graph: FlippedGraph, flips: Array, result: Replays, row: int) -> None:
    """Once all the flips are made."""
    for flip in flips:
        if arcs.change[flip] > 0:
            result.added[row] += 1
        else:
            result.deleted[row] += 1
        for node in arcs.ends[flip]:
            result.peak[row] = max(result.peak[row], graph.spent[node])
            if graph.incident[node] == 0:
                result.isolates[row] = 1


@kernel
def _replay(network: ScaledNet, job: ReplayJob, now: EdgePass, errors: Array, begin: int, end: int) -> None:
    for row in range(begin, end):
        flips = job.flips[job.starts[row] : job.starts[row] + job.lengths[row]]
        sort_witness(job, row, flips)
        for flip in flips:
            toggle(network.arcs, now.graph, flip, 1)
        _count_spending(network.arcs, now.graph, flips, job.result, row)
        if not job.result.repeated[row]:  # or a degree could be out of range
            find_neighbourhood(network, job.node[row], now.around)
            forward(network, now)
            margin, job.result.rival[row] = least_margin(now, job.label[row], job.rivals[row])
            scale = target_scale(network, now, 0)
            job.result.margin[row] = margin / scale
            errors[row] = pass_rounding_error(network, now) / scale
        for flip in flips:
            toggle(network.arcs, now.graph, flip, -1)
