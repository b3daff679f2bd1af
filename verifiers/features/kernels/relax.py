"""Lines above and below each ReLU of a target's field, and back-substitution through them."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, clear_rows, feed
from gcnbench.threats.features.field import Field
from gcnbench.threats.features.forward import Pass, Target
from gcnbench.threats.flat_network import BACKWARD, Net
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER

PARALLEL = -1.0  # in place of a flat slope: Dual's lower bound, parallel to the chord


@by_reference
class Lines(NamedTuple):
    """`low * y <= relu(y) <= up * y + shift`, all [row, neuron]. Jensen's bound adds charges for flips on the right."""

    low: Array
    up: Array
    shift: Array


@by_reference
class Splits(NamedTuple):
    """Neurons whose sign is fixed, in rising order. The margin loses `multiplier * side * y` for each."""

    row: Array
    neuron: Array
    side: Array
    multiplier: Array


@by_reference
class Coefficients(NamedTuple):
    """The margin's, all [row, neuron]."""

    weight: Array  # on a neuron's output
    slope: Array  # on its input
    scratch: Array


def new_lines(shape: tuple[int, ...]) -> Lines:
    return Lines(*np.empty((3, *shape)))


def new_coefficients(shape: tuple[int, ...]) -> Coefficients:
    return Coefficients(*np.empty((3, *shape)))


def no_splits() -> Splits:
    return Splits(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


@kernel
def relax(net: Net, field: Field, region: Field, limits: Array, flat: float, out: Lines) -> None:
    """The chord, and below it the slope 1 if u >= -l and else `flat`. `limits` has the boxes of `region`."""
    for layer in range(net.hidden):
        for reader in range(field.base[layer + 1] - field.base[layer] if net.layers[layer].relu else 0):
            box, row = limits[region.base[layer] + region.number[field.nodes[reader]] - 1], field.base[layer] + reader
            low, up, shift = out.low[row], out.up[row], out.shift[row]
            for h in range(net.layers[layer].width):
                least, most = box[LOWER, h], box[UPPER, h]
                turns, chord, stable = (least < 0.0) & (most > 0.0), most / (most - least), 1.0 * (least >= 0.0)
                below = chord if flat == PARALLEL else 1.0 if most >= -least else flat
                up[h], low[h] = chord if turns else stable, below if turns else stable
                shift[h] = -chord * least if turns else 0.0


@inner
def tangents(net: Net, target: Target, cone: Cone, work: Pass, moved: float, out: Lines) -> None:
    """Both lines as the tangent, on `cone`: at the clean values if `moved` is 0, and after the last pass if it is 1."""
    for layer in range(net.hidden):
        for item in range(cone.row_start[layer], cone.row_start[layer + 1]):
            row = cone.rows[item]
            clean, change, low, up, shift = (
                target.clean[row],
                work.change[row],
                out.low[row],
                out.up[row],
                out.shift[row],
            )
            for h in range(net.layers[layer].width):
                low[h] = up[h] = 1.0 if (clean[h] + change[h] if moved else clean[h]) > 0.0 else 0.0
                shift[h] = 0.0


@kernel
def back_substitute(
    net: Net, clean: Array, cone: Cone, lines: Lines, splits: Splits, label: int, rival: int, out: Coefficients
) -> float:
    """Bound the margin below by a constant, which is returned, plus `out.slope` times what flips add to each neuron.

    Rows outside `cone` count as unchanged.
    """
    last, split = len(net.layers) - 1, len(splits.row)
    clear_rows(net.layers, cone, last + 1, out.weight)
    top = cone.rows[cone.row_start[last]]
    out.weight[top, label], out.weight[top, rival] = 1.0, -1.0
    constant = clean[top, label] - clean[top, rival]
    for layer in range(last, -1, -1):
        width, lowest = net.layers[layer].width, top
        for item in range(cone.row_start[layer], cone.row_start[layer + 1]):
            row = cone.rows[item]
            weight, slope, lowest = out.weight[row], out.slope[row], min(lowest, row)
            if not net.layers[layer].relu:
                for h in range(width):
                    slope[h] = weight[h]
                continue
            low, up, shift, z, part = lines.low[row], lines.up[row], lines.shift[row], clean[row], 0.0
            for h in range(width):
                positive, negative = max(weight[h], 0.0), min(weight[h], 0.0)
                slope[h] = positive * low[h] + negative * up[h]
                part += slope[h] * z[h] + negative * shift[h] - weight[h] * max(z[h], 0.0)
            constant += part
        while split > 0 and splits.row[split - 1] >= lowest:
            split -= 1
            pressure = splits.multiplier[split] * splits.side[split]
            out.slope[splits.row[split], splits.neuron[split]] -= pressure
            constant -= pressure * clean[splits.row[split], splits.neuron[split]]
        feed(net, cone, layer, BACKWARD, out.slope, out.weight, out.scratch)
    return constant
