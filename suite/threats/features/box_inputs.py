"""Flips of features in the box form: each flip that the budget allows is an input f from 0 (clean) to 1 (flipped).

A point of the box becomes a set of flips in two steps. Rounding moves it by d = Σ min(f, 1 - f). Then flips are dropped
until the budgets hold. Rounding adds at most d to the excess over each kind of budget, global or local. So the point
moves by at most k·d + e in all, where e is its own excess, and k is 1 plus the number of kinds.
"""

from collections import Counter
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.box_inputs import BoxInputs, Distance, MovedFeatures
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.threats.flips import Pairs


class FlipInputs(BoxInputs):
    """They are in rising order of (node, feature)."""

    def __init__(self, model: Model, item: Property) -> None:
        budget = item.budget
        feature_count = model.graph.feature_count
        self.budget = budget
        self.local = feature_count if budget.local is None else budget.local
        self.nodes = model.needed_nodes(item.node)[FEATURES]
        if budget.total == 0 or self.local == 0:
            self.nodes = self.nodes[:0]
        self.bits = model.graph.features[self.nodes]
        ones = np.diff(self.bits.indptr).astype(np.int64)
        by_direction = {"both": np.full(len(ones), feature_count), "add": feature_count - ones, "delete": ones}
        self.count_by_node = by_direction[budget.flips]

    @property
    def count(self) -> int:
        return int(self.count_by_node.sum())

    @cached_property
    def moved(self) -> MovedFeatures:
        bits = self.bits.toarray()
        may_flip = {"both": bits >= 0, "add": bits == 0, "delete": bits == 1}[self.budget.flips]
        position, feature = np.nonzero(may_flip)
        change = 1.0 - 2.0 * bits[position, feature]
        return MovedFeatures(self.nodes[position], feature, change, low=np.zeros(self.count), high=np.ones(self.count))

    # ---- The distance. A budget that the other one implies, or that cannot be exceeded, gets no neuron.

    @property
    def _locally_limited_nodes(self) -> Array:
        if self.local >= self.budget.total:
            return self.nodes[:0]
        return self.nodes[self.count_by_node > self.local]

    @property
    def _is_globally_limited(self) -> bool:
        if self.local >= self.budget.total:
            return self.count > self.budget.total
        return bool(np.minimum(self.count_by_node, self.local).sum() > self.budget.total)

    @property
    def distance_neurons(self) -> int:
        if self.count == 0:
            return 0
        return self.count + 1 + int(self._is_globally_limited) + len(self._locally_limited_nodes)

    def distance(self) -> Distance:
        count = self.count
        limited_nodes = self._locally_limited_nodes
        k = 1.0 + self._is_globally_limited + (len(limited_nodes) > 0)
        sum_of_all = sp.csr_array(np.ones((count, 1)))
        # Each part is a weight, a bias and a coefficient. The first two make k·d, as min(f, 1 - f) = f - relu(2f - 1).
        parts = [(sum_of_all, 0, k), (2 * sp.eye_array(count), -1, -k)]
        if self._is_globally_limited:
            parts.append((sum_of_all, -self.budget.total, 1.0))
        if len(limited_nodes) > 0:
            sum_at_each_node = sp.csr_array(self.moved.node[:, None] == limited_nodes, dtype=float)
            parts.append((sum_at_each_node, -self.local, 1.0))
        weights, biases, coefficients = zip(*parts, strict=True)
        widths = [weight.shape[1] for weight in weights]
        return Distance(sp.hstack(weights, format="csr"), np.repeat(biases, widths), np.repeat(coefficients, widths))

    def largest_sums(self, weight: sp.csr_array) -> Array:
        sizes = abs(weight)
        largest = sizes.max(axis=0).toarray().ravel()
        return np.minimum(sizes.sum(axis=0), self.budget.total * largest)

    def witness(self, values: Array) -> Pairs:
        """Rounds them. Where that exceeds a budget, the flips with the largest values stay."""
        moved = self.moved
        rounded_up = np.flatnonzero(values > 0.5)
        flips: Pairs = []
        count_at: Counter[int] = Counter()
        for index in rounded_up[np.argsort(-values[rounded_up], kind="stable")]:
            node = int(moved.node[index])
            if len(flips) < self.budget.total and count_at[node] < self.local:
                flips.append((node, int(moved.feature[index])))
                count_at[node] += 1
        return sorted(flips)
