"""The kernels against the dense reference, and the paper's worked example."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import gcnbench
from gcnbench import Budget, Graph, Layer, Model, registry
from gcnbench.core.property import Properties
from gcnbench.verifiers.features import reference
from support import answers, plain_model, random_blocks, seeds

METHODS = {"interval": "interval", "poly-max": "poly-max", "poly-topk": "poly-topk", "dual-f": "dual", "dual-o": "dual"}


def test_the_papers_worked_example():
    first = Layer(np.array([[0, 1], [0, 0], [1, 0], [0, 1]]), np.zeros(2))
    second = Layer(np.array([[0, 1], [1, 1]]), np.zeros(2), convolve=False)
    model = Model(Graph(np.full((2, 2), 0.5), [[1, 0, 1, 1], [1, 0, 1, 0]]), [first, second])
    assert model.scores()[0].tolist() == [1.5, 2.5]
    for name, verdict, bound in (
        ("interval", "unknown", -0.5),
        ("poly-topk", "unsat", 0.5),
        ("poly-max", "unsat", 0.5),
    ):
        (outcome,) = gcnbench.verify(model, Budget(1, 1), [0], verifier=name)
        assert (outcome.verdict, outcome.bound) == (verdict, pytest.approx(bound, abs=1e-9))


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds)
def test_bounds_and_verdicts_equal_the_reference(seed):
    random = np.random.default_rng(seed)
    widths = [(4,), (7, 4), (9, 5), (6, 5, 3)][seed % 4]
    # More than 64 features, in very different sizes, so that blocks and windows are skipped.
    model = plain_model(seed, 7, int(random.choice([5, 64, 150])), widths, [random.random() < 0.8 for _ in widths])
    first = model.layers[0]
    uneven = Layer(first.weight * random.lognormal(-2, 1, (len(first.weight), 1)), first.bias, first.convolve)
    weights = model.graph.adjacency.toarray() * random.uniform(0.5, 1, (7, 7))
    model = Model(Graph(weights, model.graph.features), [uneven, *model.layers[1:]])
    local, flips = random.choice([1, 3, 70, 999]), random.choice(["both", "add", "delete"])
    properties = Properties.sweep(model, [Budget(total, local, flips) for total in (0, 1, 4, 90)], [0, 3])
    for name, method in METHODS.items():
        for row, outcome in enumerate(answers(registry.one(name).load(), model, properties)):
            item = properties[row]
            dense = reference.Dense.around(model, item.node)
            expected = reference.bounds(dense, item.label, item.budget, method)[0][list(item.rivals)].min().item()
            if name != "poly-max" or item.budget.total <= 7 * min(local, len(first.weight)):
                assert outcome.bound == pytest.approx(expected, abs=1e-5), (name, item)
                assert outcome.verdict == reference.verdict(dense, item.label, item.budget, method), (name, item)


def test_the_reference_stays_on_the_device_it_is_given():
    dense = reference.Dense.around(plain_model(0), 0, torch.float32, "meta")
    for method in (*METHODS.values(), "jensen"):
        assert reference.bounds(dense, 0, Budget(3, 2), method)[0].device.type == "meta"


def test_no_digit_depends_on_the_batch_or_the_threads():
    model = plain_model(3, nodes=300, features=70, widths=(8, 3), density=0.01)
    properties = Properties.sweep(model, [Budget(total, 2) for total in (1, 3, 6)])
    verifier = registry.one("poly-jensen").load()
    whole = answers(verifier, model, properties, jobs=3)
    some = np.arange(0, len(properties), 7)
    assert answers(verifier, model, properties.take(some)) == [whole[row] for row in some]


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds)
def test_bounds_on_blocks_and_normalised_rows_equal_the_reference(seed):
    random = np.random.default_rng(seed)
    plain = plain_model(seed, 6, int(random.choice([4, 70])))
    others = [(random.random((6, 6)) < 0.3) * random.random((6, 6))]
    graph = Graph(plain.graph.adjacency, plain.graph.features, bool(seed % 2), others)
    model = Model(
        graph, random_blocks(random, graph, [(3,), (6, 3), (5, 4, 3)][seed % 3], lambda *s: random.normal(size=s))
    )
    local, flips = random.choice([1, 3, 99]), random.choice(["both", "add", "delete"])
    properties = Properties.sweep(model, [Budget(total, local, flips) for total in (0, 1, 4)], [0])
    for name, method in METHODS.items():
        for row, outcome in enumerate(answers(registry.one(name).load(), model, properties)):
            item, dense = properties[row], reference.Dense.around(model, 0)
            expected = reference.bounds(dense, item.label, item.budget, method)[0][list(item.rivals)].min().item()
            assert outcome.bound == pytest.approx(expected, rel=1e-6, abs=1e-5), (name, item)
