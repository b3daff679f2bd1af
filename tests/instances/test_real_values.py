"""Importing models on real-valued features, and models on bits for changes of values."""

import numpy as np
import pytest
import torch
import zoo
from zoo import Wired, gnn, two

import gcnbench
from gcnbench import Budget, InputError
from support import cli

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def real_graph():
    data = zoo.small_graph(0, 6, 3)
    data.x = torch.randn(6, 3, generator=torch.Generator().manual_seed(0))
    return data


def check_against(net, data, model):
    """Each witness breaks the user's own model, and lies inside the box in float32."""
    found = gcnbench.verify(model, Budget(27.1, perturb="values"))
    assert "sat" in {outcome.verdict for outcome in found}
    for node, outcome in enumerate(found):
        if outcome.verdict == "sat":
            x = torch.tensor(model.features_after(outcome.witness).toarray()).float()
            assert (x - data.x).abs().max().item() <= 27.1
            assert zoo.own_scores(net, x, data.edge_index)[node].argmax() != model.predictions[node]


@pytest.mark.parametrize("name", ["gcn", "sage-mean", "gin", "appnp", "leaky"])
def test_a_model_on_real_features(name):
    net, data = zoo.build(name, 3, 0), real_graph()
    model = gcnbench.from_pyg(net, data)
    check_against(net, data, model)
    first, *_ = model.under("edges").graph.topology.pairs(model.under("edges").graph.topology.edges)
    kept = data.edge_index[:, (torch.tensor(first) != data.edge_index.T).any(1)]
    np.testing.assert_allclose(model.under("edges").scores([first]), zoo.own_scores(net, data.x, kept), atol=1e-4)
    with pytest.raises(InputError, match="not binary"):
        model.under("features")


def with_first_step(step):
    torch.manual_seed(0)
    return Wired(lambda x, *convs: two(step(x), *convs), gnn.GCNConv(3, 5), gnn.GCNConv(5, 3)).eval()


@pytest.mark.parametrize("step", [torch.relu, lambda x: (x > 0).float()])
def test_a_step_that_only_bits_pass_unchanged_is_not_dropped_for_values(step):
    model = gcnbench.from_pyg(with_first_step(step), zoo.small_graph(0, 6, 3))
    assert gcnbench.verify(model, Budget(1))
    for start in (model, model.under("edges")):
        with pytest.raises(InputError, match="leaves bits as they are"):
            gcnbench.verify(start, Budget(0.1, perturb="values"))


def test_steps_on_real_features():
    net, data = with_first_step(torch.relu), real_graph()
    check_against(net, data, gcnbench.from_pyg(net, data))
    for step, cause in ((lambda x: (x > 0).float(), "compares"), (zoo.row_normalised, "do that beforehand")):
        with pytest.raises(InputError, match=cause):
            gcnbench.from_pyg(with_first_step(step), data)


@pytest.mark.parametrize("row_normalised", [None, False])
def test_features_that_came_normalised_move_as_the_model_gets_them(row_normalised):
    net, data = zoo.build("gcn", 3, 0), zoo.small_graph(0, 6, 3)
    data.x = zoo.row_normalised(data.x)
    model = gcnbench.from_pyg(net, data, row_normalised=row_normalised)
    assert model.graph.is_binary == (row_normalised is None)
    check_against(net, data, model)


def test_an_onnx_file_on_real_features(tmp_path):
    net, data = zoo.build("gcn", 3, 0), real_graph()
    edge_count = {"input_names": ["x", "edges"], "dynamic_axes": {"edges": {1: "count"}}}
    torch.onnx.export(net, (data.x, data.edge_index), tmp_path / "m.onnx", dynamo=False, **edge_count)
    for threat in ("values", "edges"):
        out = tmp_path / threat
        cli(
            "generate",
            *zoo.write_graph(tmp_path, data),
            "--weights",
            tmp_path / "m.onnx",
            "--perturb",
            threat,
            "--out",
            out,
        )
        model = gcnbench.load_model(out / "onnx" / f"e-{threat}.onnx")
        np.testing.assert_allclose(model.scores(), zoo.own_scores(net, data.x, data.edge_index), atol=1e-4)
