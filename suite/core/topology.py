"""A graph's edges, the pairs of nodes that may change, and the rules by which its operators follow from the edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import normalised
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError

POWERS = (0.0, 0.5, 1.0)
MOST_LOOPS = 1024
MOST_GAP = 2**23  # between two degrees. float32 holds it exactly, with as many flips added


class Rule(NamedTuple):
    """The operator `D^-target_power (A + diag(loops)) D^-source_power`, where D has the row sums of the middle."""

    target_power: float
    source_power: float
    loops: Array  # [node], whole numbers

    def apply(self, arcs: sp.csr_array) -> sp.csr_array:
        return normalised(arcs + sp.diags_array(self.loops, dtype=float), self.target_power, self.source_power)


def split_loops(edges: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """The edges between different nodes, and the diagonal."""
    loops = edges.diagonal()
    others = sp.csr_array(edges - sp.diags_array(loops))
    others.eliminate_zeros()
    return others, loops


@dataclass(frozen=True, eq=False)
class Topology:
    """A pair of nodes has the *code* `source * node_count + target`. On an undirected graph the lower node is first.

    An *arc* carries messages from a sender to a receiver. An undirected edge is two arcs. A directed edge is one, from
    its source to its target, or with `reversed_flow` the other way. Self-loops belong to the rules, and never change.
    """

    node_count: int
    edges: Array  # codes, in rising order
    fragile: Array  # the same; those that are edges can be deleted, and the others added
    directed: bool
    rules: Sequence[Rule]  # one for each operator
    reversed_flow: bool = False  # only on a directed graph
    may_isolate: bool = True  # false if the user's model has no scores once a node has lost its last edge
    at_target: bool = False  # every pair with an instance's own node at one end is fragile too
    degree_gaps: Array | None = None  # [node], what is taken off its local budget

    def __post_init__(self) -> None:
        for codes in (self.edges, self.fragile):
            source, target = self.ends(codes)
            misordered = source == target if self.directed else source >= target
            if ((codes < 0) | (source >= self.node_count) | misordered).any() or (np.diff(codes) <= 0).any():
                raise InputError("the edges or the fragile pairs are out of range or order, or list a pair twice")
        if self.gaps.shape != (self.node_count,) or not ((self.gaps >= 0) & (self.gaps <= MOST_GAP)).all():
            raise InputError("what is taken off the local budgets must be a difference of degrees for each node")
        for rule in self.rules:
            whole_loops = rule.loops.shape == (self.node_count,) and np.isin(rule.loops, range(MOST_LOOPS + 1)).all()
            if not whole_loops or rule.target_power not in POWERS or rule.source_power not in POWERS:
                raise InputError("an aggregation's powers must be 0, 1/2 or 1, and its self-loops small whole numbers")

    @classmethod
    def of(cls, edges: sp.csr_array, rules: Sequence[Rule]) -> "Topology":
        """`edges[t, s]` is an edge from s to t. The graph is undirected if each has its reverse. All are fragile."""
        node_count = edges.shape[0]
        target, source = (ends.astype(np.int64) for ends in edges.nonzero())
        directed = bool((edges != edges.T).nnz)
        listed = source != target if directed else source < target
        codes = np.sort((source * node_count + target)[listed])
        return cls(node_count, codes, codes, directed, tuple(rules))

    def ends(self, codes: Array) -> tuple[Array, Array]:
        """The sources, and the targets."""
        return np.divmod(codes, self.node_count)

    def pairs(self, codes: Array) -> list[tuple[int, int]]:
        return [divmod(code, self.node_count) for code in codes.tolist()]

    def codes(self, pairs: Array) -> Array:
        """Of an array [pairs, 2]. Raises ValueError if the graph lacks one of their nodes."""
        outside = ((pairs < 0) | (pairs >= self.node_count)).any(axis=1)
        if outside.any():
            raise ValueError(f"the graph has no pair of nodes {tuple(pairs[outside][0].tolist())}")
        ordered = pairs if self.directed else np.sort(pairs, axis=1)
        return ordered @ [self.node_count, 1]

    @cached_property
    def deletable(self) -> Array:
        """Per fragile pair, whether it is an edge."""
        return np.isin(self.fragile, self.edges)

    @cached_property
    def incident(self) -> Array:
        """Per node, how many edges it has, in either direction."""
        return self.count_at_ends(self.edges)

    def count_at_ends(self, codes: Array) -> Array:
        """Per node, how many of these pairs have it as an end."""
        return np.bincount(np.concatenate(self.ends(codes)), minlength=self.node_count)

    def arcs_of(self, codes: Array) -> Array:
        """As `sender * node_count + receiver`. On an undirected graph: an arc for each pair, and then the reverses."""
        source, target = self.ends(codes)
        reverses = target * self.node_count + source
        if not self.directed:
            return np.concatenate([codes, reverses])
        return reverses if self.reversed_flow else codes

    @property
    def fixed_arcs(self) -> Array:
        """Those of the edges that are not fragile."""
        return self.arcs_of(np.setdiff1d(self.edges, self.fragile))

    def matrix(self, codes: Array) -> sp.csr_array:
        """The arcs of these pairs, as a 1 at [receiver, sender]."""
        sender, receiver = self.ends(self.arcs_of(codes))
        return sp.csr_array((np.ones(len(sender)), (receiver, sender)), shape=(self.node_count, self.node_count))

    @cached_property
    def possible(self) -> sp.csr_array:
        """The arcs that there are, or can be after flips."""
        return self.matrix(np.union1d(self.edges, self.fragile))

    def pairs_at(self, node: int) -> Array:
        """The codes of its pair with each node, itself included. On a directed graph, those from it come first."""
        others = np.arange(self.node_count)
        outwards = np.stack([np.full(self.node_count, node), others], axis=1)
        return self.codes(np.vstack([outwards, outwards[:, ::-1]]) if self.directed else outwards)

    def for_target(self, node: int) -> "Topology":
        """With the pairs at this node listed among the fragile ones."""
        own = np.setdiff1d(self.pairs_at(node), node * (self.node_count + 1))
        return replace(self, fragile=np.union1d(self.fragile, own), at_target=False)

    def with_budgets_by_degree(self, graph_of_node: Array) -> "Topology":
        """Each node's gap is how far its number of edges is below the largest in its graph."""
        largest = np.zeros(graph_of_node.max() + 1, np.int64)
        np.maximum.at(largest, graph_of_node, self.incident)
        return replace(self, degree_gaps=largest[graph_of_node] - self.incident)

    @property
    def gaps(self) -> Array:
        """`degree_gaps`, or zeros."""
        return np.zeros(self.node_count, np.int64) if self.degree_gaps is None else self.degree_gaps

    def with_fragile(self, pairs: Array) -> "Topology":
        try:
            codes = self.codes(pairs)
        except ValueError as error:
            raise InputError(str(error)) from None
        is_loop = pairs[:, 0] == pairs[:, 1]
        if is_loop.any():
            raise InputError(f"node {pairs[is_loop][0, 0]} is paired with itself, but self-loops never change")
        return replace(self, fragile=np.unique(codes))
