"""The rounding error of a margin or a bound under changes of values. `core/rounding.py` has the general formula."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.rounding import UNDERFLOW, error_per_operation, magnitudes_for
from gcnbench.threats.values.fields import Fields
from gcnbench.threats.values.intervals import END_ROUNDING

_OPERATIONS_PER_RELU = 8  # for its slope, its intercept and its multiplier


class ValueRounding:
    """For values that move by at most `radius`."""

    def __init__(self, model: Model, radius: float) -> None:
        self.model = model
        self.magnitudes = magnitudes_for(model, model.graph.largest_values + radius)

    def magnitude(self, index: int, nodes: Array) -> Array:
        """[nodes, neuron]: a block's sum with every term taken as positive."""
        size, gain = self.magnitudes[index]
        return gain[nodes, None] * size

    def of_scores(self, fields: Fields) -> Array:
        return self.magnitude(fields.top, fields.rows[fields.top].node).max(axis=1)

    def error(self, fields: Fields) -> Array:
        """For each instance. A number passes through a sum over neurons and one over rows in each term."""
        operations = np.full(fields.count, float(self.model.graph.feature_count))
        for index in fields.blocks:
            block = self.model.blocks[index]
            for term in block.terms:
                operations += len(term.weight) if term.source != FEATURES else 0
                for rows in (fields.rows[index], fields.rows[term.source]):
                    operations += np.bincount(rows.instance, minlength=fields.count)
            operations += block.width + _OPERATIONS_PER_RELU
        return error_per_operation(self.model) * operations * self.of_scores(fields) + UNDERFLOW

    def witness_loss(self, fields: Fields) -> Array:
        """For each instance, how far a margin can rise when a point of the box is rounded to float32."""
        return 2 * END_ROUNDING * self.of_scores(fields) + self.error(fields)
