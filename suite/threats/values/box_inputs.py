"""Changes of values in the box form: each value that may move has an input, which is how far it moves."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.box_inputs import BoxInputs, MovedFeatures
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.threats.values.budgets import nodes_within
from gcnbench.threats.values.intervals import END_ROUNDING, Intervals
from gcnbench.threats.values.witness import ValueChange, moves_to, pack


class ValueInputs(BoxInputs):
    """They are in rising order of (node, feature)."""

    witness_rounding = END_ROUNDING

    def __init__(self, model: Model, item: Property) -> None:
        self.graph = model.graph
        self.intervals = Intervals.of(item.budget)
        self.nodes = model.needed_nodes(item.node)[FEATURES]
        if item.budget.reach is not None:
            self.nodes = np.intersect1d(self.nodes, nodes_within(model, item.node, item.budget.reach))
        if self.intervals.radius == 0 or self.intervals.lowest == self.intervals.highest:
            self.nodes = self.nodes[:0]

    @property
    def count(self) -> int:
        return len(self.nodes) * self.graph.feature_count

    @property
    def largest_move(self) -> float:
        return self.intervals.radius

    @cached_property
    def _clean(self) -> Array:
        return self.graph.features[self.nodes].toarray().astype(float)

    @cached_property
    def moved(self) -> MovedFeatures:
        position, feature = np.divmod(np.arange(self.count), self.graph.feature_count)
        down, up = self.intervals.room(self._clean.ravel())
        return MovedFeatures(self.nodes[position], feature, np.ones(self.count), low=0.0 - down, high=up)

    def largest_sums(self, weight: sp.csr_array) -> Array:
        return self.intervals.radius * abs(weight).sum(axis=0)

    def witness(self, values: Array) -> ValueChange:
        low, high = self.intervals.float32_ends(self._clean)
        new_values = np.clip(self._clean + values.reshape(self._clean.shape), low, high).astype(np.float32)
        return ValueChange(pack(moves_to(new_values, self.nodes, self._clean, self.intervals)).tobytes())
