"""Weight files that cannot show their whole network: what is assumed, stated and checked."""

import argparse
import json

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from zoo import Wired, gnn, two

import gcnbench
from support import cli, read_csv, refusal

DATA = zoo.small_graph(0, 12, 7)


@pytest.fixture
def generate(tmp_path, monkeypatch):
    """Saves what it is given, and returns the command that imports it."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("e.txt", DATA.edge_index.T, "%d")
    np.save("x.npy", DATA.x)

    def command(saved, *options):
        torch.save(saved, "m.pt")
        graph = ["--graph", "e.txt", "--features", "x.npy", "--direction", "keep", "--first-row", "edge"]
        return "generate", *graph, "--weights", "m.pt", "--budgets", 1, "--out", "o", *options

    return command


def scores(net, x=DATA.x):
    return zoo.own_scores(net, x, DATA.edge_index).numpy()


def imported():
    return gcnbench.load_model("o/onnx/e.onnx")


class Headed(nn.Module):
    def __init__(self, bias):
        super().__init__()
        self.conv, self.lin = gnn.GCNConv(7, 4), nn.Linear(4, 2, bias=bias)

    def forward(self, x, edge_index):
        return self.lin(self.conv(x, edge_index).relu())


@pytest.mark.parametrize(
    ("make", "stated"),
    [
        (lambda: Headed(True), []),
        (lambda: Headed(False), []),
        (lambda: zoo.build("jumping-last", 7, 0), []),
        (lambda: zoo.build("sage-mean", 7, 0), []),
        (lambda: zoo.build("sage-sum", 7, 0), ["--aggregation", "sum"]),
        (lambda: Wired(two, gnn.GraphConv(7, 4), gnn.GCNConv(4, 3)), []),
        (lambda: zoo.build("leaky", 7, 0), ["--activation", "leaky_relu:0.2"]),
        (lambda: gnn.GCN(7, 4, 2, 3, act=None), ["--activation", "none"]),
    ],
)
def test_state_dicts_give_the_users_scores(generate, make, stated):
    net = make()
    np.save("s.npy", torch.tensor(scores(net)).log_softmax(1))
    said = cli(*generate(net.state_dict(), *stated, "--scores", "s.npy")).err
    np.testing.assert_allclose(imported().scores(), scores(net), atol=1e-4)
    assert "scores agree with s.npy" in said
    assert ("assumed: a ReLU follows each layer" in said) == ("--activation" not in stated)


def test_the_users_own_outputs_catch_a_wrong_assumption(generate, tmp_path):
    net = zoo.build("gcn", 7, 0)
    np.savetxt("s.csv", scores(net, zoo.row_normalised(DATA.x)), delimiter=",")
    assert refusal(*generate(net.state_dict(), "--scores", "s.csv")).endswith("they agree with --row-normalise")
    net.steps = lambda x, first, second: second(first(x).tanh())
    np.savetxt("p.txt", scores(net).argmax(1), "%d")
    assert "the predictions differ at" in refusal(*generate(net.state_dict(), "--predictions", "p.txt"))
    assert "no smooth activation" in refusal(*generate(net.state_dict(), "--activation", "tanh"))
    assert not (tmp_path / "o").exists()


def test_a_normalised_table_for_a_model_of_raw_bits_gets_the_right_advice(generate):
    net = zoo.build("gcn", 7, 0)
    np.save("x.npy", zoo.row_normalised(DATA.x))
    np.save("s.npy", scores(net))
    assert refusal(*generate(net.state_dict(), "--scores", "s.npy")).endswith("they agree with --binarise-above 0")
    cli(*generate(net.state_dict(), "--scores", "s.npy", "--binarise-above", 0))


def test_row_normalised_features_stay_so(generate):
    net = zoo.build("gcn", 7, 0)
    np.save("x.npy", zoo.row_normalised(DATA.x))
    assert "row-normalised" in cli(*generate(net.state_dict())).err
    np.testing.assert_allclose(imported().scores(), scores(net, zoo.row_normalised(DATA.x)), atol=1e-5)


def test_checkpoints(generate):
    net = zoo.build("gcn", 7, 0)
    adam = torch.optim.Adam(net.parameters())
    net(DATA.x, DATA.edge_index).sum().backward()
    adam.step()
    state = net.state_dict()
    assert "torch.save(model.state_dict()" in refusal(*generate({"model": state, "average": dict(state)}))
    assert "torch.save(model.state_dict()" in refusal(*generate({**state, "best": np.float32(1)}))
    cli(
        *generate({"epoch": 3, "net": state, "adam": adam.state_dict(), "args": argparse.Namespace(rate=np.float32(1))})
    )
    np.testing.assert_allclose(imported().scores(), scores(net), atol=1e-4)


def test_a_convolution_built_on_linear_is_transposed(generate):
    weights = [torch.randn(4, 7), torch.randn(4, 4), torch.randn(2, 4)]
    said = cli(*generate({f"g{at}.fc.weight": w for at, w in enumerate(weights)}, "--layers", "conv,conv,conv")).err
    assert [layer.weight.tolist() for layer in imported().layers] == [weight.T.tolist() for weight in weights]
    assert "'g1.fc' is stored as [out, in]" in said


def test_one_logit_is_two_classes(generate, tmp_path):
    weight = torch.tensor([[1.0], [-9], [0], [0], [0], [0], [0]])
    assert "one logit" in cli(*generate({"a.weights": weight}, "--layers", "linear", "--nodes", 0)).err
    cli("run", "o", "--verifiers", "exact", "--out", "run")
    assert [(row["label"], row["verdict"]) for row in read_csv(tmp_path / "run" / "results.csv")] == [("1", "sat")]


def test_labels_from_1_and_a_width_that_lists_cannot_show(generate, tmp_path):
    net, wider = zoo.build("gcn", 9, 1), torch.cat([DATA.x, torch.zeros(12, 2)], 1)
    labels = scores(net, wider).argmax(1) + 1
    labels[0] = 3 if labels[0] < 3 else 1
    np.savetxt("y.txt", labels, "%d")
    (tmp_path / "x.json").write_text(json.dumps({at: row.nonzero().ravel().tolist() for at, row in enumerate(DATA.x)}))
    said = cli(*generate(net.state_dict(), "--features", "x.json", "--labels", "y.txt")).err
    assert "label 1 is taken as class 0" in said
    assert "accuracy: 91.67%" in said


def test_arrays_may_be_parameters():
    layer = nn.Linear(7, 2)
    model = gcnbench.from_arrays(torch.zeros(12, 12), DATA.x, [layer.weight.T], [layer.bias])
    np.testing.assert_allclose(model.scores(), layer(DATA.x).detach(), atol=1e-6)
