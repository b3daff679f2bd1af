"""Lines above and below each ReLU of a target's receptive field, and back-substitution through them.

Let the margin be at least a constant plus `w * (relu(y) - relu(z))` for a neuron with the input y and the clean input
z. Where w > 0 the lower line may replace relu(y), and where w < 0 the upper one. That leaves `slope * (y - z)` and a
constant. The change y - z is linear in the changes of earlier layers' outputs, which gives those their own w.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import ReceptiveField, reader_count
from gcnbench.threats.features.forward import Pass, Target
from gcnbench.threats.features.reached import ReachedRows, clear_rows, feed
from gcnbench.threats.flat_network import BACKWARD, Net
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER

# Values of `lower_slope`, which may also be any other number in [0, 1].
LEAST_AREA = 0.0  # Poly's
PARALLEL = -1.0  # Dual's: the lower line is parallel to the chord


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
def relax(net: Net, field: ReceptiveField, joint: ReceptiveField, boxes: Array, lower_slope: float, out: Lines) -> None:
    """The chord, and below it the slope 1 if u >= -l and else `lower_slope`. `boxes` are on the rows of `joint`."""
    for layer in range(net.hidden):
        if not net.layers[layer].relu:
            continue
        for reader in range(reader_count(field, layer)):
            box = boxes[joint.base[layer] + joint.number[field.nodes[reader]] - 1]
            row = field.base[layer] + reader
            low = out.low[row]
            up = out.up[row]
            shift = out.shift[row]
            for h in range(net.layers[layer].width):  # every case is computed and one selected, so that it vectorises
                lower = box[LOWER, h]
                upper = box[UPPER, h]
                unstable = (lower < 0.0) & (upper > 0.0)
                stable_slope = 1.0 if lower >= 0.0 else 0.0
                chord = upper / (upper - lower)
                by_area = 1.0 if upper >= -lower else lower_slope
                below = chord if lower_slope == PARALLEL else by_area
                low[h] = below if unstable else stable_slope
                up[h] = chord if unstable else stable_slope
                shift[h] = -chord * lower if unstable else 0.0


@inner
def tangents(net: Net, target: Target, reached: ReachedRows, work: Pass, after_pass: bool, out: Lines) -> None:
    """Both lines as the tangent, at the clean values or after the last pass. This gives gradients, and no bound."""
    for layer in range(net.hidden):
        for item in range(reached.row_start[layer], reached.row_start[layer + 1]):
            row = reached.rows[item]
            clean = target.clean[row]
            change = work.change[row]
            low = out.low[row]
            up = out.up[row]
            shift = out.shift[row]
            for h in range(net.layers[layer].width):
                value = clean[h] + change[h] if after_pass else clean[h]
                low[h] = up[h] = 1.0 if value > 0.0 else 0.0
                shift[h] = 0.0


@inlined
def _through_relus(clean: Array, lines: Lines, row: int, width: int, out: Coefficients) -> float:
    """Set a row's slopes from its weights. Returns what its lines add to the constant."""
    weight = out.weight[row]
    slope = out.slope[row]
    low = lines.low[row]
    up = lines.up[row]
    shift = lines.shift[row]
    z = clean[row]
    constant = 0.0
    for h in range(width):
        positive = max(weight[h], 0.0)
        negative = min(weight[h], 0.0)
        slope[h] = positive * low[h] + negative * up[h]
        constant += slope[h] * z[h] + negative * shift[h] - weight[h] * max(z[h], 0.0)
    return constant


@kernel
def back_substitute(
    net: Net,
    clean: Array,
    reached: ReachedRows,
    lines: Lines,
    splits: Splits,
    label: int,
    rival: int,
    out: Coefficients,
) -> float:
    """Bound the margin below by a constant, which is returned, plus `out.slope` times what flips add to each neuron.

    Rows that are not `reached` count as unchanged.
    """
    last = len(net.layers) - 1
    scores = reached.rows[reached.row_start[last]]
    clear_rows(net.layers, reached, last + 1, out.weight)
    out.weight[scores, label] = 1.0
    out.weight[scores, rival] = -1.0
    constant = clean[scores, label] - clean[scores, rival]
    split = len(splits.row)
    for layer in range(last, -1, -1):
        width = net.layers[layer].width
        lowest_row = scores
        for item in range(reached.row_start[layer], reached.row_start[layer + 1]):
            row = reached.rows[item]
            lowest_row = min(lowest_row, row)
            if net.layers[layer].relu:
                constant += _through_relus(clean, lines, row, width, out)
            else:
                weight = out.weight[row]
                slope = out.slope[row]
                for h in range(width):
                    slope[h] = weight[h]
        while split > 0 and splits.row[split - 1] >= lowest_row:  # this layer's splits
            split -= 1
            signed_multiplier = splits.multiplier[split] * splits.side[split]
            out.slope[splits.row[split], splits.neuron[split]] -= signed_multiplier
            constant -= signed_multiplier * clean[splits.row[split], splits.neuron[split]]
        feed(net, reached, layer, BACKWARD, out.slope, out.weight, out.scratch)
    return constant
