"""Which steps of a model an import follows, which it refuses, and what it names as held fixed."""

import pytest
import torch
import zoo
from small_imports import EDGES, NEIGHBOURS, SOURCE, TARGET, Lambda, X, assert_close, from_onnx
from torch import nn
from zoo import Wired, gnn, pyg, two

import gcnbench
from gcnbench import Budget, InputError
from support import cli, refusal


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


def buffered(h):
    out = h.new_zeros(h.shape)
    out[:] = h
    return out


def asserting(h):
    assert not torch.isnan(h).any() and torch.isfinite(h).all()
    return h


SPELLINGS = {
    "gather": lambda h: h.index_add(0, TARGET, h.gather(0, SOURCE[:, None].expand(-1, 4))),
    "narrow gather": lambda h: torch.cat([h.gather(0, NEIGHBOURS[:, 1:2].expand(-1, 2)), h[:, 2:]], 1),
    "index_put": lambda h: torch.zeros(8, 4).index_put_((TARGET,), h[SOURCE], accumulate=True),
    "narrow scatter": lambda h: h.scatter_add(0, TARGET[:, None], h.relu()[SOURCE, :1]),
    "short scatter": lambda h: h.scatter_add(0, TARGET[:5, None].expand(-1, 2), h.relu()),
    "scatter of channels": lambda h: h.scatter_add(1, torch.tensor([[3, 3]] * 6), h.relu()),
    "table of neighbours": lambda h: h[NEIGHBOURS].mean(1),
    "lerp": lambda h: torch.lerp(h, h.index_add(0, TARGET, h[SOURCE]), 0.1),
    "buffer": buffered,
    "assertion": asserting,
    "max with zeros": lambda h: torch.max(h, torch.zeros_like(h)),
    "zero first": lambda h: torch.maximum(torch.tensor(0.0), h),
    "mask": lambda h: h * (h > 0),
    "float mask": lambda h: (h >= 0).float() * h,
    "where": lambda h: torch.where(h > 0, h, 0.0),
    "threshold": nn.Threshold(0, 0),
    "abs": lambda h: (h + h.abs()) / 2,
}
EXPORTED = ["narrow gather", "narrow scatter", "table of neighbours", "zero first", "mask", "where", "abs"]


def spelled(name):
    return Lambda(lambda x, first, last: last(SPELLINGS[name](first(x))), nn.Linear(5, 4), nn.Linear(4, 3))


def assert_follows_flips(model, net):
    assert_close(model.scores(torch.ones(8, 5).nonzero()), net(1 - X))


@pytest.mark.parametrize("name", SPELLINGS)
def test_plain_spellings_are_followed(name):
    net = spelled(name)
    assert_follows_flips(gcnbench.from_torch(net, X), net)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EXPORTED)
def test_plain_spellings_are_followed_in_onnx(name):
    net = spelled(name)
    cli(*from_onnx(net, (X,), names=["x"]))
    assert_follows_flips(gcnbench.load_model("out/onnx/e.onnx"), net)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "read",
    [lambda x: (x > 0).float(), lambda x: x.bool().float(), lambda x: torch.sparse.mm(x.to_sparse(), torch.eye(5))],
)
def test_other_ways_to_read_the_bits(read):
    net = Lambda(lambda x, layer: layer(read(x)), nn.Linear(5, 3))
    assert_follows_flips(gcnbench.from_torch(net, X), net)


def test_bits_are_not_taken_for_the_normalised_features_that_they_came_from():
    with pytest.raises(InputError, match="compares"):
        gcnbench.from_torch(Lambda(lambda x: (x > 0).float()), zoo.row_normalised(X))


def test_stacks_of_weights_are_further_channels():
    net = gnn.ARMAConv(5, 3, num_stacks=2, num_layers=2).eval()
    assert_follows_flips(gcnbench.from_pyg(net, pyg.data.Data(X, EDGES)), lambda x: net(x, EDGES))


def test_a_narrow_scatter_that_no_trial_wakes():
    def steps(x):
        bonus = torch.relu(x @ torch.ones(40, 1) - 39.5) * 10  # only where all 40 features are set
        return (x @ torch.zeros(40, 2) + torch.tensor([0.0, 1.0])).scatter_add(0, torch.tensor([[0], [1]]), bonus)

    x = torch.zeros(2, 40)
    x[0, 1:] = 1
    (outcome,) = gcnbench.verify(gcnbench.from_torch(Lambda(steps), x), Budget(1), [0])
    assert (outcome.verdict, outcome.witness) == ("sat", [(0, 0)])


@pytest.mark.parametrize(
    "count",
    [
        lambda x: len((x.sum(1) > 30).nonzero()),
        lambda x: len(x[x > 2]),
        lambda x: len(x.unique()) // 3,
        lambda x: len(x.to_sparse().values()) // 99,
    ],
)
def test_a_shape_that_depends_on_the_features_is_refused(count):
    with pytest.raises(InputError, match="a shape that depends on the features"):
        gcnbench.from_torch(Lambda(lambda x: x / (1 + count(x))), X)


@pytest.mark.filterwarnings("ignore")
def test_such_a_shape_is_refused_in_onnx_too():
    net = Lambda(lambda x: x / (1 + torch.ones_like((x.sum(1) > 0).nonzero()).sum() // 99))
    assert "cannot represent" in refusal(*from_onnx(net, (X,), names=["x"]))


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (lambda: gnn.LayerNorm(4), r"in its layer layers\.1, LayerNorm"),
        (lambda: gnn.SAGEConv(4, 4, aggr="median"), r"in its layer layers\.1\.aggr_module, MedianAggregation"),
        (lambda: Lambda(lambda h: h.cumsum(1)), r"cumsum, which the import does not follow; .* write it with"),
        (lambda: Lambda(lambda h: h if h.sum() < 1e9 else None), r"if it only asserts, remove that \(in its layer"),
    ],
)
def test_a_refusal_names_the_layer(layer, message):
    with pytest.raises(InputError, match=message):
        gcnbench.from_pyg(Wired(two, gnn.GCNConv(5, 4), layer()), pyg.data.Data(X, EDGES))


class Sign(nn.Linear):
    def forward(self, data):
        return super().forward(torch.cat([data.x, data.x1], 1))


class KeepsProduct(nn.Linear):
    def forward(self, x, adj):
        if not hasattr(self, "product"):
            self.product = adj @ x
        return super().forward(x + self.product)


def with_filled_cache():
    net, adj = KeepsProduct(5, 3), pyg.utils.to_dense_adj(EDGES)[0]
    net(X, adj)
    return gcnbench.from_torch(net, X, adj)


def with_counts():
    counts = X.sum(1, keepdim=True).numpy() + 1
    return gcnbench.from_torch(Lambda(lambda x: x / torch.from_numpy(counts)), X)


def with_degrees():
    data = pyg.transforms.OneHotDegree(4)(pyg.data.Data(X, EDGES))
    return gcnbench.from_pyg(gnn.GCNConv(10, 3), data)


@pytest.mark.parametrize(
    ("take", "name"),
    [
        (lambda: gcnbench.from_pyg(Sign(10, 3), pyg.transforms.SIGN(2)(pyg.data.Data(X, EDGES))), "data.x1."),
        (with_filled_cache, "model.product."),
        (with_counts, "a tensor of shape [8, 1]."),
        (with_degrees, "the features that give each node's degree."),
        (
            lambda: gcnbench.from_torch(Lambda(lambda x, e: x + e.weight, nn.Embedding(8, 5)), X),
            "model.layers.0.weight.",
        ),
    ],
)
def test_what_is_held_fixed_is_named(take, name, capsys):
    take()
    assert f"held fixed, and not recomputed after a flip: {name}" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_what_an_onnx_file_holds_fixed_is_named():
    net = Lambda(lambda x, kept: x + kept.weight, nn.Embedding(8, 5))
    assert "not recomputed after a flip: its constant 'layers.0.weight'" in cli(*from_onnx(net, (X,), names=["x"])).err


@pytest.mark.parametrize("name", ["gcn", "gin", "appnp"])
def test_an_ordinary_model_gets_no_warning(name, capsys):
    gcnbench.from_pyg(zoo.build(name, 5, 0), pyg.data.Data(X, EDGES, y=torch.arange(8) % 3))
    assert "WARNING" not in capsys.readouterr().err
