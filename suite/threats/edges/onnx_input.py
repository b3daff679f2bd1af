"""The part of a native ONNX graph that flips edges: it works out the degrees, and from them the operators.

Its arcs are those of the fragile pairs, on an undirected graph then their reverses, the fixed arcs, and the self-loops.
The reader finds its constants by their names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from onnx import TensorProto

from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import GraphBuilder, GraphIndex, OnnxInput, OperatorNames, OperatorTensors
from gcnbench.core.topology import MOST_GAP, Rule, Topology
from gcnbench.threats.edges.onnx_target import FlipCounts, TargetPairs, has_target_pairs, is_reversed_at_target
from gcnbench.threats.onnx_parts import FLIPPED, CleanFeatures, add_count, add_flipped


def _read_topology(found: GraphIndex, numbers: Sequence[str], nodes: int) -> Topology:
    """`numbers` are those in the names of the operators' tensors."""
    deletable = found.constant("deletable").ravel() > 0
    pair_ends = found.constant("pair_ends").ravel()
    sender = found.constant("arc_source").ravel()
    receiver = found.constant("arc_target").ravel()
    if len(pair_ends) != 2 * len(deletable) or len(sender) != len(receiver):
        raise InputError("its lists of pairs and arcs have unequal lengths")
    pair_source, pair_target = np.split(pair_ends, 2)
    fragile = pair_source * nodes + pair_target

    # An undirected graph lists its pairs twice among the arcs, which gives that Concat a fourth input.
    joined = found.producers.get(f"arcs{numbers[0]}") if numbers else None
    directed = joined is None or len(joined.input) != 4
    lists_reverses = not np.array_equal(sender[: len(fragile)], pair_source)
    reversed_flow = directed and (lists_reverses or is_reversed_at_target(found))
    fixed = slice(len(fragile) * (1 if directed else 2), len(sender) - nodes)
    source, target = (receiver[fixed], sender[fixed]) if reversed_flow else (sender[fixed], receiver[fixed])
    fixed_edges = (source * nodes + target)[directed | (source < target)]
    edges = np.sort(np.append(fragile[deletable], fixed_edges))

    rules = []
    for number in numbers:
        target_power = float(found.constant(f"target_power{number}").sum())
        source_power = float(found.constant(f"source_power{number}").sum())
        rules.append(Rule(target_power, source_power, found.constant(f"loops{number}")))
    gaps = found.constant("degree_gaps", TensorProto.FLOAT) if "degree_gaps" in found.constants else None
    if gaps is not None and not ((gaps >= 0) & (gaps <= MOST_GAP) & (gaps == np.floor(gaps))).all():
        raise InputError("its gaps between degrees are not whole numbers")
    topology = Topology(nodes, edges, fragile, directed, rules, reversed_flow)
    return replace(
        topology, at_target=has_target_pairs(found), degree_gaps=None if gaps is None else gaps.astype(np.int64)
    )


@dataclass(frozen=True)
class EdgeInput(OnnxInput):
    node_count: int
    feature_count: int
    clean: CleanFeatures
    topology: Topology

    @property
    def target_pairs(self) -> TargetPairs | None:
        return TargetPairs(self.topology) if self.topology.at_target else None

    @property
    def used_size(self) -> int:
        return 6 if self.target_pairs else 4

    @classmethod
    def of(cls, model: Model) -> Self:
        graph, topology = model.graph, cast(Topology, model.graph.topology)
        aggregates = any(term.aggregation is not None for block in model.blocks for term in block.terms)
        if not (len(topology.fragile) or topology.at_target) or not aggregates:
            raise InputError(
                "no flip of an edge is possible: no pair of nodes is fragile, or no layer reads its neighbours"
            )
        return cls(graph.node_count, graph.feature_count, CleanFeatures.of(graph), topology)

    @classmethod
    def is_in(cls, found: GraphIndex) -> bool:
        return len(found.input_shape) == 1 and "pair_ends" in found.constants

    @classmethod
    def read(cls, found: GraphIndex, features: str, operators: Sequence[OperatorNames]) -> Self:
        shape = found.constant(found.node(features, "Reshape", 2).input[1], TensorProto.INT64)
        if shape.shape != (2,) or shape.min() < 1:
            raise InputError("the shape of its features is not two positive numbers")
        nodes, feature_count = shape.tolist()
        numbers = [names.weight.removeprefix("edge_weight") for names in operators]
        clean = CleanFeatures.read(found, found.node(features, "Reshape", 2).input[0])
        return cls(nodes, feature_count, clean, _read_topology(found, numbers, nodes))

    def graph(self, row_normalised: bool) -> Graph:
        return Graph.of(self.topology, self.clean.matrix(self.node_count, self.feature_count), row_normalised)

    @property
    def shape(self) -> list[int]:
        return [self.target_pairs.input_size if self.target_pairs else len(self.topology.fragile)]

    @property
    def most_bytes(self) -> int:
        """An arc or a self-loop takes at most 84 bytes, in the lists of arcs, pairs, loops and counts."""
        size = 84 * (self.topology.possible.nnz + self.node_count)
        return self.clean.most_bytes + (2 * size if self.target_pairs else size)

    def _count(self, builder: GraphBuilder, nodes: str, values: str, name: str) -> str:
        return add_count(builder, self.node_count, nodes, values, name)

    def add_features(self, builder: GraphBuilder) -> str:
        """They are constants. The tensor `change` is +1 for a pair that is added, and -1 for one that is deleted."""
        flipped = self.target_pairs.add_flips(builder) if self.target_pairs else add_flipped(builder)
        deletable = builder.constant("deletable", self.topology.deletable)
        one = builder.constant("one", 1)
        addable = builder.add("Sub", [one, deletable], "addable")
        sign = builder.add("Sub", [addable, deletable], "sign")
        builder.add("Mul", [flipped, sign], "change")

        flat = self.clean.add_flat(builder, self.node_count * self.feature_count)
        shape = builder.integers("shape", [self.node_count, self.feature_count])
        return builder.add("Reshape", [flat, shape], "features")

    def add_operator(self, builder: GraphBuilder, number: int) -> OperatorTensors:
        topology, rule = self.topology, self.topology.rules[number]
        fixed = topology.fixed_arcs
        loops = np.arange(self.node_count) * (self.node_count + 1)
        sender, receiver = topology.ends(np.concatenate([topology.arcs_of(topology.fragile), fixed, loops]))

        present = builder.add("Add", ["deletable", "change"], f"present{number}")
        parts = [present] if topology.directed else [present, present]
        parts += [builder.constant("fixed", np.ones(len(fixed))), builder.constant(f"loops{number}", rule.loops)]
        weight = builder.add("Concat", parts, f"arcs{number}", axis=0)
        receivers = builder.integers("arc_target", receiver)
        senders = builder.integers("arc_source", sender)
        arc_count = len(sender)
        if self.target_pairs:
            weight, senders, receivers = self.target_pairs.add_arcs(builder, number, weight, senders, receivers)
            arc_count += 2 * self.node_count
        degree = self._count(builder, receivers, weight, f"degree{number}")

        # The scale is min(degree, 1)**power / max(degree, 1)**power: 0 for a node without arcs, unless the power is 0.
        at_most_one = builder.add("Min", [degree, "one"], f"degree_min{number}")
        at_least_one = builder.add("Max", [degree, "one"], f"degree_max{number}")
        for side, ends, power in (("target", receivers, rule.target_power), ("source", senders, rule.source_power)):
            exponent = builder.constant(f"{side}_power{number}", power)
            numerator = builder.add("Pow", [at_most_one, exponent], f"{side}_{at_most_one}")
            denominator = builder.add("Pow", [at_least_one, exponent], f"{side}_{at_least_one}")
            scale = builder.add("Div", [numerator, denominator], f"{side}_scale{number}")
            scale_of_arcs = builder.add("Gather", [scale, ends], f"{side}_scales{number}", axis=0)
            weight = builder.add("Mul", [weight, scale_of_arcs], f"{side}_weighted{number}")

        column = builder.integers("column_shape", [-1, 1])
        targets = builder.add("Reshape", [receivers, column], f"edge_target{number}")
        weights = builder.add("Reshape", [weight, column], f"edge_weight{number}")
        return OperatorTensors(senders, lambda: targets, weights, arc_count)

    def add_used(self, builder: GraphBuilder) -> None:
        ends = builder.integers("pair_ends", np.concatenate(self.topology.ends(self.topology.fragile)))
        removed = builder.add("Mul", [FLIPPED, "deletable"], "removed")
        deleted = builder.add("ReduceSum", [removed], "deleted", keepdims=1)
        flips = builder.add("ReduceSum", [FLIPPED], "flips", keepdims=1)
        added = builder.add("Sub", [flips, deleted], "added")

        def at_both_ends(values: str) -> str:
            twice = builder.add("Concat", [values, values], f"{values}_twice", axis=0)
            return self._count(builder, ends, twice, f"{values}_per_node")

        flips_per_node = at_both_ends(FLIPPED)
        change_per_node = at_both_ends("change")
        counts = FlipCounts(added, deleted, flips_per_node, change_per_node)
        if self.target_pairs:
            counts = self.target_pairs.add_counts(builder, counts)
        added, deleted, flips_per_node, change_per_node = counts
        incident = builder.constant("incident", self.topology.incident)
        incident_after = builder.add("Add", [incident, change_per_node], "incident_after")
        linked_after = builder.add("Min", [incident_after, "one"], "linked_after")
        linked = builder.add("Min", [incident, "one"], "linked")
        lost = builder.add("Relu", [builder.add("Sub", [linked, linked_after], "unlinked")], "lost")
        if self.topology.degree_gaps is not None:
            has_flip = builder.add("Min", [flips_per_node, "one"], "has_flip")
            gaps = builder.add("Mul", [has_flip, builder.constant("degree_gaps", self.topology.degree_gaps)], "gaps")
            flips_per_node = builder.add("Add", [flips_per_node, gaps], "flips_and_gaps")
        peak = builder.add("ReduceMax", [flips_per_node], "peak", keepdims=1)
        isolated = builder.add("ReduceSum", [lost], "isolated", keepdims=1)
        on_target = self.target_pairs.add_target_number(builder) if self.target_pairs else []
        builder.add("Concat", [added, deleted, peak, isolated, *on_target], "used", axis=0)
