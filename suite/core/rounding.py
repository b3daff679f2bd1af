"""How far floating point can be from exact arithmetic. docs/methods.md has the argument, under "Rounding".

The rounding error of a margin is at most `error_per_operation * operations * magnitude + UNDERFLOW`. Each threat counts
the operations in its longest chain, and bounds the magnitude: the scores with every term taken as positive.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness

UNIT_ROUNDOFF = 2.0**-53
# What one operation adds to the error of a forward pass's margin, per unit of magnitude. A sum whose terms each pass
# through at most n operations errs by at most about n·u times the sum of their absolute values, in any order of
# summation, and a ReLU magnifies no error. The factor 16 covers two scores, each with a clean part, the flips that a
# search has fixed, and the others, all taken as differences.
PASS_ERROR_PER_OPERATION = 16 * UNIT_ROUNDOFF
# The argument needs every value, and every factor by which the network magnifies one, to be at most this.
# Their squares and products then stay far below float64's largest number, and below the kernels' marks for infinity.
MAX_MAGNITUDE = 2.0**250
# What underflow can add. The square of a term under 2**-537 rounds to zero, and the network magnifies such a term by
# at most MAX_MAGNITUDE. This allows for 2**60 of them.
UNDERFLOW = 2.0**-537 * MAX_MAGNITUDE * 2.0**60
FLOAT32_MAX = float(np.finfo(np.float32).max)
# A flip in a normalised row is taken relative to the row's mean, which brings up to four terms of size 1 for one.
_NORMALISED_INPUT_SIZE = 4.0
_FLOAT32_OPERATIONS = 256  # an estimate for the products with the weights, whose errors mostly cancel


def error_per_operation(model: Model) -> float:
    """As PASS_ERROR_PER_OPERATION, for a bound on a margin.

    Every ReLU doubles it, as an error then travels on both in the values and in the activation bounds.
    """
    relus = sum(block.relu for block in model.blocks)
    return 2.0**relus * PASS_ERROR_PER_OPERATION


class Magnitude(NamedTuple):
    """After any change, the absolute terms of a block's neuron h at node u sum to at most `size[h] * gain[u]`."""

    size: Array  # from the weights
    gain: Array  # from the aggregations


def _input_sizes(model: Model) -> Array:
    """For each feature, under flips."""
    least = _NORMALISED_INPUT_SIZE if model.graph.row_normalised else 1.0
    if model.graph.is_binary:
        return np.full(model.graph.feature_count, least)
    return np.maximum(model.graph.largest_values, least)


def magnitudes_for(model: Model, input_sizes: Array, least_size: float = 0.0) -> list[Magnitude]:
    """One for each block, if each feature's absolute value is at most its entry of `input_sizes`."""
    graph, threat = model.graph, model.threat
    found = {FEATURES: Magnitude(input_sizes, np.ones(graph.node_count))}
    for index, block in enumerate(model.blocks):
        size = np.abs(np.atleast_2d(block.bias)).max(axis=0)
        gain = np.ones(graph.node_count)
        for term in block.terms:
            before = found[term.source]
            size = size + before.size @ np.abs(term.weight)
            if term.operator is None:
                gain = np.maximum(gain, before.gain)
            else:
                gain = np.maximum(gain, threat.most_aggregated(term.operator, before.gain))
        found[index] = Magnitude(np.maximum(size, least_size), gain)
    return [found[index] for index in range(len(model.blocks))]


_magnitudes: WeakKeyDictionary[Model, list[Magnitude]] = WeakKeyDictionary()
_largest: WeakKeyDictionary[Model, Array] = WeakKeyDictionary()


def magnitudes(model: Model) -> list[Magnitude]:
    """One for each block, under flips."""
    if model not in _magnitudes:
        _magnitudes[model] = magnitudes_for(model, _input_sizes(model))
    return _magnitudes[model]


def _largest_values(model: Model) -> Array:
    """Per block, a bound on its values after any change.

    Every neuron counts as at least 1. So this also bounds the factor by which a change in any earlier one can grow.
    """
    if model not in _largest:
        with np.errstate(over="ignore", invalid="ignore"):
            found = magnitudes_for(model, _input_sizes(model), least_size=1.0)
            _largest[model] = np.array([size.max() * gain.max() for size, gain in found])
    return _largest[model]


def check_range(model: Model) -> None:
    """Refuse a network that the rounding argument does not cover."""
    inside = _largest_values(model) <= MAX_MAGNITUDE
    if not inside.all():
        raise InputError(
            f"up to layer {inside.argmin()}, the network can magnify its values by more than 2**250, which is far "
            "outside float32's range; rounding errors cannot be bounded there, so scale its weights down"
        )


def _absolute(block: Block) -> Block:
    return replace(block, terms=[replace(term, weight=abs(term.weight)) for term in block.terms], bias=abs(block.bias))


def float32_noise(model: Model, target: int, witness: Witness) -> float:
    """An estimate of how far a float32 implementation may move a target's margin. No verdict rests on it."""
    largest = _largest_values(model).max()
    if largest > FLOAT32_MAX:  # it may overflow
        return np.inf
    perturbed = model.threat.perturbed_by(witness)
    perturbed = perturbed._replace(features=abs(perturbed.features))
    sum_of_terms = model.with_blocks(_absolute).scores_on(perturbed)[target].max()
    operations = _FLOAT32_OPERATIONS + model.graph.most_nodes_within(1).max()
    return float(operations * (2.0**-24 * sum_of_terms + 2.0**-149 * largest))  # by rounding, and by underflow


def plain_margin(model: Model, item: Property, witness: Witness) -> float:
    """In float64, on the whole graph."""
    scores = model.scores(witness)[item.node]
    return float(scores[item.label] - scores[list(item.rivals)].max())


def holds_in_float32(model: Model, item: Property, witness: Witness) -> bool:
    """Whether a witness is so far from a tie that other checkers, which replay it in float32, accept it too."""
    return plain_margin(model, item, witness) < -float32_noise(model, item.node, witness)
