"""The threat itself. A flip is a pair (node, feature), and turns that bit from 0 to 1 or from 1 to 0.

The modules that need Numba, ONNX or torch are imported on first use, since a report needs none of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.errors import Unsupported
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import ExactWeight, Perturbed, Replays, Witness, WitnessColumns
from gcnbench.threats.features.box_inputs import FlipInputs
from gcnbench.threats.flips import FlipThreat, Pairs, as_pairs

if TYPE_CHECKING:
    from gcnbench.core.onnx_graph import OnnxInput


def default_local(feature_count: int) -> int:
    """The paper's local budget: 1 % of the features, rounded half up, and at least 1."""
    return max(1, (feature_count + 50) // 100)


class FeatureFlips(FlipThreat):
    name = "features"
    default_totals = (1, *range(5, 51, 5))  # the paper's
    network_suffix = ""
    run_format_version = 1
    pair_meaning = "(node, feature)"
    used_names = ("additions", "deletions", "flips at one node")

    # ---- The model

    @classmethod
    def applied_to(cls, model: Model) -> Model:
        fixed = Model(replace(model.graph, topology=None), model.layers)
        return fixed.with_provenance(replace(model.provenance, on_edges=model))

    @property
    def needs(self) -> frozenset[str]:
        return frozenset()

    def around(self, target: int) -> tuple[Array, Model]:
        nodes = self.model.neighbourhood(target)
        return nodes, self.model.among(nodes)

    # ---- Budgets

    @classmethod
    def word_for(cls, budget: Budget) -> str:
        return budget.flips

    @property
    def default_local(self) -> int:
        return default_local(self.graph.feature_count)

    @property
    def no_local_limit(self) -> int:
        return self.graph.feature_count

    def question_in_words(self, item: Property) -> str:
        question = self._question_opening(item.node, item.label, item.budget)
        if item.budget.local is not None:
            question += f", {item.budget.local} at one node"
        return f"{question}? The features of {self.model.receptive_fields(item.node).nnz} nodes reach it."

    # ---- Witnesses

    @property
    def pair_base(self) -> int:
        return self.graph.feature_count

    def _codes(self, pairs: Array) -> Array:
        outside = ((pairs < 0) | (pairs >= self.input_shape)).any(axis=1)
        if outside.any():
            raise ValueError(f"the graph has no (node, feature) {tuple(pairs[outside][0].tolist())}")
        return pairs @ [self.pair_base, 1]

    @classmethod
    def decode_stored(cls, codes: Array, facts: Mapping[str, Any]) -> Pairs:
        return as_pairs(codes, facts["features"])

    def flip_in_words(self, first: int, second: int, name_of: Callable[[int], str]) -> str:
        verb = "delete" if self.graph.features[first, second] else "add"
        return f"node {name_of(first)}: {verb} feature {second}"

    def restored(self, witness: Witness, nodes: Array) -> Pairs:
        return [(int(nodes[int(node)]), int(feature)) for node, feature in witness]

    def perturbed(self, codes: Array) -> Perturbed:
        bits = self.graph.features
        if len(codes):
            flipped = sp.csr_array((np.ones(len(codes), bool), np.divmod(codes, self.pair_base)), shape=bits.shape)
            bits = bits != flipped
        return Perturbed(bits, self.graph.operators, self._exact_row)

    def _exact_row(self, number: int, node: int) -> list[ExactWeight]:
        operator = self.graph.operators[number]
        row = slice(operator.indptr[node], operator.indptr[node + 1])
        entries = zip(operator.indices[row].tolist(), operator.data[row].tolist(), strict=True)
        return [ExactWeight(source, Fraction(weight)) for source, weight in entries]

    # ---- Replay and rounding

    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        from gcnbench.threats.features.replay import replay_features

        return replay_features(self.model, properties, witnesses, jobs)

    def most_aggregated(self, operator: int, values: Array) -> Array:
        return self.graph.operators[operator] @ values

    # ---- The network's input, and other views

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.graph.features.shape

    @classmethod
    def onnx_input(cls) -> "type[OnnxInput]":
        from gcnbench.threats.features.onnx_input import FeatureInput

        return FeatureInput

    def positions(self, codes: Array) -> Array:
        return codes

    def codes_at(self, positions: Array) -> Array:
        return positions

    def used(self, codes: Array) -> list[float]:
        deleted = int(np.isin(codes, self.graph.ones).sum())
        peak = int(np.bincount(codes // self.pair_base, minlength=1).max())
        return [len(codes) - deleted, deleted, peak]

    def portable(self, target: int) -> Any:
        from gcnbench.threats.features.portable import PortableNetwork

        return PortableNetwork.of(self.model, target)

    def box_inputs(self, item: Property) -> FlipInputs:
        if self.graph.row_normalised:
            raise Unsupported("the box form needs raw bits: dividing a row by its sum is not piecewise linear")
        return FlipInputs(self.model, item)

    def torch_module(self, targets: Array | None) -> Any:
        from gcnbench.threats.torch_module import TorchNetwork

        return TorchNetwork(self.model, targets)
