"""The rounding error under flips of features. `core/rounding.py` has the formula."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.rounding import PASS_ERROR_PER_OPERATION, UNDERFLOW, error_per_operation, magnitudes

_OPERATIONS_BESIDE_THE_PRODUCT = 8  # in one term: its scale, the bias, and the lines that stand for a ReLU


def usable_flips(model: Model, properties: Properties) -> Array:
    """Per row, an upper bound on how many flips can reach the node within its budget."""
    at_one_node = np.minimum(properties.local, model.graph.feature_count)
    return np.minimum(properties.total, at_one_node * model.field_sizes(properties.node))


def _operations(model: Model, properties: Properties) -> Array:
    """Per row, in the longest chain."""
    operations = model.graph.feature_count + usable_flips(model, properties)
    for block in model.blocks:
        per_term = block.width + _OPERATIONS_BESIDE_THE_PRODUCT + model.field_sizes(properties.node)
        operations = operations + len(block.terms) * per_term
    return operations


def _magnitude_of_scores(model: Model, properties: Properties) -> Array:
    scores = magnitudes(model)[-1]
    return scores.gain[model.score_nodes[properties.node]] * scores.size.max()


def relative_rounding_error(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of a neuron, or of a relaxation of it, per unit of its magnitude."""
    return error_per_operation(model) * _operations(model, properties)


def rounding_error(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of a bound on its margin."""
    return relative_rounding_error(model, properties) * _magnitude_of_scores(model, properties) + UNDERFLOW


def pass_rounding_error(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of the margin that a forward pass gives. It is the smaller one."""
    relative = PASS_ERROR_PER_OPERATION * _operations(model, properties)
    return relative * _magnitude_of_scores(model, properties) + UNDERFLOW
