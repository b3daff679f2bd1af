"""Replays witnesses that flip edges."""

from collections.abc import Callable

import numpy as np

from gcnbench.compiled.edges.forward import (
    Centre,
    allowance,
    forward,
    least_margin,
    new_centre,
    target_scale,
    zone_capacity,
)
from gcnbench.compiled.edges.net import EdgeNet, edge_net
from gcnbench.compiled.edges.wiring import grow_zone, toggle
from gcnbench.compiled.jit import in_ranges, kernel
from gcnbench.compiled.witnesses import Replays, Witnesses, sorted_witness
from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.outcome import segments
from gcnbench.core.property import Properties


def replay_edges(model: Model, properties: Properties, given: Witnesses, result: Replays, jobs: int) -> Array:
    """Returns the rounding allowance of each margin."""
    net, capacity, slack = edge_net(model)[0], zone_capacity(model, properties.node), np.zeros(len(properties))
    threat = model.graph.threat
    numbered = given._replace(flips=threat.positions(given.flips))

    def start_worker() -> Callable[[int, int], None]:
        centre = new_centre(model, capacity)
        return lambda begin, end: _replay(net, numbered, centre, result, slack, begin, end)

    in_ranges(len(properties), 512, jobs, start_worker)
    given.flips[segments(given.starts, given.lengths)] = threat.at(
        numbered.flips[segments(given.starts, given.lengths)]
    )
    return slack


@kernel
def _replay(
    model: EdgeNet, given: Witnesses, centre: Centre, result: Replays, slack: Array, begin: int, end: int
) -> None:
    wiring, edges = model.wiring, centre.edges
    for row in range(begin, end):
        first, last = sorted_witness(given, row, result)
        for flip in given.flips[first:last]:
            toggle(wiring, edges, flip, 1)
            result.added[row] += wiring.change[flip] > 0
            result.deleted[row] += wiring.change[flip] < 0
        if not result.repeated[row]:
            grow_zone(wiring, model.depths, given.node[row], centre.zone)
            forward(model, centre)
            margin, result.rival[row] = least_margin(centre, given.label[row], given.rivals[row])
            scale = target_scale(model, centre, 0)
            result.margin[row] = margin / scale
            slack[row] = allowance(model, centre.zone, centre.gain[centre.zone.base[-1] - 1]) / scale
        for flip in given.flips[first:last]:
            for node in wiring.ends[flip]:
                result.peak[row] = max(result.peak[row], edges.spent[node])
                result.isolates[row] |= edges.incident[node] == 0
        for flip in given.flips[first:last]:
            toggle(wiring, edges, flip, -1)
