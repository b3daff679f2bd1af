"""How much is decided under changes of values, and how fast. Run with `make benchmark`."""

import json
from collections import Counter

import numpy as np
import pytest

import gcnbench
from gcnbench import Budget, registry
from gcnbench.core.property import Properties
from gcnbench.verifiers.values import hull
from timing import answers_with_seconds, print_comparison, random_targets

RADII = (0.002, 0.005, 0.01, 0.02)


def verify(model, radius, nodes=None, **options):
    return gcnbench.verify(model, Budget(radius, perturb="values"), nodes, **options)


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((name, 500) for name in ("cora_ml", "pubmed", "cora_ml-tfidf")),
        *((name, 100) for name in ("citeseer-sage3", "pubmed-gcn3", "cora_ml-gcn4", "pubmed-sage4")),
    ],
)
def test_exact(benchmark, data, name, count, radius):
    model = gcnbench.builtin_model(name, data)
    found = benchmark.pedantic(verify, (model, radius, random_targets(model, count)), {"timeout": 5, "jobs": 1})
    figures = Counter(outcome.verdict for outcome in found)
    assert figures.keys() <= {"unsat", "sat", "timeout", "unknown"}
    print(f"\n{benchmark.name}: {json.dumps(figures | {'seconds': round(benchmark.stats['mean'], 1)})}")


@pytest.mark.parametrize("radius", RADII)
def test_poly_on_all_of_pubmed(benchmark, data, radius):
    found = benchmark.pedantic(verify, (gcnbench.builtin_model("pubmed", data), radius), {"verifier": "poly-topk"})
    assert len(found) == 19717
    print(f"\n{benchmark.name}: {benchmark.stats['mean']:.1f} s")


def instances_for_abcrown(data, monkeypatch):
    """Of at most 30,000 inputs: 20 that tuned slopes and the attack decide without a hull, and 20 that they do not."""
    decided, left_open = [], []
    with monkeypatch.context() as patch:
        patch.setattr(hull, "_MOST_SLOPES", 0)
        for name in ("cora_ml", "pubmed"):
            model = gcnbench.builtin_model(name, data).under("values")
            nodes = random_targets(model, 2000)
            nodes = nodes[np.diff(model.receptive_fields(nodes).indptr) * model.graph.feature_count <= 30_000]
            for radius in RADII:
                for node, outcome in zip(nodes, verify(model, radius, nodes, verifier="poly-jensen"), strict=True):
                    item = Properties.sweep(model, [Budget(radius, perturb="values")], [node])[0]
                    (left_open if outcome.verdict == "unknown" else decided).append((model, item))
    random = np.random.default_rng(0)
    return [[some[position] for position in random.permutation(len(some))[:20]] for some in (decided, left_open)]


def test_exact_against_abcrown(benchmark, data, monkeypatch, tmp_path):
    """By default it attacks first, which on a CPU takes longer than most of these proofs."""
    (tmp_path / "config.yaml").write_text(json.dumps({"attack": {"pgd_order": "middle", "pgd_restarts": 5}}))
    tool = registry.one(f"abcrown:config={tmp_path / 'config.yaml'}")
    if missing := tool.missing():
        pytest.skip(missing)
    halves = instances_for_abcrown(data, monkeypatch)
    ours = benchmark.pedantic(lambda: [answers_with_seconds(registry.one("exact"), half, 60) for half in halves])
    for half, own in zip(halves, ours, strict=True):
        print_comparison(own, answers_with_seconds(tool, half, 60), "abcrown")
