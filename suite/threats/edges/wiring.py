"""The arcs that there are or can be, and which of them there are after some flips.

A flip's number here is its place among the fragile pairs. A node's *degree* counts the arcs that it receives.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference


@by_reference
class Wiring(NamedTuple):
    start: Array  # CSR by receiver
    sender: Array  # [arc]
    flip: Array  # [arc], or -1 if it never changes
    ends: Array  # [flip, 2]
    arcs: Array  # [flip, 2], the arc that each end receives, or -1
    change: Array  # [flip], +1 if it adds and -1 if it deletes
    touch_start: Array  # CSR by node: the flips that have it as an end
    touching: Array
    clean_incident: Array  # [node]


@by_reference
class Edges(NamedTuple):
    """The graph as it stands."""

    present: Array  # [arc]
    degree: Array  # [node]
    incident: Array  # [node], its edges in either direction
    spent: Array  # [node], the flips made at it


def wire(topology: Topology) -> tuple[Wiring, Edges]:
    """With the clean graph."""
    nodes, possible = topology.node_count, topology.possible
    possible.sort_indices()
    receiver = np.repeat(np.arange(nodes), np.diff(possible.indptr))
    keys = receiver * nodes + possible.indices
    first_arcs = topology.arcs_of(topology.fragile)[: len(topology.fragile)]
    ends = np.stack(np.divmod(first_arcs, nodes), axis=1)
    arcs, flip = keys.searchsorted(ends * nodes + ends[:, ::-1]), np.full(len(keys), -1)
    arcs[:, 0] = -1 if topology.directed else arcs[:, 0]
    flip[arcs[arcs >= 0]] = np.nonzero(arcs >= 0)[0]
    present = np.isin(possible.indices.astype(np.int64) * nodes + receiver, topology.arcs_of(topology.edges))
    touch_start = np.append(0, topology.count_at_ends(topology.fragile).cumsum())
    wiring = Wiring(
        possible.indptr.astype(np.int64),
        possible.indices.astype(np.int64),
        flip,
        ends,
        arcs,
        1 - 2 * topology.deletable.astype(np.int64),
        touch_start,
        np.argsort(ends.ravel(), kind="stable") // 2,
        topology.incident,
    )
    degree = np.bincount(receiver[present], minlength=nodes)
    return wiring, Edges(present, degree, topology.incident.copy(), np.zeros(nodes, np.int64))


@inner
def toggle(wiring: Wiring, edges: Edges, flip: int, making: int) -> None:
    """`making` is 1 to make the flip, and -1 to take it back."""
    change = wiring.change[flip] * making
    for side in range(2):
        node, arc = wiring.ends[flip, side], wiring.arcs[flip, side]
        edges.incident[node] += change
        edges.spent[node] += making
        if arc >= 0:
            edges.present[arc] = change > 0
            edges.degree[node] += change


@by_reference
class Zone(NamedTuple):
    """The nodes that can reach a target, nearest first. Layer l has the rows `base[l] + source` for the first few."""

    nodes: Array  # [source]
    number: Array  # [node], its source plus one, or 0
    within: Array  # [hops], how many are that near
    base: Array  # [layer], and last the number of rows


def new_zone(wiring: Wiring, depths: Array) -> Zone:
    """`depths` has each layer's hops from the target, and last those of the features."""
    nodes = np.zeros((2, len(wiring.clean_incident)), np.int64)
    return Zone(nodes[0], nodes[1], np.zeros(depths[-1] + 1, np.int64), np.zeros(len(depths), np.int64))


@inner
def grow_zone(wiring: Wiring, depths: Array, target: int, zone: Zone) -> None:
    for source in range(zone.within[-1]):
        zone.number[zone.nodes[source]] = 0
    zone.nodes[0], zone.number[target], zone.within[0], done = target, 1, 1, 0
    for hops in range(1, len(zone.within)):
        count = zone.within[hops - 1]
        for reader in zone.nodes[done:count]:
            for node in wiring.sender[wiring.start[reader] : wiring.start[reader + 1]]:
                if zone.number[node] == 0:
                    zone.nodes[count], zone.number[node] = node, count + 1
                    count += 1
        zone.within[hops], done = count, zone.within[hops - 1]
    for layer in range(len(depths) - 1):
        zone.base[layer + 1] = zone.base[layer] + zone.within[depths[layer]]
