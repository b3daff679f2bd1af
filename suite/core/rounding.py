"""How far floating point can be from exact arithmetic. docs/methods.md has the argument, under "Rounding"."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threats import Witness

UNIT_ROUNDOFF = 2.0**-53
# The rounding argument needs every value, and every factor by which the network magnifies one, to be at most this.
# Their squares and products then stay far below float64's largest number, and below the kernels' marks for infinity.
MAX_MAGNITUDE = 2.0**250
# What underflow can add. The square of a term under 2**-537 rounds to zero, and the network magnifies such a term by
# at most MAX_MAGNITUDE. This allows for 2**60 of them.
UNDERFLOW = 2.0**-537 * MAX_MAGNITUDE * 2.0**60
FLOAT32_MAX = float(np.finfo(np.float32).max)


class Magnitude(NamedTuple):
    """For any input, the terms of a block's neuron h at node u sum to at most size[h] * gain[u] in absolute value."""

    size: Array
    gain: Array


_magnitudes: WeakKeyDictionary[Model, list[Magnitude]] = WeakKeyDictionary()


def _propagate_magnitudes(model: Model, least_size: float) -> list[Magnitude]:
    graph = model.graph
    # A flip in a normalised row is taken relative to the row's mean, which brings more terms.
    input_size = 4.0 if graph.row_normalised else 1.0
    found = {FEATURES: Magnitude(np.full(graph.feature_count, input_size), np.ones(graph.node_count))}
    for index, block in enumerate(model.blocks):
        size = np.abs(np.atleast_2d(block.bias)).max(axis=0)
        gain = np.ones(graph.node_count)
        for term in block.terms:
            before = found[term.source]
            size = size + before.size @ np.abs(term.weight)
            if term.operator is None:
                gain = np.maximum(gain, before.gain)
            else:
                gain = np.maximum(gain, graph.threat.most_aggregated(term.operator, before.gain))
        found[index] = Magnitude(np.maximum(size, least_size), gain)
    return [found[index] for index in range(len(model.blocks))]


def magnitudes(model: Model) -> list[Magnitude]:
    """One for each block."""
    if model not in _magnitudes:
        _magnitudes[model] = _propagate_magnitudes(model, least_size=0.0)
    return _magnitudes[model]


def _largest_values(model: Model) -> Array:
    """Per block, a bound on its values under any flips.

    Every neuron counts as at least 1. So this also bounds the factor by which a change in any earlier one can grow.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([size.max() * gain.max() for size, gain in _propagate_magnitudes(model, least_size=1.0)])


def check_range(model: Model) -> None:
    """Refuse a network that the rounding argument does not cover."""
    inside = _largest_values(model) <= MAX_MAGNITUDE
    if not inside.all():
        raise InputError(
            f"up to layer {inside.argmin()}, the network can magnify its values by more than 2**250, which is far "
            "outside float32's range; rounding errors cannot be bounded there, so scale its weights down"
        )


def relative_allowance(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the float64 rounding error of a neuron or a relaxation of it, per unit of its magnitude.

    A sum whose terms each pass through at most n operations errs by at most about n·u times the sum of their
    absolute values, in any order of summation. The factor 16 covers two scores, each with a clean part, the flips
    that a search has made, and the others, all taken as differences. Every ReLU doubles it, as an error travels on
    both in the values and in the activation bounds.
    """
    terms, field_size = (
        sum(len(block.terms) for block in model.blocks),
        model.graph.reach(model.hops)[0][properties.node],
    )
    widths = model.graph.feature_count + sum((block.width + 8) * len(block.terms) for block in model.blocks)
    operations = widths + terms * field_size + properties.usable_flips(model)
    return 16 * 2.0 ** sum(block.relu for block in model.blocks) * UNIT_ROUNDOFF * operations


def allowance(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of its margin, or of a bound on that."""
    size, gain = magnitudes(model)[-1]
    return relative_allowance(model, properties) * gain[properties.node] * size.max() + UNDERFLOW


def _absolute(block: Block) -> Block:
    return replace(block, terms=[replace(term, weight=abs(term.weight)) for term in block.terms], bias=abs(block.bias))


def float32_noise(model: Model, node: int, flips: Witness) -> float:
    """How far a float32 implementation may move a margin of `node`: some rounding errors of the terms that it sums."""
    largest = _largest_values(model).max()
    if largest > FLOAT32_MAX:  # it may overflow
        return np.inf
    sum_of_terms = model.with_blocks(_absolute).scores(flips)[node].max()
    operations = 256 + model.graph.reach(1)[0].max()
    return float(operations * (2.0**-24 * sum_of_terms + 2.0**-149 * largest))  # by rounding, and by underflow


def plain_margin(model: Model, item: Property, witness: Witness) -> float:
    scores = model.scores(witness)[item.node]
    return float(scores[item.label] - scores[list(item.rivals)].max())


def is_clear(model: Model, item: Property, witness: Witness) -> bool:
    """Whether a witness holds in float32 too, in which other checkers replay it."""
    return plain_margin(model, item, witness) < -float32_noise(model, item.node, witness)
