"""Importing torch models: how they are called, and what is refused."""

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from torch.nn import functional
from zoo import Wired, gnn, pyg, two

import gcnbench
from gcnbench import Budget, InputError, Layer


class Net(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.first, self.second = gnn.GCNConv(6, 5, **options), gnn.GCNConv(5, 3, **options)

    def forward(self, x, edge_index, edge_weight=None):
        hidden = functional.dropout(self.first(x, edge_index, edge_weight).relu(), training=self.training)
        return self.second(hidden, edge_index, edge_weight)


class TakesData(Net):
    def forward(self, data):
        return super().forward(data.x, data.edge_index, data.edge_attr)


class Dense(nn.Module):
    """Hand-written layers on an adjacency matrix. It keeps its last output, as some libraries do."""

    def __init__(self, layer):
        super().__init__()
        self.layer, self.weights = layer, nn.ParameterList([torch.randn(6, 5), torch.randn(5, 3)])
        self.biases = nn.ParameterList([torch.randn(5), torch.randn(3)])

    def forward(self, x, adj):
        hidden = self.layer(adj, x, self.weights[0], self.biases[0]).clamp(min=0)
        self.output = self.layer(adj, hidden, self.weights[1], self.biases[1])
        return self.output


@pytest.fixture
def graph():
    """Directed, with repeated edges and self-loops."""
    torch.manual_seed(0)
    return pyg.data.Data(x=(torch.rand(10, 6) < 0.4).float(), edge_index=torch.randint(10, (2, 30)))


def assert_same(model, net, graph, *arguments):
    x = graph.x.clone()
    x[3, 2] = 1 - x[3, 2]
    np.testing.assert_allclose(model.scores([(3, 2)]), net.eval()(x, *arguments).detach(), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"improved": True, "cached": True, "bias": False}, {"flow": "target_to_source", "add_self_loops": False}],
)
def test_edges_mean_what_they_mean_to_the_model(graph, options):
    net, graph.edge_weight = Net(**options), torch.rand(30)
    model = gcnbench.from_pyg(net, graph)
    assert net.training
    assert net.first._cached_edge_index is None
    assert all(isinstance(layer, Layer) for layer in model.layers)
    assert_same(model, net, graph, graph.edge_index, graph.edge_weight)


def test_weights_in_edge_attr_are_used_or_asked_about(graph):
    graph.edge_attr, bare, plain, whole = torch.rand(30), Net(normalize=False), Net(), TakesData()
    assert_same(gcnbench.from_pyg(bare, graph), bare, graph, graph.edge_index, graph.edge_attr)
    with pytest.raises(InputError, match=r"give different scores.*call=lambda x: .*edge_weight=data.edge_attr"):
        gcnbench.from_pyg(plain, graph)
    told = gcnbench.from_pyg(plain, graph, call=lambda x: plain(x, graph.edge_index, graph.edge_attr))
    assert_same(told, plain, graph, graph.edge_index, graph.edge_attr)
    whole.load_state_dict(plain.state_dict())
    assert gcnbench.from_pyg(whole, graph).digest == told.digest


def test_a_forward_that_reads_its_scripts_data(graph):
    class Scripted(Net):
        def forward(self):
            return super().forward(graph.x, graph.edge_index)

    net, x = Scripted(), graph.x
    model = gcnbench.from_pyg(net, graph)
    assert graph.x is x
    assert_same(model, Wired(two, net.first, net.second), graph, graph.edge_index)


def test_a_third_input_of_any_name_gets_the_weights(graph):
    layers = [(gnn.GCNConv(6, 4, normalize=False), "x, e, w -> x"), nn.ReLU(True), nn.Linear(4, 2)]
    net, graph.edge_weight = gnn.Sequential("x, e, w", layers), torch.rand(30)
    assert_same(gcnbench.from_pyg(net, graph), net, graph, graph.edge_index, graph.edge_weight)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "make", [lambda: Net(cached=True), lambda: gnn.GraphSAGE(6, 4, 2, 3), lambda: gnn.GIN(6, 4, 2, 3)]
)
def test_a_sparse_adj_t_and_its_cache(graph, make):
    net, data = make(), pyg.transforms.ToSparseTensor()(graph.coalesce())
    net(data.x, data.adj_t)
    assert_same(gcnbench.from_pyg(net, data), net, data, data.adj_t)


@pytest.mark.parametrize(
    ("layer", "sparse"),
    [
        (lambda a, x, w, b: torch.spmm(a, torch.mm(x, w)) + b, True),
        (lambda a, x, w, b: torch.sparse.mm(a, x) @ w + b, True),
        (lambda a, x, w, b: a @ torch.addmm(b, x, w), False),
        (lambda a, x, w, b: torch.einsum("uk,kj,jh->uh", a, x, w).add_(b), False),
        (lambda a, x, w, b: (w.T @ x.T @ a.T).T - 0.5 * b, False),
        (lambda a, x, w, b: (a[None] @ x[None] @ w + b)[0], False),
        (lambda a, x, w, b: torch.stack([a @ a @ x @ w, x @ w + b]).mean(0), False),
        (lambda a, x, w, b: torch.cat([x, a @ x], 1) @ torch.cat([w, -w / 3]), False),
        (
            lambda a, x, w, b: sum(part @ piece for part, piece in zip((a @ x).split(2, 1), w.split(2), strict=True)),
            False,
        ),
    ],
)
def test_hand_written_layers(graph, layer, sparse):
    net, adjacency = Dense(layer), torch.rand(10, 10) * (torch.rand(10, 10) < 0.3)
    adjacency = adjacency.to_sparse() if sparse else adjacency
    kept = net(graph.x, adjacency)
    model = gcnbench.from_torch(net, graph.x.to_sparse() if sparse else graph.x.numpy(), adjacency)
    assert net.output is kept
    assert_same(model, net, graph, adjacency)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrap", [torch.jit.script, torch.compile])
def test_scripted_and_compiled_models(graph, wrap):
    net = nn.Sequential(nn.Linear(6, 4), nn.ReLU(), nn.Linear(4, 2))
    assert gcnbench.from_pyg(wrap(net), graph).digest == gcnbench.from_pyg(net, graph).digest


def test_the_scores_are_found_beside_an_embedding(graph):
    def both(x, first, second):
        return second(first(x).relu()), first(x).tanh()

    layers = gnn.GCNConv(6, 5), gnn.GCNConv(5, 3)
    swapped, expected = Wired(lambda *given: both(*given)[::-1], *layers), gcnbench.from_pyg(Wired(two, *layers), graph)
    assert gcnbench.from_pyg(Wired(both, *layers), graph).digest == expected.digest
    with pytest.raises(InputError, match="not clear which"):
        gcnbench.from_pyg(swapped, graph)
    graph.y = torch.arange(10) % 3
    assert gcnbench.from_pyg(swapped, graph).digest == expected.digest


def test_the_network_and_its_accuracy_are_printed(graph, capsys):
    net = Net().eval()
    graph = pyg.transforms.NormalizeFeatures()(graph)
    graph.y, graph.test_mask = net(graph.x, graph.edge_index).argmax(1), torch.arange(10) < 4
    graph.y[0] = (graph.y[0] + 1) % 3
    model = gcnbench.from_pyg(net, graph)
    printed = capsys.readouterr().err
    for part in ("row-normalised", "H0 = ReLU(A0 X W0)", "90.00% on the 10 labelled nodes, 75.00% on the 4 test"):
        assert part in printed
    by_list = gcnbench.verify(model, Budget(1), [0, 1, 2, 3])
    assert (
        gcnbench.verify(model, Budget(1), graph.test_mask)
        == by_list
        == gcnbench.verify(model, Budget(1), torch.arange(4))
    )


def written_into(x, first, second):
    hidden = first(x).relu()
    hidden[:, 0].mul_(1 + 1e-7 * hidden[:, 1])
    return second(hidden)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda x, first, second: second(first(x).tanh()), "tanh, which is a smooth activation"),
        (lambda x, first, second: second(functional.elu(first(x))), "elu, which is a smooth activation"),
        (lambda x, first, second: second(first(x).sigmoid()), "sigmoid before its last step"),
        (lambda x, first, second: second(functional.relu6(first(x))), "relu6"),  # equal on all likely inputs
        (lambda x, first, second: second(functional.layer_norm(first(x), [6])), "layer_norm"),
        (lambda x, first, second: second(functional.batch_norm(first(x), None, None, training=True)), "of the batch"),
        (lambda x, first, second: two(functional.normalize(x), first, second), "normalize"),
        (lambda x, first, second: two(x / (x.sum(1, keepdim=True) + 1), first, second), "divides by something"),
        (lambda x, first, second: two(x / x.sum(1, keepdim=True), first, second), "clamp that at 1"),
        (lambda x, first, second: second(functional.dropout(first(x).relu())), "dropout"),
        (lambda x, first, second: two(x, first, second).softmax(0), "softmax over something other"),
        (lambda x, first, second: two(x - x.mean(0), first, second), "pools"),
        (lambda x, first, second: two(x if x.sum() < 1e3 else 2 * x, first, second), "branches"),
        (lambda x, first, second: two(x * (x.numpy().sum() < 1e3), first, second), "out of torch"),
        (lambda x, first, second: two(x, first, second)[:4], "4 rows"),
        (written_into, "writes into a part"),
    ],
)
def test_another_network_is_refused_by_name(graph, steps, message):
    with pytest.raises(InputError, match=message):
        gcnbench.from_pyg(Wired(steps, gnn.GCNConv(6, 6), gnn.GCNConv(6, 3)), graph)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gnn.GAT(6, 4, 2, 3), "attention"),
        (lambda: gnn.GAT(6, 4, 2, 3, v2=True, heads=2), "attention"),
        (lambda: Wired(two, gnn.TransformerConv(6, 4), nn.Linear(4, 3)), "attention"),
        (lambda: gnn.GraphSAGE(6, 4, 2, 3, aggr="max"), "max aggregation"),
        (lambda: gnn.GCN(6, 4, 2, 3, jk="max"), "max aggregation"),
        (lambda: gnn.GCN(7, 4, 2, 3), "does not run on this data.*call="),
        (lambda: Net().state_dict(), "load the state dict"),
    ],
)
def test_other_layers_are_refused_by_name(graph, make, message):
    with pytest.raises(InputError, match=message):
        gcnbench.from_pyg(make(), graph)


def test_other_data_is_refused(graph):
    net = zoo.build("sgc", 6, 0)
    net(1 - graph.x, graph.edge_index)
    with pytest.raises(InputError, match="cache"):
        gcnbench.from_pyg(net, graph)
    graph.edge_weight = -3 * torch.ones(30)
    with pytest.raises(InputError, match="negative"):
        gcnbench.from_pyg(Net(), graph)
