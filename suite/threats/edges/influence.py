"""How far flips of edges reach: which nodes they can affect, and which part of a graph matters to some nodes."""

from dataclasses import replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology


def _allowed_flips(topology: Topology, budget: Budget) -> Array:
    """The fragile pairs that a budget of this kind may flip, if it is large enough."""
    deletes = topology.deletable
    allowed = np.where(deletes, budget.flips != "add", budget.flips != "delete")
    if not budget.isolate:
        can_gain = topology.count_at_ends(topology.fragile[allowed & ~deletes]) > 0
        needs_its_edge = (topology.incident == 1) & ~can_gain
        source, target = topology.ends(topology.fragile)
        allowed &= ~(deletes & (needs_its_edge[source] | needs_its_edge[target]))
    return topology.fragile[allowed]


def affected_nodes(model: Model, topology: Topology, budget: Budget) -> Array:
    """Per target, whether any flip that a budget of this kind allows can affect its scores."""
    degree_can_change = topology.matrix(_allowed_flips(topology, budget)).sum(axis=1) > 0
    affected = {FEATURES: np.zeros(topology.node_count, bool)}
    for index, block in enumerate(model.blocks):
        rows = np.zeros(topology.node_count, bool)
        for term in block.terms:
            messages = affected[term.source]
            if term.operator is None:
                rows |= messages
                continue
            if term.pools:
                rows |= model.graph.operators[term.operator] @ messages > 0
                continue
            if topology.rules[term.operator].source_power > 0:  # a message is scaled by its sender's degree
                messages = messages | degree_can_change
            rows |= messages | degree_can_change | (topology.possible @ messages > 0)
        affected[index] = rows
    return affected[len(model.blocks) - 1][model.score_nodes]


def topology_around(topology: Topology, inner: Array) -> tuple[Array, Topology]:
    """All that matters to the nodes `inner`: some nodes, of which those come first, and the topology on them.

    Their pairs lead to a first ring of further nodes. One of those may lose an edge to an inner node only if it keeps
    or gains another, so its own pairs matter too, and lead to a second ring.
    """
    pairs = np.union1d(topology.edges, topology.fragile)
    ends = np.stack(topology.ends(pairs), axis=1)
    touches_inner = np.isin(ends, inner).any(axis=1)
    nodes = np.concatenate([inner, np.setdiff1d(ends[touches_inner], inner)])
    touches_first_ring = np.isin(ends, nodes).any(axis=1)
    nodes = np.concatenate([nodes, np.setdiff1d(ends[touches_first_ring], nodes)])

    new_number = np.zeros(topology.node_count, np.int64)
    new_number[nodes] = np.arange(len(nodes))
    new_ends = new_number[ends] if topology.directed else np.sort(new_number[ends], axis=1)
    new_codes = new_ends @ [len(nodes), 1]
    is_edge = np.isin(pairs, topology.edges)
    is_fragile = np.isin(pairs, topology.fragile) & (touches_inner | (touches_first_ring & ~is_edge))
    return nodes, replace(
        topology,
        node_count=len(nodes),
        edges=np.sort(new_codes[touches_first_ring & is_edge]),
        fragile=np.sort(new_codes[is_fragile]),
        rules=[rule._replace(loops=rule.loops[nodes]) for rule in topology.rules],
        degree_gaps=None if topology.degree_gaps is None else topology.degree_gaps[nodes],
    )
