"""Tiny instances with enumerated answers, made to catch a verifier that is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.budget import Budget
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Layer, Term, as_blocks
from gcnbench.core.model import BLOCKS, EDGES, REVERSED_FLOW, ROW_NORMALISED, Model
from gcnbench.core.network import Network
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.topology import Rule, Topology
from gcnbench.instances.prepare import Choices, prepare

_NEAR_TIES = (-1e-3, -1e-4, -1e-5, 1e-5, 1e-4, 1e-3)
_BOUND_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Trial:
    kind: str
    model: Model
    properties: Properties


def random_model(
    seed: int | Sequence[int],
    nodes: int,
    features: int,
    widths: Sequence[int],
    convolve: Sequence[bool] | None = None,
    density: float = 0.3,
) -> Model:
    """A random graph with normally distributed weights."""
    random = np.random.default_rng(seed)
    links = sp.coo_array(np.triu(random.random((nodes, nodes)) < density, 1))
    dataset = prepare(links, random.random((nodes, features)) < 0.35, Choices())
    parts = zip(pairwise([features, *widths]), convolve or [True] * len(widths), strict=True)
    layers = [Layer(random.normal(size=s), random.normal(size=s[1]) / 2, kind) for s, kind in parts]
    return dataset.model_of(Network(as_blocks(layers)))


def with_margins(model: Model, item: Property, margins: Sequence[float]) -> Model:
    """Shift each rival's bias, so that the worst margin over it is its entry of `margins`, up to float32."""
    truth, last = Enumeration(model), model.layers[-1]
    bias = last.bias.copy()
    for rival, margin in zip(item.rivals, margins, strict=True):
        bias[rival] += truth.worst(Property(item.node, item.label, (rival,), item.budget)) - margin
    return Model(model.graph, [*model.layers[:-1], Layer(last.weight, bias, last.convolve)])


def _needle(seed: int, lead: float) -> Model:
    """Only one set of five flips wakes the neuron that can cost 1, and every single flip of it looks helpful."""
    random = np.random.default_rng([seed, 3])
    clean = random.random((1, 12)) < 0.5
    pattern = np.where(random.permutation(12) < 5, 1.0, -1.0) * (1 - 2 * clean[0])
    weight = np.stack([pattern, pattern / 64], axis=1)
    hidden = Layer(weight, np.array([-4, 1]) - (clean @ weight)[0])
    return Model(
        Graph(np.ones((1, 1)), clean), [hidden, Layer(np.array([[0, 1], [1, 0]]), np.array([lead - 69 / 64, 0]))]
    )


def _with_skips(model: Model, seed: int) -> Model:
    """A two-layer GCN with a second operator, a term from the features to the scores, and a bias by node."""
    random, (first, last), graph = np.random.default_rng([seed, 6]), model.blocks, model.graph
    own = Term(FEATURES, random.normal(size=first.terms[0].weight.shape))
    skip = Term(FEATURES, random.normal(size=(graph.feature_count, last.width)), operator=1)
    blocks = [
        Block([*first.terms, own], first.bias, relu=True),
        Block([*last.terms, skip], random.normal(size=(graph.node_count, last.width))),
    ]
    return Model(replace(graph, others=[sp.triu(graph.adjacency)]), blocks)


def _edge_trials(seed: int) -> Iterator[Trial]:
    kinds = [(1, None, False), (3, 1, False), (3, 2, True), (10, None, False)]
    budgets = [Budget(total, local, "both", "edges", isolate) for total, local, isolate in kinds]
    for widths in ((3,), (6, 3), (5, 4, 3)):
        deleting = random_model([seed, 7, len(widths)], 5, 4, widths, density=0.6).under("edges")
        for model in (deleting, deleting.with_fragile(np.argwhere(np.triu(np.ones((5, 5)), 1)))):
            if model.threat.input_shape != (0,):
                yield Trial(EDGES, model, Properties.sweep(model, budgets, [0, 2]))
    links = sp.csr_array(np.triu(np.ones((5, 5)), 1))
    plain = random_model([seed, 9], 5, 4, (6, 3))
    topology = Topology.of(links, [Rule(0.5, 0.5, np.ones(5))])
    model = Model(Graph.of(replace(topology, reversed_flow=True), plain.graph.features), plain.layers)
    yield Trial(REVERSED_FLOW, model, Properties.sweep(model, budgets, [0, 2]))
    rivals = tuple(range(1, len(_NEAR_TIES) + 1))
    model = random_model([seed, 8], 5, 4, (6, len(rivals) + 1), density=1).under("edges")
    model = with_margins(model, Property(0, 0, rivals, budgets[2]), _NEAR_TIES)
    yield Trial(EDGES, model, Properties.of(model, [Property(0, 0, (rival,), budgets[2]) for rival in rivals]))


def trials(seed: int) -> Iterator[Trial]:
    budgets = [Budget(0), Budget(1), Budget(3, 1), Budget(2, 2, "add"), Budget(4, 2, "delete"), Budget(20)]
    for widths, convolve in (((3,), None), ((6, 3), None), ((6, 2), (True, False)), ((5, 4, 3), None)):
        model = random_model([seed, 1, len(widths), widths[-1]], 3, 4, widths, convolve, density=0.7)
        yield Trial("ordinary", model, Properties.sweep(model, budgets, [0, 2]))
    for budget in (Budget(2), Budget(4, 2), Budget(3, 2, "add")):
        rivals = tuple(range(1, len(_NEAR_TIES) + 1))
        model = random_model([seed, 2, budget.total], 3, 4, (6, len(rivals) + 1), density=1)
        model = with_margins(model, Property(0, 0, rivals, budget), _NEAR_TIES)
        yield Trial("near-tie", model, Properties.of(model, [Property(0, 0, (rival,), budget) for rival in rivals]))
    for factor in (2.0**-20, 2.0**20):
        model = random_model([seed, 4], 3, 4, (6, 3), density=0.7)
        first, last = model.layers
        layers = [Layer(first.weight * factor, first.bias * factor), Layer(last.weight / factor, last.bias)]
        yield Trial(
            "badly scaled", Model(model.graph, layers), Properties.sweep(model, [Budget(1), Budget(4, 2)], [0, 2])
        )
    for kind, lead in (("needle", 0.5), ("needle", 1 - 2**-12), ("exact tie", 1.0)):
        model = _needle(seed, lead)
        yield Trial(kind, model, Properties.sweep(model, [Budget(4), Budget(5), Budget(12), Budget(12, 4)]))
    model = random_model([seed, 5], 3, 4, (6, 3), density=0.7)
    for kind, richer in (
        (BLOCKS, _with_skips(model, seed)),
        (ROW_NORMALISED, Model(replace(model.graph, row_normalised=True), model.layers)),
    ):
        yield Trial(kind, richer, Properties.sweep(richer, budgets, [0, 2]))
    yield from _edge_trials(seed)


def objection(outcome: Outcome, worst: float) -> str | None:
    """What is wrong with an outcome that the harness has audited, given the true worst margin."""
    if outcome.verdict is Verdict.UNSAT and worst <= 0:
        return f"wrong unsat: the worst margin is {worst:.6g}"
    if outcome.bound is not None and outcome.bound > (worst + _BOUND_TOLERANCE * (1 + abs(worst))):
        return f"the bound {outcome.bound:.6g} exceeds the worst margin {worst:.6g}"
    return outcome.note or "error" if outcome.verdict is Verdict.ERROR else None
