"""The native ONNX graph: it applies `flip` to the clean features, runs the network, and counts the flips."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model
from gcnbench.formats.files import MAX_BINARY_BYTES, check_shape

OPSET = 17


def format_version(model: Model) -> int:
    """Of every file that holds the model. A plain GCN stays at 1, which the first release reads."""
    return 2 if model.needs else 1


class EdgeList(NamedTuple):
    source: Array
    target: Array
    weight: Array


@dataclass(frozen=True)
class Parts:
    """The constants of a native graph."""

    nodes: int
    features: int
    ones: Array
    row_normalised: bool
    operators: Sequence[EdgeList]
    blocks: Sequence[Block]


class Builder:
    def __init__(self, version: int) -> None:
        self.version = version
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
            model_version=self.version,
        )


def add_normalisation(graph: Builder, features: str) -> str:
    counts = graph.add("ReduceSum", [features, graph.constant("feature_axis", [1], np.int64)], "counts", keepdims=1)
    return graph.add("Div", [features, graph.add("Max", [counts, graph.constant("one", 1)], "divisors")], "normalised")


def add_blocks(
    graph: Builder,
    blocks: Sequence[Block],
    features: str,
    aggregate: Callable[[int, Term, str, str], str],
    bias: Callable[[int], Array],
    result: str,
) -> None:
    """`aggregate(block number, term, product, tag)` applies a term's operator, if it has one."""
    outputs = {FEATURES: features}
    for index, block in enumerate(blocks):
        total = ""
        for number, term in enumerate(block.terms):
            tag = f"{index}_{number}" if number else str(index)
            product = graph.add(
                "MatMul", [outputs[term.source], graph.constant(f"W{tag}", term.weight)], f"product{tag}"
            )
            product = aggregate(index, term, product, tag)
            total = graph.add("Add", [total, product], f"total{tag}") if number else product
        name = result if index == len(blocks) - 1 else f"layer{index}"
        total = graph.add("Add", [total, graph.constant(f"b{index}", bias(index))], name)
        outputs[index] = graph.add("Relu", [total], f"relu{index + 1}") if block.relu else total


def build(parts: Parts, version: int = 1) -> ModelProto:
    graph = Builder(version)
    add, constant, shape = graph.add, graph.constant, [parts.nodes, parts.features]
    above = add("Greater", ["flip", constant("half", 0.5)], "above")
    flipped = add("Cast", [above], "flipped", to=TensorProto.FLOAT)
    flat = add("Reshape", [flipped, constant("flat_shape", [-1], np.int64)], "flat")
    ones = constant("ones", parts.ones, np.int64)
    removed = add("Gather", [flat, ones], "removed", axis=0)
    kept = add("Sub", [constant("one", 1), removed], "kept")
    perturbed = add("ScatterElements", [flat, ones, kept], "perturbed", axis=0)
    hidden = add("Reshape", [perturbed, constant("shape", shape, np.int64)], "features")

    if parts.row_normalised:
        hidden = add_normalisation(graph, hidden)
    add_blocks(
        graph, parts.blocks, hidden, partial(_aggregate, graph, parts), lambda index: parts.blocks[index].bias, "score"
    )

    per_node = add("ReduceSum", [flipped, constant("feature_axis", [1], np.int64)], "per_node", keepdims=0)
    deleted = add("ReduceSum", [removed], "deleted", keepdims=1)
    added = add("Sub", [add("ReduceSum", [per_node], "flips", keepdims=1), deleted], "added")
    add("Concat", [added, deleted, add("ReduceMax", [per_node], "peak", keepdims=1)], "used", axis=0)
    outputs = {"score": [parts.nodes, parts.blocks[-1].width], "used": [3]}
    return graph.finish({"flip": shape}, outputs, OPSET, 8)


def _aggregate(graph: Builder, parts: Parts, index: int, term: Term, values: str, tag: str) -> str:
    if term.operator is None:
        return values
    add, constant, width = graph.add, graph.constant, parts.blocks[index].width
    edges, own = parts.operators[term.operator], term.operator or ""
    gathered = add("Gather", [values, constant(f"edge_source{own}", edges.source, np.int64)], f"gathered{tag}", axis=0)
    messages = add("Mul", [gathered, constant(f"edge_weight{own}", edges.weight.reshape(-1, 1))], f"messages{tag}")
    spread = constant(f"message_shape{tag}", [len(edges.source), width], np.int64)
    targets = add(
        "Expand", [constant(f"edge_target{own}", edges.target.reshape(-1, 1), np.int64), spread], f"targets{tag}"
    )
    zeros = add("ConstantOfShape", [constant(f"sum_shape{tag}", [parts.nodes, width], np.int64)], f"zeros{tag}")
    return add("ScatterElements", [zeros, targets, messages], f"sum{tag}", axis=0, reduction="add")


def to_onnx(model: Model) -> bytes:
    graph, operators = model.graph, [operator.tocoo() for operator in model.graph.operators]
    check_shape(graph.node_count, graph.feature_count, [block.width for block in model.blocks])
    size = 8 * graph.features.nnz + sum(20 * edges.nnz for edges in operators)
    size += sum(
        4 * block.bias.size + sum(4 * term.weight.size + 2**16 for term in block.terms) for block in model.blocks
    )
    if size > MAX_BINARY_BYTES:
        raise InputError(f"the ONNX file would take {size:,} bytes, over the format's limit of {MAX_BINARY_BYTES:,}")
    lists = [EdgeList(edges.col, edges.row, edges.data) for edges in operators]
    parts = Parts(graph.node_count, graph.feature_count, graph.ones, graph.row_normalised, lists, model.blocks)
    return build(parts, format_version(model)).SerializeToString()
