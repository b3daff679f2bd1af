"""Asks whether a margin can fall to some other value than zero, by lowering the label's score.

The referee checks a claimed bound in this way. The command `gcnbench verify` looks for a witness that is far
enough from a tie for float32.
"""

import time
from dataclasses import replace

import numpy as np

from gcnbench.batch import Batch, NativeVerifier
from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, SUM_POOLING, Block, Term
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import FLOAT32_MAX, float32_noise, plain_margin
from gcnbench.core.threat import Witness


def _float32_parts(amount: float) -> Array:
    """Three float32 numbers that sum to `amount`. Digits below float32's smallest number are rounded up."""
    high = float(np.float32(amount))
    middle = float(np.float32(amount - high))
    rest = amount - high - middle
    low = np.float32(rest)
    if float(low) < rest:
        low = np.nextafter(low, np.float32(np.inf))
    return np.array([high, middle, low])


def with_lower_score(model: Model, label: int, amount: float) -> Model:
    """The model with `amount` taken off the score of `label`.

    Taking it off the bias would round, and a large bias would absorb it. So it comes from a constant block of its own.
    """
    *hidden, last = model.blocks
    parts = _float32_parts(amount)
    operator = SUM_POOLING if model.graph.is_pooled else None  # so that it has a row for each target
    constant = Block([Term(FEATURES, np.zeros((model.graph.feature_count, len(parts))), operator)], parts)
    subtraction = np.zeros((len(parts), model.class_count))
    subtraction[:, label] = -1
    scores = replace(last, terms=[*last.terms, Term(len(hidden), subtraction)])
    return Model(model.graph, [*hidden, constant, scores])


def reaches(verifier: NativeVerifier, model: Model, item: Property, threshold: float, seconds: float) -> Outcome:
    """`unsat` proves that the margin stays above `threshold`. The witness of a `sat` brings it down to that."""
    if abs(threshold) > FLOAT32_MAX:
        return Outcome(Verdict.UNKNOWN)
    moved = with_lower_score(model, item.label, threshold)
    (part,) = filter(len, verifier.answer(Batch.of(moved, Properties.of(moved, [item]), seconds)))
    return part.unpack(model.threat)[0]


def clearer_witness(
    verifier: NativeVerifier, model: Model, item: Property, witness: Witness, seconds: float
) -> Witness:
    """One whose margin is below float32's noise, or else below a part of that, or else `witness` itself."""
    deadline = time.perf_counter() + seconds
    margin = plain_margin(model, item, witness)
    noise = float32_noise(model, item.node, witness)
    for threshold in (-noise, -noise / 16, -noise / 256):
        seconds_left = deadline - time.perf_counter()
        if margin > threshold and seconds_left > 0:
            found = reaches(verifier, model, item, threshold, seconds_left / 2).witness
            if found is not None and plain_margin(model, item, found) < min(margin, threshold / 2):
                return found
    return witness
