"""The parts that the native ONNX graphs of several threats share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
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

FLIPPED = "flipped"  # the tensor that is 1 where the input is above 0.5, and else 0


def add_flipped(builder: GraphBuilder, name: str = FLIPPED) -> str:
    above = builder.add("Greater", ["flip", builder.constant("half", 0.5)], "above")
    return builder.add("Cast", [above], name, to=TensorProto.FLOAT)


def add_count(builder: GraphBuilder, node_count: int, nodes: str, values: str, name: str) -> str:
    """Per node, the sum of the values that are listed for it."""
    zeros = builder.constant("no_counts", np.zeros(node_count))
    return builder.add("ScatterElements", [zeros, nodes, values], name, axis=0, reduction="add")


class CleanFeatures(NamedTuple):
    """The features that are not 0. Every graph makes its features by a scatter to their places."""

    places: Array  # each as `node * feature_count + feature`
    values: Array | None  # None if they are all 1

    @classmethod
    def of(cls, graph: Graph) -> Self:
        return cls(graph.ones, None if graph.is_binary else graph.features.data)

    @classmethod
    def read(cls, found: GraphIndex, scatter: str) -> Self:
        _, places, values = found.node(scatter, "ScatterElements", 3).input
        given = found.constant(values, TensorProto.FLOAT).ravel() if values in found.constants else None
        return cls(found.constant(places, TensorProto.INT64).ravel(), given)

    def matrix(self, node_count: int, feature_count: int) -> sp.csr_array:
        node, feature = np.divmod(self.places, max(feature_count, 1))
        values = np.ones(len(self.places), bool) if self.values is None else self.values
        return matrix_of_entries(values, node, feature, (node_count, feature_count), "clean features")

    @property
    def most_bytes(self) -> int:
        return (8 if self.values is None else 12) * len(self.places)

    def add_flat(self, builder: GraphBuilder, size: int) -> str:
        """As a vector of constants."""
        zeros = builder.add("ConstantOfShape", [builder.integers("flat_shape", [size])], "no_bits")
        if self.values is None:
            one = builder.constant("one", 1)
            values = builder.add("Expand", [one, builder.integers("one_count", [len(self.places)])], "set_bits")
        else:
            values = builder.constant("clean_values", self.values)
        return builder.add("ScatterElements", [zeros, builder.integers("ones", self.places), values], "bits", axis=0)


class ArcList(NamedTuple):
    source: Array
    target: Array
    weight: Array


@dataclass(frozen=True)
class FixedOperatorInput(OnnxInput):
    """For a threat whose input has the shape of the features, and whose operators are constants."""

    node_count: int
    feature_count: int
    clean: CleanFeatures
    operators: Sequence[ArcList]

    @classmethod
    def of(cls, model: Model) -> Self:
        graph = model.graph
        matrices = [operator.tocoo() for operator in graph.aggregations]
        operators = [ArcList(matrix.col, matrix.row, matrix.data) for matrix in matrices]
        return cls(graph.node_count, graph.feature_count, CleanFeatures.of(graph), operators)

    @classmethod
    def with_operators_read(cls, found: GraphIndex, clean: CleanFeatures, operators: Sequence[OperatorNames]) -> Self:
        lists = [
            ArcList(
                found.constant(names.source, TensorProto.INT64).ravel(),
                found.constant(names.target, TensorProto.INT64).ravel(),
                found.constant(names.weight, TensorProto.FLOAT).ravel(),
            )
            for names in operators
        ]
        node_count, feature_count = found.input_shape
        return cls(node_count, feature_count, clean, lists)

    def graph(self, row_normalised: bool) -> Graph:
        square = (self.node_count, self.node_count)
        matrices = [
            matrix_of_entries(arcs.weight, arcs.target, arcs.source, square, "edges") for arcs in self.operators
        ]
        first, *others = matrices or [sp.csr_array(square)]
        return Graph(first, self.clean.matrix(self.node_count, self.feature_count), row_normalised, others)

    @property
    def shape(self) -> list[int]:
        return [self.node_count, self.feature_count]

    @property
    def most_bytes(self) -> int:
        return self.clean.most_bytes + sum(20 * len(arcs.source) for arcs in self.operators)

    def add_operator(self, builder: GraphBuilder, number: int) -> OperatorTensors:
        arcs = self.operators[number]
        suffix = number or ""  # format 1 has one operator, and no number
        source = builder.integers(f"edge_source{suffix}", arcs.source)
        weight = builder.constant(f"edge_weight{suffix}", arcs.weight.reshape(-1, 1))
        target = partial(builder.integers, f"edge_target{suffix}", arcs.target.reshape(-1, 1))
        return OperatorTensors(source, target, weight, len(arcs.source))
