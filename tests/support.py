"""Small random models, and helpers that many tests share."""

import itertools

import numpy as np
from hypothesis import strategies as st

from gcnbench import Budget, Graph, Layer, Model
from gcnbench.adapter import Batch
from gcnbench.core.property import Properties

seeds = st.integers(0, 2**32 - 1)


def normalised(links):
    links = (links | links.T | np.eye(len(links), dtype=bool)).astype(float)
    scale = links.sum(axis=1) ** -0.5
    return scale[:, None] * links * scale


def plain_model(seed, nodes=8, features=12, widths=(6, 3), convolve=None, density=0.3):
    """Continuous weights, so that nothing ties."""
    random = np.random.default_rng(seed)
    graph = Graph(normalised(random.random((nodes, nodes)) < density / 2), random.random((nodes, features)) < 0.3)
    shapes = list(itertools.pairwise([features, *widths]))
    kinds = convolve or [True] * len(shapes)
    parts = zip(shapes, kinds, strict=True)
    return Model(graph, [Layer(random.normal(size=s), random.normal(size=s[1]) / 2, kind) for s, kind in parts])


def awkward_model(seed):
    """At most 12 inputs, with the cases that break verifiers: isolated nodes, full and empty rows, ties, wild scales."""
    random = np.random.default_rng(seed)
    nodes = int(random.integers(1, 5))
    features = int(random.integers(1, min(6, 12 // nodes) + 1))
    ones = random.random((nodes, features)) < random.choice([0, 0.4, 0.6, 1], (nodes, 1))
    links = random.random((nodes, nodes)) < random.choice([0, 0.3, 0.7])
    adjacency = normalised(links) if random.random() < 0.7 else links * random.integers(1, 5, links.shape) / 4
    widths = [features, *random.integers(1, 6, random.integers(0, 3)), random.choice([1, 2, 2, 3, 3, 4])]
    style = random.choice(["normal", "normal", "ties", "scales"])

    def draw(*shape):
        if style == "ties":
            return random.integers(-2, 3, shape) / 2
        return random.normal(size=shape) * (10.0 ** random.integers(-4, 5, shape) if style == "scales" else 1)

    layers = [Layer(draw(a, b), draw(b) / 2, random.random() < 0.8) for a, b in itertools.pairwise(widths)]
    return Model(Graph(adjacency, ones), layers)


def awkward_budgets(seed):
    random = np.random.default_rng([seed, 1])
    local, flips = [None, 0, 1, 1, 2, 50][random.integers(6)], ["both", "both", "add", "delete"][random.integers(4)]
    return [Budget(total, local, flips) for total in (0, 1, 2, 3, 5, 100)]


def answers(verifier, model, properties: Properties, timeout=60.0, jobs=1):
    """What a built-in verifier itself says, before the harness has seen it."""
    found = {}
    for part in verifier.verify_batch(Batch(model, properties, np.full(len(properties), timeout), jobs)):
        found |= dict(zip(part.rows.tolist(), part.unpack(model.graph), strict=True))
    return [found[row] for row in range(len(properties))]
