"""The box form: the same question as a plain ReLU network with an interval for each input."""

import re
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import vnnlib
from box_solver import least_margin, read_box, read_chain, run_chain
from hypothesis import given, settings

import gcnbench
from gcnbench import Budget, Graph, Instance, Layer, Model, Property, Unsupported
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.conformance.trials import trials
from gcnbench.core.errors import BadWitness
from gcnbench.core.exact import exact_margin
from gcnbench.core.property import Properties
from gcnbench.core.rounding import plain_margin
from gcnbench.formats.box import BoxInstance
from gcnbench.formats.folder import read_folder
from support import awkward_budgets, awkward_model, cli, plain_model, read_csv, refusal, save_inputs, seeds

BUDGETS = [Budget(2), Budget(3, 1), Budget(3, 2, "add"), Budget(2, 1, "delete"), Budget(20, 2), Budget(20), Budget(0)]


def raw(model):
    return Model(replace(model.graph, row_normalised=False), model.layers).with_two_classes()


def files_of(model, item, folder, form="box"):
    return Instance(model, item, 1.0, folder).files(form)


@pytest.mark.parametrize("seed", range(14))
def test_its_least_margin_is_that_of_enumeration(seed, tmp_path):
    skipping = next(trial.model for trial in trials(seed) if trial.kind == "blocks")
    model = skipping if seed % 4 == 3 else plain_model(seed, 3, 3, [(3,), (4, 3), (3, 3, 2)][seed % 4], density=0.7)
    item = Properties.sweep(model, [BUDGETS[seed % len(BUDGETS)]], [0])[0]
    files = files_of(model, item, tmp_path, "box-2.0" if seed % 2 else "box")
    least, point = least_margin(files.onnx, files.vnnlib)
    worst = Enumeration(model).worst(item)
    assert least == pytest.approx(worst, abs=1e-4)
    assert plain_margin(model, item, files.witness(point)) == pytest.approx(worst, abs=1e-4)


@settings(max_examples=150)
@given(seeds)
def test_no_point_of_the_box_is_worse_than_its_witness_and_no_allowed_corner_is_better(tmp_path_factory, seed):
    model, random = raw(awkward_model(seed)), np.random.default_rng(seed)
    item = Properties.sweep(model, [awkward_budgets(seed)[random.integers(6)]], [0])[0]
    files = files_of(model, item, tmp_path_factory.mktemp("box"))
    layers = read_chain(files.onnx)
    assert 4 * sum(weight.size + bias.size for weight, bias in layers) == BoxInstance(model, item).network_bytes
    noise = 1e-13 * run_chain([(abs(weight), abs(bias)) for weight, bias in layers], np.ones(files.inputs)).max()

    def box_margin(point):
        scores = run_chain(layers, point)
        return scores[item.label] - scores[list(item.rivals)].max()

    allowed, margins = Enumeration(model).margins(item)
    true_margin = {
        tuple(map(tuple, np.argwhere(flips))): margin for flips, margin in zip(allowed, margins, strict=True)
    }
    for point in random.choice([0, 0.1, 0.49, 0.51, 0.9, 1, 1], (20, files.inputs)):
        assert box_margin(point) >= true_margin[tuple(files.witness(point))] - files.tie_width - noise
    moved = BoxInstance(model, item).box_inputs.moved
    for flips, margin in zip(allowed[:200], margins, strict=False):
        corner = np.resize(flips[moved.node, moved.feature], files.inputs)
        assert margin - files.tie_width - noise <= box_margin(corner) <= margin + noise


def test_rounding_the_products_cannot_hide_a_tie(tmp_path):
    """The flip takes a·w from a lead of 2·a·(w / 2), and a·w is no float32."""
    for a, w in np.random.default_rng(0).uniform(0.5, 1, (30, 2)).astype(np.float32):
        model = Model(Graph([[a]], [[1, 1, 1, 0]]), [Layer([[w / 4, 0], [w / 4, 0], [w / 2, 0], [0, w]], [0, 0])])
        item = Property(0, 0, (1,), Budget(1, flips="add"))
        assert exact_margin(model, item, model.threat.encode([(0, 3)]))[0] == 0
        files = files_of(model, item, tmp_path)
        scores = run_chain(read_chain(files.onnx), np.ones(1))
        assert -files.tie_width <= scores[0] - scores[1] < 0 and files.tie_width < 1e-6


def test_a_value_outside_the_box_is_a_bad_witness(tiny_model, tmp_path):
    files = files_of(tiny_model, Properties.sweep(tiny_model, [Budget(1)], [0])[0], tmp_path)
    assert len(files.witness(np.full(files.inputs, 1.00001))) == 1
    for value in (1.01, -0.01, np.nan):
        with pytest.raises(BadWitness, match="input 0"):
            files.witness(np.full(files.inputs, value))


def test_what_has_no_box_form(tiny_model, tmp_path):
    normalising = Model(replace(tiny_model.graph, row_normalised=True), tiny_model.layers)
    wide = plain_model(0, 3, 9000, density=1)
    for model, cause in ((normalising, "raw bits"), (tiny_model.under("edges"), "its edges"), (wide, "27,000 inputs")):
        with pytest.raises(Unsupported, match=cause):
            files_of(model, Properties.sweep(model, [Budget(1, perturb=model.graph.perturb)], [0])[0], tmp_path)
    out = tmp_path / "out"
    assert "node 0: too large" in refusal("generate", *save_inputs(tmp_path, wide), "--box", "--yes", "--out", out)
    large = save_inputs(tmp_path, plain_model(0, 8, 900, density=1))
    assert "its edges" in refusal("generate", *large, "--perturb", "edges", "--box", "--out", out)
    assert "either" in refusal("generate", *large, "--portable", "--box", "--out", out)
    assert "--yes" in refusal("generate", *large, "--box", "--out", out)
    assert not out.exists()


def corner_for(witness, inputs):
    return np.array([[pair in witness for pair in re.findall(r"\(\d+ \d+\)", inputs)]], np.float32)


def test_a_folder_in_both_versions(tmp_path, tiny_model):
    out = tmp_path / "box"
    shown = cli("generate", *save_inputs(tmp_path, tiny_model), "--budgets", "1,2", "--box", "--out", out)
    assert "will take about" in shown.err
    listing = (out / "1.0" / "instances.csv").read_text()
    assert listing == (out / "2.0" / "instances.csv").read_text() and len(listing.splitlines()) == 8
    inputs = {row["onnx"]: row["inputs"] for row in read_csv(out / "inputs.csv")}
    for row, line in enumerate(listing.splitlines()):
        network, query, _ = line.split(",")
        vnnlib.parse_query_file(str(out / "2.0" / query))
        assert str(read_box(out / "1.0" / query)) == str(read_box(out / "2.0" / query))
        node = row // 2
        corner = corner_for(f"({node} 1)", inputs[network])
        (scores,) = onnxruntime.InferenceSession(out / "1.0" / network).run(None, {"X": corner})
        np.testing.assert_allclose(scores[0], tiny_model.scores([(node, 1)])[node], atol=1e-4)
    assert "--box" in refusal("run", out, "--out", tmp_path / "run")
    assert "box" in refusal("run", out / "2.0", "--out", tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "form"), [("inputs.csv", "--box"), ("fields.csv", "--portable"), ("nodes.csv", "--box")]
)
def test_a_users_table_is_not_overwritten(tmp_path, tiny_model, name, form):
    weights = save_inputs(tmp_path, tiny_model)[2:]
    (tmp_path / "e.csv").write_text("source,target\na,b\n")
    (tmp_path / name).write_text(table := "id,x,y,z\na,1,0,0\nb,0,1,1\n")
    graph = ["--graph", tmp_path / "e.csv", "--features", tmp_path / name]
    assert f"already holds {name}" in refusal("generate", *graph, *weights, form, "--out", tmp_path)
    assert (tmp_path / name).read_text() == table


@pytest.mark.slow
def test_a_new_seed_deletes_nothing_that_a_user_added(tmp_path):
    asked = ["competition", 1, "--suites", "demo", "--out", tmp_path]
    cli(*asked, "--graded")
    (tmp_path / "inputs.csv").write_text("mine")
    assert "already holds inputs.csv" in refusal(*asked, "--box")
    with (tmp_path / "instances.csv").open("a") as listing:
        listing.write("onnx/mine.onnx,vnnlib/mine.vnnlib,100\n")
    assert "not a competition" in refusal(*asked)


@pytest.mark.slow
def test_fewer_free_inputs_keep_only_the_answers_that_still_hold(tmp_path, data):
    asked = ["--tiers", "small", "--nodes", "253,533", "--data", data]
    cli("generate", "challenge", *asked, "--portable", "--free", 2, "--out", tmp_path)
    assert [row["answer"] for row in read_csv(tmp_path / "1.0" / "answers.csv")] == ["sat", "unsat", "unknown"]


@pytest.mark.slow
def test_the_graded_competition(tmp_path, data):
    asked = ["--suites", "citeseer-gcn2,citeseer,cora_ml-kipf2", "--data", data]
    box, native = tmp_path / "box", tmp_path / "native"
    cli("competition", 3, "--suites", "demo", "--out", box)
    cli("competition", 4, "--suites", "demo", "--box", "--out", box)
    (box / "1.0" / "notes.txt").write_text("mine")
    cli("competition", 5, *asked, "--box", "--out", box)
    answers = read_csv(box / "1.0" / "answers.csv")
    assert not (box / "onnx").exists() and (box / "1.0" / "notes.txt").exists()
    assert len(list((box / "2.0" / "onnx").iterdir())) == len(answers)
    assert len({(row["answer"], row["difficulty"]) for row in answers}) == 10

    cli("competition", 5, *asked, "--graded", "--out", native)
    assert read_csv(native / "answers.csv") == answers
    for benchmark in read_folder(native):
        for item, known in benchmark.answers.read().items():
            (outcome,) = gcnbench.verify(benchmark.model, item.budget, [item.node])
            assert outcome.verdict == known.verdict
    inputs = dict(line.split(",") for line in (box / "inputs.csv").read_text().splitlines())
    for row in answers:
        network = row["vnnlib"].replace("vnnlib", "onnx")
        corner = corner_for(row["witness"], inputs[network])
        least, most = map(int, row["difficulty"].split("-")[1:])
        assert least <= corner.size <= most
        (scores,) = onnxruntime.InferenceSession(box / "1.0" / network).run(None, {"X": corner})[0]
        margin = min(scores[label] - scores[rival] for rival, label in read_box(box / "1.0" / row["vnnlib"])[2])
        assert margin < -0.009 if row["answer"] == "sat" else margin > 0.009
