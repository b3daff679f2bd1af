"""Reads a native ONNX file back.

The constants are picked out, the native graph is built again from them, and the two graphs must be the same. So
nothing that the file computes can go unnoticed.
"""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError
from onnx import ModelProto, NodeProto, TensorProto, helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import FEATURES, MEAN_POOLING, SUM_POOLING, Block, Term, after_pooling
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import NOT_NATIVE, GraphIndex, OperatorNames
from gcnbench.core.pooling import checked_batch
from gcnbench.core.threat import Threat, every_threat
from gcnbench.formats.files import LATEST_VERSION, check_layer_count, check_shape
from gcnbench.formats.foreign_onnx import check_names
from gcnbench.formats.onnx_write import OPSET, NativeGraph
from gcnbench.formats.packed import read_unpacked


def load_model(path: str | PathLike[str]) -> Model:
    """The model in a native ONNX file."""
    content = read_unpacked(Path(path))
    with located(path):
        return from_onnx(content)


def from_onnx(content: bytes) -> Model:
    try:
        proto = ModelProto.FromString(content)  # unlike onnx.load, this never opens another file
    except DecodeError:
        raise InputError("not an ONNX file, or a truncated one") from None
    if not proto.graph.node or not proto.opset_import:
        raise InputError("not an ONNX file, or a truncated one: it has no graph or no opset")
    if proto.producer_name == "gcnbench" and proto.model_version > LATEST_VERSION:
        raise InputError(
            f"format version {proto.model_version} is not one that this release reads (up to {LATEST_VERSION})"
        )
    check_names(proto)
    found = GraphIndex(proto.graph)
    if len(proto.graph.input) != 1 or len(proto.graph.output) != 2:
        raise InputError(f"expected one input and the outputs score and used; {NOT_NATIVE}")
    opsets = [(opset.domain, opset.version) for opset in proto.opset_import]
    if opsets != [("", OPSET)] or proto.functions or proto.graph.sparse_initializer:
        raise InputError(f"expected plain opset {OPSET} with dense constants, but found opsets {opsets}")
    native = _read_constants(found)
    _compare(found, GraphIndex(native.build().graph))
    graph = native.input.graph(native.row_normalised)
    return Model(graph if native.batch is None else replace(graph, batch=native.batch), native.blocks)


class _LayerWalk:
    """Picks out the layers' constants, from the scores back to the features."""

    def __init__(self, found: GraphIndex) -> None:
        self.found = found
        self.features = ""  # the tensor that the first layers read
        self.operators: list[OperatorNames] = []
        self.batch = ""  # the constant that says in which graph each node is, if the network pools
        self._blocks: list[Block] = []  # in the order in which the walk finishes them
        self._block_numbers: dict[str, int] = {}  # by their output
        self._blocks_entered = 0

    def _operator(self, scatter: str) -> tuple[str, int]:
        """The tensor that an aggregation or a pooling is applied to, and the number of its operator."""
        _, expanded, messages = self.found.node(scatter, "ScatterElements", 3).input
        targets = self.found.node(expanded, "Expand", 2).input[0]
        if self.found.is_from(messages, "MatMul"):
            self.batch = targets
            return messages, SUM_POOLING
        gathered, weight = self.found.node(messages, "Mul", 2).input
        if self.found.is_from(gathered, "MatMul"):
            self.batch = targets
            return gathered, MEAN_POOLING
        product, source = self.found.node(gathered, "Gather", 2).input
        names = OperatorNames(source, targets, weight)
        if names not in self.operators:
            self.operators.append(names)
        return product, self.operators.index(names)

    def _term(self, name: str) -> tuple[int, Array, int | None]:
        operator = None
        if self.found.is_from(name, "ScatterElements"):
            name, operator = self._operator(name)
        source, weight = self.found.node(name, "MatMul", 2).input
        return self.block(source), self.found.constant(weight, TensorProto.FLOAT), operator

    def _summands(self, total: str) -> list[str]:
        """Of a chain of Add. Its length is limited, since a damaged file can have a cycle."""
        later: list[str] = []
        while self.found.is_from(total, "Add") and len(later) <= len(self.found.producers):
            total, last = self.found.node(total, "Add", 2).input
            later.append(last)
        return [total, *reversed(later)]

    def block(self, output: str) -> int:
        """The number of the block with this output."""
        found = self.found
        if found.is_from(output, "Reshape") or found.is_from(output, "Div"):
            self.features = output
            return FEATURES
        if output in self._block_numbers:
            return self._block_numbers[output]
        self._blocks_entered += 1
        check_layer_count(self._blocks_entered)  # which also limits the recursion
        relu = not found.is_from(output, "Add")
        before_relu = found.node(output, "Relu", 1).input[0] if relu else output
        total, bias = found.node(before_relu, "Add", 2).input
        terms = [self._term(summand) for summand in self._summands(total)]
        with located(f"layer {len(self._blocks)}"):
            self._blocks.append(Block([Term(*term) for term in terms], found.constant(bias, TensorProto.FLOAT), relu))
        self._block_numbers[output] = len(self._blocks) - 1
        return self._block_numbers[output]

    def blocks_in_file_order(self) -> list[Block]:
        """The walk meets blocks in an order of its own, but the file lists them in the model's."""
        place = {output: at for at, node in enumerate(self.found.graph.node) for output in node.output}
        order = [self._block_numbers[output] for output in sorted(self._block_numbers, key=place.__getitem__)]
        new_number = {FEATURES: FEATURES} | {number: at for at, number in enumerate(order)}
        blocks = []
        for index, number in enumerate(order):
            terms = [replace(term, source=new_number[term.source]) for term in self._blocks[number].terms]
            if any(term.source >= index for term in terms):
                raise InputError("its operators are not listed in the order in which they run")
            blocks.append(replace(self._blocks[number], terms=terms))
        return blocks


def _threat_of(found: GraphIndex) -> type[Threat]:
    shape = found.input_shape
    for threat in every_threat():
        if threat.onnx_input().is_in(found) and min(shape) >= 1:
            return threat
    raise InputError(f"the input has shape {shape}, not a fixed [nodes, features] or [pairs]; {NOT_NATIVE}")


def _read_constants(found: GraphIndex) -> NativeGraph:
    threat = _threat_of(found)
    scores = found.graph.output[0].name
    found.node(scores, "Add", 2)
    walk = _LayerWalk(found)
    walk.block(scores)
    row_normalised = found.is_from(walk.features, "Div")
    features = found.node(walk.features, "Div", 2).input[0] if row_normalised else walk.features
    blocks = walk.blocks_in_file_order()
    onnx_input = threat.onnx_input().read(found, features, walk.operators)
    check_shape(onnx_input.node_count, onnx_input.feature_count, [block.width for block in blocks])
    batch = None
    if walk.batch:
        batch = checked_batch(found.constant(walk.batch, TensorProto.INT64).ravel(), onnx_input.node_count)
        blocks = _with_biases_by_node(blocks, batch)
    return NativeGraph(threat, onnx_input, row_normalised, blocks, batch)


def _with_biases_by_node(blocks: list[Block], batch: Array) -> list[Block]:
    """After the pooling, the file has them by graph."""
    converted = []
    for index, (block, is_pooled) in enumerate(zip(blocks, after_pooling(blocks), strict=True)):
        if not is_pooled or block.bias.ndim == 1:
            converted.append(block)
        elif len(block.bias) == batch[-1] + 1:
            converted.append(replace(block, bias=block.bias[batch]))
        else:
            raise InputError(f"layer {index} has a bias for {len(block.bias)} graphs, not {batch[-1] + 1}")
    return converted


def _attributes(node: NodeProto) -> list[tuple[str, object]]:
    try:
        named = [(item.name, helper.get_attribute_value(item)) for item in node.attribute]
    except ValueError:
        raise InputError(f"the operator {one_line(node.op_type)} has an attribute without a value") from None
    return sorted(named, key=lambda item: item[0])


def _compare(found: GraphIndex, native: GraphIndex) -> None:
    """Walk both graphs from their outputs. Each tensor must come about in the same way, whatever its name."""
    waiting = []
    for theirs, ours in zip(
        [*found.graph.input, *found.graph.output], [*native.graph.input, *native.graph.output], strict=True
    ):
        if theirs.type != ours.type:
            raise InputError(f"{one_line(theirs.name)!r} does not have the type and shape of {ours.name}")
        waiting.append((theirs.name, ours.name))
    seen = set()
    while waiting:
        name, native_name = waiting.pop()
        if (name, native_name) in seen:
            continue
        seen.add((name, native_name))
        if native_name in native.producers:
            expected = native.producers[native_name]
            node = found.node(name, expected.op_type, len(expected.input))
            if _attributes(node) != _attributes(expected) or len(node.output) != 1:
                raise InputError(f"{found.describe(name)} has attributes other than {_attributes(expected)}")
            waiting += zip(node.input, expected.input, strict=True)
        elif native_name in native.constants:
            values = found.constant(name, native.constants[native_name].data_type)
            if not np.array_equal(values, native.constant(native_name)):
                raise InputError(f"{found.describe(name)} does not have the value that the native graph needs there")
        elif name != found.graph.input[0].name:
            raise InputError(f"{found.describe(name)} stands where the input belongs; {NOT_NATIVE}")
    used = {name for name, _ in seen}
    for node in found.graph.node:
        if not used.intersection(node.output):
            raise InputError(f"the operator {one_line(node.op_type)} feeds no output; {NOT_NATIVE}")
