"""Small random networks under changes of values."""

from dataclasses import replace

import numpy as np
from box_solver import least_margin

from gcnbench import Budget, Instance, Model
from gcnbench.conformance.trials import with_real_features
from support import awkward_model


def value_model(seed):
    """Any wiring, on bits or on real values."""
    model = awkward_model(seed).with_two_classes()
    return model.under("values") if seed % 3 == 0 else with_real_features(model, seed)


def value_budget(seed):
    random = np.random.default_rng([seed, 3])
    radius = [0, 0.01, 0.1, 0.25, 0.25, 0.6][random.integers(6)]
    clip = [None, None, (-1, 1), (-np.inf, 1.1)][random.integers(4)]
    return Budget(radius, perturb="values", clip=clip, reach=[None, None, 0, 1][random.integers(4)])


def interval_ends(model, item):
    """[nodes, features] each, in float64."""
    budget, clean = item.budget, model.graph.features.toarray().astype(float)
    steps = np.eye(len(clean)) + sum(operator.toarray() for operator in model.graph.operators)
    reach = model.hops if budget.reach is None else budget.reach
    radius = budget.total * (np.linalg.matrix_power(steps, reach)[item.node] > 0)[:, None]
    return [np.clip(clean + sign * radius, *(budget.clip or (-np.inf, np.inf))) for sign in (-1, 1)]


def least_margin_by_milp(model, item, folder):
    """From a solver that sees only the two files of the box form."""
    files = Instance(model, item, 1, folder).files("box")
    return least_margin(files.onnx, files.vnnlib)[0]


def with_label_raised(model, item, amount):
    last = model.blocks[-1]
    bias = last.bias + amount * (np.arange(model.class_count) == item.label)
    return Model(model.graph, [*model.blocks[:-1], replace(last, bias=bias)])
