"""Asks whether a margin can fall to some other value than zero, by moving the label's bias."""

import time

from gcnbench.batch import Batch, NativeVerifier
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import float32_noise, plain_margin
from gcnbench.core.threats import Witness


def reaches(verifier: NativeVerifier, model: Model, item: Property, threshold: float, seconds: float) -> Outcome:
    """`unsat` proves that the margin stays above `threshold`. The flips of a `sat` bring it down to about that."""
    moved = model.handicapped(item.label, threshold)
    (part,) = filter(len, verifier.answer(Batch.of(moved, Properties.of(moved, [item]), seconds)))
    return part.unpack(model.graph)[0]


def clearer_witness(
    verifier: NativeVerifier, model: Model, item: Property, witness: Witness, seconds: float
) -> Witness:
    """One that is clear if there is one, or else is further from a tie, or else `witness` itself."""
    deadline, margin, noise = (
        time.perf_counter() + seconds,
        plain_margin(model, item, witness),
        float32_noise(model, item.node, witness),
    )
    for threshold in (-noise, -noise / 16, -noise / 256):
        if margin > threshold and (left := deadline - time.perf_counter()) > 0:
            found = reaches(verifier, model, item, threshold, left / 2).witness
            if found is not None and plain_margin(model, item, found) < min(margin, threshold / 2):
                return found
    return witness
