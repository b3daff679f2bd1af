"""What the native and the portable ONNX graphs are both built from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block, Term


class Operator(NamedTuple):
    """The names of its arcs' tensors: `source` is [arcs], and the others are [arcs, 1]."""

    source: str
    target: Callable[[], str]  # added on first use, which keeps the constants of format 1 in their order
    weight: str
    arcs: int


class Input(NamedTuple):
    """What a threat makes of the flips: the tensor of the bits, the operators by number, and the output `used`."""

    bits: str
    operator: Callable[[int], Operator]
    add_used: Callable[[], object]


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
