"""Whether an imported network gives the scores and the classes that the user's own model gives."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from gcnbench.core.arrays import Array

_ROUNDING = 1e-5  # how far float32 may move a score, as a share of its size
_MOST_ROUNDING = 0.05  # however large the imported scores are, so that a wrong import cannot excuse itself
_TOLERANCE = 1e-4  # a share of how far the user's scores of one node lie apart
_NEAR_ONE = 1e-6  # float32's resolution where a probability is near 1
_LEAST_LOGARITHM = -80  # below it, float32 has rounded the probability to 0, or nearly
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "softmax": lambda scores: special.softmax(scores, axis=1),
    "log_softmax": lambda scores: special.log_softmax(scores, axis=1),
    "sigmoid": special.expit,
    "log": np.log,
    "exp": np.exp,
}


def _apply(functions: Sequence[str], scores: Array) -> Array:
    for name in functions:
        scores = _FUNCTIONS[name](scores)
    return scores


def _row_medians(values: Array) -> Array:
    return np.quantile(values, 0.5, axis=1, method="lower", keepdims=True)


def _sizes(values: Array) -> Array:
    """The scale of each score: its own size, plus the median size at its node, plus the median of all.

    The medians are for a score near zero, which has come from terms as large as the scores around it.
    """
    sizes = np.nan_to_num(np.abs(values), posinf=0)
    usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0.0
    return sizes + _row_medians(sizes) + usual


def _rounding_of_leads(scores: Array) -> Array:
    """[node, class]: how far float32 may move the best score's lead over that class."""
    sizes = _sizes(scores)
    size_of_best = np.take_along_axis(sizes, scores.argmax(axis=1, keepdims=True), axis=1)
    return np.minimum(_ROUNDING * (sizes + size_of_best), _MOST_ROUNDING)


def _at_nodes(what: str, wrong: Array) -> str:
    if not wrong.any():
        return ""
    return f"the {what} differ at {wrong.sum():,} of the {len(wrong):,} targets, first at number {wrong.argmax()}"


def class_disagreement(scores: Array, theirs: Array) -> str:
    """Empty if the classes agree. `theirs` [node, class] is true for the user's class, or for each in a tie."""
    leading = scores >= scores.max(axis=1, keepdims=True) - _rounding_of_leads(scores)
    return _at_nodes("predictions", ~(leading & theirs).any(axis=1))


def _score_disagreement(scores: Array, functions: Sequence[str], theirs: Array, precision: Array | float) -> str:
    ours = _apply(functions, scores)
    spread = theirs - _row_medians(theirs) if theirs.shape[1] > 1 else theirs
    tolerance = precision + _ROUNDING * _sizes(theirs) + _TOLERANCE * _sizes(spread)
    if functions:  # they hide how large the scores were, but pass their rounding on
        is_probability = functions[-1] in ("softmax", "sigmoid", "exp")
        slope = np.abs(ours * (1 - ours)) if is_probability else 1.0
        tolerance = tolerance + slope * _rounding_of_leads(scores) + _NEAR_ONE
    close = np.abs(ours - theirs) <= tolerance
    if "log" in functions:
        close |= (ours < _LEAST_LOGARITHM) & (theirs < _LEAST_LOGARITHM)
    return _at_nodes("scores", ~close.all(axis=1))


def disagreement(scores: Array, functions: Sequence[str], theirs: Array, precision: Array | float = 0.0) -> str:
    """Empty if `theirs` are these scores after some functions, and give the same classes.

    Each score is held to the scale of the user's numbers. `precision` is what writing them to a file has cost.
    """
    if theirs.size != scores.size:
        return f"there are {theirs.size:,} scores, but the network has {scores.size:,}"
    theirs = theirs.reshape(scores.shape).astype(float)
    with np.errstate(all="ignore"):
        if fault := _score_disagreement(scores, functions, theirs, precision):
            return fault
        if scores.shape[1] == 1:  # one logit z stands for the scores 0 and z
            zeros = np.zeros_like(scores)
            scores = np.hstack([zeros, scores])
            theirs = np.hstack([_apply(functions, zeros), theirs])
        return class_disagreement(scores, theirs == theirs.max(axis=1, keepdims=True))
