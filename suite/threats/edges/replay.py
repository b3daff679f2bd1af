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
    target_scale,
)
from gcnbench.threats.edges.neighbourhood import capacity_around, find_neighbourhood
from gcnbench.threats.edges.rounding import pass_rounding_error
from gcnbench.threats.edges.scaled_network import ScaledNet, scaled_net
from gcnbench.threats.flip_replay import ReplayJob, replay_on_threads, sort_witness


def replay_edges(model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
    """The witnesses list positions among the fragile pairs. Returns the rounding error of each margin too."""
    network = scaled_net(model)
    capacity = capacity_around(model, properties.node)
    errors = np.zeros(len(properties))
    all_fixed = np.ones(len(network.arcs.change), np.int8)

    def start_worker(job: ReplayJob) -> Callable[[int, int], None]:
        now = new_edge_pass(model, capacity)
        return lambda begin, end: _replay(network, job, now, all_fixed, errors, begin, end)

    return replay_on_threads(model, properties, witnesses, jobs, start_worker), errors


@inner
def _count_spending(arcs: Arcs, graph: FlippedGraph, flips: Array, result: Replays, row: int) -> None:
    """Once all the flips are made."""
    for flip in flips:
        if arcs.change[flip] > 0:
            result.added[row] += 1
        else:
            result.deleted[row] += 1
        for node in arcs.ends[flip]:
            result.peak[row] = max(result.peak[row], graph.spent[node] + arcs.gap[node])
            if graph.incident[node] == 0:
                result.isolates[row] = 1


@kernel
def _replay(
    network: ScaledNet, job: ReplayJob, now: EdgePass, all_fixed: Array, errors: Array, begin: int, end: int
) -> None:
    for row in range(begin, end):
        flips = job.flips[job.starts[row] : job.starts[row] + job.lengths[row]]
        sort_witness(job, row, flips)
        if job.result.repeated[row]:  # an edge cannot be added or deleted twice
            continue
        for flip in flips:
            toggle(network.arcs, now.graph, flip, 1)
        _count_spending(network.arcs, now.graph, flips, job.result, row)
        find_neighbourhood(network, now.graph, job.node[row], all_fixed, now.around)
        forward(network, now)
        margin, job.result.rival[row] = least_margin(now, job.label[row], job.rivals[row])
        scale = target_scale(network, now, 0)
        job.result.margin[row] = margin / scale
        errors[row] = pass_rounding_error(network, now) / scale
        for flip in flips:
            toggle(network.arcs, now.graph, flip, -1)
