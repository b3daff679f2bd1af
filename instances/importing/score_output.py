"""Which of a model's several outputs holds the scores."""

from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array


class Output(NamedTuple):
    """One that has a row for each target."""

    values: Array  # [targets, width], on the clean graph
    weights: Set[object]  # the parameters that it depends on

    @property
    def width(self) -> int:
        return self.values.shape[1]


def score_rows(shapes: Sequence[tuple[int, ...]], nodes: int, batch: Array | None) -> int:
    """The number of graphs if one of the outputs has a row for each, and otherwise the number of nodes."""
    if batch is not None and any(shape[:1] == (batch[-1] + 1,) for shape in shapes):
        return int(batch[-1]) + 1
    return nodes


def _is_by_product(other: Output, scores: Output) -> bool:
    """Whether it is an embedding on the way to the scores, or the same scores again, as probabilities are."""
    if not other.weights <= scores.weights:
        return False
    if other.width == scores.width > 1:
        return np.array_equal(other.values.argmax(axis=1), scores.values.argmax(axis=1))
    return other.width > scores.width


def choose_scores(candidates: Mapping[int, Output], labels: Array | None) -> int | None:
    """The key of that output, or None if the user has to say."""
    if len(candidates) > 1 and labels is not None and labels.max() >= 0:
        classes = labels.max() + 1
        widths = (1, 2) if classes == 2 else (classes,)
        candidates = {key: output for key, output in candidates.items() if output.width in widths}
        if len({output.width for output in candidates.values()}) > 1:
            return None
    if not candidates:
        return None
    first, *others = candidates
    return first if all(_is_by_product(candidates[key], candidates[first]) for key in others) else None
