"""The first challenge: what it promises, and that its known answers hold."""

import hashlib
import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from gcnbench import from_pyg, registry
from gcnbench.batch import Batch
from gcnbench.core.property import Properties
from gcnbench.formats.folder import read_folder
from gcnbench.formats.known_answers import CHALLENGE_TIERS
from gcnbench.harness.api import outcomes
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.referee import check_known
from gcnbench.instances import builtin, download
from gcnbench.instances.challenge import suite
from gcnbench.instances.challenge.listing import FOLDERS, read_listing
from gcnbench.instances.synthetic import synthetic_graph
from support import adapter, answers, cli, read_csv, refusal

pytestmark = pytest.mark.slow

FIRST = FOLDERS["challenge"]
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def challenge(data):
    return suite.load_challenge(FIRST, data, CHALLENGE_TIERS)


def of_tier(benchmark, *tiers):
    known = benchmark.known_answers()
    rows = [row for row, item in enumerate(known) if item.tier in tiers]
    return benchmark.properties.take(np.array(rows, int)), [known[row].verdict for row in rows]


def test_version_1_never_changes():
    questions = [
        (x.network.model, x.node, x.label, x.budget.total, x.budget.local, x.budget.word, x.known.tier)
        for x in read_listing(FIRST)
    ]
    content = json.dumps([questions, json.loads((FIRST / "challenge.json").read_text())])
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == "d85abcb17b0e28ca"


def test_its_make_up():
    listed = read_listing(FIRST)
    counts = Counter((item.known.tier, item.known.verdict) for item in listed)
    assert 200 <= len(listed) <= 400 and counts.pop(("open", "unknown")) >= 50
    assert counts.pop(("open", "sat")) >= 2  # found after the tiers were set
    assert all(("exact" in item.proved_by) == (item.known.verdict == "unsat") for item in listed)
    assert set(counts) == {(tier, verdict) for tier in CHALLENGE_TIERS[:-1] for verdict in ("sat", "unsat")}
    assert all((item.known.witness is not None) == (item.known.verdict == "sat") for item in listed)
    assert {item.known.tier for item in listed if item.missed_by_gradient} >= {"paper", "jensen", "branching"}
    for tier in CHALLENGE_TIERS[1:]:
        assert {item.budget.perturb for item in listed if item.known.tier == tier} == {"features", "edges"}
    assert {item.network.model for item in listed} == set(builtin.SHIPPED)
    assert sum(path.stat().st_size for path in (FIRST / "models").iterdir()) < 8e6


@pytest.mark.parametrize("folder", FOLDERS.values(), ids=FOLDERS)
def test_every_witness_of_each_challenge_replays_also_in_float32(data, folder):
    listed = read_listing(folder)
    replayed = 0
    for benchmark in suite.load_challenge(folder, data, {item.known.tier for item in listed}):
        known, check = benchmark.answers.read(), OnnxCheck(benchmark.onnx_bytes(), benchmark.model)
        check_known(benchmark.model, known)
        objections = [check.objection(item, x.witness, strict=True) for item, x in known.items() if x.verdict == "sat"]
        assert not any(objections)
        replayed += len(objections)
    assert replayed == sum(item.known.verdict == "sat" for item in listed)


def test_its_models_are_accurate_and_its_edges_can_change(challenge):
    least = {"citeseer": 0.68, "cora_ml": 0.8, "pubmed": 0.8}
    for benchmark in challenge:
        assert benchmark.about["accuracy"] > least[builtin.graph_of(benchmark.name)]
        if benchmark.model.graph.topology:
            assert not benchmark.model.threat.unaffected(benchmark.properties[0].budget)[
                benchmark.properties.node
            ].any()


def test_the_lower_tiers_need_what_they_say(challenge):
    for benchmark in (b for b in challenge if b.model.hops <= 3):  # the deeper ones would take minutes
        model, entries = benchmark.model, registry.find([*registry.PAPER, "poly-jensen"])
        *papers, jensen = (entry.for_model(model).load() for entry in entries if entry.serves(model))
        for tier, by_papers, by_jensen in (("paper", True, True), ("jensen", False, True), ("branching", False, False)):
            asked, truth = of_tier(benchmark, tier)
            for verifiers, decides in ((papers, by_papers), ([jensen], by_jensen)) if truth else ():
                found = zip(*(answers(verifier, model, asked) for verifier in verifiers), strict=True)
                decided = [{outcome.verdict for outcome in row} - {"unknown"} for row in found]
                for verdicts, verdict in zip(decided, truth, strict=True):
                    if tier == "branching" and verdict == "sat" and model.graph.topology and verifiers == [jensen]:
                        assert verdicts <= {"sat"}  # its local search is stronger than the attack that set the tiers
                    else:
                        assert verdicts == ({verdict} if decides else set())


def test_exact_finds_counterexamples_in_the_open_tier(challenge):
    (benchmark,) = (b for b in challenge if b.name == "pubmed-gin2-edges")
    asked = [item for item in of_tier(benchmark, "open")[0] if item.node in (3241, 13995) and item.budget.total == 20]
    assert len(asked) == 2
    found = outcomes(registry.one("exact"), Batch.of(benchmark.model, Properties.of(benchmark.model, asked), 600))
    assert {outcome.verdict for outcome in found} == {"sat"}


def test_the_gradient_attack_misses_what_is_marked(challenge):
    attack, tried = registry.one(str(EXAMPLES / "gradient_attack.py")), 0
    for benchmark in (b for b in challenge if b.name in ("citeseer-gcn2", "pubmed-gin2")):
        missed = [
            x.property(benchmark.model)
            for x in read_listing(FIRST)
            if x.missed_by_gradient and x.network.name == benchmark.name
        ]
        found = outcomes(attack, Batch.of(benchmark.model, Properties.of(benchmark.model, missed), 60))
        assert {outcome.verdict for outcome in found} == {"unknown"}
        tried += len(found)
    assert tried >= 3


def test_the_small_tier_runs_and_is_written_for_other_tools(data, tmp_path):
    small = ["challenge", "--tiers", "small", "--data", data]
    always = adapter(tmp_path, "always", "def verify(self, instance): return Outcome('unsat')")
    ended = cli("run", *small, "--verifiers", f"exact,{always}", "--out", tmp_path / "run", code=1)
    assert "Standings" in ended.out and "nobody had" not in ended.out
    exact, wrong = read_csv(tmp_path / "run" / "tables" / "tiers.csv")
    assert int(exact["sat"]) + int(exact["unsat"]) == int(exact["instances"]) and wrong["wrong"] == exact["sat"]
    cli("generate", *small, "--out", tmp_path / "native")
    (benchmark,) = read_folder(tmp_path / "native")
    assert Counter(item.verdict for item in benchmark.known_answers()) == {v: int(exact[v]) for v in ("sat", "unsat")}
    assert all(
        len(benchmark.model.threat.portable(item.node).free_inputs(item)) <= 30 for item in benchmark.answers.read()
    )
    cli("generate", *small, "--portable", "--budgets", 1, "--out", tmp_path / "portable")
    assert {row["difficulty"] for row in read_csv(tmp_path / "portable" / "1.0" / "answers.csv")} == {"small"}
    assert "only small, paper, jensen" in refusal("run", "challenge", "--tiers", "easy", "--out", tmp_path / "x")


def test_a_node_may_lie_beyond_the_smaller_graphs(data, tmp_path):
    last = max(item.node for item in read_listing(FIRST) if item.known.tier == "paper")
    run = ["run", "challenge", "--tiers", "paper", "--verifiers", "interval", "--data", data, "--out", tmp_path]
    assert "there are nodes 0 to 19716" in refusal(*run, "--nodes", 19717)
    cli(*run, "--nodes", last)
    assert last > 3312 and {row["node"] for row in read_csv(tmp_path / "results.csv")} == {str(last)}


def test_answers_are_not_given_for_another_graph(data, tmp_path, monkeypatch, capsys):
    path = tmp_path / "datasets" / "citeseer.npz"
    path.parent.mkdir()
    with np.load(data / "datasets" / path.name) as raw:
        arrays = {key: raw[key] for key in raw.files if key.startswith(("adj_", "attr_")) and "names" not in key}
    np.savez(path, **arrays | {"attr_indices": arrays["attr_shape"][1] - 1 - arrays["attr_indices"]})
    message = refusal("run", "challenge", "--tiers", "small", "--data", tmp_path, "--out", tmp_path / "run")
    assert str(path) in message and "not the network that the challenge's answers are about" in message
    monkeypatch.setitem(download.BLOB_IDS, "datasets/citeseer.npz", download.blob_id(path))
    assert suite.load_challenge(FIRST, tmp_path, ["small"]) == [] and "left out" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["challenge", "cora_ml-sage4"])
def test_a_users_folder_keeps_its_name(tiny, tmp_path, monkeypatch, name):
    shutil.copytree(tiny, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert "taken as the benchmark folder" in cli("run", name, "--verifiers", "interval", "--out", "run").err
    assert {row["network"] for row in read_csv(tmp_path / "run" / "results.csv")} == {"graph"}


def test_the_competition_draws_from_its_models(data, tmp_path):
    cli("competition", 1, "--suites", "citeseer-gcn2,citeseer-graphconv2", "--data", data, "--out", tmp_path)
    assert len(read_folder(tmp_path)) == 2 and builtin.models_in(["challenge"]) == list(builtin.SHIPPED)
    cli("run", tmp_path, "--verifiers", "poly-topk,poly-jensen", "--out", tmp_path / "run")
    decided = {(row["tier"], row["verifier"]): row for row in read_csv(tmp_path / "run" / "tables" / "standings.csv")}
    assert decided["hard", "poly-topk"]["decided"] == "0" != decided["easy", "poly-topk"]["decided"]
    assert decided["hard", "poly-jensen"]["decided"] == decided["hard", "poly-jensen"]["instances"]


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("name", ["cora_ml-appnp10", "pubmed-gin2", "cora_ml-jk3"])
def test_the_script_stores_the_model_that_it_trained(name, monkeypatch):
    pytest.importorskip("torch_geometric", reason="needs the pyg extra")
    from gcnbench.experiments.challenge import models as train

    dataset, imported = synthetic_graph(nodes=60, features=20, classes=3, degree=4, words=5, seed=0), []
    monkeypatch.setattr(train, "_EPOCHS", 3)
    monkeypatch.setattr(train, "from_pyg", lambda *given: imported.append(from_pyg(*given)) or imported[0])
    stored = dataset.model_of(train.trained(name, dataset))
    assert name in builtin.SHIPPED and set(train.MODELS) == {*builtin.SHIPPED, "cora_ml-tfidf"}
    for perturb, flips in (("features", [(0, 1)]), ("edges", np.argwhere(dataset.edges.toarray())[:1])):
        np.testing.assert_allclose(
            stored.under(perturb).scores(flips), imported[0].under(perturb).scores(flips), atol=1e-4
        )
