"""An import is the user's network and the user's question, or it says why not."""

import itertools
import pickle
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from zoo import Wired, gnn, pyg, two

import gcnbench
from gcnbench import Budget, InputError
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.instances.importing.agreement import disagreement
from support import adapter, cli, read_csv, refusal

X = (torch.rand(8, 5, generator=torch.Generator().manual_seed(0)) < 0.5).float()
ARCS = torch.tensor([[0, 1, 2, 3, 4, 5, 6, 0, 1], [1, 2, 3, 4, 5, 6, 7, 5, 7]])
EDGES = pyg.utils.to_undirected(ARCS)
SOURCE, TARGET = ARCS
NEIGHBOURS = torch.stack([torch.arange(8), torch.arange(8).roll(1), torch.zeros(8, dtype=torch.long)], 1)

gnn.SAGEConv(1, 1)  # PyG builds a layer class's code for its first instance, and other tests need the usual one


@pytest.fixture(autouse=True)
def seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs.detach().reshape(ours.shape), atol=1e-4)


def from_onnx(net, inputs, *options, names=("x", "edge_index"), **export):
    """The command that imports the exported file, for the directed graph ARCS."""
    torch.onnx.export(net.eval(), inputs, "m.onnx", input_names=list(names), dynamo=False, **export)
    graph = zoo.write_graph(Path(), pyg.data.Data(X, ARCS))
    return "generate", *graph, "--weights", "m.onnx", "--budgets", 1, "--out", "out", *options


class Lambda(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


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


def dense(arcs):
    return pyg.utils.to_dense_adj(arcs, max_num_nodes=8)[0]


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
