"""The threat itself. A flip is a fragile pair of nodes: it deletes their edge if they have one, and else adds it.

The modules that need Numba, ONNX or torch are imported on first use, since a report needs none of them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget, Budgets
from gcnbench.core.clauses import Limit
from gcnbench.core.errors import InputError, Unsupported
from gcnbench.core.graph import Graph
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING
from gcnbench.core.model import BY_DEGREE, EDGES, REAL_FEATURES, REVERSED_FLOW, Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import ExactWeight, Overspending, Perturbed, Replays, Spending, Witness, WitnessColumns
from gcnbench.core.topology import Topology
from gcnbench.threats.edges.influence import affected_nodes, topology_around
from gcnbench.threats.fixed_operators import exact_row_of
from gcnbench.threats.flips import FlipThreat, Pairs, as_pairs, whole_limits

if TYPE_CHECKING:
    from gcnbench.core.onnx_graph import OnnxInput

ISOLATED = 3  # the last entry of the output `used`
_NOT_PIECEWISE_LINEAR = "is for changes of features only: a network that reads its edges is not piecewise linear"


@cache
def _square_root(number: int) -> tuple[int, int]:
    """As `outside * sqrt(inside)`, with the least inside."""
    outside = next(side for side in range(math.isqrt(number), 0, -1) if number % side**2 == 0)
    return outside, number // outside**2


class EdgeFlips(FlipThreat):
    name = "edges"
    options = ("isolate", "fragile", "by_degree")
    default_totals = (1, 2, 5, 10)
    network_suffix = "-edges"
    run_format_version = 2
    pair_meaning = "(node, node)"
    used_names: Sequence[str] = ("additions", "deletions", "flips at one node", "nodes that lose their last edge")

    @property
    def topology(self) -> Topology:
        return cast(Topology, self.graph.topology)

    # ---- The model

    @classmethod
    def on(cls, model: Model) -> "EdgeFlips":
        from gcnbench.threats.edges.direct import DirectAttack  # which is a subclass of this

        return DirectAttack(model) if cast(Topology, model.graph.topology).at_target else cls(model)

    @classmethod
    def applied_to(cls, model: Model) -> Model:
        provenance = model.provenance
        if provenance.on_edges is None:
            raise InputError(f"this network cannot be verified under flips of edges: {provenance.why_not_on_edges}")
        return provenance.on_edges

    @property
    def needs(self) -> frozenset[str]:
        needs = {EDGES}
        if self.topology.reversed_flow:
            needs.add(REVERSED_FLOW)
        if not self.graph.is_binary:
            needs.add(REAL_FEATURES)
        if self.topology.degree_gaps is not None:
            needs.add(BY_DEGREE)
        return frozenset(needs)

    def around(self, target: int) -> tuple[Array, Model]:
        nodes, topology = topology_around(self.topology, self.model.neighbourhood(target))
        graph = Graph.of(topology, self.graph.features[nodes], self.graph.row_normalised, self.graph.batch_among(nodes))
        return nodes, self.model.among(nodes, graph)

    def facts(self) -> dict[str, Any]:
        return {"fragile": len(self.topology.fragile)}

    # ---- Budgets

    def check_usable(self, budget: Budget) -> None:
        super().check_usable(budget)
        if budget.isolate and not self.topology.may_isolate:
            raise InputError(
                "the model gives NaN once a node has lost its last edge, so no node may be isolated; "
                "to allow that, clamp the degree that it divides by at 1"
            )

    @classmethod
    def word_for(cls, budget: Budget) -> str:
        word = "edges" if budget.flips == "both" else f"edges-{budget.flips}"
        return f"{word}-isolate" if budget.isolate else word

    @property
    def default_local(self) -> None:
        return None

    @property
    def no_local_limit(self) -> int:
        return self.graph.node_count * (2 if self.topology.directed else 1) + int(self.topology.gaps.max())

    def limits(self, item: Property) -> list[Limit]:
        limits = super().limits(item)
        if not item.budget.isolate:
            limits.append(Limit((ISOLATED,), 0))
        return limits

    def budget_within(self, limits: Sequence[Limit], target: int) -> Budget:
        budget = super().budget_within(limits, target)
        most_isolated = whole_limits(limits).get((ISOLATED,))
        if most_isolated and most_isolated < min(2 * budget.total, self.graph.node_count):
            raise InputError("a limit on used[3], the nodes that lose their last edge, is supported only when it is 0")
        return replace(budget, isolate=most_isolated != 0)

    @classmethod
    def overspending(cls, budgets: Budgets, spending: Spending) -> list[Overspending]:
        isolates = ~budgets.by_kind(lambda kind: kind.isolate) & (spending.isolates > 0)
        return [
            Overspending(spending.strays > 0, "it flips a pair that is neither listed as fragile nor at the target"),
            Overspending(isolates, "it takes a node's last edge"),
            *super().overspending(budgets, spending),
        ]

    def unaffected(self, budget: Budget) -> Array | None:
        return ~affected_nodes(self.model, self.topology, budget)

    def question_in_words(self, item: Property) -> str:
        budget = item.budget
        question = self._question_opening(item.node, item.label, budget) + " of edges"
        if budget.local is not None and budget.local < self.no_local_limit:
            question += f", {budget.local} at one node"
            if self.topology.degree_gaps is not None:
                question += " of the largest degree and fewer at the others"
        question += "? A node may lose its last edge." if budget.isolate else "? No node may lose its last edge."
        unaffected = self.unaffected(budget)
        if unaffected is not None and unaffected[item.node]:
            question += " No edge that can change affects it."
        return question

    # ---- Witnesses

    @property
    def pair_base(self) -> int:
        return self.graph.node_count

    def _codes(self, pairs: Array) -> Array:
        codes = self.topology.codes(pairs)
        is_fragile = self.topology.fragile.searchsorted(codes, "right") > self.positions(codes)
        if not is_fragile.all():
            raise ValueError(f"the pair {tuple(pairs[~is_fragile][0].tolist())} is not fragile")
        return codes

    @classmethod
    def decode_stored(cls, codes: Array, facts: Mapping[str, Any]) -> Pairs:
        return as_pairs(codes, facts["nodes"], cls.name)

    def flip_in_words(self, first: int, second: int, name_of: Callable[[int], str]) -> str:
        verb = "delete" if self.encode([(first, second)]) in self.topology.edges else "add"
        link = "->" if self.topology.directed else "-"
        return f"{verb} the edge {name_of(first)}{link}{name_of(second)}"

    def restored(self, witness: Witness, nodes: Array) -> Pairs:
        pairs = [(int(nodes[int(source)]), int(nodes[int(target)])) for source, target in witness]
        return pairs if self.topology.directed else [(min(pair), max(pair)) for pair in pairs]

    def perturbed(self, codes: Array) -> Perturbed:
        arcs = self.topology.matrix(np.setxor1d(self.topology.edges, codes))
        operators = [rule.apply(arcs) for rule in self.topology.rules]
        return Perturbed(self.graph.features, [*operators, *self.graph.poolings], partial(self._exact_row, arcs))

    def _exact_row(self, arcs: sp.csr_array, number: int, node: int) -> list[ExactWeight]:
        if number in (SUM_POOLING, MEAN_POOLING):
            return exact_row_of(self.graph.operators[number], node)
        rule = self.topology.rules[number]

        def squared_divisor(end: int, power: float) -> int:
            degree = int(arcs.indptr[end + 1] - arcs.indptr[end] + rule.loops[end])
            return degree ** int(2 * power)

        weights = dict.fromkeys(arcs.indices[arcs.indptr[node] : arcs.indptr[node + 1]].tolist(), 1)
        weights[node] = int(rule.loops[node])
        row = []
        for sender, weight in weights.items():
            square = squared_divisor(node, rule.target_power) * squared_divisor(sender, rule.source_power)
            if square:  # weight / (outside * sqrt(inside)), with the root moved up
                outside, inside = _square_root(square)
                row.append(ExactWeight(sender, Fraction(weight, outside * inside), inside))
        return row

    # ---- Replay and rounding

    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        from gcnbench.threats.edges.replay import replay_edges

        flips = witnesses._replace(codes=self.positions(witnesses.codes))
        return replay_edges(self.model, properties, flips, jobs)

    def most_aggregated(self, operator: int, values: Array) -> Array:
        if operator in (SUM_POOLING, MEAN_POOLING):
            return self.graph.operators[operator] @ values
        rule = self.topology.rules[operator]
        return (self._largest_degrees + rule.loops) ** (1 - rule.target_power) * values.max()

    @property
    def _largest_degrees(self) -> Array:
        return np.diff(self.topology.possible.indptr)

    # ---- The network's input, and other views

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (len(self.topology.fragile),)

    @classmethod
    def onnx_input(cls) -> "type[OnnxInput]":
        from gcnbench.threats.edges.onnx_input import EdgeInput

        return EdgeInput

    def positions(self, codes: Array) -> Array:
        return self.topology.fragile.searchsorted(codes)

    def codes_at(self, positions: Array) -> Array:
        return self.topology.fragile[positions]

    def used(self, codes: Array, target: int) -> list[float]:
        topology = self.topology
        deletes = np.isin(codes, topology.edges)
        gained = topology.count_at_ends(codes[~deletes])
        lost = topology.count_at_ends(codes[deletes])
        isolated = np.count_nonzero((lost > 0) & (topology.incident + gained == lost))
        at_nodes = gained + lost
        peak = (at_nodes + topology.gaps)[at_nodes > 0].max(initial=0)
        return [int((~deletes).sum()), int(deletes.sum()), int(peak), int(isolated)]

    def portable(self, target: int) -> Any:
        raise Unsupported(f"the portable form {_NOT_PIECEWISE_LINEAR}")

    def box_inputs(self, item: Property) -> NoReturn:
        raise Unsupported(f"the box form {_NOT_PIECEWISE_LINEAR}")

    def torch_module(self, targets: Array | None) -> Any:
        from gcnbench.threats.edges.torch_module import EdgeNetwork

        return EdgeNetwork(self.model, self.topology, targets)
