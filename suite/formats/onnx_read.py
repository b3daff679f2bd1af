"""Reads a native ONNX file back.

The constants are picked out, the native graph is built again from them, and the two graphs must be the same up to
names. So nothing that the file computes can go unnoticed.
"""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from google.protobuf.message import DecodeError
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.formats.files import LATEST_VERSION, check_shape
from gcnbench.formats.foreign_onnx import check_names
from gcnbench.formats.onnx_edges import read_topology
from gcnbench.formats.onnx_write import OPSET, EdgeList, Parts, build
from gcnbench.formats.packed import read_unpacked

_NOT_NATIVE = "this is not a native gcnbench network (a portable one is for other tools)"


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
    found = _Index(proto.graph)
    if len(proto.graph.input) != 1 or len(proto.graph.output) != 2:
        raise InputError(f"expected one input and the outputs score and used; {_NOT_NATIVE}")
    opsets = [(opset.domain, opset.version) for opset in proto.opset_import]
    if opsets != [("", OPSET)] or proto.functions or proto.graph.sparse_initializer:
        raise InputError(f"expected plain opset {OPSET} with dense constants, but found opsets {opsets}")
    parts = _parts(found)
    _compare(found, _Index(build(parts).graph))
    return _model(parts)


class _Index:
    def __init__(self, graph: GraphProto) -> None:
        self.graph = graph
        self.constants = {tensor.name: tensor for tensor in graph.initializer}
        self.producers = {name: node for node in graph.node for name in node.output}
        for tensor in graph.initializer:
            if tensor.data_location == TensorProto.EXTERNAL or tensor.external_data:
                raise InputError(f"the tensor {one_line(tensor.name)!r} is external data, which is never read")
        names = {*self.constants, *self.producers, *(value.name for value in graph.input)}
        if len(names) != len(graph.initializer) + sum(len(node.output) for node in graph.node) + len(graph.input):
            raise InputError("a tensor is defined twice, or is both an input and a constant")

    def node(self, name: str, operator: str, inputs: int) -> NodeProto:
        node = self.producers.get(name)
        if node is None or node.op_type != operator or len(node.input) != inputs or node.domain:
            raise InputError(f"{self.describe(name)} stands where {operator} belongs; {_NOT_NATIVE}")
        return node

    def is_from(self, name: str, operator: str) -> bool:
        return name in self.producers and self.producers[name].op_type == operator

    def describe(self, name: str) -> str:
        operator = (
            f"the operator {one_line(self.producers[name].op_type)} at" if name in self.producers else "the tensor"
        )
        return f"{operator} {one_line(name)!r}"

    def constant(self, name: str, data_type: int | None = None) -> Array:
        tensor = self.constants.get(name)
        if tensor is None or tensor.data_type not in (
            [data_type] if data_type else [TensorProto.FLOAT, TensorProto.INT64]
        ):
            raise InputError(f"{self.describe(name)} is not a float32 or int64 constant as expected; {_NOT_NATIVE}")
        try:
            return numpy_helper.to_array(tensor)
        except ValueError:
            raise InputError(f"the data of {self.describe(name)} do not fill its shape {list(tensor.dims)}") from None


class _Walk:
    """Picks the constants out, from the scores back to the features."""

    def __init__(self, found: _Index) -> None:
        self.found, self.features = found, ""
        self.blocks: list[Block] = []
        self.operators: list[tuple[str, str, str]] = []  # the names of their sources, targets and weights
        self.numbers: dict[object, int] = {}  # of the blocks by their output, and of the operators by their constants
        self._entered = 0

    def _operator(self, scatter: str) -> tuple[str, int]:
        found = self.found
        _, targets, messages = found.node(scatter, "ScatterElements", 3).input
        gathered, weight = found.node(messages, "Mul", 2).input
        product, source = found.node(gathered, "Gather", 2).input
        names = source, found.node(targets, "Expand", 2).input[0], weight
        if self.numbers.setdefault(names, len(self.operators)) == len(self.operators):
            self.operators.append(names)
        return product, self.numbers[names]

    def _term(self, name: str) -> tuple[int, Array, int | None]:
        name, operator = self._operator(name) if self.found.is_from(name, "ScatterElements") else (name, None)
        source, weight = self.found.node(name, "MatMul", 2).input
        return self.block(source), self.found.constant(weight, TensorProto.FLOAT), operator

    def block(self, name: str) -> int:
        """The number of the block whose output this is."""
        found = self.found
        if found.is_from(name, "Reshape") or found.is_from(name, "Div"):
            self.features = name
            return FEATURES
        if name not in self.numbers:
            self._entered += 1
            check_shape(0, 0, [0] * self._entered)
            relu, terms = not found.is_from(name, "Add"), list[str]()
            total, bias = found.node(found.node(name, "Relu", 1).input[0] if relu else name, "Add", 2).input
            while found.is_from(total, "Add") and len(terms) <= len(found.producers):
                total, last = found.node(total, "Add", 2).input
                terms.append(last)
            parts = [self._term(term) for term in [total, *terms[::-1]]]
            with located(f"layer {len(self.blocks)}"):
                self.blocks.append(
                    Block([Term(*part) for part in parts], found.constant(bias, TensorProto.FLOAT), relu)
                )
            self.numbers[name] = len(self.blocks) - 1
        return self.numbers[name]


def _bits(ones: Array, nodes: int, features: int) -> sp.csr_array:
    return _matrix(np.ones(len(ones), bool), *np.divmod(ones, max(features, 1)), (nodes, features), "clean features")


def _edge_lists(found: _Index, walk: _Walk) -> list[EdgeList]:
    kinds = TensorProto.INT64, TensorProto.INT64, TensorProto.FLOAT
    return [
        EdgeList(*(found.constant(*pair).ravel() for pair in zip(names, kinds, strict=True)))
        for names in walk.operators
    ]


def _topology(found: _Index, walk: _Walk, bits: sp.csr_array) -> Topology:
    numbers = [weight.removeprefix("edge_weight") for _, _, weight in walk.operators]
    arcs = found.producers.get(f"arcs{numbers[0]}") if numbers else None
    return read_topology(found.constant, numbers, arcs is not None and len(arcs.input) == 4, bits)


def _parts(found: _Index) -> Parts:
    shape = [dimension.dim_value for dimension in found.graph.input[0].type.tensor_type.shape.dim]
    on_edges = len(shape) == 1 and "pair_ends" in found.constants
    if (len(shape) != 2 and not on_edges) or min(shape) < 1:
        raise InputError(f"the input has shape {shape}, not a fixed [nodes, features] or [pairs]; {_NOT_NATIVE}")
    walk, scores = _Walk(found), found.graph.output[0].name
    found.node(scores, "Add", 2)
    walk.block(scores)
    normalised = found.is_from(walk.features, "Div")
    name = found.node(walk.features, "Div", 2).input[0] if normalised else walk.features
    flat, stated = found.node(name, "Reshape", 2).input
    nodes, features = np.resize(found.constant(stated, TensorProto.INT64), 2).tolist() if on_edges else shape
    check_shape(nodes, features, [block.width for block in walk.blocks])
    ones = found.constant(found.node(flat, "ScatterElements", 3).input[1], TensorProto.INT64).ravel()
    # The walk meets blocks in an order of its own, but the file lists them in the model's.
    place = {output: at for at, node in enumerate(found.graph.node) for output in node.output}
    order = sorted((name for name in walk.numbers if isinstance(name, str)), key=place.__getitem__)
    numbers = {FEATURES: FEATURES} | {walk.numbers[name]: at for at, name in enumerate(order)}
    blocks = [walk.blocks[walk.numbers[name]] for name in order]
    blocks = [replace(b, terms=[replace(term, source=numbers[term.source]) for term in b.terms]) for b in blocks]
    if any(term.source >= index for index, block in enumerate(blocks) for term in block.terms):
        raise InputError("its operators are not listed in the order in which they run")
    operators = _topology(found, walk, _bits(ones, nodes, features)) if on_edges else _edge_lists(found, walk)
    return Parts(nodes, features, ones, normalised, operators, blocks)


def _attributes(node: NodeProto) -> list[tuple[str, object]]:
    try:
        named = [(item.name, helper.get_attribute_value(item)) for item in node.attribute]
    except ValueError:
        raise InputError(f"the operator {one_line(node.op_type)} has an attribute without a value") from None
    return sorted(named, key=lambda item: item[0])


def _compare(found: _Index, native: _Index) -> None:
    ends = list(
        zip([*found.graph.input, *found.graph.output], [*native.graph.input, *native.graph.output], strict=True)
    )
    for theirs, ours in ends:
        if theirs.type != ours.type:
            raise InputError(f"{one_line(theirs.name)!r} does not have the type and shape of {ours.name}")
    waiting, seen = [(theirs.name, ours.name) for theirs, ours in ends], set()
    while waiting:
        name, expected = pair = waiting.pop()
        if pair in seen:
            continue
        seen.add(pair)
        if expected in native.producers:
            model = native.producers[expected]
            node = found.node(name, model.op_type, len(model.input))
            if _attributes(node) != _attributes(model) or len(node.output) != 1:
                raise InputError(f"{found.describe(name)} has attributes other than {_attributes(model)}")
            waiting += zip(node.input, model.input, strict=True)
        elif expected in native.constants:
            if not np.array_equal(
                found.constant(name, native.constants[expected].data_type), native.constant(expected)
            ):
                raise InputError(f"{found.describe(name)} does not have the value that the native graph needs there")
        elif name != found.graph.input[0].name:
            raise InputError(f"{found.describe(name)} stands where the input belongs; {_NOT_NATIVE}")
    used = {name for name, _ in seen}
    for node in found.graph.node:
        if not used.intersection(node.output):
            raise InputError(f"the operator {one_line(node.op_type)} feeds no output; {_NOT_NATIVE}")


def _matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int], what: str) -> sp.csr_array:
    try:
        matrix = sp.coo_array((values, (rows, columns)), shape=shape).tocsr()
    except ValueError:
        raise InputError(f"the {what} have an index out of range, or lists of unequal length") from None
    if matrix.nnz != len(values):
        raise InputError(f"the {what} list an entry twice")
    return matrix


def _model(parts: Parts) -> Model:
    if isinstance(parts.operators, Topology):
        return Model(Graph.of(parts.operators, parts.row_normalised), parts.blocks)
    features, square = _bits(parts.ones, parts.nodes, parts.features), (parts.nodes, parts.nodes)
    first, *others = [_matrix(e.weight, e.target, e.source, square, "edges") for e in parts.operators] or [
        sp.csr_array(square)
    ]
    return Model(Graph(first, features, parts.row_normalised, others), parts.blocks)
