"""The arcs that there are or can be, and which of them there are after some flips.

In the kernels a *flip* is a position among the fragile pairs. A node's *degree* counts the arcs that it receives.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference


@by_reference
class Arcs(NamedTuple):
    """Those that are there, or that a flip can add. Node u receives the arcs from `start[u]` to `start[u + 1]`."""

    start: Array  # [node]
    sender: Array  # [arc]
    receiver: Array
    flip: Array  # [arc], the flip that adds or deletes it, or -1
    sent_start: Array  # [node], and in the same way:
    sent: Array  # the arcs that it sends
    ends: Array  # [flip, 2]; on a directed graph the sender is first
    received: Array  # [flip, 2], the arc that each end receives, or -1 for the sender on a directed graph
    change: Array  # [flip], of the degree: +1 if it adds and -1 if it deletes
    flips_start: Array  # [node], and in the same way:
    flips_at: Array  # the flips that have it as an end


@by_reference
class FlippedGraph(NamedTuple):
    """The graph after some flips."""

    present: Array  # [arc]
    degree: Array  # [node]
    incident: Array  # [node], its edges in either direction
    spent: Array  # [node], the flips that have it as an end
    # The nodes at which a flip was made or taken back since the last forward pass:
    changed: Array
    changed_count: Array  # [1]
    is_changed: Array  # [node]


def _starts(counts: Array) -> Array:
    return np.append(0, counts.cumsum())


def arcs_of(topology: Topology) -> Arcs:
    nodes, possible = topology.node_count, topology.possible
    possible.sort_indices()
    sender = possible.indices.astype(np.int64)
    receiver = np.repeat(np.arange(nodes), np.diff(possible.indptr))

    flip_count = len(topology.fragile)
    ends = np.stack(topology.ends(topology.arcs_of(topology.fragile)[:flip_count]), axis=1)
    other_ends = ends[:, ::-1]
    received = (receiver * nodes + sender).searchsorted(ends * nodes + other_ends)
    if topology.directed:
        received[:, 0] = -1
    flip = np.full(len(sender), -1)
    flip[received[received >= 0]] = np.nonzero(received >= 0)[0]
    return Arcs(
        start=possible.indptr.astype(np.int64),
        sender=sender,
        receiver=receiver,
        flip=flip,
        sent_start=_starts(np.bincount(sender, minlength=nodes)),
        sent=np.argsort(sender, kind="stable"),
        ends=ends,
        received=received,
        change=np.where(topology.deletable, -1, 1),
        flips_start=_starts(topology.count_at_ends(topology.fragile)),
        flips_at=np.argsort(ends.ravel(), kind="stable") // 2,
    )


def clean_graph(topology: Topology, arcs: Arcs) -> FlippedGraph:
    nodes = topology.node_count
    present = np.isin(arcs.sender * nodes + arcs.receiver, topology.arcs_of(topology.edges))
    return FlippedGraph(
        present=present,
        degree=np.bincount(arcs.receiver[present], minlength=nodes),
        incident=topology.incident,
        spent=np.zeros(nodes, np.int64),
        changed=np.zeros(nodes, np.int64),
        changed_count=np.zeros(1, np.int64),
        is_changed=np.zeros(nodes, bool),
    )


@inner
def toggle(arcs: Arcs, graph: FlippedGraph, flip: int, sign: int) -> None:
    """`sign` is 1 to make the flip, and -1 to take it back."""
    change = arcs.change[flip] * sign
    for side in range(2):
        node = arcs.ends[flip, side]
        graph.incident[node] += change
        graph.spent[node] += sign
        arc = arcs.received[flip, side]
        if arc < 0:
            continue
        graph.present[arc] = change > 0
        graph.degree[node] += change
        if not graph.is_changed[node]:
            graph.is_changed[node] = True
            graph.changed[graph.changed_count[0]] = node
            graph.changed_count[0] += 1


@inner
def forget_changes(graph: FlippedGraph) -> None:
    for node in graph.changed[: graph.changed_count[0]]:
        graph.is_changed[node] = False
    graph.changed_count[0] = 0
