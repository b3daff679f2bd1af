"""Under changes of values: steps against the gradient's sign, which get smaller and smaller."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path

from gcnbench.baselines.pgd.objective import Objective
from gcnbench.core.arrays import Array
from gcnbench.core.threat import Witness
from gcnbench.threats.values.intervals import Intervals

_LAST_STEP = 0.01  # as a share of the radius. The first step is the whole radius


def _box(objective: Objective, clean: Array) -> tuple[Array, Array]:
    """The least and the largest value of each feature [nodes, features]."""
    item = objective.item
    low, high = Intervals.of(item.budget).float32_ends(clean)
    if item.budget.reach is not None:
        hops = shortest_path(objective.model.graph.links, unweighted=True, indices=item.node)
        is_fixed = hops > item.budget.reach
        low[is_fixed] = clean[is_fixed]
        high[is_fixed] = clean[is_fixed]
    return low, high


def descend_on_values(objective: Objective, steps: int, random: np.random.Generator | None) -> Iterator[Witness]:
    clean = objective.model.graph.features.toarray().astype(np.float32)
    low, high = _box(objective, clean)
    start = clean if random is None else np.where(random.random(clean.shape) < 0.5, low, high)
    values = torch.from_numpy(start)
    _, gradient = objective.margin_and_gradient(values)
    for share in np.geomspace(1, _LAST_STEP, steps):
        values = values - share * objective.item.budget.total * gradient.sign()
        values = values.clamp(torch.from_numpy(low), torch.from_numpy(high))
        margin, gradient = objective.margin_and_gradient(values)
        if margin < 0:
            yield values.numpy()
