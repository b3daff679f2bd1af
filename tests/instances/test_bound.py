from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import gcnbench
from gcnbench import Budget, InputError
from gcnbench.verifiers.features import reference
from support import plain_model, seeds


def parameters(model):
    return [
        [torch.tensor(getattr(layer, key), requires_grad=True) for layer in model.layers] for key in ("weight", "bias")
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "slope", "fixed"),
    [("poly", 0.0, False), ("poly", 0.25, False), ("poly", 0.0, True), ("dual", 0.0, False), ("jensen", 0.0, False)],
)
@settings(max_examples=25)
@given(seed=seeds)
def test_loss_and_gradients_equal_the_dense_reference(method, slope, fixed, seed):
    random = np.random.default_rng(seed)
    widths = [(3,), (5, 3), (5, 4, 3)][seed % 3]
    kinds = [bool(random.random() < 0.8) for _ in widths]
    model = plain_model(seed, widths=widths, convolve=kinds)
    # Distinct edge weights: where two flips tie, either one's gradient is right.
    model.graph.adjacency.data *= random.integers(2**7, 2**8, model.graph.adjacency.nnz) / 2**8
    model = gcnbench.Model(gcnbench.Graph(model.graph.adjacency, model.graph.features), model.layers)
    budget = Budget(int(random.integers(0, 6)), int(random.integers(1, 4)), ["both", "add", "delete"][seed % 5 % 3])
    nodes, labels = random.integers(8, size=5), random.integers(3, size=5)
    weights, biases = parameters(model)

    fast = gcnbench.margin_bounds(
        model.graph,
        weights,
        biases,
        nodes,
        labels,
        budget,
        method=method,
        slope=slope,
        convolve=kinds,
        fixed_lines=fixed,
    )
    rows = []
    for node, label in zip(nodes.tolist(), labels.tolist(), strict=True):
        patch = reference.Dense.around(model, node)
        parts = zip(patch.blocks, weights, biases, strict=True)
        blocks = [block._replace(terms=[block.terms[0]._replace(weight=w)], bias=b) for block, w, b in parts]
        dense = reference.Dense(patch.features, False, blocks)
        with mock.patch.object(
            reference, "intervals", torch.no_grad()(reference.intervals) if fixed else reference.intervals
        ):
            bounds = reference.bounds(dense, label, budget, method.replace("poly", "poly-max"), slope)[0]
        rows.append(bounds[np.arange(3) != label])
    slow = torch.stack(rows)

    torch.testing.assert_close(fast, slow)
    for loss in (gcnbench.hinge_loss, gcnbench.bce_loss):
        gradients = [torch.autograd.grad(loss(b).sum(), weights + biases, retain_graph=True) for b in (fast, slow)]
        torch.testing.assert_close(*gradients)


def test_losses_by_hand():
    bounds = torch.tensor([[0.0, 3.0]])
    assert gcnbench.hinge_loss(bounds, 1.0).item() == 0.5
    assert gcnbench.bce_loss(bounds).item() == pytest.approx((np.log(2) + np.log1p(np.exp(-3))) / 2)


@pytest.mark.parametrize(("nodes", "labels"), [([8], [0]), ([0], [3]), ([0, 1], [0])])
def test_bad_nodes_and_labels_are_refused(nodes, labels):
    model = plain_model(0)
    with pytest.raises(InputError):
        gcnbench.margin_bounds(model.graph, *parameters(model), nodes, labels, Budget(1))
