"""Where a model or a file could be read in several ways, the import asks, or names the route to take."""

import sys
import types

import pytest
import torch
import zoo
from small_imports import ARCS, EDGES, Lambda, X, assert_close, dense, from_onnx
from torch import nn
from zoo import Wired, gnn, pyg

import gcnbench
from gcnbench import InputError
from support import cli, refusal


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


def two_heads(order):
    def steps(x, body, classes, confidence):
        hidden = body(x).relu()
        return (classes(hidden), confidence(hidden))[::order]

    return Wired(steps, gnn.GCNConv(5, 4), nn.Linear(4, 2), nn.Linear(4, 1))


@pytest.mark.parametrize(("order", "labels"), [(1, torch.arange(8) % 2), (-1, torch.arange(8) % 2), (-1, None)])
def test_a_second_head_is_asked_about(order, labels):
    with pytest.raises(InputError, match="not clear which holds the scores; say so with call="):
        gcnbench.from_pyg(two_heads(order), pyg.data.Data(X, EDGES, y=labels))


def test_scores_before_and_after_a_propagation_are_asked_about():
    net = Wired(lambda x, layer, spread: (layer(x), spread(layer(x))), nn.Linear(5, 3, bias=False), gnn.APPNP(4, 0.1))
    with pytest.raises(InputError, match="not clear which"):
        gcnbench.from_pyg(net, pyg.data.Data(X, EDGES, y=torch.arange(8) % 3))


def test_state_dicts_whose_keys_show_another_layer(tmp_path):
    command = "generate", *zoo.write_graph(tmp_path, pyg.data.Data(X, EDGES)), "--weights", "w.pt", "--out", "out"
    torch.save(gnn.SAGEConv(5, 3, project=True).state_dict(), "w.pt")
    assert "projection of a SAGEConv" in refusal(*command)
    net = gnn.DenseSAGEConv(5, 3)
    torch.save(net.state_dict(), "w.pt")
    cli(*command)
    assert_close(gcnbench.load_model("out/onnx/e.onnx").scores(), net(X, dense(EDGES)))


@pytest.mark.filterwarnings("ignore")
def test_a_second_head_of_an_onnx_file_is_asked_about():
    net = two_heads(-1)
    command = from_onnx(net, (X, ARCS), output_names=["confidence", "classes"])
    assert "--output and one of: confidence, classes" in refusal(*command)
    cli(*command, "--output", "classes")
    assert_close(gcnbench.load_model("out/onnx/e.onnx").scores(), net(X, ARCS)[1])


def test_a_multi_label_model_is_refused_or_named(capsys):
    net = Wired(lambda x, conv: conv(x).sigmoid(), gnn.GCNConv(5, 4))
    data = pyg.data.Data(X, EDGES, y=(torch.rand(8, 4) < 0.6).float())
    with pytest.raises(InputError, match="several labels"):
        gcnbench.from_pyg(net, data)
    one_label = gcnbench.from_pyg(net, data, call=lambda x: net(x, data.edge_index)[:, 2])
    assert one_label.predictions.tolist() == (net(X, EDGES)[:, 2] > 0.5).tolist()
    data.y = torch.eye(4)[net(X, EDGES).argmax(1)]
    gcnbench.from_pyg(net, data)
    said = capsys.readouterr().err
    assert "as a multi-label model does" in said and "accuracy: 100.00%" in said


@pytest.mark.parametrize("biases", [["fc_self.bias"], ["bias"], ["fc_self.bias", "fc_neigh.bias"]])
def test_dgls_sageconv_is_read_from_its_state_dict(biases, tmp_path):
    net, state = gnn.GraphSAGE(5, 4, 2, 3), {}
    for name, conv in enumerate(net.convs):
        state |= {f"{name}.fc_neigh.weight": conv.lin_l.weight, f"{name}.fc_self.weight": conv.lin_r.weight}
        state |= {f"{name}.{key}": conv.lin_l.bias / len(biases) for key in biases}
    torch.save(state, "w.pt")
    cli("generate", *zoo.write_graph(tmp_path, pyg.data.Data(X, ARCS)), "--weights", "w.pt", "--out", "out")
    assert_close(gcnbench.load_model("out/onnx/e.onnx").scores(), net(X, ARCS))


def test_a_dgl_model_is_pointed_to_that_route(monkeypatch):
    outside = Lambda(lambda x: torch.from_dlpack(torch.utils.dlpack.to_dlpack(x.clone())))
    monkeypatch.setitem(sys.modules, "dgl", types.ModuleType("dgl"))
    with pytest.raises(InputError, match=r"DGL aggregates outside torch.*state_dict"):
        gcnbench.from_torch(outside, X)
