"""Linear relaxations of the ReLUs in a target's field, and back-substitution through them."""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Field, Net
from gcnbench.compiled.forward import Target
from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.boxes import LOWER, UPPER

PARALLEL = -1.0  # in place of a flat slope: Dual's lower bound, parallel to the chord


class Relaxation(NamedTuple):
    """`low * z <= relu(z) <= up * z + shift`, all [layer, row, neuron]. A ReLU is unstable where shift > 0."""

    low: Array
    up: Array
    shift: Array
    weight: Array  # the margin's coefficient on each ReLU's output
    slope: Array  # [row, neuron], its coefficient on the inputs of the layer in hand; at the end, the first layer
    scratch: Array


def new_relaxation(net: Net, capacity: int) -> Relaxation:
    width = net.width.max()
    low, up, shift, weight = np.empty((4, max(1, len(net.width) - 1), capacity, width))
    return Relaxation(low, up, shift, weight, np.empty((capacity, width)), np.empty(width))


@inner
def relax(net: Net, field: Field, number: Array, limits: Array, base: Array, flat: float, out: Relaxation) -> None:
    """The lower slope is 1 if u >= -l and else `flat`. `number` finds a graph node among the rows of `limits`."""
    if len(net.width) == 1:  # no ReLU: the identity stands in for it
        for h in range(net.width[0]):
            out.low[0, 0, h], out.up[0, 0, h], out.shift[0, 0, h] = 1.0, 1.0, 0.0
    for layer in range(len(net.width) - 1):
        for row in range(field.size[layer + 1]):
            box = limits[base[layer] + number[field.nodes[row]] - 1]
            low, up, shift = out.low[layer, row], out.up[layer, row], out.shift[layer, row]
            for h in range(net.width[layer]):
                least, most = box[LOWER, h], box[UPPER, h]
                if least < 0.0 < most:
                    up[h] = most / (most - least)
                    shift[h] = -up[h] * least
                    low[h] = up[h] if flat == PARALLEL else 1.0 if most >= -least else flat
                else:
                    low[h] = up[h] = 1.0 if least >= 0.0 else 0.0
                    shift[h] = 0.0


@inner
def _pass_relus(relaxation: Relaxation, layer: int, rows: int, width: int) -> float:
    """Turn weights on a layer's ReLUs into slopes on their inputs. Returns the sum of the intercepts."""
    constant = 0.0
    for row in range(rows):
        weight, slope = relaxation.weight[layer, row], relaxation.slope[row]
        low, up, shift = relaxation.low[layer, row], relaxation.up[layer, row], relaxation.shift[layer, row]
        part = 0.0
        for h in range(width):
            positive, negative = max(weight[h], 0.0), min(weight[h], 0.0)
            slope[h] = positive * low[h] + negative * up[h]
            part += negative * shift[h]
        constant += part
    return constant


@kernel
def back_substitute(net: Net, field: Field, relaxation: Relaxation, label: int, rival: int) -> float:
    """Bound the margin below by `constant + sum(weight[0] * relu(z))` over the first layer. Returns the constant."""
    last = len(net.width) - 1
    margin = relaxation.slope[0] if last else relaxation.weight[0, 0]
    for out in range(net.width[last]):
        margin[out] = (out == label) - (out == rival)
    return substitute_from(net, field, relaxation, last)


@inner
def substitute_from(net: Net, field: Field, relaxation: Relaxation, last: int) -> float:
    """The same for the function whose coefficients on the outputs of layer `last` are in `relaxation.slope`."""
    constant, product = 0.0, relaxation.scratch
    for layer in range(last, 0, -1):
        width, below = net.width[layer - 1], relaxation.weight[layer - 1]
        if layer < last:
            constant += _pass_relus(relaxation, layer, field.size[layer + 1], net.width[layer])
        for source in range(field.size[layer]):
            for h in range(width):
                below[source, h] = 0.0
        for row in range(field.size[layer + 1]):
            for h in range(width):
                product[h] = 0.0
            part = 0.0
            for out in range(net.width[layer]):
                slope, weights = relaxation.slope[row, out], net.later[layer, out]
                if slope != 0.0:
                    part += slope * net.bias[layer, out]
                    for h in range(width):
                        product[h] += slope * weights[h]
            constant += part
            for edge in range(field.start[layer, row], field.start[layer, row + 1]):
                into, weight = below[field.source[edge]], field.weight[edge]
                for h in range(width):
                    into[h] += weight * product[h]
    return constant


@inner
def linearise(net: Net, target: Target, relaxation: Relaxation, label: int, rival: int) -> float:
    """Leave the margin's linear bound in `relaxation.slope`, and return its value on the clean features."""
    constant = back_substitute(net, target.field, relaxation, label, rival)
    return constant + pass_first_layer(net, target, relaxation)


@inner
def pass_first_layer(net: Net, target: Target, relaxation: Relaxation) -> float:
    rows, width = target.field.size[1], net.width[0]
    value = _pass_relus(relaxation, 0, rows, width)
    for row in range(rows):
        part = 0.0
        for h in range(width):
            part += relaxation.slope[row, h] * target.clean[row, h]
        value += part
    return value
