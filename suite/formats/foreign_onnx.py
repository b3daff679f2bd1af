"""Loads an ONNX file that another program wrote, and refuses one that would take too much work or memory."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnx.inliner
from google.protobuf.message import DecodeError, Message
from onnx import GraphProto, ModelProto, NodeProto, SparseTensorProto, TensorProto, external_data_helper, numpy_helper

from gcnbench.core.errors import InputError, describe, located, one_line
from gcnbench.formats.files import MAX_BINARY_BYTES
from gcnbench.formats.packed import read_unpacked

MAX_OPERATORS = 20_000  # with those in branches and loops, and with each call of a function written out
MAX_LOOP_STEPS = 1_000_000


def _parts(message: Message) -> Iterator[Any]:
    """The message, and every message and string in it."""
    yield message
    for field, value in message.ListFields():
        items = [value] if isinstance(value, Message | str | bytes) else value
        if field.type == field.TYPE_STRING:
            yield from items
        elif field.type == field.TYPE_MESSAGE:
            for item in items:
                yield from _parts(item)


def check_names(proto: ModelProto) -> None:
    """Protobuf hands a string over as bytes if it is not UTF-8."""
    for part in _parts(proto):
        if isinstance(part, bytes):
            raise InputError(f"the name {one_line(part, 60)} is not UTF-8 text, so the file is damaged")


def nested_nodes(nodes: Iterable[NodeProto]) -> Iterator[NodeProto]:
    """The nodes, and those in their branches and loops."""
    for node in nodes:
        yield node
        for graph in subgraphs(node):
            yield from nested_nodes(graph.node)


def subgraphs(node: NodeProto) -> list[GraphProto]:
    single = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
    return single + [graph for attribute in node.attribute for graph in attribute.graphs]


def _check_operator_count(proto: ModelProto) -> None:
    functions = {(function.domain, function.name, function.overload): function for function in proto.functions}

    @cache
    def size_of_call(key: tuple[str, str, str]) -> int:
        return 1 + size_of(functions[key].node) if key in functions else 1

    def size_of(nodes: Iterable[NodeProto]) -> int:
        return sum(size_of_call((node.domain, node.op_type, node.overload)) for node in nested_nodes(nodes))

    try:
        count = size_of(proto.graph.node)
    except RecursionError:
        raise InputError("its functions call each other without end") from None
    if count > MAX_OPERATORS:
        raise InputError(f"it has more than the limit of {MAX_OPERATORS:,} operators, with its functions written out")


def _check_loops(graph: GraphProto) -> None:
    """A loop whose length is not a plain constant is left to the time limit of `OnnxProcess`."""
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for node in nested_nodes(graph.node):
        if node.op_type == "Constant" and node.output and node.attribute:
            constants[node.output[0]] = node.attribute[0].t
        if node.op_type == "Loop" and node.input and node.input[0] in constants:
            steps = numpy_helper.to_array(constants[node.input[0]]).max()
            has_condition = any(node.input[1:2])
            if steps > MAX_LOOP_STEPS and not has_condition:
                raise InputError(f"it has a loop of {steps:,} steps, over the limit of {MAX_LOOP_STEPS:,}")


def _dense(sparse: SparseTensorProto) -> TensorProto:
    values = numpy_helper.to_array(sparse.values)
    indices = numpy_helper.to_array(sparse.indices)
    dense = np.zeros(tuple(sparse.dims), values.dtype)
    if indices.ndim == 1:
        dense.flat[indices] = values
    else:
        dense[tuple(indices.T)] = values
    return numpy_helper.from_array(dense, sparse.values.name)


def _make_constants_dense(graph: GraphProto) -> None:
    """onnxruntime gives no sparse constant as an output, and the import asks for every constant that it needs."""
    size = sum(4 * math.prod(sparse.dims) for sparse in graph.sparse_initializer)
    if size > MAX_BINARY_BYTES:
        raise InputError(f"its sparse constants would take {size:,} bytes, over the limit of {MAX_BINARY_BYTES:,}")
    graph.initializer.extend(map(_dense, graph.sparse_initializer))
    del graph.sparse_initializer[:]


def _load_external_data(proto: ModelProto, folder: Path) -> None:
    tensors = [part for part in _parts(proto) if isinstance(part, TensorProto)]
    for tensor in tensors:
        if external_data_helper.uses_external_data(tensor):
            external_data_helper.load_external_data_for_tensor(tensor, str(folder))
            tensor.data_location = TensorProto.DEFAULT
            del tensor.external_data[:]


def load_foreign(path: Path) -> ModelProto:
    """With its external data, which is read from the file's own folder only, and with its functions written out."""
    content = read_unpacked(path)
    with located(path):
        try:
            proto = ModelProto.FromString(content)
        except DecodeError:
            raise InputError("not an ONNX file, or a truncated one") from None
        check_names(proto)
        _check_operator_count(proto)
        try:
            _load_external_data(proto, path.parent)
            if proto.functions:
                proto = onnx.inliner.inline_local_functions(proto)
            _make_constants_dense(proto.graph)
            _check_loops(proto.graph)
        except InputError:
            raise
        except Exception as error:  # onnx raises errors of many types on a damaged tensor or function
            raise InputError(f"not a whole ONNX file ({describe(error)})") from None
    return proto
