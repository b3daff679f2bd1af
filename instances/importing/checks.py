"""Holds an imported network against its original, and shows its owner what was taken."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from scipy import special

from gcnbench.core.arrays import Array
from gcnbench.core.description import in_words
from gcnbench.core.errors import InputError, say
from gcnbench.core.model import Model
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.labels import accuracy, fitted
from gcnbench.instances.prepare import is_row_normalised

_PERTURBED_SHARES = (0.001, 0.02, 0.3)
_TOLERANCE = 1e-4  # of the largest score
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "softmax": lambda scores: special.softmax(scores, axis=1),
    "log_softmax": lambda scores: special.log_softmax(scores, axis=1),
    "sigmoid": special.expit,
    "log": np.log,
    "exp": np.exp,
}


def cannot_represent(cause: Unrepresentable | str) -> InputError:
    return InputError(
        f"cannot represent this model: it {cause}. gcnbench verifies fixed aggregations, linear maps and ReLUs"
    )


def agrees(scores: Array, functions: Sequence[str], theirs: Array) -> bool:
    """Whether `theirs` are these scores after some functions, up to float32's rounding."""
    tolerance = _TOLERANCE * np.abs(scores).max() + 1e-6 * bool(functions)
    with np.errstate(all="ignore"):
        for name in functions:
            scores = _FUNCTIONS[name](scores)
        # The logarithm of a probability that float32 rounds to 0, or nearly, says nothing.
        close = np.abs(scores - theirs.reshape(scores.shape)) <= tolerance if scores.size == theirs.size else False
        return bool(np.all(close | ((scores < -80) & ("log" in functions))))


def as_input(bits: Array, row_normalised: bool) -> Array:
    return (
        bits / np.maximum(bits.sum(axis=1, keepdims=True, dtype=np.float32), 1)
        if row_normalised
        else bits.astype(np.float32)
    )


def compare(model: Model, functions: Sequence[str], row_normalised: bool, original: Callable[[Array], Array]) -> None:
    """On random flips, one row of which is emptied. `original` takes features that are `row_normalised` or raw."""
    random, clean = np.random.default_rng(0), model.graph.features.toarray() > 0
    for share in _PERTURBED_SHARES:
        flips = random.random(clean.shape, np.float32) < share
        emptied = random.integers(len(clean))
        flips[emptied] = clean[emptied]
        if not agrees(model.scores(np.argwhere(flips)), functions, original(as_input(clean ^ flips, row_normalised))):
            raise cannot_represent(
                f"differs from the network that was read off it, with {share:.1%} of the features flipped"
            )


def bits_of(features: sp.csr_array, row_normalised: bool | None) -> tuple[sp.csr_array, bool]:
    """The bits behind a model's input, and whether it is given them row-normalised."""
    binary = bool((features.data == 1).all())
    if not binary and not is_row_normalised(features):
        raise InputError("the features are not binary, nor bits divided by their number, so flips have no meaning")
    if not binary and row_normalised is False:
        raise InputError("the features are row-normalised, but row_normalised=False says that they are not")
    return features > 0, bool(row_normalised) or not binary


def present(
    model: Model, labels: Array | None = None, notes: Sequence[str] = (), masks: Mapping[str, Array] | None = None
) -> Model:
    """Print the network, and return it as it is verified."""
    lines = list(notes)
    if model.class_count == 1:
        lines.append("its one logit z is read as two classes, with the scores 0 and z")
    model = model.with_two_classes()
    if isinstance(model.on_edges, str):
        lines.append(f"only for flips of features: {model.on_edges}")
    if labels is not None and (labels >= 0).any():
        labels, remark = fitted(labels, model.class_count)
        parts = {"labelled": labels >= 0} | {name: mask & (labels >= 0) for name, mask in (masks or {}).items()}
        shares = [
            f"{accuracy(model, labels, mask):.2%} on the {mask.sum():,} {name} nodes"
            for name, mask in parts.items()
            if mask.any()
        ]
        lines += [*remark, f"accuracy: {', '.join(shares)}"]
    say("\n".join(["The network to verify:", in_words(model), *(f"  {line}" for line in lines)]))
    return model
