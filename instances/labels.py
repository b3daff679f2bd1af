"""Node labels, which are -1 where a node has none."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model


def fitted(labels: Array, classes: int) -> tuple[Array, list[str]]:
    """The labels as a model with so many classes numbers them, and what there is to say about that."""
    known = labels[labels >= 0]
    if known.max(initial=0) < classes:
        return labels, []
    if known.min() >= 1 and known.max() == classes:
        return np.maximum(labels - 1, -1), [f"the labels run from 1 to {classes}, so label 1 is taken as class 0"]
    return labels, [f"the labels go up to {known.max()}, but there are {classes} classes, so the accuracy means little"]


def accuracy(model: Model, labels: Array, nodes: Array) -> float:
    classes, _ = fitted(labels, model.class_count)
    return float(np.mean(model.predictions[nodes] == classes[nodes]))
