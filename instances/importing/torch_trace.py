"""Follows the features through torch's primitive operations, while the model runs once."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from gcnbench.core.arrays import Array, plain_array
from gcnbench.instances.importing import operations as op
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.operations import Value, linear

_RESHAPES = {"view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze", "flatten"}
_COPIES = {"clone", "detach", "alias", "contiguous", "lift_fresh", "_to_copy", "to_dense", "_to_dense"}
_BY_SHAPE = {f"new_{kind}" for kind in ("zeros", "ones", "full", "empty")} | {"sym_size", "is_same_size"}
_BY_SHAPE |= {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")}
_PRODUCTS = {"mm", "bmm", "mv", "_sparse_mm"}
_BRANCH = "takes values that depend on the features out of torch, or branches on them"


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def _constant(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided:
        return plain_array(tensor)
    compact = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
    return np.broadcast_to(plain_array(compact).copy(), tensor.shape)  # the model may write into it later


def _place(tensor: Tensor) -> tuple[int, Any]:
    """Its memory, and its view of that. Views and writes in place are tracked by these."""
    if tensor.layout != torch.strided or type(tensor) not in (Tensor, torch.nn.Parameter):
        return id(tensor), None
    return tensor.untyped_storage()._cdata, (tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype)


class Trace(TorchDispatchMode):
    """An operation that cannot be followed spoils its result, which matters only if the scores come to depend on it."""

    def __init__(self, assembly: Assembly, features: Tensor) -> None:
        super().__init__()
        self.assembly, self.branched = assembly, False
        self._values: dict[int, dict[Any, Value | Unrepresentable]] = {}
        self._alive: list[Tensor] = []  # so that no other tensor gets their memory
        self._note(features, assembly.features)

    def _note(self, tensor: Tensor, value: Value | Unrepresentable, written: bool = False) -> None:
        memory, view = _place(tensor)
        self._values[memory] = ({} if written else self._values.get(memory, {})) | {view: value}
        self._alive.append(tensor)

    def follows(self, tensor: Tensor) -> bool:
        return _place(tensor)[0] in self._values

    def value_of(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return [self.value_of(item) for item in argument]
        if not isinstance(argument, Tensor):
            return argument
        if not self.follows(argument):
            return _constant(argument)
        memory, view = _place(argument)
        value = self._values[memory].get(view, Unrepresentable("writes into a part of a tensor"))
        if isinstance(value, Unrepresentable):
            raise value
        return value

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, function._schema
        name = schema.name.removeprefix("aten::").removesuffix("_")
        random = torch.Tag.nondeterministic_seeded in function.tags
        if not random and (name in _BY_SHAPE or not any(map(self.follows, tensors_in([args, kwargs])))):
            return function(*args, **kwargs)
        given = {item.name: item.default_value for item in schema.arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        try:
            values: Any = {key: self.value_of(item) for key, item in given.items() if key != "out"}
        except Unrepresentable as cause:
            values = cause
        if random:
            values = Unrepresentable("draws random numbers, as dropout does while training")
        result = function(*args, **kwargs)
        outputs = list(tensors_in(result))
        self.branched |= not outputs and result is not None
        for number, output in enumerate(outputs or list(tensors_in(args))[: schema.is_mutable]):
            spoilt = isinstance(values, Unrepresentable)
            value = values if spoilt else op.follow(name, partial(self._apply, name, values, output, number))
            self._note(output, value, written=schema.is_mutable)
        return result

    def _apply(self, name: str, named: dict[str, Any], output: Tensor, number: int) -> Value:
        first, *rest = named.values()
        if not output.is_floating_point() and name not in ("argmax", "argmin"):
            raise Unrepresentable(f"applies {name}, which compares or rounds the features")
        if name in _COPIES:
            return first
        if name in _RESHAPES or name == "expand":
            return op.moved(first, "expand" if name == "expand" else "reshape", tuple(output.shape))
        if name in ("split", "split_with_sizes", "unbind"):
            return _part(name, first, rest, number)
        if (
            number
            or name not in _RULES
            or (name.startswith(("scatter", "index")) and not op.is_constant(named.get("index")))
        ):
            raise op.refusal(name.removeprefix("native_"))
        return _RULES[name](self.assembly, first, *rest)


class Escapes(TorchFunctionMode):
    """Notices what leaves torch without an operation, which a Trace cannot see."""

    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self.trace = trace

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("numpy", "tolist", "__array__", "__dlpack__"):
            self.trace.branched |= self.trace.follows(args[0])
        return function(*args, **kwargs or {})


def scores_value(trace: Trace, scores: Tensor) -> Value:
    if trace.branched:
        raise Unrepresentable(_BRANCH)
    if not trace.follows(scores):
        raise Unrepresentable("gives scores that do not depend on the features that it is given, as with a cache")
    return trace.value_of(scores)


def _part(name: str, value: Value, rest: list[Any], number: int) -> Value:
    flow, axis = linear(value), rest[-1]
    if name == "unbind":
        return flow.take(axis, np.array(number))
    ends = np.cumsum([0, *(rest[0] if name == "split_with_sizes" else [rest[0]] * (number + 1))])
    return flow.take(axis, np.arange(flow.shape[axis])[ends[number] : ends[number + 1]])


def _sum(first: Value, second: Value, factor: float) -> Value:
    return op.add(first, second if factor == 1 else op.multiply(second, factor))


def _addmm(_: Assembly, base: Value, first: Any, second: Any, beta: float, alpha: float) -> Value:
    product = op.matmul(first, second)
    product = product if alpha == 1 else op.multiply(product, alpha)
    return _sum(product, base, beta) if beta else product


def _reduced_product(_: Assembly, matrix: Any, values: Value, reduce: str) -> Value:
    if reduce not in ("sum", "mean") or not op.is_constant(matrix):
        raise op.refusal(reduce)
    counts = np.maximum(np.bincount(matrix.row, minlength=matrix.shape[0]), 1)
    return op.matmul(matrix if reduce == "sum" else sp.diags_array(1 / counts) @ matrix, values)


def _scatter(
    _: Assembly, base: Value, axis: int, index: Array, messages: Value, reduce: str = "sum", own: bool = True
) -> Value:
    if reduce not in ("sum", "mean") or (
        not (own and reduce == "sum") and not (op.is_constant(base) and not op.dense(base).any())
    ):
        raise op.refusal(reduce if reduce not in ("sum", "mean") else "scatter_reduce")
    if not op.is_constant(messages) and index.shape != linear(messages).shape:
        raise op.refusal("scatter")
    listed = op.index_list(index, axis)
    summed = op.scatter_add(base, axis, listed, messages)
    counts = np.bincount(listed, minlength=summed.shape[axis]) + own
    return summed if reduce == "sum" else summed.along(axis, sp.diags_array(1 / np.maximum(counts, 1)))


def _index(_: Assembly, value: Value, indices: list[Any]) -> Value:
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if len(given) != 1 or not op.is_constant(given[0][1]) or given[0][1].ndim != 1:
        raise Unrepresentable("indexes by more than one plain list")
    axis, index = given[0]
    return linear(value).take(axis, np.flatnonzero(index) if index.dtype in (bool, np.uint8) else index)


def _clamp(assembly: Assembly, value: Value, least: Any, most: Any = None) -> Value:
    if most is not None or not op.is_constant(least) or np.size(least) != 1:
        raise Unrepresentable("applies clamp, hardtanh, relu6 or max to more than a floor, as max aggregation does")
    return op.at_least(value, float(np.ravel(least)[0])) if np.any(least) else assembly.relu(value)


def _batch_norm(_: Assembly, value: Value, scale: Any, shift: Any, mean: Any, variance: Any, *rest: Any) -> Value:
    if mean is None or (len(rest) == 3 and rest[0]):
        raise Unrepresentable("applies batch_norm with the statistics of the batch, which depend on the features")
    return op.batch_norm(value, scale, shift, mean, variance, rest[-1])


def _norm(_: Assembly, value: Value, order: float, axes: Any, keep: bool, dtype: Any = None) -> Value:
    if order != 1 or not op.reads_features(linear(value)):
        raise Unrepresentable(f"applies normalize or norm with p={order:g}; only p=1 on the features is supported")
    return op.total(value, axes, keep)


def _transpose(_: Assembly, value: Value, first: int = 0, second: int = -1) -> Value:
    order = list(range(len(linear(value).shape)))
    order[first], order[second] = order[second], order[first]
    return linear(value).permute(order)


def _stack(_: Assembly, values: list[Any], axis: int) -> Value:
    shape = np.expand_dims(
        np.broadcast_to(0, next(linear(v) for v in values if not op.is_constant(v)).shape), axis
    ).shape
    return op.concatenate(
        [value.reshape(shape) if op.is_constant(value) else linear(value).reshape(shape) for value in values], axis
    )


def _divide(_: Assembly, first: Value, second: Value, rounding: str | None = None) -> Value:
    if rounding:
        raise op.refusal("floor division")
    return op.divide(first, second)


def _total(mean: bool) -> Callable[..., Value]:
    return lambda _, x, axes=None, keep=False, dtype=None: op.total(
        x, axes if isinstance(axes, list) else None, keep, mean
    )


_RULES: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(_PRODUCTS, lambda _, first, second: op.matmul(first, second)),
    **dict.fromkeys(["addmm", "_sparse_addmm"], _addmm),
    **dict.fromkeys(["scatter_add", "scatter_reduce"], _scatter),
    **dict.fromkeys(["clamp", "clamp_min", "maximum", "hardtanh"], _clamp),
    **dict.fromkeys(["native_batch_norm", "_native_batch_norm_legit_no_training", "cudnn_batch_norm"], _batch_norm),
    **dict.fromkeys(["t", "transpose"], _transpose),
    **{name: lambda _, x, name=name: op.tail(x, name) for name in ("sigmoid", "log", "exp")},
    "_softmax": lambda _, x, axis, *rest: op.tail(x, "softmax", axis),
    "_log_softmax": lambda _, x, axis, *rest: op.tail(x, "log_softmax", axis),
    "_sparse_mm_reduce_impl": _reduced_product,
    "add": lambda _, first, second, alpha=1: _sum(first, second, alpha),
    "sub": lambda _, first, second, alpha=1: _sum(first, second, -alpha),
    "rsub": lambda _, first, second, alpha=1: _sum(second, first, -alpha),
    "neg": lambda _, x: op.multiply(x, -1.0),
    "mul": lambda _, first, second: op.multiply(first, second),
    "div": _divide,
    "relu": lambda assembly, x: assembly.relu(x),
    "leaky_relu": lambda assembly, x, slope: assembly.relu(x, slope),
    "_prelu_kernel": lambda assembly, x, slope: assembly.relu(x, slope),
    "linalg_vector_norm": _norm,
    "sum": _total(False),
    "mean": _total(True),
    "cat": lambda _, values, axis: op.concatenate(values, axis),
    "stack": _stack,
    "permute": lambda _, x, order: linear(x).permute(order),
    "index": _index,
    "index_select": lambda _, x, axis, index: linear(x).take(axis, index),
    "index_add": lambda _, base, axis, index, x, alpha=1: op.scatter_add(base, axis, index, op.multiply(x, alpha)),
    "select": lambda _, x, axis, index: linear(x).take(axis, np.array(index)),
    "slice": lambda _, x, axis, *span: linear(x).take(axis, np.arange(linear(x).shape[axis])[slice(*span)]),
}
