"""The arcs that there are or can be, and which of them there are after some flips.

In the kernels a *flip* is a position among the fragile pairs. A node's *degree* counts the arcs that it receives.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import segments
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference


@by_reference
class Arcs(NamedTuple):
    """Those that are there, or that a flip can add. Node u receives the arcs from `start[u]` to `start[u + 1]`."""

    start: Array  # [node]
    sender: Array  # [arc]
    flip: Array  # [arc], the flip that adds or deletes it, or -1
    sent_start: Array  # [node], where the list of those that it sends to starts in `FlippedGraph.neighbours`
    directed: bool
    ends: Array  # [flip, 2]; on a directed graph the sender is first
    received: Array  # [flip, 2], the arc that each end receives, or -1 for the sender on a directed graph
    change: Array  # [flip], of the degree: +1 if it adds and -1 if it deletes
    flips_start: Array  # [node], and in the same way:
    flips_at: Array  # the flips that have it as an end
    gap: Array  # [node], what is taken off its local budget


@by_reference
class FlippedGraph(NamedTuple):
    """The graph after some flips."""

    present: Array  # [arc]
    degree: Array  # [node]
    out_degree: Array  # [node], only on a directed graph
    # For each node, the senders of its present arcs in rising order, from `arcs.start[node]` on. On a directed graph,
    # the same lists of receivers follow.
    neighbours: Array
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
    start = possible.indptr.astype(np.int64)
    sender = possible.indices.astype(np.int64)
    receiver = np.repeat(np.arange(nodes), np.diff(possible.indptr))

    flip_count = len(topology.fragile)
    one_arc_of_each_flip = topology.arcs_of(topology.fragile)[:flip_count]  # their reverses come after these
    ends = np.stack(topology.ends(one_arc_of_each_flip), axis=1)
    other_ends = ends[:, ::-1]
    # The arcs are sorted by receiver and sender, so this finds the one that each end receives from the other.
    received = (receiver * nodes + sender).searchsorted(ends * nodes + other_ends)
    if topology.directed:
        received[:, 0] = -1
    flip = np.full(len(sender), -1)
    flip[received[received >= 0]] = np.nonzero(received >= 0)[0]
    return Arcs(
        start=start,
        sender=sender,
        flip=flip,
        sent_start=len(sender) + _starts(np.bincount(sender, minlength=nodes)) if topology.directed else start,
        directed=topology.directed,
        ends=ends,
        received=received,
        change=np.where(topology.deletable, -1, 1),
        flips_start=_starts(topology.count_at_ends(topology.fragile)),
        flips_at=np.argsort(ends.ravel(), kind="stable") // 2,  # flip i has the ends 2i and 2i + 1
        gap=topology.gaps,
    )


def _list_columns(matrix: sp.csr_array, start: Array, lists: Array) -> Array:
    """Those of row u go into `lists` from `start[u]` on. Returns how many each row has."""
    matrix.sort_indices()
    counts = np.diff(matrix.indptr).astype(np.int64)
    lists[segments(start[:-1], counts)] = matrix.indices
    return counts


def clean_graph(topology: Topology, arcs: Arcs) -> FlippedGraph:
    nodes = topology.node_count
    present = arcs.flip < 0
    present[arcs.flip >= 0] = topology.deletable[arcs.flip[arcs.flip >= 0]]
    clean = topology.matrix(topology.edges)
    neighbours = np.zeros(arcs.sent_start[-1], np.uint32)  # unsigned, so that no kernel checks for a negative index
    return FlippedGraph(
        present=present,
        degree=_list_columns(clean, arcs.start, neighbours),
        out_degree=_list_columns(clean.T.tocsr(), arcs.sent_start, neighbours),
        neighbours=neighbours,
        incident=topology.incident,
        spent=np.zeros(nodes, np.int64),
        changed=np.zeros(nodes, np.int64),
        changed_count=np.zeros(1, np.int64),
        is_changed=np.zeros(nodes, bool),
    )


@inlined
def sender_span(arcs: Arcs, graph: FlippedGraph, node: int) -> tuple[int, int]:
    """Where its list of senders starts and ends in `graph.neighbours`."""
    return arcs.start[node], arcs.start[node] + graph.degree[node]


@inlined
def receiver_span(arcs: Arcs, graph: FlippedGraph, node: int) -> tuple[int, int]:
    count = graph.out_degree[node] if arcs.directed else graph.degree[node]
    return arcs.sent_start[node], arcs.sent_start[node] + count


@inlined
def _insert_or_remove(graph: FlippedGraph, span: tuple[int, int], node: int, change: int) -> None:
    """The list stays in rising order, so that a sum over it does not depend on which flips were tried before."""
    first, at = span
    nodes = graph.neighbours
    if change > 0:
        while at > first and nodes[np.uint64(at - 1)] > node:
            nodes[np.uint64(at)] = nodes[np.uint64(at - 1)]
            at -= 1
        nodes[np.uint64(at)] = node
        return
    at -= 1
    moving = nodes[np.uint64(at)]
    while moving != node:
        at -= 1
        nodes[np.uint64(at)], moving = moving, nodes[np.uint64(at)]


@inner
def toggle(arcs: Arcs, graph: FlippedGraph, flip: int, sign: int) -> None:
    """`sign` is 1 to make the flip, and -1 to take it back."""
    change = arcs.change[flip] * sign
    for side in range(2):
        node = arcs.ends[flip, side]
        graph.incident[node] += change
        graph.spent[node] += sign
        arc = arcs.received[flip, side]
        other = arcs.ends[flip, 1 - side]
        if arc < 0:
            _insert_or_remove(graph, receiver_span(arcs, graph, node), other, change)
            graph.out_degree[node] += change
            continue
        graph.present[arc] = change > 0
        _insert_or_remove(graph, sender_span(arcs, graph, node), other, change)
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
