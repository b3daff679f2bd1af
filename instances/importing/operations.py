"""The operations that torch and ONNX have in common, on flows and constants."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import describe
from gcnbench.core.layers import FEATURES
from gcnbench.instances.importing.flow import Flow, Unrepresentable, selection

NORMALISED = -2  # as a source: the features, which the model itself has divided by their number
ATTENTION = "weighs by the features themselves, as attention does"
GRAPH_CLASSIFIERS = "a graph classifier needs a list of graphs or a TU folder, and must pool by the vector `batch`"
_NEGLIGIBLE = 1e-6  # beside a count of 1, as in `x / (x.sum(1) + 1e-12)`
_KINDS = {
    "arg(max|min)": "a class, where the scores are needed",
    "max|min": "max aggregation or max pooling",
    "^(tanh|[cgs]?elu|erf|silu|softplus|mish|(hard)?swish)$": "a smooth activation",
    "sort|median|topk|kthvalue": "an order by the features' values",
    "norm|var|std": "a normalisation by the features' own statistics",
}
Result = TypeVar("Result")


@dataclass(frozen=True)
class Divisor:
    """Each node's number of features, kept above 0."""

    count: Flow


@dataclass(frozen=True)
class Tail:
    """Scores after functions that keep the order of the classes. Nothing else may follow."""

    scores: Flow
    functions: tuple[str, ...]


@dataclass(frozen=True)
class Mask:
    """Where `flow` is positive. Times that same flow, it gives `rectified`, which is the flow's ReLU."""

    flow: Flow
    rectified: Flow


@dataclass(frozen=True)
class Neighbours:
    """The rows of `flow` that a table [nodes, neighbours] names. Only a sum or a mean over each line may follow."""

    flow: Flow
    table: Array


Followed: TypeAlias = Flow | Divisor | Tail | Mask | Neighbours
Value: TypeAlias = Followed | Array | sp.sparray


def linear(value: Value) -> Flow:
    match value:
        case Flow():
            return value
        case Tail():
            raise Unrepresentable(f"applies {value.functions[0]} before its last step")
        case Divisor():
            raise Unrepresentable("clamps the number of features, but does not divide the features by it")
        case Mask():
            raise Unrepresentable("compares hidden values, and not as in h * (h > 0); write a ReLU as torch.relu")
        case Neighbours():
            raise Unrepresentable("picks nodes by a table, and does not sum over its lines next")
        case Unrepresentable():
            raise value
    raise Unrepresentable("has a constant in a place where the import follows only values from the features")


def is_constant(value: Any) -> bool:
    return not isinstance(value, Followed)


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, Divisor):
        return value.count.shape
    if isinstance(value, Tail):
        return value.scores.shape
    return np.shape(value) if is_constant(value) else linear(value).shape


def _ordered(first: Value, second: Value) -> tuple[Flow, Any]:
    """A flow, and then a flow or a dense constant."""
    first, second = (second, first) if is_constant(first) else (first, second)
    return linear(first), dense(second) if is_constant(second) else linear(second)


def dense(constant: Any) -> Array:
    return constant.toarray() if sp.issparse(constant) else np.asarray(constant)


def add(first: Value, second: Value) -> Any:
    if is_constant(first) and is_constant(second):
        return dense(first) + dense(second)
    flow, other = _ordered(first, second)
    return flow.plus(other)


def multiply(first: Value, second: Value | float) -> Any:
    if is_constant(first) and is_constant(second):
        return dense(first) * dense(second)
    for mask, masked in ((first, second), (second, first)):
        if isinstance(mask, Mask) and mask.flow is masked:
            return mask.rectified
    flow, other = _ordered(first, second)
    if isinstance(other, Flow):
        raise Unrepresentable(ATTENTION)
    return flow.times(other)


def where(mask: Value, chosen: Value, other: Value) -> Flow:
    if is_constant(mask):
        return add(multiply(chosen, dense(mask) * 1.0), multiply(other, 1.0 - dense(mask)))
    if not (isinstance(mask, Mask) and mask.flow is chosen and is_constant(other) and not dense(other).any()):
        raise Unrepresentable("chooses by the features, and not as in where(h > 0, h, 0); use relu or leaky_relu")
    return mask.rectified.plus(dense(other))


def _counts_features(flow: Flow) -> bool:
    path, *others = flow.paths
    plain = not others and path.source == FEATURES and not path.chain
    return plain and (dense(path.weight) == 1).all() and 0 <= flow.bias.min() <= flow.bias.max() <= _NEGLIGIBLE


def reads_features(flow: Flow) -> bool:
    """Whether it is the features themselves."""
    path, *others = flow.paths
    plain = not others and path.source == FEATURES and not path.chain and not flow.bias.any()
    return (
        plain
        and path.weight.shape[0] == flow.channels
        and not (sp.csr_array(path.weight) != sp.eye_array(flow.channels)).nnz
    )


def at_least(value: Value, least: float) -> Divisor:
    """For a floor other than 0, which would be a ReLU."""
    if not (0 < least <= 1 and _counts_features(linear(value))):
        raise Unrepresentable(f"clamps at {least:g}")
    return Divisor(linear(value))


def divide(first: Value, second: Value) -> Flow:
    if is_constant(second):
        with np.errstate(divide="ignore"):
            return linear(first).times(1 / dense(second).astype(float))
    count = second.count if isinstance(second, Divisor) else linear(second)
    on_features = isinstance(first, Flow) and not first.bias.any() and _counts_features(count)
    if not on_features or any(path.source != FEATURES or path.chain for path in linear(first).paths):
        raise Unrepresentable("divides by something that depends on the features")
    if not isinstance(second, Divisor) and not count.bias.min() > 0:
        raise Unrepresentable("divides by the number of features, which flips can bring to 0; clamp that at 1")
    flow = linear(first)
    if count.expand(flow.shape).axis != flow.axis:
        raise Unrepresentable("divides channels by the nodes' numbers of features")
    return replace(flow, paths=tuple(replace(path, source=NORMALISED) for path in flow.paths))


def _times_stacks(flow: Flow, weights: Array) -> Flow:
    """[stacks, rows, in] times [stacks, in, out], as in ARMAConv. The stacks are further channels."""
    stacks = np.broadcast_shapes(flow.shape[:-2], weights.shape[:-2])
    flow = flow.expand((*stacks, *flow.shape[-2:]))
    if flow.axis != len(stacks):
        raise Unrepresentable("multiplies each node by a matrix of its own")
    matrices = np.broadcast_to(weights, (*stacks, *weights.shape[-2:])).reshape(-1, *weights.shape[-2:])
    return flow.mix_channels(scipy.linalg.block_diag(*matrices), (*stacks, flow.rows, weights.shape[-1]))


def matmul(first: Any, second: Any) -> Any:
    if is_constant(first) and is_constant(second):
        return dense(first @ second)
    if not is_constant(first) and not is_constant(second):
        raise Unrepresentable(ATTENTION)
    flow, matrix = (linear(second), first) if is_constant(first) else (linear(first), second)
    matrix = sp.csr_array(matrix).astype(float) if sp.issparse(matrix) else dense(matrix).astype(float)
    if matrix.ndim == 1:
        axis = max(0, len(flow.shape) - 1 - is_constant(first))
        return squeeze(flow.along(axis, matrix[None]), [axis])
    if np.prod(matrix.shape[:-2]) != 1:
        if is_constant(first):
            raise Unrepresentable("aggregates with a batch of matrices; use one matrix at a time")
        return _times_stacks(flow, matrix)
    batch = matrix.shape[:-2]
    matrix = matrix.reshape(matrix.shape[-2:])
    axis, matrix = (max(-2, -len(flow.shape)), matrix) if is_constant(first) else (-1, matrix.T)
    result = flow.along(axis, matrix, new_hop=True)
    return result.reshape(batch[max(0, len(flow.shape) - 2) :] + result.shape)


def moved(value: Value, method: str, *arguments: Any) -> Value:
    """Reshape or expand, which a divisor and a tail can take too."""
    if isinstance(value, Divisor):
        return Divisor(getattr(value.count, method)(*arguments))
    if isinstance(value, Tail):
        return replace(value, scores=getattr(value.scores, method)(*arguments))
    return getattr(linear(value), method)(*arguments)


def pick(value: Value, axis: int, index: Array) -> Value:
    """As `numpy.take`."""
    if isinstance(value, Tail) and not any("softmax" in name for name in value.functions):  # one label of several
        return replace(value, scores=value.scores.take(axis, index))
    flow = linear(value)
    if index.ndim == 2 and axis % len(flow.shape) == flow.axis:
        return Neighbours(flow, index)
    return flow.take(axis, index)


def _total_of_neighbours(value: Neighbours, keep: bool, mean: bool) -> Flow:
    flow = value.flow
    lines, count = value.table.shape
    summing = selection(np.repeat(np.arange(lines), count), lines).T / (count if mean else 1)
    summed = flow.take(flow.axis, value.table.ravel()).mix_rows(summing.tocsr())
    return summed.reshape((*summed.shape[: flow.axis + 1], 1, *summed.shape[flow.axis + 1 :])) if keep else summed


def squeeze(flow: Flow, axes: Sequence[int]) -> Flow:
    gone = {axis % len(flow.shape) for axis in axes}
    if flow.axis in gone:
        raise Unrepresentable(f"pools over all nodes; {GRAPH_CLASSIFIERS}")
    return flow.reshape([size for axis, size in enumerate(flow.shape) if axis not in gone])


def total(value: Value, axes: Sequence[int] | None, keep: bool, mean: bool = False) -> Flow:
    if isinstance(value, Neighbours):
        dimensions = len(value.flow.shape) + 1
        if [axis % dimensions for axis in axes or ()] == [value.flow.axis + 1]:
            return _total_of_neighbours(value, keep, mean)
    flow = linear(value)
    axes = list(axes or range(len(flow.shape)))
    for axis in axes:
        if axis % len(flow.shape) == flow.axis:
            raise Unrepresentable(f"pools over all nodes; {GRAPH_CLASSIFIERS}")
        flow = flow.along(axis, np.full((1, flow.shape[axis]), 1 / flow.shape[axis] if mean else 1.0))
    return flow if keep else squeeze(flow, axes)


def concatenate(values: Sequence[Value], axis: int) -> Flow:
    sizes = [shape_of(value)[axis] for value in values]
    ends = np.cumsum(sizes)
    result = None
    for value, size, end in zip(values, sizes, ends, strict=True):
        if is_constant(value):
            widths = [(0, 0)] * dense(value).ndim
            widths[axis] = end - size, ends[-1] - end
            part: Any = np.pad(dense(value), widths)
        else:
            part = linear(value).along(axis, selection(np.arange(end - size, end), ends[-1]).T.tocsr())
        result = part if result is None else add(result, part)
    return linear(result)


def index_list(index: Array, axis: int) -> Array:
    """The list behind an index that was broadcast along all other axes."""
    line = np.moveaxis(index, axis, 0)[(slice(None), *[slice(1)] * (index.ndim - 1))]
    if (np.moveaxis(index, axis, 0) != line).any():
        raise Unrepresentable("picks other nodes in each channel")
    return line.ravel()


def scatter_add(base: Value, axis: int, index: Array, messages: Value) -> Flow:
    """Add each slice of `messages` along `axis` to the slice of `base` that the list `index` names."""
    if is_constant(messages):
        raise Unrepresentable("scatters constants into its values")
    summed = linear(messages).along(axis, selection(index, shape_of(base)[axis]).T.tocsr())
    if summed.shape != shape_of(base):
        raise Unrepresentable("scatters values of another shape than their destination")
    return add(summed, base)


def _resized(value: Value, shape: Sequence[int], kept_axis: int | None = None) -> Flow:
    """Cut to `shape`, or padded with zeros, at the end of every axis but `kept_axis`."""
    flow = linear(value)
    kept_axis = None if kept_axis is None else kept_axis % len(shape)
    for axis, (size, wanted) in enumerate(zip(flow.shape, shape, strict=True)):
        if size != wanted and axis != kept_axis:
            flow = flow.along(axis, sp.eye_array(wanted, size, format="csr"))
    return flow


def scatter_elements(base: Value, axis: int, index: Array, messages: Value) -> Flow:
    """As torch's `scatter_add` and ONNX's ScatterElements: the index may be smaller than both other tensors."""
    if not is_constant(messages):
        messages = _resized(_resized(messages, index.shape), shape_of(base), axis)
    return scatter_add(base, axis, index_list(index, axis), messages)


def gather_elements(value: Value, axis: int, index: Array) -> Flow:
    """As torch's `gather` and ONNX's GatherElements."""
    return _resized(value, index.shape, axis).take(axis, index_list(index, axis))


def batch_norm(value: Value, scale: Any, shift: Any, mean: Array, variance: Array, epsilon: float) -> Flow:
    flow = linear(value)
    factor = (1.0 if scale is None else scale) / np.sqrt(variance.astype(float) + epsilon)
    offset = (0.0 if shift is None else shift) - mean * factor
    shape = (-1,) + (1,) * (len(flow.shape) - 2)
    return flow.times(factor.reshape(shape)).plus(offset.reshape(shape))


def tail(value: Value, function: str, axis: int | None = None) -> Tail:
    """softmax and log_softmax take an axis. sigmoid may come first too, and log and exp only after one of those."""
    before = value if isinstance(value, Tail) else Tail(linear(value), ())
    if function in ("log", "exp") and not before.functions:
        raise Unrepresentable(f"applies {function}, a smooth activation or a part of attention")
    if axis is not None and not 1 < before.scores.channels == before.scores.channel_numbers().shape[axis]:
        raise Unrepresentable(f"applies {function} over something other than the classes")
    return Tail(before.scores, (*before.functions, function))


def refusal(operation: str) -> Unrepresentable:
    """For an operation that the algebra does not have."""
    kinds = [kind for pattern, kind in _KINDS.items() if re.search(pattern, operation.lower())]
    if kinds:
        return Unrepresentable(f"applies {operation}, which is {kinds[0]}")
    return Unrepresentable(
        f"applies {operation}, which the import does not follow; if that step is linear or a ReLU, write it with "
        "matrix products, sums, indexing, index_add and relu"
    )


def follow(operation: str, rule: Callable[[], Result]) -> Result | Unrepresentable:
    """What a rule gives, or why it cannot."""
    try:
        return rule()
    except Unrepresentable as cause:
        return cause
    except (ValueError, TypeError, LookupError, AttributeError) as error:  # a form that the rule does not expect
        return Unrepresentable(f"applies {operation} in a form that cannot be followed ({describe(error)})")
