"""Verdicts on imported models, against enumeration on the user's own torch model."""

import itertools

import numpy as np
import onnxruntime
import pytest
import torch
import zoo

import gcnbench
from gcnbench import Budget, registry
from gcnbench.core.property import Properties
from gcnbench.formats.onnx_write import to_onnx
from support import answers, cli

pytestmark = pytest.mark.slow

BUDGETS = [Budget(1), Budget(2, 1), Budget(3, 2), Budget(3, flips="delete"), Budget(2, flips="add")]
NOISE = 1e-6  # of the largest score: the import folds constants, and rounds them to float32


def every_set(nodes, features, most):
    sets = [s for size in range(most + 1) for s in itertools.combinations(range(nodes * features), size)]
    return np.array([np.isin(np.arange(nodes * features), s).reshape(nodes, features) for s in sets])


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("name", zoo.ARCHITECTURES)
def test_exact_equals_enumeration_on_the_torch_model(name, normalised):
    flips, verdicts = every_set(4, 3, 3), set()
    for seed in range(20):
        if seed >= 3 and len(verdicts) == 2:  # a random network often gives one class whatever its input
            break
        net, data = zoo.build(name, 3, seed).double(), zoo.small_graph(seed)
        bits, feed = data.x.bool().numpy(), zoo.row_normalised if normalised else torch.clone
        data.x = feed(data.x.double())
        model = gcnbench.from_pyg(net, data)
        # All perturbed graphs side by side, as one.
        edges = torch.cat([data.edge_index + 4 * at for at in range(len(flips))], 1)
        truth = zoo.own_scores(net, feed(torch.tensor(bits ^ flips).double().flatten(0, 1)), edges)
        truth = truth.view(len(flips), 4, -1).numpy()
        noise, properties = NOISE * (1 + np.abs(truth).max()), Properties.sweep(model, BUDGETS)
        for verifier in (*registry.PAPER, "poly-jensen", "exact"):
            for row, outcome in enumerate(answers(registry.one(verifier).load(), model, properties)):
                item = properties[row]
                margins = truth[:, item.node, item.label] - truth[:, item.node, list(item.rivals)].max(axis=1)
                allowed = (flips.sum((1, 2)) <= item.budget.total) & (flips.sum(2).max(1) <= (item.budget.local or 3))
                barred = {"both": bits & ~bits, "add": bits, "delete": ~bits}[item.budget.flips]
                worst = margins[allowed & ~(flips & barred).any((1, 2))].min()
                assert outcome.bound <= worst + noise, (verifier, item)
                if abs(worst) > noise:
                    right = "unsat" if worst > 0 else "sat"
                    assert outcome.verdict in ([right] if verifier == "exact" else [right, "unknown"]), (verifier, item)
                    verdicts.add(right)
    assert verdicts == {"sat", "unsat"}


@pytest.mark.parametrize("name", zoo.ARCHITECTURES)
def test_the_native_onnx_file_computes_the_torch_model(name, tmp_path):
    net, data = zoo.build(name, 7, 0), zoo.small_graph(0, 12, 7)
    model = gcnbench.from_pyg(net, data, row_normalised=True)
    (tmp_path / "m.onnx").write_bytes(to_onnx(model))
    assert gcnbench.load_model(tmp_path / "m.onnx").digest == model.digest
    flips = (torch.rand(12, 7) < 0.2).float()
    flips[0] = data.x[0]
    ours = torch.tensor(onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"flip": flips.numpy()})[0])
    theirs = zoo.own_scores(net.double(), zoo.row_normalised((data.x - flips).abs().double()), data.edge_index)
    torch.testing.assert_close((ours - ours[:, :1]).double(), theirs - theirs[:, :1], atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(gcnbench.to_torch(model)((data.x - flips).abs()), ours, atol=1e-3, rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "dynamo"),
    [*((name, False) for name in zoo.ARCHITECTURES), *((name, True) for name in ("gcn", "gin", "normalising"))],
)
def test_an_exported_onnx_file_gives_the_same_network(name, dynamo, tmp_path):
    net, data = zoo.build(name, 7, 0), zoo.small_graph(0, 12, 7)
    torch.onnx.export(net, (data.x, data.edge_index), tmp_path / "m.onnx", dynamo=dynamo, opset_version=18)
    options = ["--weights", tmp_path / "m.onnx", "--budgets", 1, "--out", tmp_path / "out"]
    assert "The network to verify" in cli("generate", *zoo.write_graph(tmp_path, data), *options).err
    ours, direct = gcnbench.load_model(tmp_path / "out" / "onnx" / "e.onnx"), gcnbench.from_pyg(net, data)
    flips = [(0, 0), (1, 3), (5, 2)]
    np.testing.assert_allclose(ours.scores(flips), direct.scores(flips), atol=1e-5 * np.abs(direct.scores()).max())
