"""How far floating point can be from exact arithmetic."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.threats import Witness

UNIT_ROUNDOFF = 2.0**-53
UNDERFLOW = 1e-120  # covers terms whose squares round to zero


class Magnitude(NamedTuple):
    """For any input, the terms of a block's neuron h at node u sum to at most size[h] * gain[u] in absolute value."""

    size: Array
    gain: Array


_magnitudes: WeakKeyDictionary[Model, list[Magnitude]] = WeakKeyDictionary()


def magnitudes(model: Model) -> list[Magnitude]:
    if model not in _magnitudes:
        graph = model.graph
        # A flip in a normalised row is taken relative to the row's mean, which brings more terms.
        found = {
            FEATURES: Magnitude(np.full(graph.feature_count, 1.0 + 3 * graph.row_normalised), np.ones(graph.node_count))
        }
        for index, block in enumerate(model.blocks):
            size, gain = np.abs(np.atleast_2d(block.bias)).max(axis=0), np.ones(graph.node_count)
            for term in block.terms:
                before = found[term.source]
                size = size + before.size @ np.abs(term.weight)
                gain = np.maximum(
                    gain, before.gain if term.operator is None else graph.operators[term.operator] @ before.gain
                )
            found[index] = Magnitude(size, gain)
        _magnitudes[model] = [found[index] for index in range(len(model.blocks))]
    return _magnitudes[model]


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
    absolute = model.with_blocks(_absolute)
    return float(2.0**-24 * (256 + model.graph.reach(1)[0].max()) * absolute.scores(flips)[node].max())


def plain_margin(model: Model, item: Property, witness: Witness) -> float:
    scores = model.scores(witness)[item.node]
    return float(scores[item.label] - scores[list(item.rivals)].max())


def is_clear(model: Model, item: Property, witness: Witness) -> bool:
    """Whether a witness holds in float32 too, in which other checkers replay it."""
    return plain_margin(model, item, witness) < -float32_noise(model, item.node, witness)
