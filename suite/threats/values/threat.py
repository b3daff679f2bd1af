"""The threat itself. A change moves each value that the network reads by at most the radius, within the clip.

The modules that need ONNX or torch are imported on first use, since a report needs neither.
"""

import base64
import binascii
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array, float32_values, plain_array
from gcnbench.core.budget import Budget, Budgets
from gcnbench.core.clauses import Limit
from gcnbench.core.errors import InputError
from gcnbench.core.model import VALUES, Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Overspending, Replays, Spending, Witness, WitnessColumns
from gcnbench.threats.fixed_operators import FixedOperatorThreat
from gcnbench.threats.values import budgets
from gcnbench.threats.values.box_inputs import ValueInputs
from gcnbench.threats.values.intervals import NO_CLIP, Intervals, float32_towards_zero
from gcnbench.threats.values.replay import replay_values
from gcnbench.threats.values.witness import ValueChange, checked_unpack, moves_to, pack, unpack

if TYPE_CHECKING:
    from gcnbench.core.onnx_graph import OnnxInput

_TEXT_START = "values:"
_MOST_NODES_IN_WORDS = 20


class ValueMoves(FixedOperatorThreat):
    name = "values"
    change_noun = "moved value"
    total_noun = "radius"
    options = ("clip", "reach")
    has_local_budget = False
    default_totals = (0.002, 0.005, 0.01, 0.02)
    usual_total = 0.01
    network_suffix = "-values"
    run_format_version = 3
    input_name = "change"

    # ---- The model

    @classmethod
    def applied_to(cls, model: Model) -> Model:
        """Row-normalised bits become the values that the network reads, and no sum is worked out again."""
        provenance = model.provenance
        if provenance.why_not_on_values:
            raise InputError(f"this network cannot be verified under changes of values: {provenance.why_not_on_values}")
        graph = model.graph
        values = replace(graph, features=graph.inputs(), row_normalised=False, topology=None, moves_values=True)
        on_edges = model if graph.topology else provenance.on_edges
        bits = provenance.normalised_bits
        if graph.row_normalised:
            bits = graph.features
        return Model(values, model.layers).with_provenance(replace(provenance, on_edges=on_edges, normalised_bits=bits))

    @property
    def needs(self) -> frozenset[str]:
        return frozenset([VALUES])

    # ---- Budgets

    @classmethod
    def checked_fields(cls, budget: Budget) -> dict[str, Any]:
        return budgets.checked_fields(budget)

    def check_usable(self, budget: Budget) -> None:
        super().check_usable(budget)
        if budget.reach is not None and self.graph.is_pooled:
            raise InputError(
                "the targets of this network are whole graphs, so there is no node to measure a reach from"
            )
        if budget.clip is not None:
            least, largest = self.graph.value_range
            if least < budget.clip[0] or largest > budget.clip[1]:
                raise InputError(
                    f"the clean values go from {least!r} to {largest!r}, so the clip "
                    f"from {budget.clip[0]!r} to {budget.clip[1]!r} does not hold them"
                )

    @classmethod
    def word_for(cls, budget: Budget) -> str:
        return budgets.word_for(budget)

    @classmethod
    def kind_named(cls, word: str) -> Budget | None:
        return budgets.kind_named(word)

    @property
    def default_local(self) -> None:
        return None

    def limits(self, item: Property) -> list[Limit]:
        return budgets.limits(self.model, item.node, item.budget)

    def check_limit(self, limit: Limit) -> None:
        budgets.check_limit(limit)

    def budget_within(self, limits: Sequence[Limit], target: int) -> Budget:
        budget = budgets.budget_within(self.model, target, limits)
        self.check_usable(budget)
        return budget

    @classmethod
    def size(cls, spending: Spending) -> Array:
        return spending.peak

    @classmethod
    def overspending(cls, budgets: Budgets, spending: Spending) -> list[Overspending]:
        leaves_clip = (spending.lowest < budgets.lowest) | (spending.highest > budgets.highest)
        return [
            Overspending(spending.hops > budgets.reach, "it moves values at a node beyond the reach"),
            Overspending(leaves_clip, "it moves a value outside the clip"),
            Overspending(spending.peak > budgets.total, "it moves a value by {peak:.9g}, over the radius"),
        ]

    def question_in_words(self, item: Property) -> str:
        budget = item.budget
        target = f"{self.model.target_noun} {item.node}"
        question = f"Does {target} keep class {item.label} if each value moves by up to {budget.total:g}"
        if budget.clip is not None:
            question += f", within {budget.clip[0]:g} to {budget.clip[1]:g}"
        if budget.reach is not None:
            question += f", at nodes up to {budget.reach} hops away"
        return f"{question}? The features of {self.model.receptive_fields(item.node).nnz} nodes reach it."

    # ---- Witnesses

    def _new_rows(self, witness: Witness) -> tuple[Array, Array]:
        """The nodes in rising order and their new values, from any of the forms that a witness may have."""
        shape = self.graph.features.shape
        if isinstance(witness, Mapping):
            nodes = np.array([plain_array(node) for node in witness])
            values = np.array([plain_array(row) for row in witness.values()])
        else:
            nodes = np.arange(shape[0])
            values = plain_array(witness)
            values = values.toarray() if sp.issparse(values) else np.asarray(values)
        if values.size == 0:
            return np.empty(0, np.int64), np.empty((0, shape[1]), np.float32)
        if values.shape != (len(nodes), shape[1]) or nodes.ndim != 1 or nodes.dtype.kind not in "iu":
            raise ValueError(f"it is neither the new features {list(shape)}, nor a dict of some nodes' new rows")
        order = np.argsort(nodes)
        return nodes[order].astype(np.int64), float32_values(values[order], "it").astype(np.float32)

    def _check_nodes(self, nodes: Array, feature_count: int) -> None:
        is_known = (nodes >= 0) & (nodes < self.graph.node_count)
        if not is_known.all() or (np.diff(nodes) <= 0).any() or feature_count != self.graph.feature_count:
            raise ValueError("it has a node twice, or nodes or features that the graph lacks")

    def encode(self, witness: Witness, budget: Budget | None = None) -> Array:
        intervals = Intervals(0.0, *NO_CLIP) if budget is None else Intervals.of(budget)
        if not isinstance(witness, ValueChange):
            nodes, values = self._new_rows(witness)
            self._check_nodes(nodes, values.shape[1])
        elif not witness.packed:
            return witness.codes
        else:
            moves = checked_unpack(witness.codes)
            self._check_nodes(moves.nodes, moves.patterns.shape[1])
            if budget is None or moves.intervals == intervals:
                return witness.codes
            nodes, _, values = self._changes(witness.codes)
        return pack(moves_to(values, nodes, self.graph.features[nodes].toarray().astype(float), intervals))

    def decode(self, codes: Array) -> ValueChange:
        return self.decode_stored(codes, {})

    @classmethod
    def decode_stored(cls, codes: Array, facts: Mapping[str, Any]) -> ValueChange:
        return ValueChange(codes.astype("<i8").tobytes())

    @classmethod
    def code_counts(cls, spending: Spending) -> None:
        return None

    def change_count(self, codes: Array) -> int:
        return len(self._changed_entries(codes)[0])

    @classmethod
    def witness_text(cls, witness: Witness) -> str:
        return _TEXT_START + base64.b64encode(witness.packed).decode()

    @classmethod
    def read_witness(cls, text: str) -> ValueChange:
        try:
            packed = base64.b64decode(text.removeprefix(_TEXT_START), validate=True)
        except (binascii.Error, ValueError):
            packed = b"?"
        if not text.startswith(_TEXT_START) or len(packed) % 8:
            raise InputError(
                f"the witness is not {_TEXT_START!r} and a change of values in base64, as gcnbench writes it"
            )
        return ValueChange(packed)

    def _changes(self, codes: Array) -> tuple[Array, Array, Array]:
        """The nodes that move, their clean values, and their new ones."""
        if len(codes) == 0:
            nothing = np.empty((0, self.graph.feature_count))
            return np.empty(0, np.int64), nothing, nothing
        moves = unpack(codes)
        clean = self.graph.features[moves.nodes].toarray().astype(float)
        return moves.nodes, clean, moves.new_values(clean)

    def witness_in_words(self, witness: Witness, name_of: Callable[[int], str]) -> list[str]:
        nodes, clean, new = self._changes(self.encode(witness))
        lines = []
        for node, change in zip(nodes[:_MOST_NODES_IN_WORDS].tolist(), new - clean, strict=False):
            counts = f"{np.count_nonzero(change > 0):,} values rise and {np.count_nonzero(change < 0):,} fall"
            lines.append(f"node {name_of(node)}: {counts}, by up to {np.abs(change).max():.6g}")
        if len(nodes) > len(lines):
            lines.append(f"and so on, at {len(nodes) - len(lines):,} more nodes")
        return lines

    def restored(self, witness: Witness, nodes: Array) -> dict[int, Array]:
        if isinstance(witness, ValueChange):
            own, _, values = self._changes(self.encode(witness))
        else:
            own, values = self._new_rows(witness)
        return dict(zip(nodes[own].tolist(), values, strict=True))

    def features_after(self, codes: Array) -> sp.csr_array:
        nodes, _, new = self._changes(codes)
        if len(nodes) == 0:
            return self.graph.features
        order = np.arange(self.graph.node_count)
        order[nodes] = self.graph.node_count + np.arange(len(nodes))
        return sp.vstack([self.graph.features, sp.csr_array(new)], "csr")[order]

    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        return replay_values(self.model, properties, witnesses, jobs)

    # ---- The network's input, and other views

    @property
    def used_names(self) -> list[str]:
        return [*budgets.USED_NAMES, *["nodes within reach that do not move"] * self.graph.node_count]

    @classmethod
    def onnx_input(cls) -> "type[OnnxInput]":
        from gcnbench.threats.values.onnx_input import ValueInput

        return ValueInput

    def input_entries(self, codes: Array, target: int) -> tuple[Array, Array]:
        return self._changed_entries(codes)

    def _changed_entries(self, codes: Array) -> tuple[Array, Array]:
        """Rounded towards 0, so that each value stays inside its interval in float32."""
        nodes, clean, new = self._changes(codes)
        change = float32_towards_zero(new - clean).astype(float)
        row, feature = np.nonzero(change)
        return nodes[row] * self.graph.feature_count + feature, change[row, feature]

    def witness_at(self, values: Array) -> dict[int, Array]:
        change = values.reshape(self.input_shape)
        nodes = np.flatnonzero(change.any(axis=1))
        return dict(zip(nodes.tolist(), self.graph.features[nodes].toarray() + change[nodes], strict=True))

    def used(self, codes: Array, target: int) -> list[float]:
        positions, change = self._changed_entries(codes)
        features = self.features_after(codes)
        is_still = np.ones(self.graph.node_count)
        is_still[positions // self.graph.feature_count] = 0
        moved_nodes = len(is_still) - is_still.sum()
        return [np.abs(change).max(initial=0), 0.0 - features.min(), features.max(), 0, moved_nodes, *is_still]

    def box_inputs(self, item: Property) -> ValueInputs:
        return ValueInputs(self.model, item)
