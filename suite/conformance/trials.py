"""Tiny instances with enumerated answers, made to catch a verifier that is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.conformance.enumeration import Enumeration
from gcnbench.conformance.regions import LinearRegions
from gcnbench.core.budget import Budget
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, MEAN_POOLING, SUM_POOLING, Block, Layer, Term, as_blocks
from gcnbench.core.model import (
    BLOCKS,
    BY_DEGREE,
    DIRECT,
    EDGES,
    POOLING,
    REAL_FEATURES,
    REVERSED_FLOW,
    ROW_NORMALISED,
    VALUES,
    Model,
)
from gcnbench.core.network import Network
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.topology import Rule, Topology
from gcnbench.instances.prepare import Choices, prepare

_NEAR_TIES = (-1e-3, -1e-4, -1e-5, 1e-5, 1e-4, 1e-3)
_NEAR_TIE_CLASSES = 1 + len(_NEAR_TIES)
_BOUND_TOLERANCE = 1e-6
_FEATURE_BUDGETS = (
    Budget(0),
    Budget(1),
    Budget(3, local=1),
    Budget(2, local=2, flips="add"),
    Budget(4, local=2, flips="delete"),
    Budget(20),
)


@dataclass(frozen=True)
class Trial:
    kind: str
    model: Model
    properties: Properties


class _TargetByTarget(NamedTuple):
    """For a model whose fragile pairs depend on the target."""

    model: Model

    def worst(self, item: Property) -> float:
        return Enumeration(self.model.for_target(item.node)).worst(item)


def truth_for(model: Model) -> Enumeration | LinearRegions | _TargetByTarget:
    if DIRECT in model.needs:
        return _TargetByTarget(model)
    return LinearRegions(model) if model.graph.moves_values else Enumeration(model)


def with_real_features(model: Model, seed: int | Sequence[int]) -> Model:
    """From -1 to 1, and a quarter of them 0."""
    random = np.random.default_rng(seed)
    shape = model.graph.features.shape
    features = random.uniform(-1, 1, shape) * (random.random(shape) < 0.75)
    return Model(replace(model.graph, features=features, row_normalised=False, moves_values=True), model.layers)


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
    layers = []
    for (inputs, outputs), convolves in zip(
        pairwise([features, *widths]), convolve or [True] * len(widths), strict=True
    ):
        weight = random.normal(size=(inputs, outputs))
        bias = random.normal(size=outputs) / 2
        layers.append(Layer(weight, bias, convolves))
    return dataset.model_of(Network(as_blocks(layers)))


def with_margins(model: Model, item: Property, margins: Sequence[float]) -> Model:
    """Shift each rival's bias, so that the worst margin over it is its entry of `margins`, up to float32."""
    truth = truth_for(model)
    *hidden, last = model.layers
    bias = last.bias.copy()
    for rival, margin in zip(item.rivals, margins, strict=True):
        bias[rival] += truth.worst(replace(item, rivals=(rival,))) - margin
    return Model(model.graph, [*hidden, Layer(last.weight, bias, last.convolve)])


def _swept(kind: str, model: Model, budgets: Sequence[Budget]) -> Trial:
    return Trial(kind, model, Properties.sweep(model, budgets, nodes=[0, 2]))


def _near_ties(kind: str, model: Model, budget: Budget) -> Trial:
    """A property for each of `_NEAR_TIES`, with that worst margin. The model needs a class for each, and one more."""
    item = Property(node=0, label=0, rivals=tuple(range(1, _NEAR_TIE_CLASSES)), budget=budget)
    model = with_margins(model, item, _NEAR_TIES)
    return Trial(kind, model, Properties.of(model, [replace(item, rivals=(rival,)) for rival in item.rivals]))


# ---- Flips of features. The number after `seed` keeps the models of one kind of trial apart from the others'.


def _ordinary_trials(seed: int) -> Iterator[Trial]:
    architectures = [((3,), None), ((6, 3), None), ((6, 2), (True, False)), ((5, 4, 3), None)]
    for widths, convolve in architectures:
        own_seed = [seed, 1, len(widths), widths[-1]]
        model = random_model(own_seed, nodes=3, features=4, widths=widths, convolve=convolve, density=0.7)
        yield _swept("ordinary", model, _FEATURE_BUDGETS)


def _near_tie_trials(seed: int) -> Iterator[Trial]:
    for budget in (Budget(2), Budget(4, local=2), Budget(3, local=2, flips="add")):
        model = random_model([seed, 2, budget.total], nodes=3, features=4, widths=(6, _NEAR_TIE_CLASSES), density=1)
        yield _near_ties("near-tie", model, budget)


def _badly_scaled_trials(seed: int) -> Iterator[Trial]:
    """The same scores from hidden values that are tiny or huge, which defeats an absolute tolerance."""
    model = random_model([seed, 4], nodes=3, features=4, widths=(6, 3), density=0.7)
    first, last = model.layers
    for factor in (2.0**-20, 2.0**20):
        layers = [Layer(first.weight * factor, first.bias * factor), Layer(last.weight / factor, last.bias)]
        properties = Properties.sweep(model, [Budget(1), Budget(4, local=2)], nodes=[0, 2])
        yield Trial("badly scaled", Model(model.graph, layers), properties)


def _needle(seed: int, lead: float) -> Model:
    """Only one set of five flips wakes the neuron that can cost 1, and every single flip of it looks helpful.

    Let k be the flips within that set, less those outside it. The hidden neurons are ReLU(k - 4), which is the rival's
    score, and 1 + k/64, which is added to the label's. So at k = 5 the margin is `lead` - 1.
    """
    random = np.random.default_rng([seed, 3])
    clean = random.random((1, 12)) < 0.5
    in_set = random.permutation(12) < 5
    change_by_flip = 1 - 2 * clean[0]
    pattern = np.where(in_set, 1.0, -1.0) * change_by_flip
    weight = np.stack([pattern, pattern / 64], axis=1)
    hidden = Layer(weight, np.array([-4, 1]) - (clean @ weight)[0])
    scores = Layer(np.array([[0, 1], [1, 0]]), np.array([lead - (1 + 5 / 64), 0]))
    return Model(Graph(np.ones((1, 1)), clean), [hidden, scores])


def _needle_trials(seed: int) -> Iterator[Trial]:
    budgets = [Budget(4), Budget(5), Budget(12), Budget(12, local=4)]
    for kind, lead in (("needle", 0.5), ("needle", 1 - 2**-12), ("exact tie", 1.0)):
        model = _needle(seed, lead)
        yield Trial(kind, model, Properties.sweep(model, budgets))


def _with_skips(model: Model, seed: int) -> Model:
    """A two-layer GCN with a second operator, a term from the features to the scores, and a bias by node."""
    random = np.random.default_rng([seed, 6])
    graph = model.graph
    first, last = model.blocks
    own = Term(FEATURES, random.normal(size=first.terms[0].weight.shape))
    skip = Term(FEATURES, random.normal(size=(graph.feature_count, last.width)), operator=1)
    blocks = [
        Block([*first.terms, own], first.bias, relu=True),
        Block([*last.terms, skip], random.normal(size=(graph.node_count, last.width))),
    ]
    return Model(replace(graph, others=[sp.triu(graph.adjacency)]), blocks)


def _architecture_trials(seed: int) -> Iterator[Trial]:
    plain = random_model([seed, 5], nodes=3, features=4, widths=(6, 3), density=0.7)
    yield _swept(BLOCKS, _with_skips(plain, seed), _FEATURE_BUDGETS)
    yield _swept(ROW_NORMALISED, Model(replace(plain.graph, row_normalised=True), plain.layers), _FEATURE_BUDGETS)


# ---- Flips of edges


def _edge_trials(seed: int) -> Iterator[Trial]:
    isolating = Budget(3, local=2, perturb="edges", isolate=True)
    budgets = [Budget(1, perturb="edges"), Budget(3, local=1, perturb="edges"), isolating, Budget(10, perturb="edges")]
    every_pair = np.triu(np.ones((5, 5)), 1)

    for widths in ((3,), (6, 3), (5, 4, 3)):
        deleting = random_model([seed, 7, len(widths)], nodes=5, features=4, widths=widths, density=0.6).under("edges")
        for model in (deleting, deleting.with_fragile(np.argwhere(every_pair))):
            if model.threat.input_shape != (0,):  # a random graph may have no edge to delete
                yield _swept(EDGES, model, budgets)

    plain = random_model([seed, 9], nodes=5, features=4, widths=(6, 3))
    directed = Topology.of(sp.csr_array(every_pair), [Rule(target_power=0.5, source_power=0.5, loops=np.ones(5))])
    graph = Graph.of(replace(directed, reversed_flow=True), plain.graph.features)
    yield _swept(REVERSED_FLOW, Model(graph, plain.layers), budgets)

    complete = random_model([seed, 8], nodes=5, features=4, widths=(6, _NEAR_TIE_CLASSES), density=1)
    yield _near_ties(EDGES, complete.under("edges"), isolating)

    yield _swept(REAL_FEATURES, with_real_features(complete.under("edges"), [seed, 10]), budgets)

    sparse = random_model([seed, 16], nodes=5, features=4, widths=(6, 3), density=0.5).under("edges")
    yield _swept(DIRECT, sparse.with_fragile("target"), budgets)
    yield _swept(BY_DEGREE, sparse.with_fragile("all").with_budgets_by_degree(), budgets)


# ---- Changes of values


def _value_trials(seed: int) -> Iterator[Trial]:
    budgets = [
        Budget(0, perturb="values"),
        Budget(0.05, perturb="values"),
        Budget(0.3, perturb="values", clip=(-1, 1)),
        Budget(0.5, perturb="values", reach=0),
    ]
    plain = random_model([seed, 11], nodes=3, features=3, widths=(3, 3), density=0.7)
    deep = random_model([seed, 12], nodes=3, features=2, widths=(2, 2, 3), density=0.7)
    for model in (plain, deep, _with_skips(plain, seed)):
        yield _swept(VALUES, with_real_features(model, [seed, 13]), budgets)

    pair = random_model([seed, 14], nodes=2, features=2, widths=(2, _NEAR_TIE_CLASSES), density=1)
    yield _near_ties(VALUES, with_real_features(pair, [seed, 15]), Budget(0.3, perturb="values"))
    for lead in (0.5, 1.0):  # the second is an exact tie
        needle = _needle(seed, lead).under("values")
        radii = [Budget(radius, perturb="values", clip=(0, 1)) for radius in (0.5, 1)]
        yield Trial(VALUES, needle, Properties.sweep(needle, radii))


# ---- Whole graphs


def _graph_classifier(seed: int, pooling: int) -> Model:
    """On a path of three nodes, a lone node, and an edge: a convolution, the pooling, and two more layers."""
    random = np.random.default_rng([seed, 17, -pooling])
    links = sp.coo_array(([1, 1, 1], ([0, 1, 4], [1, 2, 5])), shape=(6, 6))
    dataset = prepare(links, random.random((6, 2)) < 0.5, Choices()).in_graphs(np.array([0, 0, 0, 1, 2, 2]))
    blocks = [
        Block([Term(FEATURES, random.normal(size=(2, 2)), 0)], random.normal(size=2) / 2, relu=True),
        Block([Term(0, random.normal(size=(2, 3)), pooling)], random.normal(size=3) / 2, relu=True),
        Block([Term(1, random.normal(size=(3, 3)))], random.normal(size=3) / 2),
    ]
    return dataset.model_of(Network(blocks))


def _graph_trials(seed: int) -> Iterator[Trial]:
    for pooling in (SUM_POOLING, MEAN_POOLING):
        model = _graph_classifier(seed, pooling)
        yield _swept(POOLING, model, [Budget(1), Budget(3, local=1)])
        yield _swept(POOLING, model.with_fragile("all").under("edges"), [Budget(2, perturb="edges", isolate=True)])
        yield _swept(POOLING, model.under("values"), [Budget(0.3, perturb="values")])


def trials(seed: int) -> Iterator[Trial]:
    yield from _ordinary_trials(seed)
    yield from _near_tie_trials(seed)
    yield from _badly_scaled_trials(seed)
    yield from _needle_trials(seed)
    yield from _architecture_trials(seed)
    yield from _edge_trials(seed)
    yield from _value_trials(seed)
    yield from _graph_trials(seed)


def objection(outcome: Outcome, worst: float) -> str | None:
    """What is wrong with an outcome that the harness has audited, given the true worst margin."""
    if outcome.verdict is Verdict.UNSAT and worst <= 0:
        return f"wrong unsat: the worst margin is {worst:.6g}"
    if outcome.bound is not None and outcome.bound > (worst + _BOUND_TOLERANCE * (1 + abs(worst))):
        return f"the bound {outcome.bound:.6g} exceeds the worst margin {worst:.6g}"
    if outcome.verdict is Verdict.ERROR:
        return outcome.note or "error"
    return None
