"""The native ONNX graph: it applies `flip` to the clean features, runs the GCN, and counts the flips."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from gcnbench.core.errors import InputError
from gcnbench.core.model import Array, Layer, Model
from gcnbench.formats.files import MAX_BINARY_BYTES, check_shape

OPSET = 17
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Parts:
    """The constants of a native graph."""

    nodes: int
    features: int
    ones: Array
    source: Array
    target: Array
    edge_weight: Array
    layers: Sequence[Layer]


class Builder:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[TensorProto] = []

    def constant(self, name: str, values: Any, dtype: type = np.float32) -> str:
        if all(constant.name != name for constant in self.constants):
            self.constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def add(self, operator: str, inputs: list[str], output: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [output], name=output, **attributes))
        return output

    def finish(self, inputs: dict[str, list[int]], outputs: dict[str, list[int]], opset: int, ir: int) -> ModelProto:
        ends = [
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in side.items()]
            for side in (inputs, outputs)
        ]
        return helper.make_model(
            helper.make_graph(self.nodes, "gcn", ends[0], ends[1], self.constants),
            opset_imports=[helper.make_opsetid("", opset)],
            ir_version=ir,
            producer_name="gcnbench",
            model_version=FORMAT_VERSION,
        )


def build(parts: Parts) -> ModelProto:
    graph = Builder()
    add, constant, shape = graph.add, graph.constant, [parts.nodes, parts.features]
    above = add("Greater", ["flip", constant("half", 0.5)], "above")
    flipped = add("Cast", [above], "flipped", to=TensorProto.FLOAT)
    flat = add("Reshape", [flipped, constant("flat_shape", [-1], np.int64)], "flat")
    ones = constant("ones", parts.ones, np.int64)
    removed = add("Gather", [flat, ones], "removed", axis=0)
    kept = add("Sub", [constant("one", 1), removed], "kept")
    perturbed = add("ScatterElements", [flat, ones, kept], "perturbed", axis=0)
    hidden = add("Reshape", [perturbed, constant("shape", shape, np.int64)], "features")

    for index, layer in enumerate(parts.layers):
        if index:
            hidden = add("Relu", [hidden], f"relu{index}")
        hidden = add("MatMul", [hidden, constant(f"W{index}", layer.weight)], f"product{index}")
        if layer.convolve:
            hidden = _aggregate(graph, parts, hidden, index, len(layer.bias))
        name = "score" if index == len(parts.layers) - 1 else f"layer{index}"
        hidden = add("Add", [hidden, constant(f"b{index}", layer.bias)], name)

    per_node = add("ReduceSum", [flipped, constant("feature_axis", [1], np.int64)], "per_node", keepdims=0)
    deleted = add("ReduceSum", [removed], "deleted", keepdims=1)
    added = add("Sub", [add("ReduceSum", [per_node], "flips", keepdims=1), deleted], "added")
    add("Concat", [added, deleted, add("ReduceMax", [per_node], "peak", keepdims=1)], "used", axis=0)
    outputs = {"score": [parts.nodes, len(parts.layers[-1].bias)], "used": [3]}
    return graph.finish({"flip": shape}, outputs, OPSET, 8)


def _aggregate(graph: Builder, parts: Parts, values: str, index: int, width: int) -> str:
    add, constant = graph.add, graph.constant
    gathered = add("Gather", [values, constant("edge_source", parts.source, np.int64)], f"gathered{index}", axis=0)
    messages = add("Mul", [gathered, constant("edge_weight", parts.edge_weight.reshape(-1, 1))], f"messages{index}")
    spread = constant(f"message_shape{index}", [len(parts.source), width], np.int64)
    targets = add("Expand", [constant("edge_target", parts.target.reshape(-1, 1), np.int64), spread], f"targets{index}")
    zeros = add("ConstantOfShape", [constant(f"sum_shape{index}", [parts.nodes, width], np.int64)], f"zeros{index}")
    return add("ScatterElements", [zeros, targets, messages], f"sum{index}", axis=0, reduction="add")


def to_onnx(model: Model) -> bytes:
    graph, edges = model.graph, model.graph.adjacency.tocoo()
    check_shape(graph.node_count, graph.feature_count, [len(layer.bias) for layer in model.layers])
    size = 8 * graph.features.nnz + 20 * edges.nnz + sum(4 * layer.weight.size + 2**16 for layer in model.layers)
    if size > MAX_BINARY_BYTES:
        raise InputError(f"the ONNX file would take {size:,} bytes, over the format's limit of {MAX_BINARY_BYTES:,}")
    parts = Parts(graph.node_count, graph.feature_count, graph.ones, edges.col, edges.row, edges.data, model.layers)
    return build(parts).SerializeToString()
