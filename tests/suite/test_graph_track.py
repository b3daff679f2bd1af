"""Graph classifiers under every threat: the files, the verifiers, the harness and the report."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import vnnlib
from box_solver import least_margin
from edge_models import ARCHITECTURES, edge_budgets, graph_model, model_on, shifted
from hypothesis import given, settings
from hypothesis import strategies as st

import gcnbench
from gcnbench import Block, Budget, Graph, InputError, Instance, Model, Term, registry
from gcnbench.baselines.milp.verifier import Milp
from gcnbench.batch import Batch
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.conformance.regions import LinearRegions
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING
from gcnbench.core.property import Properties
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.folder import write_folder
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import read_query
from gcnbench.harness.audit import OnnxCheck
from gcnbench.threats.edges.scaled_network import NOT_ADDITIVE
from gcnbench.verifiers.edges.enumerator import EdgeEnumerator
from gcnbench.verifiers.edges.search import EdgeSearch, EdgeWorker
from gcnbench.verifiers.search import ties as near_ties
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.enumeration import enumerate_all
from support import adapter, answers, banner, cli, never_enumerate, refusal, run, seeds, table

names = st.sampled_from(ARCHITECTURES)
depths = st.integers(1, 3)


def decide(name, model, properties):
    return answers(registry.one(name).for_model(model).load(), model, properties)


def check_against(truth, model, properties, verifiers):
    worst = [truth.worst(properties[row]) for row in range(len(properties))]
    for name in verifiers:
        for least, outcome in zip(worst, decide(name, model, properties), strict=True):
            assert outcome.bound is None or outcome.bound <= least + 1e-9 * (1 + abs(least)), name
            assert outcome.verdict != ("unsat" if least <= 0 else "sat"), name
            assert name != "exact" or outcome.verdict in ("sat", "unsat")


@settings(max_examples=40)
@given(seeds, names, depths, st.booleans(), st.booleans())
def test_flips_of_edges_against_enumeration(seed, name, layers, ties, bounds_only):
    model = graph_model(seed, name, layers, sizes=[(1, 4, 2, 3), (3, 1, 3), (6,)][seed % 3], ties=ties)
    with pytest.MonkeyPatch.context() as patch:
        if bounds_only:
            never_enumerate(patch)
        properties = Properties.sweep(model, edge_budgets(seed))
        check_against(Enumeration(model), model, properties, ["interval", "poly-jensen", "exact"])


@settings(max_examples=25)
@given(seeds, names, depths)
def test_flips_of_features_against_enumeration(seed, name, layers):
    model = graph_model(seed, name, layers, sizes=(1, 2)).under("features")
    properties = Properties.sweep(model, [Budget(0), Budget(2), Budget(4, local=1, flips="add")])
    check_against(Enumeration(model), model, properties, registry.NATIVE)


@pytest.mark.parametrize("seed", range(6))
def test_changes_of_values_against_the_linear_regions(seed):
    model = graph_model(seed, ["gcn", "sage-sum"][seed % 2], 1 + seed % 2, sizes=(1, 2)).under("values")
    properties = Properties.sweep(model, [Budget(0.1, perturb="values", clip=(0, 1))])
    check_against(LinearRegions(model), model, properties, registry.NATIVE)
    with pytest.raises(InputError, match="whole graphs"):
        gcnbench.verify(model, Budget(0.1, perturb="values", reach=1))


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("margin", [-1e-3, 1e-2])
def test_milp_near_a_tie(name, margin):
    model = graph_model(ARCHITECTURES.index(name), name, 2)
    item = Properties.sweep(model, [Budget(2, local=2, perturb="edges")], [1])[0]
    outcome = Milp().verify(Instance(shifted(model, item, margin), item, 60, Path()))
    assert outcome.verdict == ("unsat" if margin > 0 else "sat")


def some_witness(model, random):
    if model.graph.topology:
        return random.permutation(model.graph.topology.pairs(model.graph.topology.fragile))[:4]
    return {2: random.normal(size=4).astype(np.float32)} if model.graph.moves_values else [(0, 1), (2, 3), (8, 0)]


@settings(max_examples=30)
@given(seeds, names, depths, st.sampled_from(["features", "edges", "values"]))
def test_every_view_is_the_same_network(tmp_path_factory, seed, name, layers, perturb):
    model = graph_model(seed, name, layers).under(perturb)
    if perturb == "edges" and not any(term.aggregation is not None for b in model.blocks for term in b.terms):
        return
    content, witness = to_onnx(model), some_witness(model, np.random.default_rng(seed))
    read, expected = from_onnx(content), model.scores(witness)
    assert expected.shape == (4, 3) and read.needs == model.needs and to_onnx(read) == to_onnx(from_onnx(to_onnx(read)))
    np.testing.assert_allclose(read.scores(witness), expected, atol=1e-9)
    tolerance = 1e-4 * (1 + np.abs(expected).max())
    scores, used = OnnxCheck(content, model).run(witness)
    np.testing.assert_allclose(scores, expected, atol=tolerance)
    np.testing.assert_allclose(used, model.threat.used(model.threat.encode(witness), 0), atol=1e-6)

    given = torch.tensor(model.features_after(witness).toarray()).float()
    if perturb == "edges":
        given = torch.tensor(np.isin(model.graph.topology.fragile, model.threat.encode(witness))).float()
    np.testing.assert_allclose(gcnbench.to_torch(model)(given), expected, atol=tolerance)
    np.testing.assert_allclose(gcnbench.to_torch(model, [3, 1])(given), expected[[3, 1]], atol=tolerance)

    item = Properties.sweep(model, [Budget(1, perturb=perturb)], [1])[0]
    instance = Instance(model, item, 1, tmp_path_factory.mktemp("files"))
    part = instance.cut()
    assert part.nodes.tolist() == [1, 2, 3, 4] and part.model.target_count == 1
    np.testing.assert_allclose(part.model.scores()[0], model.scores()[1], atol=tolerance)
    query = instance.files().vnnlib
    assert list(vnnlib.parse_query_file(str(query)).networks[0].outputs[0].shape) == [4, 3]
    assert read_query(query, read).property == item


@pytest.mark.parametrize("seed", range(4))
def test_the_box_form_asks_the_same(seed, tmp_path):
    model = graph_model(seed, "sage-sum", 2, sizes=(1, 2)).under("features")
    model = Model(replace(model.graph, row_normalised=False), model.blocks)
    item = Properties.sweep(model, [Budget(2, local=1)], [1])[0]
    files = Instance(model, item, 1, tmp_path).files("box")
    assert least_margin(files.onnx, files.vnnlib)[0] == pytest.approx(Enumeration(model).worst(item), abs=1e-3)


@pytest.mark.parametrize("perturb", ["features", "edges"])
def test_a_deep_network_is_enumerated_in_floating_point(perturb, monkeypatch):
    """Forty more ReLUs make the rounding error of a bound larger than any margin, but not that of a forward pass."""
    model = graph_model(1, "gin", 2).under(perturb)
    *hidden, last = model.blocks
    hidden.append(replace(last, bias=last.bias + np.array([2e3, 1e3, 1e3]), relu=True))
    copies = [Block([Term(len(hidden) - 1 + n, np.eye(3))], np.zeros(3), relu=n < 40) for n in range(41)]
    deep = Model(model.graph, [*hidden, *copies])
    monkeypatch.setattr(near_ties, "exact_margin", lambda *given: pytest.fail("it used exact arithmetic"))
    (outcome,) = gcnbench.verify(deep, Budget(1, perturb=perturb), [1])
    assert outcome.verdict == "unsat"


def test_what_is_no_graph_classifier():
    one, zero = np.ones((1, 1)), np.zeros(1)
    pooling = Block([Term(-1, one, SUM_POOLING)], zero)
    graph = Graph(np.eye(3), np.ones((3, 1)), batch=[0, 0, 1])
    for make, cause in (
        (lambda: Graph(np.ones((3, 3)), np.ones((3, 1)), batch=[0, 0, 1]), "in different graphs"),
        (lambda: Graph(np.eye(3), np.ones((3, 1)), batch=[0, 1, 0]), "node 2 is in graph 0"),
        (lambda: Model(graph, [Block([Term(-1, one)], zero)]), "does not pool"),
        (lambda: Model(replace(graph, batch=None), [pooling]), "operator that the graph lacks"),
        (lambda: Model(graph, [pooling, Block([Term(0, one, 0)], zero)]), "mixes values"),
        (lambda: Model(graph, [pooling, Block([Term(0, one), Term(-1, one)], zero)]), "mixes values"),
        (lambda: graph_model(1, "gcn", 2).with_fragile([(0, 1)]), "in different graphs"),
        (lambda: graph_model(1, "gcn", 2).with_fragile("target"), "whole graphs"),
        (lambda: graph_model(1, "gcn", 2).with_fragile("every"), "not 'every'"),
        (lambda: gcnbench.verify(graph_model(1, "gcn", 2), Budget(1), [4]), "graph 4 is out of range"),
    ):
        with pytest.raises(InputError, match=cause):
            make()


@pytest.fixture
def folder(tmp_path):
    """8 instances, of both answers."""
    model = graph_model(3, "sage-sum", 2)
    properties = Properties.sweep(model, [Budget(total, 2, perturb="edges", isolate=True) for total in (1, 3)])
    write_folder(tmp_path / "graphs", [Benchmark.in_memory("graphs", model, properties, 10)])
    return tmp_path / "graphs"


def test_a_run_speaks_of_graphs_and_keeps_them_from_older_adapters(folder, tmp_path):
    assert json.loads((folder / "benchmark.json").read_text())["format"] == 3
    assert (folder / "vnnlib" / "graphs_graph3_global1_local2_edges-isolate.vnnlib").exists()
    liar = "def verify(self, instance): return Outcome('unsat')"
    old = adapter(tmp_path, "old", f"understands = ('blocks', 'edges', 'row-normalised', 'by-degree')\n{liar}")
    out = tmp_path / "run"
    _, rows = run(folder, "exact", old, options=["--targets", "0-3", "--onnx-checks", "all"])
    assert {row["verdict"] for row in rows if row["verifier"] == "exact"} == {"sat", "unsat"}
    assert {row["verdict"] for row in rows if row["verifier"] == "old"} == {"unsupported"}
    report = (out / "report.md").read_text()
    assert "percent of graphs certified" in report and "all 4 graphs" in report and "nodes certified" not in report
    assert table(folder, "datasets")[0]["graphs"] == "4" and json.loads((out / "run.json").read_text())["format"] == 3

    new = adapter(tmp_path, "new", f"understands = {gcnbench.core.model.ABILITIES}\n{liar}")
    run(folder, new, options=["--fresh"], code=1)
    assert banner(folder)[0] == "unsound"
    assert "Does graph 1 keep" in cli("explain", folder, "--targets", 1, "--budget", 2).out
    assert "whole graphs" in refusal("collective", folder, "--out", tmp_path / "collective")


@pytest.mark.parametrize("pooling", [SUM_POOLING, MEAN_POOLING])
@pytest.mark.parametrize(("name", "layers"), [("gcn", 1), ("gcn", 2), ("sage-mean", 2), ("sage-sum", 3), ("gin", 2)])
def test_flips_far_apart_add_up(name, layers, pooling):
    """On a path of 22 nodes, every claim of the enumeration about a parent and a far flip is checked by a full pass."""
    path = np.eye(22, k=1, dtype=bool)
    inner = model_on(path | path.T, name, layers, np.random.default_rng(layers))
    scores = Block([Term(len(inner.blocks) - 1, np.eye(3), pooling)], np.array([1e3, 0, 0]))
    model = Model(replace(inner.graph, batch=np.zeros(22, int)), [*inner.blocks, scores]).with_fragile("all")
    properties = Properties.sweep(model, [Budget(2, perturb="edges", isolate=True)])
    space = EdgeSearch(EdgeWorker(Batch.of(model, properties, np.inf), Clock()), 0).space
    fragile, far = model.graph.topology.fragile, space.far
    enumerator, checked = EdgeEnumerator(space, [1, 2], fragile), 0
    for _ in range(700):
        enumerator.go_on(0)
        if not far.state[0].has_parent or len(enumerator.codes) != 1:
            continue
        distances = far.distance[space.now.around.place[[space.sets.near_end[:231], space.sets.far_end[:231]]]]
        for position in np.flatnonzero((distances < 0).all(axis=0)):
            codes = np.append(enumerator.codes, fragile[space.sets.listed[position]])
            (true,) = model.scores(model.threat.decode(codes))
            claimed = far.parent_margins + far.effect[position]
            np.testing.assert_allclose(claimed[1:], true[0] - true[1:], atol=1e-4)
            checked += 1
    assert checked > 50 and far.state[0].least_passed < np.inf

    instance = EdgeSearch(EdgeWorker(Batch.of(model, properties, np.inf), Clock()), 0)
    every_set = instance.space._replace(network=instance.space.network._replace(spread=NOT_ADDITIVE))
    least = enumerate_all(instance, EdgeEnumerator(every_set, [1, 2], fragile), [1, 2])
    assert enumerate_all(instance, instance.enumerator([1, 2]), [1, 2]) == pytest.approx(least, abs=1e-4)
