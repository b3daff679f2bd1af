"""Users' graph classifiers: from PyTorch Geometric, and from a TU folder with an ONNX file."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

import gcnbench
from gcnbench import Budget, InputError
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.prepare import Choices
from support import cli, refusal

pytest.importorskip("torch_geometric", reason="needs the pyg extra")
from torch_geometric import nn as gnn
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.datasets import TUDataset

pytestmark = pytest.mark.filterwarnings("ignore")
WIDTH = 5
CONVS = {
    "gcn": lambda inputs: gnn.GCNConv(inputs, WIDTH),
    "sage": lambda inputs: gnn.SAGEConv(inputs, WIDTH),
    "sage-sum": lambda inputs: gnn.SAGEConv(inputs, WIDTH, aggr="sum"),
    "gin-mlp": lambda inputs: gnn.GINConv(gnn.MLP([inputs, WIDTH, WIDTH])),
    "gin-norm-last": lambda inputs: gnn.GINConv(
        nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.BatchNorm1d(WIDTH)),
        train_eps=True,
    ),
}
POOLS = {"sum": gnn.global_add_pool, "mean": gnn.global_mean_pool}


class Classifier(nn.Module):
    """With `jumps`, it pools every layer."""

    def __init__(self, conv, pool, inputs=3, jumps=False, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.convs = nn.ModuleList([CONVS[conv](inputs), CONVS[conv](WIDTH)])
        self.pool, self.jumps, self.has_relu = pool, jumps, conv != "gin-norm-last"
        self.head = gnn.MLP([2 * WIDTH if jumps else WIDTH, 8, 3], dropout=0.5)
        for layer in self.modules():
            if isinstance(layer, nn.BatchNorm1d):
                layer.running_mean.normal_(0, 0.3)
                layer.running_var.uniform_(0.5, 2)
        self.eval()

    def scores(self, x, edge_index, batch, size=None):
        layers = []
        for conv in self.convs:
            x = conv(x, edge_index).relu() if self.has_relu else conv(x, edge_index)
            layers.append(x)
        return self.head(torch.cat([self.pool(x, batch, size) for x in layers[0 if self.jumps else -1 :]], dim=1))

    def forward(self, x, edge_index, batch):
        return self.scores(x, edge_index, batch)


class WithBatchSize(Classifier):
    def forward(self, x, edge_index, batch, batch_size):
        return self.scores(x, edge_index, batch, batch_size)


class OnData(Classifier):
    def forward(self, data):
        return self.scores(data.x, data.edge_index, data.batch).log_softmax(dim=-1)


def graph(nodes, edges, seed=0):
    random = np.random.default_rng([seed, nodes])
    ends = torch.tensor(edges, dtype=torch.long).reshape(-1, 2).T
    x = torch.eye(3)[random.integers(3, size=nodes)]
    return Data(x=x, edge_index=torch.cat([ends, ends.flip(0)], dim=1), y=torch.tensor([nodes % 3]))


def some_graphs(seed=0):
    shapes = [(4, [(0, 1), (1, 2), (1, 3)]), (1, []), (3, []), (5, [(0, 1), (1, 2), (0, 2), (3, 4)])]
    return [graph(nodes, edges, seed) for nodes, edges in shapes]


def own_scores(net, graphs, flips=()):
    """In float64. `flips` are pairs of nodes, numbered as in the Batch."""
    batch = Batch.from_data_list(graphs)
    arcs = set(map(tuple, batch.edge_index.T.tolist())) ^ {arc for a, b in flips for arc in ((a, b), (b, a))}
    edges = torch.tensor(sorted(arcs), dtype=torch.long).reshape(-1, 2).T
    with torch.no_grad():
        scores = net.double().scores(batch.x.double(), edges, batch.batch).numpy()
    net.float()
    return scores


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("conv", CONVS)
def test_exact_equals_enumeration_on_the_users_model_near_a_tie(conv, pool):
    number = list(CONVS).index(conv) + len(pool)
    net = [Classifier, WithBatchSize, OnData][number % 3](conv, POOLS[pool], jumps=number % 2, seed=number)
    graphs, budget = some_graphs(number), Budget(2, perturb="edges", isolate=True)
    pairs = list(itertools.combinations(range(8, 13), 2))
    scores = np.array(
        [own_scores(net, graphs, flips)[3] for size in range(3) for flips in itertools.combinations(pairs, size)]
    )
    label = scores[0].argmax()
    worst = (scores[:, label] - np.delete(scores, label, axis=1).max(axis=1)).min()
    for margin, verdict in ((2e-5, "unsat"), (-2e-5, "sat")):
        net.head.lins[-1].bias.data[label] += margin - worst
        worst = margin
        model = gcnbench.from_pyg(net, graphs).with_fragile("all")
        (outcome,) = gcnbench.verify(model, budget, [3])
        assert (model.predictions[3], outcome.verdict) == (label, verdict)
    assert own_scores(net, graphs, outcome.witness)[3].argmax() != label
    flips = [(0, 1), (0, 3), (5, 7), (8, 12)]
    np.testing.assert_allclose(model.under("edges").scores(flips), own_scores(net, graphs, flips), atol=1e-4)


class Stored(InMemoryDataset):
    def __init__(self, graphs):
        super().__init__()
        self.data, self.slices = self.collate(graphs)


def test_a_list_a_dataset_and_a_batch_are_the_same(capsys):
    net, graphs = Classifier("sage", POOLS["mean"]), some_graphs()
    batch = Batch.from_data_list(graphs)
    imported = [gcnbench.from_pyg(net, given) for given in (graphs, Stored(graphs), batch)]
    imported.append(gcnbench.from_pyg(net, batch, call=lambda x: net(x, batch.edge_index, batch.batch)))
    assert len({model.under("edges").digest for model in imported}) == 1
    printed = capsys.readouterr().err
    assert "in 4 graphs" in printed and "4 labelled graphs" in printed and "WARNING" not in printed


@pytest.mark.parametrize("conv", ["gcn", "sage", "gin-mlp"])
@pytest.mark.parametrize(
    "shapes", [[(1, [])], [(1, []), (1, [])], [(3, [])], [(2, []), (3, [])], [(3, [(0, 1), (1, 2)])]]
)
def test_graphs_with_one_node_or_no_edge(conv, shapes):
    net, graphs = Classifier(conv, POOLS["mean"]), [graph(*shape) for shape in shapes]
    model = gcnbench.from_pyg(net, graphs)
    np.testing.assert_allclose(model.scores(), own_scores(net, graphs), atol=1e-5)
    assert {outcome.verdict for outcome in gcnbench.verify(model, Budget(1))} <= {"sat", "unsat"}
    if shapes[0][0] > 1:
        on_edges = model.with_fragile("all").under("edges")
        assert {found.verdict for found in gcnbench.verify(on_edges, Budget(1, perturb="edges"))} <= {"sat", "unsat"}
        np.testing.assert_allclose(on_edges.scores([(0, 1)]), own_scores(net, graphs, [(0, 1)]), atol=1e-5)


class UnclampedMean(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(3, 2)

    def forward(self, x, edge_index, batch):
        sources, targets = edge_index
        total = torch.zeros_like(x).index_add(0, targets, x[sources])
        degree = torch.zeros(len(x)).index_add(0, targets, torch.ones(len(targets)))
        return self.head(gnn.global_add_pool(total / degree[:, None], batch))


def test_a_model_that_gives_nan_on_graphs_without_edges_is_refused():
    assert gcnbench.from_pyg(UnclampedMean(), [graph(3, [(0, 1), (1, 2)])]).target_count == 1
    with pytest.raises(gcnbench.InputError, match="no edge, and the model gives NaN"):
        gcnbench.from_pyg(UnclampedMean(), [graph(2, []), graph(3, [])])


class WithLayer(nn.Module):
    def __init__(self, layer, step):
        super().__init__()
        self.conv, self.layer, self.step = gnn.GCNConv(3, 3), layer, step

    def forward(self, data):
        return self.step(self.layer, self.conv(data.x, data.edge_index).relu(), data)


def with_virtual_node(layer, h, data):
    return gnn.global_add_pool(h + layer(gnn.global_add_pool(h, data.batch)).relu()[data.batch], data.batch)


@pytest.mark.parametrize(
    ("layer", "step", "cause"),
    [
        (None, lambda _, h, data: gnn.global_max_pool(h, data.batch), "max pooling"),
        (gnn.TopKPooling(3), lambda pool, h, data: pool(h, data.edge_index, batch=data.batch)[0], "learnt pooling"),
        (gnn.AttentionalAggregation(nn.Linear(3, 1)), lambda pool, h, data: pool(h, data.batch), "learnt pooling"),
        (gnn.Set2Set(3, 2), lambda pool, h, data: pool(h, data.batch), "learnt pooling"),
        (
            gnn.GINEConv(nn.Linear(3, 3)),
            lambda conv, h, data: conv(h, data.edge_index, data.edge_attr),
            "edge features",
        ),
        (nn.Linear(3, 3), with_virtual_node, "whole graphs"),
        (None, lambda _, h, data: gnn.global_add_pool(h * torch.arange(13)[:, None], data.batch), "weights of its own"),
    ],
)
def test_what_is_refused_is_named(layer, step, cause):
    graphs = [data.update({"edge_attr": torch.rand(data.num_edges, 3)}) for data in some_graphs()]
    with pytest.raises(InputError, match=cause):
        gcnbench.from_pyg(WithLayer(layer, step), graphs)


def test_one_data_gets_the_advice_to_give_a_list():
    with pytest.raises(InputError, match="list of graphs"):
        gcnbench.from_pyg(OnData("gcn", POOLS["sum"]), some_graphs()[0])


@pytest.fixture
def tu_folder(tmp_path):
    folder = tmp_path / "TOY" / "raw"
    folder.mkdir(parents=True)
    batch = Batch.from_data_list(some_graphs())
    tables = {
        "A": batch.edge_index.T + 1,
        "graph_indicator": batch.batch + 1,
        "graph_labels": [-1, 1, 1, 4],
        "node_labels": batch.x.argmax(dim=1) + 2,
        "node_attributes": np.random.default_rng(0).normal(size=(13, 2)),
    }
    for name, values in tables.items():
        np.savetxt(folder / f"TOY_{name}.txt", values, "%g", ", ")
    return folder


@pytest.mark.parametrize(("use_node_attr", "perturb"), [(False, "edges"), (False, "features"), (True, "values")])
def test_a_tu_folder_with_an_onnx_file(tu_folder, tmp_path, use_node_attr, perturb):
    graphs = list(TUDataset(tmp_path, "TOY", use_node_attr=use_node_attr))
    batch = Batch.from_data_list(graphs)
    net = Classifier("sage", POOLS["mean"], inputs=batch.num_features)
    sizes = {"input_names": ["x", "edges", "batch"], "dynamic_axes": {"edges": {1: "count"}}}
    torch.onnx.export(net, (batch.x, batch.edge_index, batch.batch), tmp_path / "net.onnx", dynamo=False, **sizes)
    np.save(tmp_path / "scores.npy", own_scores(net, graphs))
    given = ["--graph", tmp_path / "TOY", "--weights", tmp_path / "net.onnx", "--scores", tmp_path / "scores.npy"]
    printed = cli("generate", *given, "--perturb", perturb, "--budgets", 1, "--out", tmp_path / "out").err
    accuracy = np.mean(own_scores(net, graphs).argmax(axis=1) == batch.y.numpy())
    assert f"{accuracy:.2%} on the 4 labelled graphs" in printed and "at every graph" in printed
    (network,) = (tmp_path / "out" / "onnx").iterdir()
    flips = [(0, 1)] if perturb == "edges" else ()
    assert network.name.startswith("TOY")
    np.testing.assert_allclose(gcnbench.load_model(network).scores(flips), own_scores(net, graphs, flips), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("A", "1, 2\n", "1, 14\n", "TOY_A.txt, line 1: 14 is not one of the nodes"),
        ("A", "1, 2\n", "1, 9\n", "TOY_A.txt, line 1: 9 is in another graph"),
        ("A", "1, 2\n", "1, 2, 3\n", "TOY_A.txt, line 2: it has 2 numbers"),
        ("graph_indicator", "2\n", "3\n", "indicator.txt, line 5: 3 is out of order"),
        ("graph_labels", "4\n", "", "labels.txt: it has 3 rows, but there are 4 graphs"),
        ("graph_labels", "4\n", "1.5\n", "line 4: 1.5 is not a whole number"),
        ("node_attributes", "0.12573", "n/a", "line 1: 'n/a' is not a number"),
    ],
)
def test_a_damaged_tu_folder(tu_folder, name, old, new, cause):
    path = tu_folder / f"TOY_{name}.txt"
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        read_graph(tu_folder, None, Choices())


def test_what_a_tu_folder_is_not_for(tu_folder, tmp_path):
    np.savez(tmp_path / "w.npz", W0=np.ones((3, 2)), b0=np.zeros(2))
    assert "ONNX" in refusal("generate", "--graph", tu_folder, "--weights", tmp_path / "w.npz", "--out", tmp_path / "a")
    assert "node classifiers" in refusal("train", "--graph", tu_folder, "--out", tmp_path / "b.npz")
    assert "NAME_A.txt" in refusal("train", "--graph", tmp_path, "--out", tmp_path / "b.npz")
