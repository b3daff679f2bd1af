"""How much is decided, and how fast, on the networks that people train. Run with `make benchmark`."""

import json
from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn
from zoo import Wired, gnn, residual, two

import gcnbench
from gcnbench import Budget, registry
from gcnbench.core.property import Properties
from gcnbench.experiments.challenge.models import fit
from gcnbench.instances.builtin import load_dataset
from gcnbench.instances.training.loop import train
from gcnbench.instances.training.settings import Settings
from gcnbench.threats.features.threat import default_local
from support import answers

OWN = {"row-normalised gcn": Settings("ce", row_normalise=True), "sage": Settings("ce", architecture="sage")}
# By features and classes: the model, and whether it reads them row-normalised.
IMPORTED = {
    "kipf": lambda f, c: (gnn.GCN(f, 16, 2, c, dropout=0.5), True),
    "batch-norm": lambda f, c: (gnn.GCN(f, 32, 2, c, dropout=0.5, norm="batch_norm"), False),
    "graphconv": lambda f, c: (Wired(two, gnn.GraphConv(f, 32), gnn.GraphConv(32, c)), False),
    "sgc": lambda f, c: (gnn.SGConv(f, c, K=2, cached=True), False),
    "residual": lambda f, c: (Wired(residual, gnn.GCNConv(f, 32), gnn.GCNConv(32, 32), nn.Linear(32, c)), False),
    "jumping": lambda f, c: (gnn.GCN(f, 32, 2, c, dropout=0.5, jk="cat"), False),
    "gin": lambda f, c: (gnn.GIN(f, 32, 2, c, dropout=0.5), False),
    "appnp": lambda f, c: (
        Wired(lambda x, a, b, p: p(two(x, a, b)), nn.Linear(f, 32), nn.Linear(32, c), gnn.APPNP(10, 0.1)),
        True,
    ),
}
FEWER_NODES = {"gin": 100, "appnp": 100}


def trained(name, dataset):
    if name in OWN:
        return train(dataset, OWN[name], progress=False)
    torch.manual_seed(0)
    net, normalised = IMPORTED[name](dataset.graph.feature_count, int(dataset.labels.max()) + 1)
    return gcnbench.from_pyg(net, fit(net, dataset, normalised, 200 if normalised else 50))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("name", [*OWN, *IMPORTED])
@pytest.mark.parametrize("graph", ["citeseer", "cora_ml"])
def test_architecture(benchmark, data, graph, name):
    dataset = load_dataset(graph, data)
    measure(benchmark, dataset, trained(name, dataset), (1, 5, 10, 20), FEWER_NODES.get(name))


@pytest.mark.parametrize("layers", [3, 4])
@pytest.mark.parametrize("graph", ["citeseer", "cora_ml", "pubmed"])
def test_depth(benchmark, data, graph, layers):
    dataset = load_dataset(graph, data)
    model = train(dataset, Settings("ce", hidden=(32,) * (layers - 1)), progress=False)
    measure(benchmark, dataset, model, (1, *range(5, 51, 5)))


def measure(benchmark, dataset, model, totals, count=None):
    local = default_local(dataset.graph.feature_count)
    nodes = np.random.RandomState(481516).choice(model.graph.node_count, 500, replace=False)[:count]
    properties = Properties.sweep(model, [Budget(total, local) for total in totals], nodes)
    verifiers = {key: registry.one(key).load() for key in ("poly-topk", "poly-jensen", "exact")}
    verifiers["exact"].warm_up()
    answers(verifiers["poly-topk"], model, properties.take(np.arange(1)))
    found = {"poly-jensen": benchmark.pedantic(answers, (verifiers["poly-jensen"], model, properties, 5))}
    found["poly-topk"] = answers(verifiers["poly-topk"], model, properties, 5)
    left = {
        key: [row for row, o in enumerate(outcomes) if o.verdict not in ("sat", "unsat")]
        for key, outcomes in found.items()
    }
    searched = properties.take(np.array(left["poly-jensen"], int))
    rest = answers(verifiers["exact"], model, searched, 5)
    open_budgets = [searched[row].budget.total for row, outcome in enumerate(rest) if outcome.verdict == "timeout"]
    assert all(
        ours.bound >= theirs.bound for ours, theirs in zip(found["poly-jensen"], found["poly-topk"], strict=True)
    )
    figures = {key: len(rows) for key, rows in left.items()} | {
        "exact": len(open_budgets),
        "exact_by_budget": Counter(open_budgets),
        "instances": len(properties),
        "ms": round(1000 * benchmark.stats["mean"] / len(properties), 2),
        "accuracy": round(100 * np.mean(model.predictions == dataset.labels), 1),
    }
    benchmark.extra_info.update(figures)
    print(f"\n{benchmark.name}: {json.dumps(figures)}")
