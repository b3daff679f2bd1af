"""Files, the harness and the report under flips of edges."""

import json
import sys

import numpy as np
import onnx
import pytest
import torch
from edge_models import ARCHITECTURES, edge_budgets, edge_model
from hypothesis import given, settings
from hypothesis import strategies as st

import gcnbench
from gcnbench import Budget, InputError, Instance, Property
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.exact import exact_margin
from gcnbench.core.property import Properties
from gcnbench.core.threat import WitnessColumns
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import property_text, read_query
from gcnbench.harness.audit import OnnxCheck
from gcnbench.threats.replay import replay
from support import adapter, banner, cli, plain_model, read_csv, refusal, run, save_inputs, seeds, table

shapes = {"seed": seeds, "name": st.sampled_from(ARCHITECTURES), "layers": st.integers(1, 3)}
UNDERSTANDS = "understands = ['edges']\n"


@settings(max_examples=40)
@given(**shapes)
def test_onnxruntime_the_replay_and_the_integers_agree(seed, name, layers):
    model = edge_model(seed, name, layers)
    if not model.hops:
        return
    content, threat = to_onnx(model), model.threat
    onnx.checker.check_model(content, full_check=True)
    assert from_onnx(content).digest == model.digest
    flips = threat.topology.fragile[np.random.default_rng(seed).random(len(threat.topology.fragile)) < 0.5]
    scores, used = OnnxCheck(content, model).run(threat.decode(flips))
    np.testing.assert_allclose(scores, model.scores(threat.decode(flips)), atol=1e-5 * (1 + np.abs(scores).max()))
    inputs = torch.tensor(np.isin(threat.topology.fragile, flips)).float().expand(2, -1)
    np.testing.assert_allclose(gcnbench.to_torch(model)(inputs)[1], scores, atol=1e-5 * (1 + np.abs(scores).max()))
    assert list(used) == threat.used(flips, 0)
    asked = Properties.sweep(model, [Budget(20, perturb="edges")], [0])
    found = replay(model, asked, WitnessColumns(np.zeros(1, int), np.array([len(flips)]), flips))
    assert (found.added[0], found.deleted[0], found.peak[0], found.isolates[0]) == (*used[:3], used[3] > 0)
    assert found.margin[0] == pytest.approx(float(exact_margin(model, asked[0], flips)[0]), abs=1e-9)
    rivals = list(asked[0].rivals)
    assert found.margin[0] == pytest.approx(
        scores[0, asked.label[0]] - scores[0, rivals].max(), abs=1e-4 * float(1 + np.abs(scores).max())
    )


@settings(max_examples=40)
@given(**shapes)
def test_a_cut_instance_has_the_same_answer(seed, name, layers, tmp_path_factory):
    model = edge_model(seed, name, 1 + layers // 3)
    item = Property(2, 0, (1,), edge_budgets(seed)[6 + seed % 2])
    cut = Instance(model, item, 1, tmp_path_factory.getbasetemp()).cut()
    sets, margins = Enumeration(cut.model).margins(cut.property)
    assert margins.min() == pytest.approx(Enumeration(model).worst(item), abs=1e-9)
    scores = model.scores(
        cut.restore(cut.model.threat.decode(cut.model.threat.topology.fragile[sets[margins.argmin()] > 0]))
    )
    assert scores[2, 0] - scores[2, 1] == pytest.approx(margins.min(), abs=1e-9)


def test_a_property_reads_back(tmp_path):
    model, path = edge_model(0, "gcn", 2), tmp_path / "p.vnnlib"
    for seed in range(8):
        for budget in edge_budgets(seed)[4:6]:
            path.write_text(property_text(model, Property(1, 0, (1, 2), budget)))
            assert read_query(path, model).property == Property(1, 0, (1, 2), budget)
    path.write_text(path.read_text() + "(assert (<= used[3] 1.0))")
    with pytest.raises(InputError, match=r"used\[3\].*only when it is 0"):
        read_query(path, model)


@pytest.mark.parametrize("constant", ["incident", "arc_source", "fixed", "target_power0", "pair_ends"])
def test_a_file_that_computes_something_else_is_refused(constant):
    proto = onnx.load_from_string(to_onnx(edge_model(3, "gcn", 2, most=2)))
    (tensor,) = (tensor for tensor in proto.graph.initializer if tensor.name == constant)
    tensor.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(tensor) + 1, constant))
    with pytest.raises(InputError):
        from_onnx(proto.SerializeToString())


@pytest.fixture
def inputs(tmp_path):
    return save_inputs(tmp_path, plain_model(38, nodes=7, features=3, widths=(5, 3), density=0.35))


@pytest.fixture
def folder(tmp_path, inputs):
    cli("generate", *inputs, "--perturb", "edges", "--budgets", "0,1,3", "--local", 2, "--out", tmp_path / "edges")
    return tmp_path / "edges"


def truth_of(folder, rows):
    model = gcnbench.load_model(folder / "onnx/graph-edges.onnx")
    truth = Enumeration(model)
    for row in rows:
        budget = Budget(int(row["global"]), int(row["local"]), "both", "edges", row["flips"] == "edges-isolate")
        yield "unsat" if truth.worst(Properties.sweep(model, [budget], [int(row["node"])])[0]) > 0 else "sat"


def test_a_run_has_the_verifiers_that_know_edges_and_resumes(folder):
    out = folder.parent / "run"
    cli("run", folder, "--onnx-checks", "all", "--out", out)
    rows = read_csv(out / "results.csv")
    exact = [row for row in rows if row["verifier"] == "exact"]
    assert {row["verifier"] for row in rows} == {"interval", "poly-jensen", "exact"}
    assert [row["verdict"] for row in exact] == list(truth_of(folder, exact)) and banner(folder)[0] == "sound"
    model, witnesses = (
        gcnbench.load_model(folder / "onnx/graph-edges.onnx"),
        gcnbench.load_witnesses(out, "graph-edges", "exact"),
    )
    assert witnesses and all(
        model.scores(flips)[at // 3].argmax() != model.predictions[at // 3] for at, flips in witnesses.items()
    )
    assert json.loads((out / "run.json").read_text())["format"] == 2
    assert "63 of 63 already done" in cli("run", folder, "--out", out).err


def test_the_report_counts_the_unchangeable_apart(tmp_path):
    # A star, whose leaves hold its edges in place, and a triangle.
    (tmp_path / "e.csv").write_text("source,target\n0,1\n0,2\n3,4\n4,5\n3,5\n")
    (tmp_path / "x.csv").write_text("id,a\n" + "".join(f"{node},1\n" for node in range(6)))
    np.savez(tmp_path / "w.npz", W0=np.ones((1, 2)), b0=np.array([1, 0]))
    graph = ["--graph", tmp_path / "e.csv", "--features", tmp_path / "x.csv", "--weights", tmp_path / "w.npz"]
    for options, unchangeable in (([], "3"), (["--isolate"], "0")):
        out = tmp_path / unchangeable / "folder"
        cli("generate", *graph, "--perturb", "edges", *options, "--budgets", 1, "--out", out)
        run(out, "exact")
        ((*_, fixed, free, unsat, _, _),) = (row.values() for row in table(out, "changeable"))
        assert (fixed, free, unsat) == (unchangeable, *[str(6 - int(unchangeable))] * 2)


def test_verifiers_that_know_only_features_are_unsupported(folder):
    mine = adapter(folder.parent, "mine", "def verify(self, instance): return Outcome('unsat')")
    rows = run(folder, "poly-topk", mine)[1]
    assert {(row["verdict"], "understands edges" in row["note"]) for row in rows} == {("unsupported", True)}


def test_the_referee_contradicts_a_wrong_proof(folder):
    mine = adapter(folder.parent, "mine", UNDERSTANDS + "def verify(self, instance): return Outcome('unsat')")
    rows = run(folder, mine, code=1)[1]
    assert len(table(folder, "faults")) == list(truth_of(folder, rows)).count("sat") > 0


@pytest.mark.slow
def test_the_conformance_kit_fails_a_wrong_proof(tmp_path):
    mine = adapter(tmp_path, "mine", UNDERSTANDS + "def verify(self, instance): return Outcome('unsat')")
    cli("check-verifier", mine, code=1)


@pytest.mark.parametrize(
    ("witness", "cause"),
    [
        ("[(0, 0)]", "is not fragile"),
        ("[edges[0], edges[0][::-1]]", "twice"),
        ("[e for e in edges if leaf in e]", "last edge"),
    ],
)
def test_a_bad_witness_is_named(folder, witness, cause):
    body = f"""def verify(self, instance):
    topology = instance.model.graph.topology
    edges, leaf = topology.pairs(topology.edges), topology.incident.tolist().index(1)
    return Outcome('sat', witness={witness})"""
    rows = run(folder, adapter(folder.parent, "mine", UNDERSTANDS + body), options=["--budgets", 3], code=1)[1]
    assert all(cause in row["note"] for row in rows)


def test_verify_and_explain_answer_the_files(folder):
    rows = run(folder, "exact")[1]
    row, network = next(row for row in rows if row["verdict"] == "sat"), f"gcn={folder / 'onnx/graph-edges.onnx'}"
    query = folder / f"vnnlib/graph-edges_node{row['node']}_global{row['global']}_local2_edges.vnnlib"
    lines = cli("verify", query, "--network", network).out.splitlines()
    assert (
        lines[0] == "sat"
        and lines[-5] == "used real [4]"
        and float(lines[-3]) == lines[2 : lines.index("score real [7,3]")].count("1.0")
    )
    assert "delete the edge " in cli("explain", query, "--network", network).out
    assert "delete the edge " in cli("explain", folder, "--node", row["node"], "--budget", row["global"]).out
    solver = folder.parent / "solver.toml"
    solver.write_text(f"command = [{json.dumps(sys.executable)}, '-m', 'gcnbench']\nunderstands = ['edges']")
    theirs = run(
        folder, solver, options=["--nodes", row["node"], "--budgets", row["global"], "--fresh", "--timeout", 300]
    )[1]
    assert [answer["verdict"] for answer in theirs] == ["sat"]


def test_listed_pairs_can_be_added(tmp_path, inputs):
    (tmp_path / "pairs.csv").write_text("source,target\n6,0\n1,5\n2,5\n0,6\n")
    options = [*inputs, "--perturb", "edges", "--isolate", "--budgets", 2, "--fragile", tmp_path / "pairs.csv"]
    assert "add --fragile present" in cli("generate", *options, "--out", tmp_path / "few").err
    assert gcnbench.load_model(tmp_path / "few/onnx/graph-edges.onnx").graph.topology.fragile.tolist() == [6, 12, 19]
    cli("generate", *options, "--fragile", "present", "--out", tmp_path / "all")
    rows = run(tmp_path / "all", "exact")[1]
    assert [row["verdict"] for row in rows] == list(truth_of(tmp_path / "all", rows))
    assert any(row["added"] not in ("", "0") for row in rows)
    for text, cause in (
        ("0,1\n3,9\n", "line 2: the graph has no node '9'"),
        ("3,3\n", "line 1: it pairs a node with itself"),
    ):
        (tmp_path / "pairs.csv").write_text(text)
        assert f"pairs.csv, {cause}" in refusal("generate", *options, "--out", tmp_path / "bad")


def test_options_that_do_not_go_together_are_refused(tiny, inputs, folder, tmp_path):
    out = ["--out", tmp_path / "out"]
    assert "for --perturb edges" in refusal("generate", *inputs, "--isolate", *out)
    assert "features only" in refusal("generate", *inputs, "--perturb", "edges", "--portable", *out)
    assert "no instance fits" in refusal("run", tiny, "--perturb", "edges", *out)
    assert "fixed matrix" in refusal("explain", tiny, "--node", 0, "--perturb", "edges")
    assert "flips of features" in refusal("collective", folder, *out)
    with pytest.raises(InputError, match="only for flips of edges"):
        Budget(1, isolate=True)


@pytest.mark.slow
def test_a_cluster_gives_the_same_rows(folder):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster:
        remote = run(folder, "exact", options=["--scheduler", cluster.scheduler_address])[1]
    assert (
        remote
        == run(folder, "exact", options=["--fresh"])[1]
        == run(folder, "exact", options=["--fresh", "--one-at-a-time"])[1]
    )
