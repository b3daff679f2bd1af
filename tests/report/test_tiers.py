"""A suite's tiers, and answers that it did not have."""

import json

import pytest

from gcnbench.harness.results import load_witnesses
from gcnbench.threats.flips import FlipThreat
from gcnbench.verifiers.features.jensen import Exact
from support import cli, plugin, read_csv, refusal, run, table


@pytest.fixture
def truth(tiny):
    """Each instance's file, verdict and witness."""
    cli("run", tiny, "--verifiers", "exact", "--out", tiny.parent / "truth")
    witnesses = load_witnesses(tiny.parent / "truth", "graph", "exact")
    files = [line.split(",")[1] for line in (tiny / "instances.csv").read_text().splitlines()]
    verdicts = [row["verdict"] for row in read_csv(tiny.parent / "truth" / "results.csv")]
    assert {"sat", "unsat"} <= set(verdicts[6:])
    return [
        (file, v, FlipThreat.witness_text(witnesses[at]) if v == "sat" else "")
        for at, (file, v) in enumerate(zip(files, verdicts, strict=True))
    ]


def write_answers(tiny, rows):
    (tiny / "answers.csv").write_text(
        "vnnlib,answer,witness,difficulty\n" + "".join(",".join(row) + "\n" for row in rows)
    )


@pytest.fixture
def tiered(tiny, truth):
    """Six instances are settled, and nobody has an answer to the other six."""
    write_answers(
        tiny, [*((*row, "easy") for row in truth[:6]), *((row[0], "unknown", "", "=Far & <out>") for row in truth[6:])]
    )
    return tiny


def test_each_tier_is_ranked_on_its_own(tiered, tmp_path):
    early = plugin(tmp_path, "early", "if node >= 2: return Outcome('unknown')")
    late = plugin(tmp_path, "late", "if node < 1: return Outcome('unknown')")
    ended, _ = run(tiered, early, late)
    ranks = [(row["tier"], row["rank"], row["verifier"], row["score"]) for row in table(tiered, "tiers")]
    far = "'=far & <out>"
    assert ranks == [
        ("easy", "1", "early", "60"),
        ("easy", "2", "late", "30"),
        (far, "1", "late", "60"),
        (far, "2", "early", "0"),
    ]
    standings = ended.out[ended.out.index("Standings") :].splitlines()
    assert [line.split() for line in standings[3:5]] == [["late", "3", "6", "0", "90"], ["early", "6", "0", "0", "60"]]
    assert "Lower bound" not in ended.out and "<out>" not in (tmp_path / "run" / "report.html").read_text()


def test_standings_go_by_track_and_tell_what_a_verifier_cannot_run(tiny, truth, tmp_path):
    tiers = ["edges-easy"] * 3 + ["edges-hard"] * 3 + ["values-easy"] * 3 + ["values-hard"] * 3
    write_answers(tiny, [(*row, tier) for row, tier in zip(truth, tiers, strict=True)])
    picky = plugin(tmp_path, "picky", "if node >= 1: raise __import__('gcnbench').Unsupported('no')")
    weak = plugin(tmp_path, "weak", "if node >= 1: return Outcome('unknown')")
    ended, _ = run(tiny, picky, weak)
    heads, _, *rows = ended.out[ended.out.index("Standings: instances decided, by track") :].splitlines()[1:5]
    assert heads.split()[:5] == ["verifier", "edges", "(6)", "values", "(6)"]
    assert [row.split() for row in rows] == [["picky", "3", "of", "3", "n/a", "0", "30"], ["weak", "3", "0", "0", "30"]]
    supported = {(row["verifier"], row["tier"]): row["supported"] for row in table(tiny, "standings")}
    assert (supported["picky", "edges-hard"], supported["weak", "edges-hard"]) == ("0", "3")
    assert len(run(tiny, "exact", options=["--tiers", "hard", "--fresh"])[1]) == 6


def test_new_answers_are_pointed_out(tiered, truth, tmp_path):
    ended, _ = run(tiered, plugin(tmp_path, "honest", "pass"))
    assert "6 instances have an answer that nobody had before." in ended.out
    checks = {"sat": "its witness was replayed", "unsat": "confirmed by the referee"}
    new = table(tiered, "new_answers")
    assert [(row["verdict"], row["check"], bool(row["witness"])) for row in new] == [
        (verdict, checks[verdict], verdict == "sat") for _, verdict, _ in truth[6:]
    ]


def test_a_wrong_answer_is_not_new_and_an_unchecked_one_says_so(tiered, truth, tmp_path):
    always, robust = plugin(tmp_path, "always", "return Outcome('unsat')"), [row[1] for row in truth[6:]].count("unsat")
    ended, _ = run(tiered, always, options=["--no-referee"])
    assert "6 of these claims are unconfirmed" in " ".join(ended.out.split())
    assert {row["check"] for row in table(tiered, "new_answers")} == {"UNCONFIRMED"}
    run(tiered, always, code=1)
    assert len(table(tiered, "new_answers")) == robust and table(tiered, "tiers")[1]["wrong"] == str(6 - robust)


def test_a_witness_overturns_a_known_unsat(tiny, truth):
    write_answers(tiny, [(file, "unsat", "", "easy") for file, _, _ in truth])
    run(tiny, "exact")
    new = table(tiny, "new_answers")
    assert len(new) == [row[1] for row in truth].count("sat") and "the known unsat is wrong" in new[0]["check"]


def test_a_built_in_verifier_is_held_to_the_known_witnesses(tiny, truth, monkeypatch):
    write_answers(tiny, [(*row, "easy") for row in truth])
    monkeypatch.setattr(Exact, "bound", lambda self, group, answers: answers.bounds.fill(1))
    run(tiny, "exact", code=1)
    assert len(table(tiny, "faults")) == [row[1] for row in truth].count("sat")


def test_tiers_are_chosen_added_to_and_merged(tiered, tmp_path):
    assert len(run(tiered, "exact", options=["--tiers", "Easy"])[1]) == 6
    assert [row["tier"] for row in table(tiered, "tiers")] == ["easy"] and not (
        tmp_path / "run/tables/new_answers.csv"
    ).exists()
    assert "no tier 'hard', only =far & <out>, easy" in refusal(
        "run", tiered, "--tiers", "hard", "--out", tmp_path / "x"
    )
    assert "has no tiers" in refusal("run", "demo", "--tiers", "easy", "--out", tmp_path / "x")
    run(tiered, "interval")
    ran = {(row["verifier"], row["ran"], row["instances"]) for row in table(tiered, "tiers")}
    assert ran == {("exact", "6", "6"), ("interval", "6", "6")}
    cli("report", tmp_path / "truth", tmp_path / "run", "--out", tmp_path / "both")  # the first has no tiers
    assert sum(int(row["decided"]) for row in table(tiered, "standings", "both") if row["verifier"] == "exact") == 12


def test_damage_is_named(tiered, tmp_path):
    run(tiered, "interval")
    manifest = json.loads((tmp_path / "run" / "run.json").read_text())
    manifest["networks"]["graph"]["tiers"]["0"] = ["easy"]
    (tmp_path / "run" / "run.json").write_text(json.dumps(manifest))
    assert "damaged" in refusal("report", tmp_path / "run")
    (tiered / "answers.csv").write_text("file,result\n")
    assert "gets no tiers" in cli("run", tiered, "--verifiers", "interval", "--out", tmp_path / "other").err
