"""The rounding error under flips of features. `core/rounding.py` has the formula."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.rounding import UNDERFLOW, error_per_operation, magnitudes

_OPERATIONS_BESIDE_THE_PRODUCT = 8  # in one term: its scale, the bias, and the lines that stand for a ReLU


def _receptive_field_sizes(model: Model, properties: Properties) -> Array:
    return model.graph.most_nodes_within(model.hops)[properties.node]


def usable_flips(model: Model, properties: Properties) -> Array:
    """Per row, an upper bound on how many flips can reach the node within its budget."""
    at_one_node = np.minimum(properties.local, model.graph.feature_count)
    return np.minimum(properties.total, at_one_node * _receptive_field_sizes(model, properties))


def relative_rounding_error(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of a neuron, or of a relaxation of it, per unit of its magnitude."""
    operations = model.graph.feature_count + usable_flips(model, properties)
    for block in model.blocks:
        per_term = block.width + _OPERATIONS_BESIDE_THE_PRODUCT + _receptive_field_sizes(model, properties)
        operations = operations + len(block.terms) * per_term
    return error_per_operation(model) * operations


def rounding_error(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of its margin, or of a bound on that."""
    scores = magnitudes(model)[-1]
    return relative_rounding_error(model, properties) * scores.gain[properties.node] * scores.size.max() + UNDERFLOW
