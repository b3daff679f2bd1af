"""The part of a native ONNX graph that adds a change to the clean values, and measures it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from onnx import TensorProto

from gcnbench.core.graph import Graph
from gcnbench.core.onnx_graph import GraphBuilder, GraphIndex, OperatorNames
from gcnbench.threats.onnx_parts import CleanFeatures, FixedOperatorInput
from gcnbench.threats.values.budgets import FIRST_NODE


class ValueInput(FixedOperatorInput):
    @classmethod
    def is_in(cls, found: GraphIndex) -> bool:
        return len(found.input_shape) == 2 and found.input_is_read_by("Abs")

    @classmethod
    def read(cls, found: GraphIndex, features: str, operators: Sequence[OperatorNames]) -> Self:
        moved = found.node(features, "Reshape", 2).input[0]
        clean = CleanFeatures.read(found, found.node(moved, "Add", 2).input[0])
        return cls.with_operators_read(found, clean, operators)

    def graph(self, row_normalised: bool) -> Graph:
        return replace(super().graph(row_normalised), moves_values=True)

    @property
    def used_size(self) -> int:
        return FIRST_NODE + self.node_count

    def add_features(self, builder: GraphBuilder) -> str:
        clean = self.clean.add_flat(builder, self.node_count * self.feature_count)
        change = builder.add("Reshape", ["change", "flat_shape"], "flat_change")
        moved = builder.add("Add", [clean, change], "moved")
        return builder.add("Reshape", [moved, builder.integers("shape", self.shape)], "features")

    def add_used(self, builder: GraphBuilder) -> None:
        sizes = builder.add("Abs", ["change"], "sizes")
        per_node = builder.add("ReduceMax", [sizes], "per_node", axes=[1], keepdims=0)
        largest = builder.add("ReduceMax", [per_node], "largest", keepdims=1)
        zero = builder.constant("zero", [0])
        minus_lowest = builder.add(
            "ReduceMax", [builder.add("Sub", [zero, "moved"], "negated")], "minus_lowest", keepdims=1
        )
        highest = builder.add("ReduceMax", ["moved"], "highest", keepdims=1)
        moves = builder.add("Cast", [builder.add("Greater", [per_node, zero], "above")], "moves", to=TensorProto.FLOAT)
        moved_nodes = builder.add("ReduceSum", [moves], "moved_nodes", keepdims=1)
        is_still = builder.add("Sub", [builder.constant("one", 1), moves], "is_still")
        builder.add("Concat", [largest, minus_lowest, highest, zero, moved_nodes, is_still], "used", axis=0)
