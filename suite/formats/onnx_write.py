"""The native ONNX graph: its input states a change, and its outputs are the scores and what the change uses.

The model's threat supplies the part that applies the change and measures it. The layers are the same for every threat.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import cast

import numpy as np
from onnx import ModelProto

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import MEAN_POOLING, Block, Term, after_pooling
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import MAX_ONNX_BYTES, GraphBuilder, OnnxInput, OperatorTensors
from gcnbench.core.pooling import first_nodes_of
from gcnbench.core.threat import Threat
from gcnbench.formats.files import check_shape

OPSET = 17
_IR_VERSION = 8
_BYTES_PER_TERM = 2**16  # more than its operators and their names take


@dataclass(frozen=True)
class NativeGraph:
    """The constants of a native graph."""

    threat: type[Threat]
    input: OnnxInput
    row_normalised: bool
    blocks: Sequence[Block]
    batch: Array | None

    def build(self, version: int = 1) -> ModelProto:
        builder = GraphBuilder(version)
        features = self.input.add_features(builder)
        if self.row_normalised:
            features = builder.add_row_normalisation(features)
        operator_numbered = cache(partial(self.input.add_operator, builder))
        add_term = partial(self._add_term, builder, operator_numbered)
        builder.add_blocks(self.blocks, features, add_term, self._bias, "score")
        self.input.add_used(builder)
        target_count = self.input.node_count if self.batch is None else int(self.batch[-1]) + 1
        outputs = {"score": [target_count, self.blocks[-1].width], "used": [self.input.used_size]}
        return builder.finish({self.threat.input_name: self.input.shape}, outputs, OPSET, _IR_VERSION)

    def _bias(self, index: int) -> Array:
        """In the file, a block after the pooling has a row for each graph."""
        bias = self.blocks[index].bias
        if self.batch is not None and bias.ndim > 1 and after_pooling(self.blocks)[index]:
            return bias[first_nodes_of(self.batch)]
        return bias

    def _add_pooling(self, builder: GraphBuilder, batch: Array, term: Term, values: str, tag: str) -> str:
        width = term.weight.shape[1]
        if term.operator == MEAN_POOLING:
            shares = builder.constant("shares", 1 / np.bincount(batch)[batch, None])
            values = builder.add("Mul", [values, shares], f"shared{tag}")
        shape = builder.integers(f"message_shape{tag}", [len(batch), width])
        graphs = builder.add("Expand", [builder.integers("batch", batch[:, None]), shape], f"graphs{tag}")
        zeros = builder.add(
            "ConstantOfShape", [builder.integers(f"sum_shape{tag}", [batch[-1] + 1, width])], f"zeros{tag}"
        )
        return builder.add("ScatterElements", [zeros, graphs, values], f"pooled{tag}", axis=0, reduction="add")

    def _add_term(
        self,
        builder: GraphBuilder,
        operator_numbered: Callable[[int], OperatorTensors],
        index: int,
        term: Term,
        source: str,
        tag: str,
    ) -> str:
        """Its operator is a sparse product: gather a message for each arc, weigh it, and add it at the arc's target."""
        values = builder.add_product(source, term.weight, tag)
        if term.operator is None:
            return values
        if term.pools:
            return self._add_pooling(builder, cast(Array, self.batch), term, values, tag)
        operator = operator_numbered(term.operator)
        width = self.blocks[index].width
        gathered = builder.add("Gather", [values, operator.source], f"gathered{tag}", axis=0)
        messages = builder.add("Mul", [gathered, operator.weight], f"messages{tag}")
        message_shape = builder.integers(f"message_shape{tag}", [operator.arc_count, width])
        targets = builder.add("Expand", [operator.target(), message_shape], f"targets{tag}")
        sum_shape = builder.integers(f"sum_shape{tag}", [self.input.node_count, width])
        zeros = builder.add("ConstantOfShape", [sum_shape], f"zeros{tag}")
        return builder.add("ScatterElements", [zeros, targets, messages], f"sum{tag}", axis=0, reduction="add")

    @property
    def most_bytes(self) -> int:
        size = self.input.most_bytes + (0 if self.batch is None else 12 * len(self.batch))
        for block in self.blocks:
            size += 4 * block.bias.size + sum(4 * term.weight.size + _BYTES_PER_TERM for term in block.terms)
        return size


def to_onnx(model: Model) -> bytes:
    graph, threat = model.graph, model.threat
    check_shape(graph.node_count, graph.feature_count, [block.width for block in model.blocks])
    native = NativeGraph(type(threat), threat.onnx_input().of(model), graph.row_normalised, model.blocks, graph.batch)
    if native.most_bytes > MAX_ONNX_BYTES:
        raise InputError(
            f"the ONNX file would take {native.most_bytes:,} bytes, over the format's limit of {MAX_ONNX_BYTES:,}"
        )
    return native.build(model.format_version).SerializeToString()
