"""What each of torch's primitive operations does to a flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.instances.importing import operations as op
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.operations import Value, linear

_RESHAPES = {"view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze", "flatten"}
_COPIES = {"clone", "detach", "alias", "contiguous", "lift_fresh", "_to_copy", "to_dense", "_to_dense", "_to_sparse"}
_COPIES |= {"_to_sparse_csr", "_coalesce"}
_PRODUCTS = {"mm", "bmm", "mv", "_sparse_mm"}


def apply_operation(assembly: Assembly, name: str, named: dict[str, Any], output: Tensor, number: int) -> Value:
    """The value of `output`, which is the operation's output with this number. `named` has its arguments' values."""
    first, *rest = named.values()
    if name in ("gt", "ge", "ne"):
        return assembly.compared(name, first, rest[0])
    if name == "_to_copy" and output.dtype == torch.bool and not isinstance(first, op.Mask):
        return assembly.compared("ne", first, 0)
    if not output.is_floating_point() and name not in ("argmax", "argmin"):
        raise Unrepresentable(f"applies {name}, which compares or rounds the features")
    if name in _COPIES:
        return first
    if name == "copy":
        return linear(rest[0]).expand(tuple(output.shape))
    if name in _RESHAPES or name == "expand":
        return op.moved(first, "expand" if name == "expand" else "reshape", tuple(output.shape))
    if name in ("split", "split_with_sizes", "unbind"):
        return _part(name, first, rest, number)
    if number or name not in _RULES or not op.is_constant(named.get("index")):
        raise op.refusal(name.removeprefix("native_"))
    return _RULES[name](assembly, first, *rest)


def _part(name: str, value: Value, rest: list[Any], number: int) -> Value:
    flow = linear(value)
    axis = rest[-1]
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
    _: Assembly, base: Value, axis: int, index: Array, messages: Value, reduce: str = "sum", include_self: bool = True
) -> Value:
    if reduce not in ("sum", "mean"):
        raise op.refusal(reduce)
    only_adds = reduce == "sum" and include_self
    base_is_zero = op.is_constant(base) and not op.dense(base).any()
    if not (only_adds or base_is_zero):
        raise op.refusal("scatter_reduce")
    summed = op.scatter_elements(base, axis, index, messages)
    counts = np.bincount(op.index_list(index, axis), minlength=summed.shape[axis]) + include_self
    return summed if reduce == "sum" else summed.along(axis, sp.diags_array(1 / np.maximum(counts, 1)))


def _one_index(indices: list[Any]) -> tuple[int, Array]:
    """The axis, and the numbers along it."""
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if len(given) != 1 or not op.is_constant(given[0][1]):
        raise Unrepresentable("indexes along several axes, or by the features; index one axis by a fixed list")
    axis, index = given[0]
    if index.dtype not in (bool, np.uint8):
        return axis, index
    (chosen,) = np.nonzero(index)
    return axis, chosen


def _index_put(_: Assembly, base: Value, indices: list[Any], messages: Value, accumulate: bool) -> Value:
    axis, index = _one_index(indices)
    if not accumulate or index.ndim != 1:
        raise Unrepresentable("writes into a part of a tensor; join the parts with torch.cat, or sum with index_add")
    shape = list(op.shape_of(base))
    shape[axis] = len(index)
    return op.scatter_add(base, axis, index, linear(messages).expand(shape))


def _clamp(assembly: Assembly, value: Value, least: Any, most: Any = None) -> Value:
    if most is not None:
        raise Unrepresentable("applies clamp, hardtanh or relu6 with a ceiling, which a ReLU does not have")
    return assembly.maximum(value, least)


def _threshold(assembly: Assembly, value: Value, threshold: float, below: float) -> Value:
    if threshold or below:
        raise Unrepresentable("applies a threshold other than Threshold(0, 0), which is a ReLU")
    return assembly.relu(value)


def _lerp(_: Assembly, start: Value, end: Value, share: Any) -> Value:
    return op.add(start, op.multiply(_sum(end, start, -1.0), share))


def _batch_norm(_: Assembly, value: Value, scale: Any, shift: Any, mean: Any, variance: Any, *rest: Any) -> Value:
    is_training = len(rest) == 3 and rest[0]  # `rest` is training, momentum and epsilon, or just the last two
    if mean is None or is_training:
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
    **dict.fromkeys(["clamp", "clamp_min", "maximum", "fmax", "hardtanh"], _clamp),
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
    "abs": lambda assembly, x: assembly.relu(x, -1.0),
    "threshold": _threshold,
    "where": lambda _, mask, chosen, other: op.where(mask, chosen, other),
    "lerp": _lerp,
    "linalg_vector_norm": _norm,
    "sum": _total(False),
    "mean": _total(True),
    "cat": lambda _, values, axis: op.concatenate(values, axis),
    "stack": _stack,
    "permute": lambda _, x, order: linear(x).permute(order),
    "index": lambda _, x, indices: op.pick(x, *_one_index(indices)),
    "index_put": _index_put,
    "gather": lambda _, x, axis, index, sparse_grad=False: op.gather_elements(x, axis, index),
    "index_select": lambda _, x, axis, index: linear(x).take(axis, index),
    "index_add": lambda _, base, axis, index, x, alpha=1: op.scatter_add(base, axis, index, op.multiply(x, alpha)),
    "select": lambda _, x, axis, index: op.pick(x, axis, np.array(index)),
    "slice": lambda _, x, axis, *span: op.pick(x, axis, np.arange(op.shape_of(x)[axis])[slice(*span)]),
}
