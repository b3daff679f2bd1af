"""Rewrites a network so that no neuron has a narrow range, on which Marabou 2.0.0 gives a wrong `unsat`.

Its preprocessor takes any variable whose range is under 1e-5, and fixes it at its lower end. That rules out inputs:

- A weighted sum with tiny weights, as weight decay leaves them, is at its lower end in just one corner of the box.
  Here such a sum loses those weights, and becomes a constant.
- A ReLU whose input only just crosses zero is taken never to cross it, which cuts off the corner where it does.
  Here its bias is moved until it does not.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from onnx import numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import Unsupported
from gcnbench.verifiers.outside.tolerances import SAFETY_MARGIN

_NARROW = 2.0**-15  # three times Marabou's threshold. That is some room for its ranges to be tighter, but no guarantee
_MOST_SCORE_ERROR = SAFETY_MARGIN / 4  # a margin has two scores, and half the safety margin is left for the solver


class _Range(NamedTuple):
    """Of a tensor in the rewritten network, over the whole box."""

    low: Array
    high: Array
    error: Array  # how far it can be from the same tensor in the original network


def remove_narrow_ranges(path: Path, low: Array, high: Array) -> None:
    """Overwrite the file of a network in the box or the portable form, whose inputs lie between `low` and `high`.

    Raises Unsupported if a score could move by more than the safety margin allows.
    """
    if _is_narrow(high - low).any():
        raise Unsupported("an input's interval is so narrow that Marabou would take it for a point")
    network = onnx.load(path)
    constants = {tensor.name: tensor for tensor in network.graph.initializer}
    relu_inputs = {node.input[0] for node in network.graph.node if node.op_type == "Relu"}
    ranges = {"X": _Range(low, high, np.zeros(len(low)))}
    for node in network.graph.node:
        before = ranges[node.input[0]]
        if node.op_type == "Relu":
            after = _after_relu(before)
        elif node.op_type == "Add" and node.input[1] in constants:
            tensor = constants[node.input[1]]
            original = numpy_helper.to_array(tensor)
            bias = _without_narrow_crossings(original, before) if node.output[0] in relu_inputs else original
            tensor.CopyFrom(numpy_helper.from_array(bias, tensor.name))
            after = _Range(before.low + bias, before.high + bias, before.error + np.abs(bias - original))
        elif node.op_type == "MatMul":
            tensor = constants[node.input[1]]
            weight, after = _without_narrow_sums(numpy_helper.to_array(tensor), before)
            tensor.CopyFrom(numpy_helper.from_array(weight, tensor.name))
        else:
            raise Unsupported(
                f"its file has a {node.op_type}, as that of a very large network does, "
                "and only MatMul, Add and Relu can be checked for narrow neurons"
            )
        ranges[node.output[0]] = after
    if ranges["Y"].error.max() > _MOST_SCORE_ERROR:
        raise Unsupported("a neuron that matters moves so little that Marabou would take it for a constant")
    onnx.save(network, path)


def _is_narrow(widths: Array) -> Array:
    return (widths > 0) & (widths < _NARROW)


def _after_relu(before: _Range) -> _Range:
    off_in_both = before.high + before.error <= 0
    return _Range(np.maximum(before.low, 0), np.maximum(before.high, 0), np.where(off_in_both, 0.0, before.error))


def _without_narrow_crossings(bias: Array, sums: _Range) -> Array:
    """The bias, moved wherever `sums + bias` only just reaches above zero, or only just below."""
    low = sums.low + bias
    high = sums.high + bias
    width_above_zero = high
    width_below_zero = -low
    barely_on = (low < 0) & _is_narrow(width_above_zero)
    barely_off = (high > 0) & _is_narrow(width_below_zero)
    # One step further, since the cast to float32 may round the other way.
    always_off = np.nextafter((-sums.high).astype(np.float32), np.float32(-np.inf))
    always_on = np.nextafter((-sums.low).astype(np.float32), np.float32(np.inf))
    return np.select([barely_on, barely_off], [always_off, always_on], default=bias)


def _without_narrow_sums(weight: Array, before: _Range) -> tuple[Array, _Range]:
    """The weight with zeros wherever a value that moves feeds a narrow sum, and the range of the new sums."""
    widths = before.high - before.low
    is_dropped = np.outer(widths > 0, _is_narrow(widths @ np.abs(weight)))
    dropped = np.where(is_dropped, weight, 0)
    kept = weight - dropped

    largest = np.maximum(np.abs(before.low), np.abs(before.high))
    error = before.error @ np.abs(weight) + largest @ np.abs(dropped)
    centre = (before.high + before.low) / 2 @ kept
    radius = widths / 2 @ np.abs(kept)
    return kept, _Range(centre - radius, centre + radius, error)
