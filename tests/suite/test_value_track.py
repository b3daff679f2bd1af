"""Real-valued features, and changes of values, from the user's files to the report."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import onnxruntime
import pytest
import scipy.sparse as sp
import vnnlib
from box_solver import read_box, read_chain, run_chain
from edge_models import edge_budgets, edge_model
from hypothesis import given, settings
from hypothesis import strategies as st
from value_models import interval_ends, least_margin_by_milp, value_budget, value_model

import gcnbench
from gcnbench import Budget, Graph, InputError, Instance, Model
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.conformance.regions import LinearRegions
from gcnbench.conformance.trials import with_real_features
from gcnbench.core.budget import kind_named
from gcnbench.core.outcome import Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.rounding import float32_noise, plain_margin
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import read_query
from gcnbench.harness.audit import OnnxCheck
from gcnbench.threats.replay import replay
from gcnbench.threats.values.intervals import Intervals
from support import adapter, banner, cli, plain_model, read_csv, refusal, run, save_inputs, seeds, table

VALUES = ["--perturb", "values"]


@pytest.fixture
def real_model(tiny_model):
    return with_real_features(tiny_model, 0)


@pytest.fixture
def folder(tmp_path, real_model):
    """12 instances, of both answers."""
    asked = [*VALUES, "--budgets", "0.001,0.1,1", "--clip", "-1,1.5", "--reach", 1]
    cli("generate", *save_inputs(tmp_path, real_model), "--keep-values", *asked, "--out", tmp_path / "values")
    return tmp_path / "values"


# ---- Budgets


@pytest.mark.parametrize(
    "given",
    [
        *({"total": radius} for radius in (-0.1, np.nan, np.inf, "0.1", None, True, 1j)),
        *({"clip": clip} for clip in ((1, 0), (0, np.nan), 1, "01", (0, 1, 2), (np.inf, np.inf), (0, 1e300))),
        *({"reach": reach} for reach in (-1, 1.5, "1", True)),
        {"local": 2},
        {"flips": "add"},
        {"perturb": "features", "total": 1, "clip": (0, 1)},
        {"perturb": "edges", "total": 0.5},
    ],
    ids=str,
)
def test_a_budget_that_makes_no_sense(given):
    with pytest.raises(InputError):
        Budget(**{"total": 0.1, "perturb": "values"} | given)


def test_a_budget_has_one_spelling_and_one_word():
    assert Budget(np.float32(1), perturb="values", clip=[-0.0, 1]) == Budget(1, perturb="values", clip=(0, 1))
    for clip, reach in ((None, None), ((-1e-7, np.inf), 0), ((-np.inf, -2.5), 12), ((0, 1e30), None)):
        kind = Budget(0, perturb="values", clip=clip, reach=reach)
        assert kind_named(kind.word) == kind


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *((f"--perturb values --budgets={radius}", "--budgets") for radius in ("-0.1", "nan", "inf", "1e999", "wide")),
        ("--perturb values --clip 1,0", "the lower one first"),
        ("--perturb values --clip 0", "two numbers"),
        ("--perturb values --clip 0,0.5", "does not hold them"),
        ("--perturb values --local 2", "are for flips"),
        ("--clip 0,1", "--perturb values"),
        ("--budgets 0.01", "whole number"),
        ("--perturb values --portable", "no portable form"),
    ],
)
def test_options_that_make_no_sense(tmp_path, tiny_model, options, cause):
    assert cause in refusal("generate", *save_inputs(tmp_path, tiny_model), *options.split(), "--out", tmp_path / "out")


@given(st.floats(width=32, allow_nan=False, allow_infinity=False), st.floats(0, 2**53), st.floats(0, 10))
def test_the_float32_ends_are_the_last_numbers_inside(clean, radius, room):
    intervals = Intervals(radius, -np.inf, clean + room)
    low, high = intervals.float32_ends(np.array(clean))
    assert Fraction(clean) - Fraction(radius) <= Fraction(float(low)) <= clean <= high <= intervals.highest
    assert Fraction(float(high)) - Fraction(clean) <= Fraction(radius)
    assert float(high - np.float32(clean)) <= radius and float(np.float32(clean) - low) <= radius
    assert min(clean + radius, intervals.highest, 3.4e38) - float(high) <= 2.0**-22 * (abs(clean) + radius) + 2.0**-148


# ---- Files and witnesses


def random_point(model, item, random):
    low, high = interval_ends(model, item)
    return low + (high - low) * random.choice([0, 0, 0.3, 1, 1], low.shape)


@settings(max_examples=60)
@given(seeds)
def test_the_files_and_the_replay_are_the_same_question(tmp_path_factory, seed):
    model, random = value_model(seed), np.random.default_rng(seed)
    item = Properties.sweep(model, [value_budget(seed)], [0])[0]
    instance = Instance(model, item, 1, tmp_path_factory.mktemp("values"))
    native = instance.files()
    assert gcnbench.load_model(native.onnx).digest == model.digest and read_query(native.vnnlib, model).property == item

    point = (
        random_point(model, item, random) if seed % 2 else np.where(random.random() < 0.5, *interval_ends(model, item))
    )
    part = Outcomes.single(model.threat, 0, gcnbench.Outcome("sat", witness=point), 0, item.budget)
    witness = model.threat.decode(part.codes)
    np.testing.assert_allclose(model.features_after(witness).toarray(), point, atol=1e-6)
    margin, noise = plain_margin(model, item, witness), float32_noise(model, 0, witness)
    replays = replay(model, Properties.of(model, [item]), part.witnesses)
    assert replays.margin[0] == pytest.approx(margin, abs=1e-6 * noise)
    assert not any(
        rule.rows.any() for rule in model.threat.overspending(Properties.of(model, [item]).budgets, replays.spending)
    )

    check = OnnxCheck(native.onnx.read_bytes(), model)
    scores, used = check.run(witness)
    np.testing.assert_allclose(scores[0], model.scores(witness)[0], atol=noise)
    np.testing.assert_allclose(used, model.threat.used(part.codes, 0), atol=1e-6)
    assert "allows" not in (check.objection(item, witness) or "")

    box = instance.files("box-2.0")
    vnnlib.parse_query_file(str(box.vnnlib))
    low, high, _ = read_box(box.vnnlib)
    inputs = low + (high - low) * random.choice([0, 0.5, 1], len(low))
    in_box = run_chain(read_chain(box.onnx), inputs)
    gap = plain_margin(model, item, box.witness(inputs)) - (in_box[item.label] - in_box[list(item.rivals)].max())
    assert abs(gap) <= box.tie_width
    onnxruntime.InferenceSession(box.onnx).run(None, {"X": np.float32([inputs])})


@pytest.mark.parametrize("seed", range(4))
def test_the_box_forms_least_margin_is_the_true_one(seed, tmp_path):
    model = with_real_features(plain_model(seed, 3, 2, (3, 2), density=0.6), seed)
    item = Properties.sweep(model, [Budget(0.3, perturb="values", clip=(-1, 1), reach=seed % 2 or None)], [0])[0]
    assert least_margin_by_milp(model, item, tmp_path) == pytest.approx(LinearRegions(model).worst(item), abs=1e-5)


def test_a_property_that_states_another_question_is_refused(folder):
    query = next((folder / "vnnlib").glob("*node0_global0.1_*"))
    text, network = query.read_text(), folder / "onnx" / "graph-values.onnx"
    for old, new, cause in (
        ("(<= used[0] 0.1)", "(< used[0] 0.1)", "stated with <="),
        ("(assert (<= used[0] 0.1))", "", "the radius"),
        ("(<= used[0] 0.1)", "(<= used[0] -0.1)", "the radius"),
        ("(<= used[3] 1.0)", "(<= used[3] 0.0)", "not those within"),
        ("(assert (<= used[3] 1.0))", "", "not those within"),
        ("(<= used[2] 1.5)", "(<= used[5] 0.0)", "are known"),
    ):
        assert old in text
        query.write_text(text.replace(old, new))
        assert cause in refusal("verify", query, "--network", network)


def test_a_model_scores_a_witness_of_any_threat():
    tiny_model = plain_model(0)
    for budget in (Budget(3), Budget(3, perturb="edges", isolate=True), Budget(2, perturb="values")):
        found = {node: o.witness for node, o in enumerate(gcnbench.verify(tiny_model, budget)) if o.verdict == "sat"}
        assert found
        for node, witness in found.items():
            for model in (tiny_model, tiny_model.under("edges"), tiny_model.under("values")):
                assert model.scores(witness)[node].argmax() != tiny_model.predictions[node]


def test_normalised_bits_become_the_values_that_the_network_reads(tiny_model):
    model = Model(replace(tiny_model.graph, row_normalised=True), tiny_model.layers)
    values = model.under("values")
    np.testing.assert_allclose(values.graph.features.toarray(), model.graph.inputs().toarray(), rtol=1e-7)
    assert values.under("features").digest == model.digest != values.digest


# ---- Runs


def test_a_run_from_a_folder_resumes_and_reports_by_radius(folder, tmp_path, real_model):
    out = tmp_path / "run"
    cli("run", folder, "--budgets", "0.001,1", "--out", out)
    shown = cli("run", folder, "--onnx-checks", "all", "--repeats", 1, "--out", out)
    assert "56 of 84 already done" in shown.err and "certified, by radius" in shown.out
    rows = read_csv(out / "results.csv")
    assert {(row["global"], row["flips"]) for row in rows} == {
        (r, "values-clip-1to1.5-reach1") for r in ("0.001", "0.1", "1.0")
    }
    assert json.loads((out / "run.json").read_text())["format"] == 3 and banner(folder)[0] == "sound"
    assert {row["global"] for row in table(folder, "lower_bounds")} == {"0.001", "0.1", "1.0"}
    exact = {int(row["instance"]): row for row in rows if row["verifier"] == "exact"}
    assert {row["verdict"] for row in exact.values()} == {"sat", "unsat"}
    for instance, witness in gcnbench.load_witnesses(out, "graph-values", "exact").items():
        scores, row = real_model.scores(witness)[int(exact[instance]["node"])], exact[instance]
        assert scores[int(row["label"])] - scores[int(row["rival"])] == pytest.approx(float(row["margin"]), abs=1e-12)

    witnesses = out / "witnesses" / "graph-values" / "exact.bin"
    witnesses.write_bytes(witnesses.read_bytes()[:-8])
    with pytest.raises(InputError, match="is missing"):
        gcnbench.load_witnesses(out, "graph-values", "exact")


def test_flips_and_values_share_a_run_folder(tiny, folder, tmp_path):
    out = tmp_path / "run"
    for suites in ([tiny], [folder], [tiny, folder]):
        cli("run", *suites, "--verifiers", "exact" if len(suites) == 1 else "exact,poly-topk", "--out", out)
    assert {row["global"] for row in read_csv(out / "results.csv")} == {"0", "1", "3", "0.001", "0.1", "1.0"}
    assert "by global budget or radius" in cli("report", out).out


CORNER = """
understands = ("values",)
def verify(self, instance):
    part = instance.cut()
    found = gcnbench.verify(part.model, part.property.budget, [0])[0]
    if found.verdict != "sat":
        return found
    values = part.model.features_after(found.witness).toarray()
    {}
    return Outcome("sat", witness=dict(zip(part.nodes, values)))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ("values *= 1 + 2e-8", None),
        ("values[0, 0] -= 2.5", "over the radius"),
        ("values[0, 0] = float('nan')", "NaN"),
        ("values = values[:, 1:]", "neither the new features"),
    ],
)
def test_an_adapters_witness_must_fit(folder, tmp_path, step, cause):
    mine = adapter(tmp_path, "mine", CORNER.format(step))
    _, rows = run(folder, mine, options=["--budgets", 1], code=1 if cause else 0)
    notes = [row["note"] for row in rows if row["verdict"] == "error"]
    assert bool(notes) == bool(cause) and all(cause in note for note in notes)


def test_a_witness_beyond_the_clip_or_the_reach_is_bad(real_model):
    item = Properties.sweep(real_model, [Budget(1, perturb="values", clip=(-1, 1), reach=0)], [0])
    clean = real_model.graph.features.toarray()
    for witness, cause in (({1: clean[1] * 0.5}, "reach"), ({0: np.where(clean[0] < 0, -1.001, clean[0])}, "clip")):
        part = Outcomes.single(real_model.threat, 0, gcnbench.Outcome("sat", witness=witness), 0, item[0].budget)
        rules = real_model.threat.overspending(item.budgets, replay(real_model, item, part.witnesses).spending)
        assert [cause in rule.cause for rule in rules if rule.rows.any()] == [True]
        assert "allows" in OnnxCheck(to_onnx(real_model), real_model).objection(item[0], witness)


def test_only_an_adapter_that_says_so_gets_values_and_the_referee_catches_it(folder, tmp_path):
    liar = "def verify(self, instance):\n    return Outcome('unsat')"
    _, rows = run(folder, adapter(tmp_path, "old", "understands = ('blocks', 'edges')\n" + liar))
    assert {row["verdict"] for row in rows} == {"unsupported"}
    run(folder, adapter(tmp_path, "liar", "understands = ('values',)\n" + liar), code=1)
    faults = table(folder, "faults")
    assert faults and all("moved value" in row["fault"] and row["witness"].startswith("values:") for row in faults)


def test_the_solver_command_and_explain(folder, real_model):
    network = folder / "onnx" / "graph-values.onnx"
    answers = {
        path: cli("verify", path, "--network", network).out.split() for path in (folder / "vnnlib").glob("*global1.0*")
    }
    query, words = next((path, words) for path, words in answers.items() if words[0] == "sat")
    change = np.array(words[4:16], np.float32).reshape(4, 3)
    scores, used = onnxruntime.InferenceSession(network).run(None, {"change": change})
    item = read_query(query, gcnbench.load_model(network)).property
    assert scores[item.node].argmax() != item.label and used[0] <= 1 and used[1] <= 1 and used[2] <= 1.5
    shown = cli("explain", folder, "--node", item.node, "--budget", "1.0").out
    assert "moves by up to 1, within -1 to 1.5" in shown and "values rise" in shown


@settings(max_examples=100)
@given(seeds)
def test_a_damaged_witness_is_refused_or_still_one(seed):
    model, random = value_model(6), np.random.default_rng(seed)
    item = Properties.sweep(model, [Budget(0.5, perturb="values")], [0])[0]
    packed = bytearray(model.threat.encode(random_point(model, item, random), item.budget).tobytes())
    packed[random.integers(len(packed))] = random.integers(256)
    witness = model.threat.decode(np.frombuffer(packed, np.int64)[: len(packed) // 8 - seed % 2])
    part = Outcomes.single(model.threat, 0, gcnbench.Outcome("sat", witness=witness), 0, item.budget)
    assert "bad witness" in part.notes.get(0, "") or np.isfinite(model.scores(model.threat.decode(part.codes))).all()


# ---- Real features


@settings(max_examples=25)
@given(seeds)
def test_real_features_are_constants_under_flips_of_edges(seed):
    model = with_real_features(edge_model(seed, "any" if seed % 2 else "gcn", 1 + seed % 3, most=8), seed)
    budget = edge_budgets(seed)[seed % 8]
    assert "real-features" in model.needs
    if model.hops:
        assert from_onnx(to_onnx(model)).digest == model.digest
    truth = Enumeration(model)
    for item, outcome in zip(
        (Properties.sweep(model, [budget])[row] for row in range(model.target_count)),
        gcnbench.verify(model, budget),
        strict=False,
    ):
        assert outcome.verdict == ("sat" if truth.worst(item) <= 0 else "unsat")


def test_real_values_from_arrays_and_files(tmp_path, real_model, tiny_model):
    features = real_model.graph.features.toarray()
    links = (real_model.graph.adjacency > 0).toarray() & ~np.eye(4, dtype=bool)
    weights, biases = zip(*((layer.weight, layer.bias) for layer in real_model.layers), strict=True)
    for given_features in (features, sp.csr_array(features)):
        model = gcnbench.from_arrays(links, given_features, weights, biases)
        assert model.digest == real_model.digest and model.under("edges").graph.perturb == "edges"
    with pytest.raises(InputError, match='perturb="values"'):
        gcnbench.verify(model, Budget(1))
    with pytest.raises(InputError, match="only bits"):
        Graph(links, features, row_normalised=True)

    bundle = save_inputs(tmp_path, real_model)
    np.savetxt(tmp_path / "e.csv", np.argwhere(links), "%d", ",")
    np.savetxt(tmp_path / "x.csv", np.c_[:4, features], ["%d"] + ["%.9g"] * 3, ",", header="id,a,b,c", comments="")
    tables = ["--graph", tmp_path / "e.csv", "--features", tmp_path / "x.csv", *bundle[2:]]
    assert "--perturb values" in refusal("generate", *tables, "--out", tmp_path / "flips")
    for name, inputs, is_real in (("a", tables, True), ("b", [*bundle, "--keep-values"], True), ("c", bundle, False)):
        cli("generate", *inputs, *VALUES, "--nodes", 0, "--out", tmp_path / name)
        (network,) = (tmp_path / name / "onnx").iterdir()
        assert (gcnbench.load_model(network).digest == real_model.digest) == is_real
    assert "bits" in refusal("train", *tables[:4], "--out", tmp_path / "w.npz")


def test_the_shipped_model_on_real_values(data, tmp_path):
    model = gcnbench.builtin_model("cora_ml-tfidf", data)
    assert not model.graph.is_binary
    cli("run", "cora_ml-tfidf", "--nodes", "0-9", "--verifiers", "exact", "--data", data, "--out", tmp_path)
    assert {row["verdict"] for row in read_csv(tmp_path / "results.csv")} == {"sat", "unsat"}
    assert json.loads((tmp_path / "run.json").read_text())["networks"]["cora_ml-tfidf-values"]["accuracy"] > 0.8


@pytest.mark.slow
def test_a_cluster_gives_the_same_rows(folder):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster:
        remote = run(folder, "exact", options=["--scheduler", cluster.scheduler_address])[1]
    assert remote == run(folder, "exact", options=["--fresh"])[1]
