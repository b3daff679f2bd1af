"""How much is decided under flips of edges, and how fast. Run with `make benchmark`."""

import json
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import gcnbench
from gcnbench import Budget, Model
from gcnbench.core.network import Network
from gcnbench.instances.builtin import PRETRAINED, load_builtin
from gcnbench.instances.training.loop import train
from gcnbench.instances.training.settings import Settings
from gcnbench.verifiers.search import driver
from support import plain_model


def measure(benchmark, model, budget, nodes=None):
    gcnbench.verify(model, Budget(1, perturb="edges"), [0])
    found = benchmark.pedantic(gcnbench.verify, (model, budget, nodes), {"timeout": 5, "jobs": 1})
    figures = Counter(outcome.verdict for outcome in found)
    assert figures.keys() <= {"unsat", "sat", "timeout"}
    print(f"\n{benchmark.name}: {json.dumps(figures | {'seconds': round(benchmark.stats['mean'], 1)})}")


@pytest.mark.parametrize(("total", "local"), [(5, 3), (10, 5), (20, 10)])
@pytest.mark.parametrize("name", PRETRAINED)
def test_all_nodes(benchmark, data, name, total, local):
    measure(benchmark, load_builtin(name, data)[0], Budget(total, local, perturb="edges"))


@pytest.fixture(scope="module", params=["pyg", "gcnbench"])
def graphsage(request, data):
    """Four layers, from two trainers: the bounds depend on how far weight decay has shrunk the weights."""
    model, dataset = load_builtin("cora_ml-sage4", data)
    if request.param == "gcnbench":
        blocks = train(dataset, Settings("ce", architecture="sage", hidden=(32, 32, 32)), progress=False).blocks
        model = dataset.model_of(Network(blocks, ["mean"]))
    print(f"\n{request.param}: accuracy {100 * np.mean(model.predictions == dataset.labels):.1f}")
    return model, 500 if request.param == "pyg" else 100


@pytest.mark.parametrize("total", [1, 2, 5, 10])
def test_graphsage(benchmark, graphsage, total):
    model, count = graphsage
    nodes = np.random.RandomState(481516).choice(model.graph.node_count, 500, replace=False)
    measure(benchmark, model, Budget(total, perturb="edges"), nodes[: count if total > 2 else None])


@pytest.mark.parametrize("total", [1, 2])
@pytest.mark.parametrize("layers", [2, 3, 4])
def test_exact_against_enumeration(benchmark, monkeypatch, layers, total):
    """Any pair of 24 nodes can flip. The lead of class 0 is just enough for the first node, so no bound is easy."""
    model = plain_model(0, 24, 8, (*[16] * (layers - 1), 6), density=0.15)
    model = model.with_fragile(np.argwhere(np.triu(np.ones((24, 24)), 1))).under("edges")
    budget = Budget(total, perturb="edges", isolate=True)

    def with_lead(lead):
        *hidden, last = model.blocks
        return Model(model.graph, [*hidden, replace(last, bias=last.bias + lead * (np.arange(6) == 0))])

    def decide(model):
        return gcnbench.verify(model, budget, [0], timeout=600, jobs=1)[0]

    with monkeypatch.context() as patch:
        patch.setattr(driver, "SMALL", np.inf)  # every instance is enumerated at once
        patch.setattr("gcnbench.verifiers.edges.search.EdgeSearch.open_rivals", lambda _: [1, 2, 3, 4, 5])
        worst = min(0, decide(with_lead(1e4)).bound - 1e4)
        robust = with_lead(0.1 - worst)
        started = time.perf_counter()
        assert decide(robust).verdict == "unsat"
        enumeration = time.perf_counter() - started
    assert benchmark.pedantic(decide, (robust,)).verdict == "unsat"
    print(f"\n{benchmark.name}: {benchmark.stats['mean']:.3f} s, and {enumeration:.3f} s by enumeration")
