"""What each ONNX operator does to a flow."""

import math
from functools import reduce
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper

from gcnbench.core.errors import one_line
from gcnbench.instances.importing import operations as op
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.flow import Flow, Unrepresentable
from gcnbench.instances.importing.operations import Value, linear

_TAILS = {"Softmax": "softmax", "LogSoftmax": "log_softmax", "Sigmoid": "sigmoid", "Log": "log", "Exp": "exp"}
_ANY_INPUT = {
    "Add",
    "Sum",
    "Sub",
    "Mul",
    "Div",
    "MatMul",
    "Gemm",
    "Concat",
    "Max",
    "ScatterElements",
    "ScatterND",
    "Where",
}
_COMPARISONS = {"Greater": "gt", "GreaterOrEqual": "ge"}


def _new_shape(name: str, shape: tuple[int, ...], given: Any, named: dict[str, Any]) -> tuple[int, ...]:
    probe = np.broadcast_to(False, shape)
    if name == "Reshape":
        return probe.reshape([size or shape[at] for at, size in enumerate(given.tolist())]).shape
    if name == "Flatten":
        return probe.reshape(int(np.prod(shape[: named.get("axis", 1)])), -1).shape
    axes: Any = named.get("axes") if given is None else np.ravel(given).tolist()
    return np.expand_dims(probe, axes).shape if name == "Unsqueeze" else probe.squeeze(axes and tuple(axes)).shape


def _scatter(name: str, inputs: list[Any], named: dict[str, Any]) -> Value:
    base, index, messages = inputs
    reduction = named.get("reduction", b"none").decode()
    if reduction == "none":
        raise Unrepresentable("scatters without summing, as an export below opset 16 does; export with a later opset")
    if reduction != "add":
        raise op.refusal(reduction)
    if not op.is_constant(index) or (name == "ScatterND" and index.shape[1:] != (1,)):
        raise op.refusal(name)
    if name == "ScatterND":
        return op.scatter_add(base, 0, index.ravel(), messages)
    return op.scatter_elements(base, named.get("axis", 0), index, messages)


def _transposed(value: Any) -> Any:
    return value.T if op.is_constant(value) else linear(value).permute([1, 0])


def _gemm(first: Any, second: Any, bias: Any, named: dict[str, Any]) -> Value:
    if named.get("transA"):
        first = _transposed(first)
    if named.get("transB"):
        second = _transposed(second)
    product = op.multiply(op.matmul(first, second), named.get("alpha", 1.0))
    return product if bias is None else op.add(product, op.multiply(bias, named.get("beta", 1.0)))


def _slice(flow: Flow, starts: Any, ends: Any, axes: Any, steps: Any) -> Flow:
    for at, axis in enumerate(range(len(starts)) if axes is None else axes):
        span = slice(int(starts[at]), int(ends[at]), 1 if steps is None else int(steps[at]))
        flow = flow.take(int(axis), np.arange(flow.shape[axis])[span])
    return flow


def apply_node(assembly: Assembly, node: NodeProto, inputs: list[Any]) -> list[Value | Unrepresentable]:
    """Its outputs. `inputs` has None for one that is left out."""
    name = node.op_type
    named = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    for value in inputs:
        if isinstance(value, Unrepresentable):
            raise value
    if name in ("NonZero", "Unique", "Compress"):
        raise Unrepresentable(f"applies {name}, whose result has a shape that depends on the features")
    if node.domain not in ("", "ai.onnx") or not inputs:
        raise op.refusal(one_line(name))
    if name not in _ANY_INPUT and not all(map(op.is_constant, inputs[1:])):
        if name == "CastLike" and op.is_constant(inputs[0]):
            return [inputs[0]]
        raise op.refusal(one_line(name))
    if name == "Split":
        flow = linear(inputs[0])
        axis = named.get("axis", 0)
        sizes = inputs[1] if len(inputs) > 1 else named.get("split")
        even = [math.ceil(flow.shape[axis] / len(node.output))] * len(node.output)
        parts = np.split(np.arange(flow.shape[axis]), np.cumsum(even if sizes is None else sizes)[:-1])
        return [flow.take(axis, part) for part in parts]
    return [_result(assembly, name, inputs, named), *[op.refusal(one_line(name))] * (len(node.output) - 1)]


def _result(assembly: Assembly, name: str, inputs: list[Any], named: dict[str, Any]) -> Value:
    first, second, third, fourth, fifth = [*inputs, None, None, None, None][:5]
    match name:
        case "Identity" | "CastLike" if second is None or second.dtype.kind == "f":
            return first
        case "Cast" if named["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE):
            return first
        case "Dropout" if third is None or not third:
            return first
        case "Add" | "Sum":
            return reduce(op.add, inputs)
        case "Sub":
            return op.add(first, op.multiply(second, -1.0))
        case "Neg" | "Mul":
            return op.multiply(first, -1.0 if second is None else second)
        case "Div":
            return op.divide(first, second)
        case "MatMul":
            return op.matmul(first, second)
        case "Gemm":
            return _gemm(first, second, third, named)
        case "Relu" | "LeakyRelu" | "PRelu":
            return assembly.relu(first, {"Relu": 0.0, "LeakyRelu": named.get("alpha", 0.01), "PRelu": second}[name])
        case "Clip" | "Max" if second is not None and third is None:
            return assembly.maximum(first, second)
        case "Greater" | "GreaterOrEqual":
            return assembly.compared(_COMPARISONS[name], first, second)
        case "Where":
            return op.where(first, second, third)
        case "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze":
            return op.moved(first, "reshape", _new_shape(name, op.shape_of(first), second, named))
        case "Expand":
            return op.moved(first, "expand", np.broadcast_shapes(op.shape_of(first), tuple(second)))
        case "Transpose":
            return linear(first).permute(named.get("perm", range(len(linear(first).shape))[::-1]))
        case "Gather":
            return op.pick(first, named.get("axis", 0), second)
        case "GatherElements":
            return op.gather_elements(first, named.get("axis", 0), second)
        case "GatherND" if second.shape[1:] == (1,) and not named.get("batch_dims"):
            return linear(first).take(0, second.ravel())
        case "Slice" if second is not None:
            return _slice(linear(first), second, third, fourth, fifth)
        case "ScatterElements" | "ScatterND":
            return _scatter(name, inputs, named)
        case "Concat":
            return op.concatenate(inputs, named["axis"])
        case "Abs":
            return assembly.relu(first, -1.0)
        case "ReduceSum" | "ReduceMean" | "ReduceL1" if name != "ReduceL1" or op.reads_features(linear(first)):
            axes = named.get("axes") if second is None else np.ravel(second).tolist()
            return op.total(first, axes, named.get("keepdims", 1), name == "ReduceMean")
        case "BatchNormalization" if not named.get("training_mode"):
            return op.batch_norm(first, second, third, fourth, fifth, named.get("epsilon", 1e-5))
        case _ if name in _TAILS:
            return op.tail(first, _TAILS[name], named.get("axis", -1) if "Softmax" in name else None)
    raise op.refusal(one_line(name))
