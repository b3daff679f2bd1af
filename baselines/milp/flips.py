"""Flips of features and of edges. Each bit that may flip is a binary, which is 1 if the feature or edge is there.

So a binary is the bit's new value, and not whether it has flipped.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from gcnbench.baselines.milp.network import Encoding
from gcnbench.baselines.milp.program import Variables, on_rows
from gcnbench.baselines.milp.switched_sums import Factor, SwitchedSums, membership, running_totals
from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.topology import Topology


class FlipEncoding(Encoding):
    def add_bits(self, pairs: Array, clean: Array, at_nodes: sp.csr_array, gaps: Array | int = 0) -> None:
        """Bit i is `pairs[i]` in a witness. `at_nodes` [any nodes, bits] says in whose local budget each counts.

        `gaps` is taken off those nodes' local budgets.
        """
        budget = self.item.budget
        self.pairs = pairs
        self.clean = clean
        self.bits = self.program.binaries(len(clean))
        self.most_at_node = budget.total if budget.local is None else min(budget.total, budget.local)
        self._count_differences(sp.csr_array(np.ones((1, len(clean)))), clean, high=budget.total)
        if budget.local is not None:
            self._count_differences(at_nodes, clean, high=np.maximum(budget.local - gaps, 0))

    def may_flip(self, clean: Array) -> Array:
        return {"both": np.ones_like(clean), "add": ~clean, "delete": clean}[self.item.budget.flips]

    def _count_differences(
        self, groups: sp.csr_array, other: Array, low: float = 0, high: Array | float = np.inf
    ) -> None:
        """Limit how many bits of each group differ from `other`. Where that has a 1, the difference is 1 - bit."""
        ones = groups @ other.astype(float)
        self.program.constrain([(groups @ sp.diags_array(1.0 - 2 * other), self.bits)], low - ones, high - ones)

    def witness(self, solution: Array) -> list[tuple[int, int]]:
        flipped = (solution[self.bits.column] > 0.5) != self.clean
        return [(first, second) for first, second in self.pairs[flipped].tolist()]

    def exclude(self, solution: Array) -> bool:
        self._count_differences(sp.csr_array(np.ones((1, len(self.clean)))), solution[self.bits.column] > 0.5, low=1)
        return True


class FeatureEncoding(FlipEncoding):
    def __init__(self, model: Model, item: Property) -> None:
        super().__init__(model, item)
        nodes = self.nodes[FEATURES]
        is_set = model.graph.features[nodes].toarray() == 1
        may_flip = self.may_flip(is_set)
        self.check_size(int(may_flip.sum()))
        row, self.feature = np.nonzero(may_flip)
        self.node = nodes[row]
        self.add_bits(np.stack([self.node, self.feature], axis=1), is_set[may_flip], membership(self.node, nodes))
        self.always_set = is_set & ~may_flip
        always_on = np.zeros(model.graph.node_count, np.int64)
        always_on[nodes] = self.always_set.sum(axis=1)
        self.sums = SwitchedSums(self.program, self.node, self.bits, self.clean, always_on, self.most_at_node)

    def read_features(self, rows: Array, term: Term, weight: Array) -> Variables:
        nodes = self.nodes[FEATURES]
        fixed = self.program.variables(self.always_set @ weight, self.always_set @ weight)
        if self.model.graph.row_normalised:
            means = self.sums.sum(nodes, fixed, weight[self.feature], lambda _, ones: 1 / np.maximum(ones, 1))
            return self.mix(rows, term, means)
        products = self.sums.sum(nodes, fixed, weight[self.feature], factor=None)
        # The nodes that a row reads share the global budget, which gives a tighter box than interval arithmetic.
        mixing = self.model.mixing(term, rows, nodes)
        clean = mixing @ (self.model.graph.features[nodes] @ weight)
        effects = np.where(self.clean, -1, 1)[:, None] * weight[self.feature]
        low = clean - self._largest_rises(mixing, -effects)
        high = clean + self._largest_rises(mixing, effects)
        return self.program.define([(on_rows(mixing, weight.shape[1]), products)], 0, low, high)

    def _largest_rises(self, mixing: sp.csr_array, effects: Array) -> Array:
        """[rows, width], where `effects` [bits, width] is what each flip adds at its own node."""
        best_at_node = []
        for node in self.nodes[FEATURES]:
            totals = running_totals(np.maximum(effects[self.node == node], 0), self.most_at_node)
            best_at_node.append(np.diff(totals, axis=0))
        rises = np.zeros((mixing.shape[0], effects.shape[1]))
        for row, weights in enumerate(mixing.toarray()):
            candidates = [weights[source] * best_at_node[source] for source in np.flatnonzero(weights)]
            if candidates:
                rises[row] = running_totals(np.vstack(candidates), self.item.budget.total)[-1]
        return rises


class EdgeEncoding(FlipEncoding):
    def __init__(self, model: Model, item: Property) -> None:
        super().__init__(model, item)
        self.topology = topology = cast(Topology, model.graph.topology)
        free = self._pairs_that_matter()
        ends = np.stack(topology.ends(free), axis=1)
        touched = np.unique(ends)
        at_nodes = membership(ends[:, 0], touched) + membership(ends[:, 1], touched)
        self.add_bits(ends, np.isin(free, topology.edges), at_nodes, topology.gaps[touched])
        if not item.budget.isolate:
            edges_that_stay = topology.incident[touched] - at_nodes @ self.clean.astype(float)
            has_edge = topology.incident[touched] > 0
            self.program.constrain([(at_nodes, self.bits)], low=has_edge - edges_that_stay)

        self.fixed_arcs = topology.matrix(np.setdiff1d(topology.edges, free))
        self.sender, receiver = topology.ends(topology.arcs_of(free))
        pair = np.tile(np.arange(len(free)), 1 if topology.directed else 2)  # of each arc
        always_on = np.diff(self.fixed_arcs.indptr)
        self.sums = SwitchedSums(
            self.program, receiver, self.bits.at(pair), self.clean[pair], always_on, self.most_at_node
        )

    def _pairs_that_matter(self) -> Array:
        """Those at a needed node. And those next to them, since an added edge can keep a node from being isolated."""
        topology = self.topology
        pairs = topology.fragile[self.may_flip(topology.deletable)]
        if self.item.budget.local is not None:
            has_room = topology.gaps < self.item.budget.local
            pairs = pairs[has_room[np.stack(topology.ends(pairs))].all(axis=0)]
        ends = np.stack(topology.ends(pairs))
        at_needed_node = np.isin(ends, np.concatenate(list(self.nodes.values()))).any(axis=0)
        is_next_to_one = np.isin(ends, ends[:, at_needed_node]).any(axis=0)
        return pairs[at_needed_node | (is_next_to_one & ~np.isin(pairs, topology.edges))]

    def mix(self, rows: Array, term: Term, values: Variables) -> Variables:
        """`D^-target_power (A + loops) D^-source_power values`, from right to left."""
        if term.aggregation is None:
            return super().mix(rows, term, values)
        rule = self.topology.rules[term.aggregation]
        sources = self.nodes[term.source]
        if rule.source_power:
            values = self.sums.scaled(sources, values, _by_degree(rule.loops, rule.source_power))
        always_read = self.fixed_arcs + sp.diags_array(rule.loops, dtype=float)
        fixed = self.weighted_rows(sp.csr_array(always_read)[rows][:, sources], values)
        messages = values.at(sources.searchsorted(self.sender[np.isin(self.sums.owner, rows)]))
        factor = _by_degree(rule.loops, rule.target_power) if rule.target_power else None
        return self.sums.sum(rows, fixed, messages, factor)


def _by_degree(loops: Array, power: float) -> Factor:
    def factor(node: int, arcs: Array) -> Array:
        degree = arcs + loops[node]
        return np.where(degree > 0, np.maximum(degree, 1.0) ** -power, 0.0)

    return factor
