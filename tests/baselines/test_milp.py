"""`milp` against enumeration, and on the challenge."""

import ast
from pathlib import Path

import numpy as np
import pytest
from edge_models import ARCHITECTURES, edge_budgets, edge_model, shifted
from hypothesis import given, settings

from gcnbench import Budget, Instance, Unsupported, registry
from gcnbench.baselines import milp
from gcnbench.baselines.milp.verifier import Milp
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.property import Properties
from support import awkward_budgets, awkward_model, cli, plain_model, read_csv, seeds


def check(model, item):
    outcome = Milp().verify(Instance(model, item, 60, Path()))
    truth = Enumeration(model)
    assert outcome.verdict == ("sat" if truth.worst(item) <= 0 else "unsat")
    if outcome.verdict == "sat":
        flips, margins = truth.margins(item)
        positions, _ = model.threat.input_entries(model.threat.encode(outcome.witness), item.node)
        (row,) = [row for row, allowed in enumerate(flips) if np.array_equal(np.flatnonzero(allowed), positions)]
        assert margins[row] <= truth.noise


def barely(model, budget, seed):
    """With a worst margin so near zero that a constraint that is too tight, or too loose, changes the answer."""
    item = Properties.sweep(model, [budget], [0])[0]
    return shifted(model, item, 0.01 if seed % 3 == 0 else -0.01), item


@settings(max_examples=60)
@given(seeds)
def test_flips_of_features(seed):
    model = awkward_model(seed).with_two_classes()
    check(*barely(model, awkward_budgets(seed)[seed % 4], seed // 4))


@pytest.mark.parametrize("name", ARCHITECTURES)
@settings(max_examples=12)
@given(seed=seeds)
def test_flips_of_edges(name, seed):
    model = edge_model(seed, name, layers=1 + seed % 3, most=8)
    check(*barely(model, edge_budgets(seed)[seed // 3 % 8], seed // 24))


@pytest.mark.parametrize("margin", [-1e-6, 1e-6])
def test_it_decides_a_near_tie(margin):
    model = plain_model(1, 3, 4, density=1)
    item = Properties.sweep(model, [Budget(2)], [0])[0]
    check(shifted(model, item, margin), item)


def test_it_gives_up_at_its_time_limit():
    model = plain_model(0)
    item = Properties.sweep(model, [Budget(20)], [0])[0]
    assert Milp().verify(Instance(model, item, 1e-9, Path())).verdict == "timeout"


@pytest.mark.parametrize("budget", [Budget(1), Budget(0.01, perturb="values")])
def test_a_program_that_is_too_large_is_not_built(budget, monkeypatch):
    model = plain_model(0, 4, 5, (3, 2), density=1).under(budget.perturb)
    instance = Instance(model, Properties.sweep(model, [budget], [0])[0], 60, Path())
    monkeypatch.setattr("gcnbench.baselines.milp.network._MOST_COEFFICIENTS", 4 * 5 * 3)
    assert Milp().verify(instance).verdict in ("sat", "unsat")
    monkeypatch.setattr("gcnbench.baselines.milp.network._MOST_COEFFICIENTS", 4 * 5 * 3 - 1)
    with pytest.raises(Unsupported, match="about 60 coefficients"):
        Milp().verify(instance)


def test_it_shares_no_bound_or_search_and_is_refereed():
    imported = set()
    for path in Path(milp.__file__).parent.glob("*.py"):
        imported |= {node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)}
    shared = {name for name in imported if name.startswith(("gcnbench.verifiers", "gcnbench.threats"))}
    assert shared == {"gcnbench.verifiers.outside.tolerances"}
    assert not registry.one("milp").native


@pytest.mark.slow
def test_it_decides_the_small_tier(data, tmp_path):
    cli("run", "challenge", "--tiers", "small", "--verifiers", "milp", "--data", data, "--out", tmp_path)
    assert sorted(row["verdict"] for row in read_csv(tmp_path / "results.csv")) == ["sat"] * 15 + ["unsat"] * 15
    assert {row["on_proof"] for row in read_csv(tmp_path / "referee.csv")} == {"confirmed"}
