"""Flips of edges: a graph's arcs, the pairs of nodes that may change, and how the operators follow from the arcs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import normalised
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.threats import Entry, Flipped, Threat, Used

POWERS = (0.0, 0.5, 1.0)
MOST_LOOPS = 1024


class Rule(NamedTuple):
    """The operator `D^-target_power (A + diag(loops)) D^-source_power`, where D has the row sums of the middle."""

    target_power: float
    source_power: float
    loops: Array  # [node], whole numbers

    def apply(self, arcs: sp.csr_array) -> sp.csr_array:
        return normalised(arcs + sp.diags_array(self.loops, dtype=float), self.target_power, self.source_power)


@cache
def _root(number: int) -> tuple[int, int]:
    """The square root as `outside * sqrt(inside)`, with the least inside."""
    outside = next(side for side in range(math.isqrt(number), 0, -1) if number % side**2 == 0)
    return outside, number // outside**2


def split_loops(edges: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """The arcs between different nodes, and the diagonal."""
    loops = edges.diagonal()
    arcs = sp.csr_array(edges - sp.diags_array(loops))
    arcs.eliminate_zeros()
    return arcs, loops


def _as_matrix(arcs: Array, nodes: int) -> sp.csr_array:
    source, target = np.divmod(arcs, nodes)
    return sp.csr_array((np.ones(len(arcs)), (target, source)), shape=(nodes, nodes))


@dataclass(frozen=True, eq=False)
class Topology(Threat):
    """A flip is (source, target). On an undirected graph it stands for both arcs, and has the lower node first.

    An *arc* carries messages from a sender to a receiver. That is from an edge's source to its target, or with
    `reversed_flow` the other way. Self-loops belong to the rules, and never change.
    """

    bits: sp.csr_array
    edges: Array  # flat, in rising order
    fragile: Array  # the same; those that are edges can be deleted, and the others added
    directed: bool
    rules: Sequence[Rule]  # one for each operator
    reversed_flow: bool = False  # only on a directed graph
    may_isolate: bool = True  # false if the user's model has no scores once a node has lost its last edge

    perturb = "edges"
    pair = "(node, node)"
    counts = 4

    def __post_init__(self) -> None:
        for flips in (self.edges, self.fragile):
            first, second = np.divmod(flips, self.width)
            wrong = (flips < 0) | (first >= self.width) | (first == second if self.directed else first >= second)
            if wrong.any() or (np.diff(flips) <= 0).any():
                raise InputError("the edges or the fragile pairs are out of range or order, or list a pair twice")
        for rule in self.rules:
            whole = rule.loops.shape == (self.width,) and np.isin(rule.loops, range(MOST_LOOPS + 1)).all()
            if not whole or not set(rule[:2]) <= set(POWERS):
                raise InputError("an aggregation's powers must be 0, 1/2 or 1, and its self-loops small whole numbers")

    @classmethod
    def of(cls, bits: sp.csr_array, arcs: sp.csr_array, rules: Sequence[Rule]) -> "Topology":
        """`arcs[u, k]` is an arc from k to u. The graph is undirected if each has its reverse. All are fragile."""
        target, source = (ends.astype(np.int64) for ends in arcs.nonzero())
        directed = bool((arcs != arcs.T).nnz)
        edges = np.sort((source * arcs.shape[0] + target)[source != target if directed else source < target])
        return cls(bits, edges, edges, directed, tuple(rules))

    @property
    def width(self) -> int:
        return self.bits.shape[0]

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (len(self.fragile),)

    @property
    def unlimited(self) -> int:
        return self.width * (1 + self.directed)

    @cached_property
    def deletable(self) -> Array:
        """[fragile pair]"""
        return np.isin(self.fragile, self.edges)

    @cached_property
    def incident(self) -> Array:
        """[node], how many edges it has, in either direction."""
        return self.count_at_ends(self.edges)

    def count_at_ends(self, flips: Array) -> Array:
        return np.bincount(np.concatenate(np.divmod(flips, self.width)), minlength=self.width)

    def arcs_of(self, flips: Array) -> Array:
        """As flat (sender, receiver) pairs. On an undirected graph, the arcs of all flips and then their reverses."""
        source, target = np.divmod(flips, self.width)
        reverses = target * self.width + source
        if not self.directed:
            return np.concatenate([flips, reverses])
        return reverses if self.reversed_flow else flips

    @property
    def fixed_arcs(self) -> Array:
        return self.arcs_of(np.setdiff1d(self.edges, self.fragile))

    def matrix(self, edges: Array) -> sp.csr_array:
        """[u, k] is 1 for an arc from k to u."""
        return _as_matrix(self.arcs_of(edges), self.width)

    @cached_property
    def possible(self) -> sp.csr_array:
        """The arcs that there are or can be."""
        return self.matrix(np.union1d(self.edges, self.fragile))

    def _ordered(self, pairs: Array) -> Array:
        for pair in pairs[((pairs < 0) | (pairs >= self.width)).any(axis=1)]:
            raise ValueError(f"the graph has no pair of nodes {tuple(pair.tolist())}")
        return (pairs if self.directed else np.sort(pairs, axis=1)) @ [self.width, 1]

    def _flat(self, pairs: Array) -> Array:
        flips = self._ordered(pairs)
        for pair in pairs[self.fragile.searchsorted(flips, "right") == self.positions(flips)]:
            raise ValueError(f"the pair {tuple(pair.tolist())} is not fragile")
        return flips

    def with_fragile(self, pairs: Array) -> "Topology":
        try:
            flips = self._ordered(pairs)
        except ValueError as error:
            raise InputError(str(error)) from None
        for node in pairs[pairs[:, 0] == pairs[:, 1], 0]:
            raise InputError(f"node {node} is paired with itself, but self-loops never change")
        return replace(self, fragile=np.unique(flips))

    def positions(self, flips: Array) -> Array:
        return self.fragile.searchsorted(flips)

    def at(self, positions: Array) -> Array:
        return self.fragile[positions]

    def used(self, flips: Array) -> Used:
        deletes = self.deletable[self.positions(flips)]
        added, deleted = self.count_at_ends(flips[~deletes]), self.count_at_ends(flips[deletes])
        isolated = np.count_nonzero((deleted > 0) & (self.incident + added == deleted))
        return Used(int((~deletes).sum()), int(deletes.sum()), int((added + deleted).max()), int(isolated))

    def after(self, flips: Array) -> Flipped:
        arcs = self.matrix(np.setxor1d(self.edges, flips))
        return Flipped(self.bits, [rule.apply(arcs) for rule in self.rules], partial(self._exact_row, arcs))

    def most_aggregated(self, operator: int, values: Array) -> Array:
        rule = self.rules[operator]
        largest_degree = np.diff(self.possible.indptr) + rule.loops
        return largest_degree ** (1 - rule.target_power) * values.max()

    def _exact_row(self, arcs: sp.csr_array, number: int, node: int) -> list[Entry]:
        rule, entries = self.rules[number], []

        def squared_divisor(end: int, power: float) -> int:
            return int(arcs.indptr[end + 1] - arcs.indptr[end] + rule.loops[end]) ** int(2 * power)

        senders = dict.fromkeys(arcs.indices[arcs.indptr[node] : arcs.indptr[node + 1]].tolist(), 1)
        for source, weight in (senders | {node: int(rule.loops[node])}).items():
            if square := squared_divisor(node, rule.target_power) * squared_divisor(source, rule.source_power):
                outside, inside = _root(square)
                entries.append(Entry(source, Fraction(weight, outside * inside), inside))
        return entries

    def in_words(self, first: int, second: int, name: Callable[[int], str]) -> str:
        verb = "delete" if self.deletable[self.positions(self.flat([(first, second)]))[0]] else "add"
        return f"{verb} the edge {name(first)}{'->' if self.directed else '-'}{name(second)}"

    def renumbered(self, first: int, second: int, nodes: Array) -> tuple[int, int]:
        ends = int(nodes[first]), int(nodes[second])
        return ends if self.directed else (min(ends), max(ends))

    def around(self, zone: Array) -> tuple[Array, "Topology"]:
        """All that matters to the nodes of `zone`: they come first among the nodes of the topology that is returned.

        Their pairs lead one ring further, where a node may need an edge, present or added, to a second ring.
        """
        known = np.union1d(self.edges, self.fragile)
        ends, nodes, touching = np.stack(np.divmod(known, self.width), axis=1), zone, []
        for _ in range(2):
            touching.append(np.isin(ends, nodes).any(axis=1))
            nodes = np.concatenate([nodes, np.setdiff1d(ends[touching[-1]], nodes)])
        number, present = np.zeros(self.width, np.int64), np.isin(known, self.edges)
        number[nodes] = np.arange(len(nodes))
        pairs = number[ends] if self.directed else np.sort(number[ends], axis=1)
        flips, fragile = pairs @ [len(nodes), 1], np.isin(known, self.fragile) & (touching[0] | touching[1] & ~present)
        rules = [rule._replace(loops=rule.loops[nodes]) for rule in self.rules]
        edges = np.sort(flips[touching[1] & present])
        return nodes, replace(self, bits=self.bits[nodes], edges=edges, fragile=np.sort(flips[fragile]), rules=rules)
