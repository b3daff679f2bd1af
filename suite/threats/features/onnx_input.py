"""The part of a native ONNX graph that flips features. Its operators are constants."""

from collections.abc import Sequence
from typing import Self

from gcnbench.core.onnx_graph import GraphBuilder, GraphIndex, OperatorNames
from gcnbench.threats.onnx_parts import FLIPPED, CleanFeatures, FixedOperatorInput, add_flipped


class FeatureInput(FixedOperatorInput):
    used_size = 3

    @classmethod
    def is_in(cls, found: GraphIndex) -> bool:
        return len(found.input_shape) == 2 and not found.input_is_read_by("Abs")

    @classmethod
    def read(cls, found: GraphIndex, features: str, operators: Sequence[OperatorNames]) -> Self:
        clean = CleanFeatures.read(found, found.node(features, "Reshape", 2).input[0])
        return cls.with_operators_read(found, clean, operators)

    def add_features(self, builder: GraphBuilder) -> str:
        """A clean zero becomes its flip, and a clean one becomes 1 less its flip."""
        flat = builder.add("Reshape", [add_flipped(builder), builder.integers("flat_shape", [-1])], "flat")
        ones = builder.integers("ones", self.clean.places)
        removed = builder.add("Gather", [flat, ones], "removed", axis=0)
        kept = builder.add("Sub", [builder.constant("one", 1), removed], "kept")
        perturbed = builder.add("ScatterElements", [flat, ones, kept], "perturbed", axis=0)
        return builder.add("Reshape", [perturbed, builder.integers("shape", self.shape)], "features")

    def add_used(self, builder: GraphBuilder) -> None:
        per_node = builder.add("ReduceSum", [FLIPPED, builder.integers("feature_axis", [1])], "per_node", keepdims=0)
        deleted = builder.add("ReduceSum", ["removed"], "deleted", keepdims=1)
        flips = builder.add("ReduceSum", [per_node], "flips", keepdims=1)
        added = builder.add("Sub", [flips, deleted], "added")
        peak = builder.add("ReduceMax", [per_node], "peak", keepdims=1)
        builder.add("Concat", [added, deleted, peak], "used", axis=0)
