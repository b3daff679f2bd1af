"""The threat itself. A flip is a pair (node, feature), and turns that bit from 0 to 1 or from 1 to 0.

The modules that need Numba, ONNX or torch are imported on first use, since a report needs none of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError, Unsupported
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Replays, Witness, WitnessColumns
from gcnbench.threats.features.box_inputs import FlipInputs
from gcnbench.threats.fixed_operators import FixedOperatorThreat
from gcnbench.threats.flips import FlipThreat, Pairs, as_pairs

if TYPE_CHECKING:
    from gcnbench.core.onnx_graph import OnnxInput


def default_local(feature_count: int) -> int:
    """The paper's local budget: 1 % of the features, rounded half up, and at least 1."""
    return max(1, (feature_count + 50) // 100)


class FeatureFlips(FlipThreat, FixedOperatorThreat):
    name = "features"
    default_totals = (1, *range(5, 51, 5))  # the paper's
    network_suffix = ""
    run_format_version = 1
    pair_meaning = "(node, feature)"
    used_names = ("additions", "deletions", "flips at one node")

    # ---- The model

    @classmethod
    def applied_to(cls, model: Model) -> Model:
        provenance = model.provenance
        graph = replace(model.graph, topology=None, moves_values=False)
        if provenance.normalised_bits is not None:
            graph = replace(graph, features=provenance.normalised_bits, row_normalised=True, moves_values=False)
        if not graph.is_binary:
            raise InputError(
                "the features are not binary, so flips of them have no meaning; choose --perturb values or edges "
                '(in Python: perturb="values"), or make them bits with --binarise-above THRESHOLD (binarise_above=)'
            )
        on_edges = model if model.graph.topology else provenance.on_edges
        return Model(graph, model.layers).with_provenance(replace(provenance, on_edges=on_edges, normalised_bits=None))

    @property
    def needs(self) -> frozenset[str]:
        return frozenset()

    # ---- Budgets

    @classmethod
    def word_for(cls, budget: Budget) -> str:
        return budget.flips

    @property
    def default_local(self) -> int:
        return default_local(self.graph.feature_count)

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
        return as_pairs(codes, facts["features"], cls.name)

    def flip_in_words(self, first: int, second: int, name_of: Callable[[int], str]) -> str:
        verb = "delete" if self.graph.features[first, second] else "add"
        return f"node {name_of(first)}: {verb} feature {second}"

    def restored(self, witness: Witness, nodes: Array) -> Pairs:
        return [(int(nodes[int(node)]), int(feature)) for node, feature in witness]

    def features_after(self, codes: Array) -> sp.csr_array:
        bits = self.graph.features
        if len(codes) == 0:
            return bits
        return bits != sp.csr_array((np.ones(len(codes), bool), np.divmod(codes, self.pair_base)), shape=bits.shape)

    # ---- Replay

    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        from gcnbench.threats.features.replay import replay_features

        return replay_features(self.model, properties, witnesses, jobs)

    # ---- The network's input, and other views

    @classmethod
    def onnx_input(cls) -> "type[OnnxInput]":
        from gcnbench.threats.features.onnx_input import FeatureInput

        return FeatureInput

    def positions(self, codes: Array) -> Array:
        return codes

    def codes_at(self, positions: Array) -> Array:
        return positions

    def used(self, codes: Array, target: int) -> list[float]:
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
