"""An import knows how a model depends on its edges, or says why it does not."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from zoo import Wired, gnn, pyg, two

import gcnbench
from gcnbench import Budget, InputError
from support import cli, refusal

BUDGET = Budget(3, 2, perturb="edges")


def graph(seed, directed):
    data = zoo.small_graph(seed, 5, 3)
    if not directed:
        data.edge_index = pyg.utils.to_undirected(data.edge_index)
    return data


def flipped(data, pairs, directed):
    arcs = {*map(tuple, data.edge_index.T.tolist())} ^ {*pairs, *(() if directed else (pair[::-1] for pair in pairs))}
    return torch.tensor(sorted(arcs), dtype=torch.long).reshape(-1, 2).T


def allowed_sets(data, pairs, directed):
    linked = set(data.edge_index.flatten().tolist())
    for flips in itertools.chain(*(itertools.combinations(pairs, size) for size in range(BUDGET.total + 1))):
        edges = flipped(data, flips, directed)
        if np.bincount(np.ravel(flips).astype(int), minlength=1).max() <= BUDGET.local and linked <= set(
            edges.flatten().tolist()
        ):
            yield edges


@pytest.mark.slow
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("name", sorted(zoo.ARCHITECTURES.keys() - {"sgc"}))
def test_exact_equals_enumeration_on_the_users_own_model(name, directed):
    net, data = zoo.build(name, 3, 1), graph(1, directed)
    pairs = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4)] + [(1, 0)] * directed
    model = gcnbench.from_pyg(net, data).with_fragile(pairs)
    scores = torch.stack([zoo.own_scores(net, data.x, edges) for edges in allowed_sets(data, pairs, directed)])
    for node, outcome in enumerate(gcnbench.verify(model, BUDGET)):
        label = scores[0, node].argmax()
        worst = (scores[:, node, [label]] - scores[:, node]).index_fill(1, label, np.inf).min()
        assert outcome.bound <= worst + 1e-4
        assert outcome.verdict == ("unsat" if worst > 0 else "sat") or abs(worst) < 1e-5
        if outcome.witness is not None and worst < -1e-5:
            assert zoo.own_scores(net, data.x, flipped(data, outcome.witness, directed))[node].argmax() != label


def normed_after_relu(x, first, norm, second):
    return second(norm(first(x).relu()))


VARIANTS = {
    "a bias that is aggregated": lambda: Wired(
        normed_after_relu, gnn.SAGEConv(3, 4), nn.BatchNorm1d(4), gnn.GCNConv(4, 2)
    ),
    "no self-loops": lambda: Wired(two, gnn.GCNConv(3, 4, add_self_loops=False), gnn.GCNConv(4, 2)),
    "not normalised": lambda: Wired(two, gnn.GCNConv(3, 4, normalize=False), gnn.GraphConv(4, 2)),
    "sgc": lambda: gnn.SGConv(3, 2, K=2),
}


@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_the_import_follows_the_edges(name, loops):
    torch.manual_seed(0)
    net, data, pairs = VARIANTS[name]().eval(), graph(2, False), [(0, 1), (0, 4), (2, 3)]
    for parameter in net.parameters():
        parameter.data.normal_()
    if loops:
        data.edge_index = torch.cat([data.edge_index, torch.tensor([[1, 3], [1, 3]])], 1)
    before = data.edge_index
    for model in (gcnbench.from_pyg(net, data), gcnbench.from_torch(net, data.x, data.edge_index)):
        ours = model.with_fragile(pairs).under("edges").scores(pairs)
        np.testing.assert_allclose(ours, zoo.own_scores(net, data.x, flipped(data, pairs, False)), atol=1e-4)
    assert data.edge_index is before


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_adjacency_and_the_users_own_call_are_followed():
    net, data = zoo.build("sage-mean", 3, 0), graph(0, True)
    sparse, pairs = pyg.transforms.ToSparseTensor()(data.clone()), [(0, 1), (4, 2)]
    for model in (gcnbench.from_pyg(net, sparse), gcnbench.from_pyg(net, data, call=lambda x: net(x, data.edge_index))):
        ours = model.with_fragile(pairs).under("edges").scores(pairs)
        np.testing.assert_allclose(ours, zoo.own_scores(net, data.x, flipped(data, pairs, True)), atol=1e-4)


def test_a_mean_is_told_from_a_sum_where_the_graph_cannot_tell():
    data = pyg.data.Data(torch.eye(3), torch.tensor([[0, 1, 2], [1, 2, 0]]))
    for name, power in (("sage-mean", 1), ("sage-sum", 0)):
        (rule,) = gcnbench.from_pyg(zoo.build(name, 3, 0), data).under("edges").graph.topology.rules
        assert rule.target_power == power


def diffused(data):
    transform = pyg.transforms.GDC(
        1, "sym", "col", {"method": "ppr", "alpha": 0.05}, {"method": "topk", "k": 3, "dim": 0}
    )
    data = transform(data)
    conv = gnn.GCNConv(3, 2, normalize=False)
    return gcnbench.from_pyg(conv, data, call=lambda x: conv(x, data.edge_index, data.edge_attr))


def with_other_weights(data):
    first, second = (gcnbench.from_pyg(zoo.build("gcn", 3, seed), data) for seed in range(2))
    return replace(first, layers=second.layers)


def frozen_call(data):
    net, edges = zoo.build("gcn", 3, 0), data.edge_index
    return gcnbench.from_pyg(net, data, call=lambda x: net(x, edges))


@pytest.mark.parametrize(
    ("take", "reason"),
    [
        (lambda data: gcnbench.from_pyg(gnn.GCN(3, 4, 2, 2, cached=True), data), "cached"),
        (lambda data: gcnbench.from_pyg(Wired(two, gnn.GCNConv(3, 8), gnn.GCNConv(8, 2, cached=True)), data), "cached"),
        (lambda data: gcnbench.from_pyg(zoo.build("sgc", 3, 0), data), "cached"),
        (diffused, "diffused"),
        (frozen_call, "stay the same"),
        (with_other_weights, "fixed"),
        (
            lambda data: gcnbench.Model(gcnbench.Graph(np.eye(5), data.x), [gcnbench.Layer(np.eye(3), np.zeros(3))]),
            "fixed",
        ),
    ],
)
def test_what_cannot_be_established_is_refused_for_edges_alone(take, reason):
    torch.manual_seed(0)
    model = take(graph(0, False))
    with pytest.raises(InputError, match=f"under flips of edges: .*{reason}"):
        gcnbench.verify(model, BUDGET)
    assert {outcome.verdict for outcome in gcnbench.verify(model, Budget(1))} <= {"sat", "unsat"}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning", "ignore::UserWarning")
def test_an_onnx_file_needs_a_dynamic_number_of_edges(tmp_path):
    net, data = zoo.build("sage-mean", 7, 0), zoo.small_graph(0, 12, 7)
    options = [
        *zoo.write_graph(tmp_path, data),
        "--weights",
        tmp_path / "m.onnx",
        "--perturb",
        "edges",
        "--out",
        tmp_path / "out",
    ]
    for axes in (None, {"edges": {1: "count"}}):
        torch.onnx.export(
            net,
            (data.x, data.edge_index),
            tmp_path / "m.onnx",
            dynamo=False,
            input_names=["x", "edges"],
            dynamic_axes=axes,
        )
        if axes is None:
            assert "dynamic number of edges" in refusal("generate", *options)
    cli("generate", *options)
    pairs = [tuple(data.edge_index[:, 0].tolist())]
    ours = gcnbench.load_model(tmp_path / "out/onnx/e-edges.onnx").scores(pairs)
    np.testing.assert_allclose(ours, zoo.own_scores(net, data.x, flipped(data, pairs, True)), atol=1e-4)
