"""An imported model means the same by a pair of nodes as the user's, or says why its edges cannot flip."""

import itertools

import numpy as np
import pytest
import torch
from small_imports import ARCS, EDGES, X, assert_close, dense, from_onnx
from torch import nn
from zoo import gnn, pyg

import gcnbench
from gcnbench import Budget, InputError
from gcnbench.formats.onnx_write import to_onnx
from support import adapter, cli, read_csv


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


class Product(nn.Linear):
    def forward(self, x, adj_t):
        return adj_t @ super().forward(x)


FLIPS = [(0, 1), (7, 2)]
FLIPPED = torch.cat([ARCS[:, 1:], torch.tensor([[7], [2]])], 1)


@pytest.mark.parametrize(
    ("make", "name", "form"),
    [
        (lambda: gnn.DenseGCNConv(5, 3), "adj", dense),
        (lambda: Product(5, 3), "adj_t", lambda arcs: dense(arcs).T),
        (lambda: gnn.GCNConv(5, 3, flow="target_to_source"), "edge_index", torch.clone),
        (lambda: gnn.GeneralConv(5, 3), "edge_index", torch.clone),
    ],
)
def test_a_pair_means_the_same_edge_in_every_form(make, name, form, tmp_path):
    net = make()
    for model in (
        gcnbench.from_pyg(net, pyg.data.Data(X, **{name: form(ARCS)})),
        gcnbench.from_torch(net, X, form(ARCS)),
    ):
        model = model.with_fragile([*FLIPS, (1, 2), (2, 1), (3, 4)]).under("edges")
        (tmp_path / "m.onnx").write_bytes(to_onnx(model))
        assert gcnbench.load_model("m.onnx").digest == model.digest
        assert_close(model.scores(FLIPS), net(X, form(FLIPPED)))
    pairs = model.threat.decode(model.threat.topology.fragile)
    scores = np.array([model.scores(flips) for size in range(6) for flips in itertools.combinations(pairs, size)])
    for node, outcome in enumerate(gcnbench.verify(model, Budget(5, perturb="edges", isolate=True))):
        label = model.predictions[node]
        worst = (scores[:, node, label] - np.delete(scores[:, node], label, axis=1).max(axis=1)).min()
        assert outcome.verdict == ("unsat" if worst > 0 else "sat")


@pytest.mark.filterwarnings("ignore")
def test_a_dense_onnx_input_with_a_batch_axis_has_that_orientation_too(tmp_path):
    net = gnn.DenseGCNConv(5, 3)
    (tmp_path / "pairs.csv").write_text("source,target\n0,1\n7,2\n")
    options = "--aggregation", "sum", "--perturb", "edges", "--fragile", "pairs.csv"
    said = cli(*from_onnx(net, (X[None], dense(ARCS)[None]), *options, names=["x", "adj"])).err
    assert "the edge (s, t) at adj[s, t]" in said
    assert_close(gcnbench.load_model("out/onnx/e-edges.onnx").scores(FLIPS), net(X, dense(FLIPPED)))
    unaware = adapter(tmp_path, "unaware", "understands = ('blocks', 'edges')")
    cli("run", "out", "--verifiers", f"exact,{unaware}", "--out", "run")
    rows = read_csv(tmp_path / "run/results.csv")
    assert all((row["verdict"] == "unsupported") == (row["verifier"] == "unaware") for row in rows)


class Mean(nn.Linear):
    def forward(self, x, adj):
        return adj / adj.sum(dim=1, keepdim=True) @ super().forward(x)


def test_unit_weights_and_a_mean_without_a_floor_are_verified_under_edges():
    flipped, net = pyg.utils.to_undirected(FLIPPED), gnn.GCNConv(5, 3)
    assert_close(
        gcnbench.from_torch(net, X, EDGES, torch.ones(18)).with_fragile(FLIPS).under("edges").scores(FLIPS),
        net(X, flipped),
    )
    net = Mean(5, 3)
    model = gcnbench.from_torch(net, X, dense(EDGES)).with_fragile([*FLIPS, (0, 5)])
    assert_close(model.under("edges").scores(FLIPS), net(X, dense(flipped)))
    assert len(gcnbench.verify(model, Budget(2, perturb="edges"))) == 8
    with pytest.raises(InputError, match="NaN once a node has lost its last edge"):
        gcnbench.verify(model, Budget(2, perturb="edges", isolate=True))


@pytest.mark.parametrize(
    ("make", "prepare", "cause"),
    [
        (lambda: gnn.DirGNNConv(gnn.SAGEConv(5, 3)), lambda data: data, "both along and against the edges"),
        (
            lambda: gnn.GCNConv(5, 3, normalize=False),
            pyg.transforms.GCNNorm(),
            "data.edge_weight as computed beforehand",
        ),
    ],
)
def test_edges_are_refused_for_the_true_cause(make, prepare, cause):
    with pytest.raises(InputError, match=cause):
        gcnbench.from_pyg(make(), prepare(pyg.data.Data(X, ARCS))).under("edges")
