"""Makes a question safe to ask of a solver with absolute tolerances, which may say `unsat` close to a tie."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model

SAFETY_MARGIN = 2.0**-12  # Marabou was seen to miss violations of 2**-15, and to find those of 2**-14


def _power_of_two_below(values: Array) -> Array:
    """The largest that is at most each positive value."""
    _, exponents = np.frexp(values)
    return np.ldexp(1.0, exponents - 1)


@lru_cache(maxsize=1)
def well_scaled(model: Model) -> Model:
    """The same verdicts with each neuron's largest weight near 1.

    A ReLU commutes with a positive factor, and powers of two change no digit. The scores share one factor.
    """
    blocks = []
    factors = {FEATURES: np.ones(model.graph.feature_count)}  # by source, what each neuron has been divided by
    for index, block in enumerate(model.blocks):
        weights = [term.weight * factors[term.source][:, None] for term in block.terms]
        # A bias sets the scale only if it is over 4,096 times the weights, which keeps scaled biases moderate.
        largest = np.abs(np.vstack([*weights, block.bias / 4096])).max(axis=0)
        gives_scores = index == len(model.blocks) - 1
        factor = _power_of_two_below(largest.max() if gives_scores else largest)
        terms = [replace(term, weight=weight / factor) for term, weight in zip(block.terms, weights, strict=True)]
        blocks.append(Block(terms, block.bias / factor, block.relu))
        factors[index] = np.where(largest > 0, factor, 0.0)  # a neuron that is always 0 must not set a later scale
    return Model(model.graph, blocks)


def required_margin(scaled: Model, label: int) -> float:
    """What a solver must prove on a well-scaled model. It grows with the label's bias, or float32 would lose it."""
    return SAFETY_MARGIN * max(1.0, np.abs(scaled.blocks[-1].bias[..., label]).max())


def with_lower_bias(model: Model, label: int, amount: float) -> Model:
    *hidden, last = model.blocks
    bias = last.bias.copy()
    bias[..., label] -= amount
    return Model(model.graph, [*hidden, replace(last, bias=bias)])
