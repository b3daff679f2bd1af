import numpy as np
import pytest
import torch
from torch.nn import functional

import gcnbench
from gcnbench import Budget, InputError

pyg = pytest.importorskip("torch_geometric", reason="needs the pyg extra")


class Net(torch.nn.Module):
    def __init__(self, steps, layer=pyg.nn.GCNConv, **options):
        super().__init__()
        self.steps, self.second, self.first = steps, pyg.nn.GCNConv(6, 6, **options), layer(6, 6, **options)
        self.head, self.norm = torch.nn.Linear(6, 3), torch.nn.BatchNorm1d(6)

    def forward(self, x, edge_index, edge_weight=None):
        edges = (edge_index,) if edge_weight is None else (edge_index, edge_weight)
        return self.steps(self, x, lambda h: self.first(h, *edges), lambda h: self.second(h, *edges))


class TakesData(Net):
    def forward(self, data):
        return super().forward(data.x, data.edge_index)


def usual(net, x, first, second):
    return functional.log_softmax(second(functional.dropout(first(x).relu(), training=net.training)), dim=1)


@pytest.fixture
def graph():
    """Directed, with repeated edges and self-loops."""
    torch.manual_seed(0)
    return pyg.data.Data(x=(torch.rand(10, 6) < 0.4).float(), edge_index=torch.randint(10, (2, 30)))


@pytest.mark.parametrize(
    ("make", "weighted"),
    [
        (lambda: Net(usual), False),
        (lambda: Net(usual, improved=True, cached=True, bias=False), True),
        (lambda: Net(usual, flow="target_to_source", add_self_loops=False), True),
        (lambda: Net(lambda net, x, first, second: net.head(torch.relu(first(x)))), False),
        (lambda: pyg.nn.GCN(6, 8, 3, 4, dropout=0.5), False),
        (
            lambda: pyg.nn.Sequential(
                "x, e", [(pyg.nn.GCNConv(6, 4), "x, e -> x"), torch.nn.ReLU(True), torch.nn.Linear(4, 2)]
            ),
            False,
        ),
        (lambda: TakesData(usual), False),
    ],
)
def test_witnesses_break_the_users_own_model(graph, make, weighted):
    net = make()
    graph.edge_weight = torch.rand(30) if weighted else None
    model = gcnbench.from_pyg(net, graph)
    assert net.training

    def predict(x):
        arguments = [pyg.data.Data(x, graph.edge_index)] if isinstance(net, TakesData) else [x, graph.edge_index]
        return net.eval()(*arguments, *[graph.edge_weight] * weighted).argmax(dim=1)

    assert np.array_equal(model.predictions, predict(graph.x))
    for node, outcome in enumerate(gcnbench.verify(model, Budget(3, local=2))):
        x = graph.x.clone()
        for flip in outcome.witness or []:
            x[flip] = 1 - x[flip]
        tied = np.ptp(np.sort(model.scores(outcome.witness or [])[node])[-2:]) < 1e-6
        assert tied or (predict(x)[node] != model.predictions[node]) == (outcome.verdict == "sat")


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (lambda net, x, first, second: second(first(x).tanh()), "tanh"),
        (lambda net, x, first, second: second(functional.relu6(first(x))), "relu6"),  # equal on all likely inputs
        (lambda net, x, first, second: second(first(x).relu() + 1e-9 * x), "skip connection"),
        (lambda net, x, first, second: second(net.norm(first(x)).relu()), "batch_norm"),
        (lambda net, x, first, second: second(first(functional.normalize(x)).relu()), "normalize"),
        (lambda net, x, first, second: second(functional.dropout(first(x).relu())), "dropout"),
        (lambda net, x, first, second: second(first(x)), "exactly one ReLU"),
        (lambda net, x, first, second: second(first(x).relu()).relu(), "none at the end"),
        (lambda net, x, first, second: second(first(x).relu()).softmax(0), "softmax"),
    ],
)
def test_another_network_is_refused(graph, steps, message):
    with pytest.raises(InputError, match=message):
        gcnbench.from_pyg(Net(steps), graph)


def test_other_layers_and_data_are_refused(graph):
    mixed, hooked = Net(usual), Net(usual)
    mixed.second.normalize = False
    hooked.first.lin.register_forward_hook(lambda module, inputs, output: 2 * output)
    for net, message in ((Net(usual, pyg.nn.SAGEConv), "SAGEConv"), (mixed, "normalisations"), (hooked, "differs")):
        with pytest.raises(InputError, match=message):
            gcnbench.from_pyg(net, graph)
    graph.x /= 2
    with pytest.raises(InputError, match="not binary"):
        gcnbench.from_pyg(Net(usual), graph)
