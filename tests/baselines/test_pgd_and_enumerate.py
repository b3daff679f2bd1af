"""The attack `pgd` and the brute force `enumerate`, against the dense enumeration."""

from pathlib import Path

import pytest
from edge_models import ARCHITECTURES, edge_budgets, edge_model, graph_model, shifted

import gcnbench
from gcnbench import Budget, Instance
from gcnbench.baselines.enumeration import Enumerate
from gcnbench.baselines.pgd.verifier import Pgd
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.property import Properties
from support import awkward_budgets, awkward_model, plain_model


def small_instances(seed):
    name = ARCHITECTURES[seed % len(ARCHITECTURES)]
    yield awkward_model(seed).with_two_classes(), awkward_budgets(seed)[seed % 4], 0
    yield edge_model(seed, name, layers=1 + seed % 3), edge_budgets(seed)[seed % 8], 0
    yield graph_model(seed, name, layers=2), edge_budgets(seed)[seed % 8], 1


def near_ties(seeds, margin):
    for seed in seeds:
        for model, budget, target in small_instances(seed):
            item = Properties.sweep(model, [budget], [target])[0]
            yield Instance(shifted(model, item, margin), item, 60, Path())


def is_allowed_and_breaks(instance, witness):
    model, item = instance.model, instance.property
    flips, margins = Enumeration(model).margins(item)
    positions, _ = model.threat.input_entries(model.threat.encode(witness), item.node)
    matches = [row for row, made in enumerate(flips) if made.ravel().nonzero()[0].tolist() == sorted(positions)]
    return len(matches) == 1 and margins[matches[0]] <= 0


@pytest.mark.parametrize("margin", [-1e-4, 1e-4])
def test_enumerate_is_exact(margin):
    for instance in near_ties(range(10), margin):
        verifier = Enumerate()
        verifier.prepare(instance.model)
        outcome = verifier.verify(instance)
        assert outcome.verdict == ("sat" if margin < 0 else "unsat")
        assert outcome.verdict == "unsat" or is_allowed_and_breaks(instance, outcome.witness)


def test_enumerate_does_not_start_on_what_is_hopeless():
    model = plain_model(0)
    item = Properties.sweep(model, [Budget(20)], [0])[0]
    outcome = Enumerate().verify(Instance(model, item, 60, Path()))
    assert outcome.verdict == "unknown" and "too many sets" in outcome.note


def test_pgd_keeps_the_budget_and_finds_most_counterexamples():
    found = [(instance, Pgd(starts=2, steps=10).verify(instance)) for instance in near_ties(range(10), -0.05)]
    witnessed = [(instance, outcome.witness) for instance, outcome in found if outcome.verdict == "sat"]
    assert all(is_allowed_and_breaks(*pair) for pair in witnessed) and len(witnessed) >= 24


@pytest.mark.parametrize("options", [{}, {"clip": (0, 1)}, {"reach": 0}])
def test_pgd_agrees_with_exact_on_values(options):
    model, budget = plain_model(2), Budget(0.1, perturb="values", **options)
    exact = [outcome.verdict for outcome in gcnbench.verify(model, budget)]
    attacked = gcnbench.verify(model, budget, verifier=Pgd(starts=1, steps=20))
    assert set(exact) == {"sat", "unsat"}
    assert [outcome.verdict for outcome in attacked] == ["sat" if verdict == "sat" else "unknown" for verdict in exact]


def test_pgd_keeps_its_time_limit():
    instance = next(near_ties([0], 1.0))
    assert Pgd().verify(Instance(instance.model, instance.property, 1e-9, Path())).verdict == "timeout"
