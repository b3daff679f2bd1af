"""Every built-in verifier against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings

from gcnbench import Budget, Graph, Layer, Model, Property
from gcnbench.baselines.dual import DualF, DualO
from gcnbench.baselines.interval import Interval
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.conformance.trials import with_margins
from gcnbench.core.property import Properties
from gcnbench.verifiers.features.jensen import Exact, PolyJensen
from gcnbench.verifiers.features.poly import PolyMax, PolyTopK
from gcnbench.verifiers.features.search import bounding
from support import answers, awkward_budgets, awkward_model, never_enumerate, plain_model, seeds

VERIFIERS = [Interval(), PolyMax(), PolyTopK(), DualO(), DualF(), PolyJensen(), Exact()]


def check(model, properties, verifiers):
    truth = Enumeration(model)
    worst = [truth.worst(properties[row]) for row in range(len(properties))]
    found = {verifier.name: answers(verifier, model, properties) for verifier in verifiers}
    for name, outcomes in found.items():
        for row, (outcome, margin) in enumerate(zip(outcomes, worst, strict=True)):
            context = name, properties[row], outcome, margin
            assert outcome.bound <= margin + truth.noise / 100, context
            expected = "unsat" if margin > 0 else "sat"
            assert outcome.verdict in ([expected] if name == "exact" else [expected, "unknown"]), context
            if outcome.verdict == "sat":
                flips, margins = truth.margins(properties[row])
                witness = np.zeros_like(truth.clean)
                for flip in outcome.witness:
                    witness[flip] = 1
                (replayed,) = margins[(flips == witness).all(axis=(1, 2))]
                assert replayed <= truth.noise, context
    return found


@given(seeds)
def test_no_verdict_or_bound_contradicts_enumeration(seed):
    model = awkward_model(seed)
    found = check(model, Properties.sweep(model, awkward_budgets(seed)), VERIFIERS)
    for weaker in ("poly-topk", "dual-f"):
        for ours, theirs in zip(found["poly-jensen"], found[weaker], strict=True):
            assert ours.bound >= theirs.bound
            assert theirs.verdict in ("unknown", ours.verdict)


@given(seeds)
def test_the_search_is_exact_on_near_ties_without_enumerating(seed):
    random = np.random.default_rng(seed)
    widths = [(8, 3), (12, 2), (5, 4, 2)][seed % 3]
    model = plain_model(seed, *[(3, 4), (2, 6), (4, 3)][random.integers(3)], widths, density=1)
    budget = Budget(
        int(random.integers(1, 7)), int(random.integers(1, 5)), random.choice(["both", "both", "add", "delete"])
    )
    item = Property(0, 0, tuple(range(1, widths[-1])), budget)
    model = with_margins(model, item, [random.choice([-1e-2, -1e-6, 0, 1e-6, 1e-2, 1e-1])] * len(item.rivals))
    with pytest.MonkeyPatch.context() as patch:
        never_enumerate(patch)
        # A small start leaves most flips to the pricing scan, and few neurons leave the rest on the mixed bound.
        patch.setattr(bounding, "BROADEST_SCAN", 1)
        patch.setattr(bounding, "MOST_PRICES", random.choice([20, 10**5, 10**5]))
        check(model, Properties.of(model, [item]), [PolyJensen(), Exact()])


@settings(max_examples=settings.default.max_examples // 3)
@given(seeds)
def test_the_search_is_exact_where_most_flips_are_outside_the_working_set(seed):
    random = np.random.default_rng(seed)
    model = plain_model(seed, 4, 16, [(16, 2), (16, 2), (6, 5, 2)][seed % 3], density=0.7)
    clean, local = model.graph.features.toarray(), int(random.integers(1, 4))
    sets = np.array([*itertools.combinations_with_replacement(range(65), 3)])  # 64 stands for no flip
    flips = np.zeros((len(sets), 65), np.int8)
    np.put_along_axis(flips, sets, 1, axis=1)
    flips = flips[:, :64].reshape(-1, 4, 16)
    hidden = flips[flips.sum(axis=2).max(axis=1) <= local] ^ clean
    for index, layer in enumerate(model.layers):
        hidden = model.graph.adjacency.toarray() @ ((hidden.clip(0) if index else hidden) @ layer.weight) + layer.bias
    last, margin = model.layers[-1], random.choice([-1e-2, -1e-4, 1e-4, 1e-2, 0.3])
    shift = margin - (hidden[:, 0, 0] - hidden[:, 0, 1]).min()
    model = Model(model.graph, [*model.layers[:-1], Layer(last.weight, last.bias + np.array([shift, 0]))])
    with pytest.MonkeyPatch.context() as patch:
        never_enumerate(patch)
        (outcome,) = answers(Exact(), model, Properties.of(model, [Property(0, 0, (1,), Budget(3, local))]))
    assert outcome.verdict == ("unsat" if margin > 0 else "sat")
    assert outcome.bound <= margin + 2e-5  # the shifted bias is rounded to float32


@pytest.mark.parametrize(("nudge", "verdict"), [(2.0**-80, "unsat"), (0.0, "sat"), (-(2.0**-80), "sat")])
def test_exact_settles_margins_that_float64_cannot_see(nudge, verdict):
    # The margin is 1 - x0 + nudge * x1, and only x0 can be added.
    model = Model(Graph([[1]], [[0, 1]]), [Layer(np.array([[0, 1], [nudge, 0]]), np.array([1, 0]))])
    item = Property(0, 0, (1,), Budget(1, flips="add"))
    found = check(model, Properties.of(model, [item]), VERIFIERS)
    assert found["exact"][0].verdict == verdict


def test_exact_keeps_its_bound_on_timeout():
    model = plain_model(1, nodes=12, features=40, widths=(16, 16, 3), density=0.5)
    properties = Properties.sweep(model, [Budget(total, 2) for total in (1, 2, 3)])
    cheap = answers(PolyTopK(), model, properties)
    late = [
        pair
        for pair in zip(answers(Exact(), model, properties, 1e-9), cheap, strict=True)
        if pair[0].verdict == "timeout"
    ]
    assert late
    assert all(theirs.bound <= ours.bound <= 0 for ours, theirs in late)
