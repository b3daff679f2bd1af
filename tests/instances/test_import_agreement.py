"""An import gives the scores of the user's own model, or it is refused."""

import pickle

import numpy as np
import pytest
import torch
from small_imports import Lambda, X
from torch import nn
from zoo import Wired, gnn, pyg, two

import gcnbench
from gcnbench import Budget, InputError
from gcnbench.instances.importing.agreement import disagreement
from support import refusal


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


SCORES = np.random.default_rng(0).normal(size=(50, 3))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e4])
@pytest.mark.parametrize("functions", [(), ("softmax",), ("log_softmax",), ("softmax", "log")])
def test_float32s_rounding_is_no_disagreement(scale, functions):
    theirs = torch.tensor(SCORES * scale * (1 + 3e-7 * np.sign(SCORES[::-1])), dtype=torch.float32)
    for name in functions:
        theirs = theirs.log() if name == "log" else getattr(theirs, name)(1)
    assert disagreement(SCORES * scale, functions, theirs.numpy()) == ""


def changed(scores, place, value):
    scores = scores.copy()
    scores[place] = value
    return scores


HUB, MASKED = changed(SCORES, 0, 1e7), changed(SCORES, (slice(None), 0), -1e9)


@pytest.mark.parametrize(
    ("ours", "functions", "theirs"),
    [
        (HUB, (), changed(HUB, (5, 1), HUB[5, 1] + 0.01)),
        (MASKED, (), changed(MASKED, (5, 1), MASKED[5, 1] + 0.01)),
        (1e-9 * SCORES, (), 1.01e-9 * SCORES),
        (1e6 * SCORES, ("softmax",), torch.tensor(SCORES).softmax(1).numpy()),
        (SCORES, (), changed(SCORES, (5, 1), np.nan)),
        (1e-7 * SCORES, ("softmax",), torch.tensor(-1e-7 * SCORES).softmax(1).numpy()),  # only the classes show it
        (1e-7 * SCORES[:, :1], ("sigmoid",), torch.tensor(-1e-7 * SCORES[:, :1]).sigmoid().numpy()),
    ],
)
def test_no_large_or_small_score_hides_a_disagreement(ours, functions, theirs):
    assert "differ at" in disagreement(ours, functions, theirs)


def test_a_mean_that_was_read_as_a_sum_is_caught_at_hubs():
    x = (torch.rand(150, 5) < 0.5).float()
    edges = pyg.utils.to_undirected(torch.cartesian_prod(torch.arange(10), torch.arange(10, 150)).T)
    layers = [gnn.GraphConv(a, b, aggr="mean") for a, b in [(5, 8), (8, 8), (8, 8), (8, 3)]]
    net = Wired(lambda x, a, b, c, d: two(two(x, a, b).relu(), c, d).softmax(1), *layers)
    torch.save(net.state_dict(), "w.pt")
    np.save("s.npy", net(x, edges).detach())
    np.save("x.npy", x)
    np.save("e.npy", edges)
    command = "generate --graph e.npy --features x.npy --weights w.pt --scores s.npy --out out"
    assert refusal(*command.split()).endswith("they agree with --aggregation mean")


class Capped(nn.Linear):
    """Its mean divides by at most 60, which only additions at the hub exceed."""

    def forward(self, x, edge_index):
        degree = torch.bincount(edge_index[1], minlength=len(x)).clamp(1, 60)
        return torch.zeros(len(x), 3).index_add(0, edge_index[1], super().forward(x)[edge_index[0]]) / degree[:, None]


def test_the_listed_pairs_are_tried_on_the_users_model():
    pairs = [(0, k) for k in range(1, 61)] + [(k, k + 1) for k in range(1, 249)]
    data = pyg.data.Data((torch.rand(250, 40) < 0.05).float(), pyg.utils.to_undirected(torch.tensor(pairs).T))
    net = Capped(40, 3, bias=False)
    model = gcnbench.from_pyg(net, data)
    assert model.with_fragile([(5, 100), (0, 1)]).under("edges").threat.input_shape == (2,)
    with pytest.raises(InputError, match=r"your model differs .* after 10 flips of edges"):
        model.under("edges").with_fragile([(0, k) for k in range(100, 110)])


def test_witnesses_are_replayed_on_the_users_model_until_it_changes():
    net = Lambda(lambda x, layer: layer(x), nn.Linear(5, 3))
    model = gcnbench.from_torch(net, X)
    expected = gcnbench.verify(model, Budget(3))
    net.function = lambda x, layer: layer(x) * (1 + (x != X).any())  # it is the same on the clean features alone
    with pytest.raises(InputError, match="your model differs"):
        gcnbench.verify(model, Budget(3))
    assert gcnbench.verify(pickle.loads(pickle.dumps(model)), Budget(3)) == expected
    net.layers[0].reset_parameters()
    assert gcnbench.verify(model, Budget(3)) == expected
