"""Makes constant the neurons that hardly move, since Marabou 2.0.0 gives a wrong `unsat` on them.

Its preprocessor fixes any variable whose range is under 1e-5 at its lower end. If that is a neuron with tiny weights,
as weight decay leaves them, it then concludes that all the neuron's inputs lie in one corner of their box.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from onnx import numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import Unsupported
from gcnbench.verifiers.outside.tolerances import SAFETY_MARGIN

_NARROW = 2.0**-15  # three times Marabou's threshold, since its ranges may be tighter than ours
_MOST_SCORE_ERROR = SAFETY_MARGIN / 4  # a margin has two scores, and half the safety margin is left for the solver


class _Range(NamedTuple):
    """Of a tensor in the new network, over the whole box."""

    low: Array
    high: Array
    error: Array  # how far it can be from the same tensor in the old network


def freeze_narrow_neurons(path: Path, low: Array, high: Array) -> None:
    """Rewrite a network in the box or the portable form, whose inputs lie between `low` and `high`.

    Raises Unsupported if a score could move by more than the safety margin allows.
    """
    if _is_narrow(high - low).any():
        raise Unsupported("an input's interval is so narrow that Marabou would take it for a point")
    network = onnx.load(path)
    constants = {tensor.name: tensor for tensor in network.graph.initializer}
    ranges = {"X": _Range(low, high, np.zeros(len(low)))}
    for node in network.graph.node:
        before = ranges[node.input[0]]
        if node.op_type == "Relu":
            after = _after_relu(before)
        elif node.op_type == "Add" and node.input[1] in constants:
            bias = numpy_helper.to_array(constants[node.input[1]])
            after = _Range(before.low + bias, before.high + bias, before.error)
        elif node.op_type == "MatMul":
            tensor = constants[node.input[1]]
            weight, after = _without_narrow_products(numpy_helper.to_array(tensor), before)
            tensor.CopyFrom(numpy_helper.from_array(weight, tensor.name))
        else:
            raise Unsupported(f"the network is no plain chain for Marabou: it has the operator {node.op_type}")
        ranges[node.output[0]] = after
    if ranges["Y"].error.max() > _MOST_SCORE_ERROR:
        raise Unsupported("a neuron that matters moves so little that Marabou would take it for a constant")
    onnx.save(network, path)


def _is_narrow(widths: Array) -> Array:
    return (widths > 0) & (widths < _NARROW)


def _after_relu(before: _Range) -> _Range:
    off_in_both = before.high + before.error <= 0
    return _Range(np.maximum(before.low, 0), np.maximum(before.high, 0), np.where(off_in_both, 0.0, before.error))


def _without_narrow_products(weight: Array, before: _Range) -> tuple[Array, _Range]:
    """The weight with zeros wherever a value that moves feeds a narrow product, and the range of the new product."""
    widths = before.high - before.low
    is_dropped = np.outer(widths > 0, _is_narrow(widths @ np.abs(weight)))
    dropped = np.where(is_dropped, weight, 0)
    kept = weight - dropped

    largest = np.maximum(np.abs(before.low), np.abs(before.high))
    error = before.error @ np.abs(weight) + largest @ np.abs(dropped)
    centre = (before.high + before.low) / 2 @ kept
    radius = widths / 2 @ np.abs(kept)
    return kept, _Range(centre - radius, centre + radius, error)
