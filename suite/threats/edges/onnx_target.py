"""The part of a native ONNX graph for the direct attack: the flips of the pairs at a target that the input names.

So one network serves every target. Its input has the listed pairs, then a *side* with an entry for each node's pair
with the target, and last the target's number. A directed graph has two sides: the edges from the target, and those to
it.

A flip adds arcs of the weight 1, or of the weight -1, which cancel an edge's own. An entry for the target itself, or
for a pair that is listed too, is ignored.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from onnx import TensorProto

from gcnbench.core.arrays import Array
from gcnbench.core.onnx_graph import GraphBuilder, GraphIndex
from gcnbench.core.topology import Topology
from gcnbench.threats.onnx_parts import FLIPPED, add_count, add_flipped


def has_target_pairs(found: GraphIndex) -> bool:
    """Whether a file is for the direct attack. Only then does it have this tensor."""
    return "target_entry" in found.constants


def is_reversed_at_target(found: GraphIndex) -> bool:
    """Whether messages flow against the edges, by a tensor's name. The listed pairs show it too, but may be none."""
    return "reversed_senders" in found.producers


class FlipCounts(NamedTuple):
    """The names of some tensors."""

    added: str
    deleted: str
    flips_per_node: str
    change_per_node: str


@dataclass(frozen=True)
class TargetPairs:
    topology: Topology

    @property
    def sides(self) -> range:
        return range(2 if self.topology.directed else 1)

    @property
    def input_size(self) -> int:
        return len(self.topology.fragile) + len(self.sides) * self.topology.node_count + 1

    def _add_target(self, builder: GraphBuilder) -> None:
        """The tensors `target`, which is the input's number cut to a node's, and `is_target` [nodes]."""
        nodes = self.topology.node_count
        given = builder.add("Gather", ["flip", builder.integers("target_entry", [self.input_size - 1])], "given_target")
        raised = builder.add("Max", [given, builder.constant("zero", [0])], "raised_target")
        lowered = builder.add("Min", [raised, builder.constant("last_node", nodes - 1)], "lowered_target")
        target = builder.add("Cast", [lowered], "target", to=TensorProto.INT64)
        matches = builder.add("Equal", [builder.integers("every_node", np.arange(nodes)), target], "matches")
        builder.add("Cast", [matches], "is_target", to=TensorProto.FLOAT)

    def _add_membership(self, builder: GraphBuilder, codes: Array, side: int, name: str) -> str:
        """[nodes]: 1 where the side's pair is among these."""
        source, destination = self.topology.ends(codes)
        near, far = (destination, source) if side else (source, destination)
        if not self.topology.directed:
            near, far = np.append(near, far), np.append(far, near)
        at_target = builder.add("Gather", ["is_target", builder.integers(f"{name}_near", near)], f"{name}_at_target")
        return add_count(builder, self.topology.node_count, builder.integers(f"{name}_far", far), at_target, name)

    def add_flips(self, builder: GraphBuilder) -> str:
        """Returns the flips of the listed pairs. Each side gets the tensors `side_flips` and `side_change`."""
        topology = self.topology
        self._add_target(builder)
        every_flip = add_flipped(builder, "every_flip")
        one = builder.constant("one", 1)
        for side in self.sides:
            first = len(topology.fragile) + side * topology.node_count
            entries = builder.integers(f"side_entries{side}", first + np.arange(topology.node_count))
            given = builder.add("Gather", [every_flip, entries], f"side_given{side}")
            is_listed = self._add_membership(builder, topology.fragile, side, f"is_listed{side}")
            is_ignored = builder.add("Add", [is_listed, "is_target"], f"is_ignored{side}")
            is_kept = builder.add("Sub", [one, is_ignored], f"side_counts{side}")
            flips = builder.add("Mul", [given, is_kept], f"side_flips{side}")
            is_edge = self._add_membership(builder, topology.edges, side, f"is_edge{side}")
            deletions = builder.add("Mul", [flips, is_edge], f"side_deletions{side}")
            additions = builder.add("Sub", [flips, deletions], f"side_additions{side}")
            builder.add("Sub", [additions, deletions], f"side_change{side}")

        copies = builder.add(
            "Expand", ["target", builder.integers("node_shape", [topology.node_count])], "target_copies"
        )
        flow = "reversed" if topology.reversed_flow else "forward"
        outwards, inwards = [copies, "every_node"], ["every_node", copies]
        senders, receivers = (inwards, outwards) if topology.reversed_flow else (outwards, inwards)
        builder.add("Concat", senders, f"{flow}_senders", axis=0)
        builder.add("Concat", receivers, f"{flow}_receivers", axis=0)
        return builder.add(
            "Gather", [every_flip, builder.integers("listed", np.arange(len(topology.fragile)))], FLIPPED
        )

    def add_arcs(
        self, builder: GraphBuilder, number: int, weights: str, senders: str, receivers: str
    ) -> tuple[str, str, str]:
        """An operator's three lists, with two more arcs for each node."""
        flow = "reversed" if self.topology.reversed_flow else "forward"
        changes = ["side_change0", f"side_change{self.sides[-1]}"]
        return (
            builder.add("Concat", [weights, *changes], f"all_arcs{number}", axis=0),
            builder.add("Concat", [senders, f"{flow}_senders"], f"all_senders{number}", axis=0),
            builder.add("Concat", [receivers, f"{flow}_receivers"], f"all_receivers{number}", axis=0),
        )

    def add_counts(self, builder: GraphBuilder, counts: FlipCounts) -> FlipCounts:
        """Those of the listed pairs, plus these."""

        def total(values: str) -> str:
            return builder.add("ReduceSum", [values], f"{values}_total", keepdims=1)

        def at_both_ends(values: str) -> str:
            at_target = builder.add("Mul", ["is_target", total(values)], f"{values}_at_target")
            return builder.add("Add", [values, at_target], f"{values}_per_node")

        for side in self.sides:
            own = FlipCounts(
                added=total(f"side_additions{side}"),
                deleted=total(f"side_deletions{side}"),
                flips_per_node=at_both_ends(f"side_flips{side}"),
                change_per_node=at_both_ends(f"side_change{side}"),
            )
            sums = [builder.add("Add", [old, new], f"with_{new}") for old, new in zip(counts, own, strict=True)]
            counts = FlipCounts(*sums)
        return counts

    def add_target_number(self, builder: GraphBuilder) -> list[str]:
        """And its negative, so that two upper limits can fix it."""
        number = builder.add("Cast", ["target"], "target_number", to=TensorProto.FLOAT)
        return [number, builder.add("Sub", ["zero", number], "negated_target")]
