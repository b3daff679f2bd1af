"""Which of a model's several outputs holds the scores."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from gcnbench.core.arrays import Array


class Head(NamedTuple):
    """An output that has a row for each node."""

    width: int
    weights: Set[object]  # the parameters that it depends on


def choose_scores(heads: Mapping[int, Head], labels: Array | None) -> int | None:
    """The key of that output, or None if the user has to say."""
    if len(heads) > 1 and labels is not None and labels.max() >= 0:
        classes = labels.max() + 1
        widths = (1, 2) if classes == 2 else (classes,)
        heads = {key: head for key, head in heads.items() if head.width in widths}
        if len({head.width for head in heads.values()}) > 1:
            return None
    if not heads:
        return None
    key, first = next(iter(heads.items()))
    # An embedding lies on the way to the scores, and is no narrower. A second head has weights of its own.
    rest_are_embeddings = all(head.width >= first.width and head.weights <= first.weights for head in heads.values())
    return key if rest_are_embeddings else None
