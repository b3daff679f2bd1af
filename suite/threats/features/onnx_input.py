"""The part of a native ONNX graph that flips features. Its operators are constants."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import scipy.sparse as sp
from onnx import TensorProto

from gcnbench.core.arrays import Array
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import (
    GraphBuilder,
    GraphIndex,
    OnnxInput,
    OperatorNames,
    OperatorTensors,
    matrix_of_entries,
)
from gcnbench.threats.onnx_flips import FLIPPED, add_flipped, bits_with, read_ones


class ArcList(NamedTuple):
    source: Array
    target: Array
    weight: Array


@dataclass(frozen=True)
class FeatureInput(OnnxInput):
    node_count: int
    feature_count: int
    ones: Array
    operators: Sequence[ArcList]

    @classmethod
    def of(cls, model: Model) -> Self:
        graph = model.graph
        matrices = [operator.tocoo() for operator in graph.operators]
        operators = [ArcList(matrix.col, matrix.row, matrix.data) for matrix in matrices]
        return cls(graph.node_count, graph.feature_count, graph.ones, operators)

    @classmethod
    def is_in(cls, found: GraphIndex) -> bool:
        return len(found.input_shape) == 2

    @classmethod
    def read(cls, found: GraphIndex, features: str, operators: Sequence[OperatorNames]) -> Self:
        lists = [
            ArcList(
                found.constant(names.source, TensorProto.INT64).ravel(),
                found.constant(names.target, TensorProto.INT64).ravel(),
                found.constant(names.weight, TensorProto.FLOAT).ravel(),
            )
            for names in operators
        ]
        node_count, feature_count = found.input_shape
        return cls(node_count, feature_count, read_ones(found, features), lists)

    def graph(self, row_normalised: bool) -> Graph:
        square = (self.node_count, self.node_count)
        matrices = [
            matrix_of_entries(arcs.weight, arcs.target, arcs.source, square, "edges") for arcs in self.operators
        ]
        first, *others = matrices or [sp.csr_array(square)]
        return Graph(first, bits_with(self.ones, self.shape), row_normalised, others)

    @property
    def shape(self) -> list[int]:
        return [self.node_count, self.feature_count]

    @property
    def most_bytes(self) -> int:
        return 8 * len(self.ones) + sum(20 * len(arcs.source) for arcs in self.operators)

    def add_features(self, builder: GraphBuilder) -> str:
        """A clean zero becomes its flip, and a clean one becomes 1 less its flip."""
        flat = builder.add("Reshape", [add_flipped(builder), builder.integers("flat_shape", [-1])], "flat")
        ones = builder.integers("ones", self.ones)
        removed = builder.add("Gather", [flat, ones], "removed", axis=0)
        kept = builder.add("Sub", [builder.constant("one", 1), removed], "kept")
        perturbed = builder.add("ScatterElements", [flat, ones, kept], "perturbed", axis=0)
        return builder.add("Reshape", [perturbed, builder.integers("shape", self.shape)], "features")

    def add_operator(self, builder: GraphBuilder, number: int) -> OperatorTensors:
        arcs = self.operators[number]
        suffix = number or ""  # format 1 has one operator, and no number
        source = builder.integers(f"edge_source{suffix}", arcs.source)
        weight = builder.constant(f"edge_weight{suffix}", arcs.weight.reshape(-1, 1))
        target = partial(builder.integers, f"edge_target{suffix}", arcs.target.reshape(-1, 1))
        return OperatorTensors(source, target, weight, len(arcs.source))

    def add_used(self, builder: GraphBuilder) -> None:
        per_node = builder.add("ReduceSum", [FLIPPED, builder.integers("feature_axis", [1])], "per_node", keepdims=0)
        deleted = builder.add("ReduceSum", ["removed"], "deleted", keepdims=1)
        flips = builder.add("ReduceSum", [per_node], "flips", keepdims=1)
        added = builder.add("Sub", [flips, deleted], "added")
        peak = builder.add("ReduceMax", [per_node], "peak", keepdims=1)
        builder.add("Concat", [added, deleted, peak], "used", axis=0)
