"""How much is decided on whole graphs and under the direct attack, and how fast. Run with `make benchmark`."""

import json
from collections import Counter

import numpy as np
import pytest

import gcnbench
from gcnbench import Budget, registry
from gcnbench.batch import Batch
from gcnbench.core.property import Properties
from gcnbench.harness.api import outcomes
from gcnbench.instances.scip_mpnn.grid import TIERS, load_grid
from timing import answers_with_seconds, print_comparison, random_targets


def measure(benchmark, model, properties, jobs=2):
    """Each instance has 10 s on one core."""
    exact = registry.one("exact")
    outcomes(exact, Batch.of(model, properties.take(np.arange(1)), 1))
    found = benchmark.pedantic(outcomes, (exact, Batch.of(model, properties, 10, jobs)))
    figures = Counter(outcome.verdict for outcome in found)
    assert figures.keys() <= {"unsat", "sat", "timeout"}
    print(f"\n{benchmark.name}: {json.dumps(figures | {'seconds': round(benchmark.stats['mean'], 1)})}")


@pytest.mark.parametrize("tier", TIERS)
def test_grid(benchmark, data, tier):
    (suite,) = load_grid(data, [tier])
    properties = suite.properties
    if tier in ("enzymes-3", "enzymes-4"):
        properties = properties.take(np.flatnonzero(np.isin(properties.node, random_targets(suite.model, 100))))
    measure(benchmark, suite.model, properties)


@pytest.mark.parametrize(("total", "local"), [(1, 1), (2, 1), (2, 2), (5, 1), (5, 2), (5, 5)])
def test_all_rivals(benchmark, data, total, local):
    model = gcnbench.builtin_model("enzymes", data).with_fragile("all").under("edges")
    budget = Budget(total, local, perturb="edges", isolate=True)
    measure(benchmark, model, Properties.sweep(model, [budget]), jobs=1 if total == 1 else 2)


@pytest.mark.parametrize("total", [1, 2, 3, 5])
@pytest.mark.parametrize("name", ["citeseer", "citeseer-robust", "cora_ml", "cora_ml-robust"])
def test_direct_attack(benchmark, data, name, total):
    model = gcnbench.builtin_model(name, data).with_fragile("target").under("edges")
    measure(benchmark, model, Properties.sweep(model, [Budget(total, perturb="edges")], random_targets(model, 200)))


def test_exact_against_milp(benchmark, data):
    """The first 50 robust instances of the shuffled grid, and the first 50 others."""
    everything = [(suite.model, item) for suite in load_grid(data, TIERS) for item in suite.properties]
    shuffled = [everything[row] for row in np.random.default_rng(0).permutation(len(everything))[:400]]
    screened = answers_with_seconds(registry.one("exact"), shuffled, timeout=10)
    chosen = []
    for wanted in ("unsat", "sat"):
        chosen += [item for item, (verdict, _) in zip(shuffled, screened, strict=True) if verdict == wanted][:50]
    assert len(chosen) == 100
    ours = benchmark.pedantic(answers_with_seconds, (registry.one("exact"), chosen, 10))
    print_comparison(ours, answers_with_seconds(registry.one("milp"), chosen, 60, jobs=2), "milp")
