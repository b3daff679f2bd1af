"""Uncommon uses of the commands and the API, each on a tiny input."""

import shutil

import pytest

import gcnbench
from gcnbench import Budget
from gcnbench.formats.text import read_rows
from gcnbench.harness import timing
from gcnbench.instances import builtin
from gcnbench.instances.graphs.feature_tables import from_table
from gcnbench.instances.graphs.tables import Row
from support import cli, plugin, read_csv, refusal, run


def write_answers(folder, columns, cells):
    """The same answer for every instance."""
    lines = [f"{listed[1]},{cells}\n" for _, listed in read_rows(folder / "instances.csv")]
    (folder / "answers.csv").write_text(f"vnnlib,{columns}\n" + "".join(lines))


def test_a_competition_replaces_only_a_competition(tiny, tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(builtin, "load_builtin", lambda name, data: (tiny_model, None))
    write_answers(tiny, "answer,difficulty", "unknown,easy")
    files = sorted(tiny.rglob("*"))
    assert "not a competition" in refusal("competition", 1, "--suites", "demo", "--out", tiny)
    assert sorted(tiny.rglob("*")) == files
    for seed in (1, 2):
        cli("competition", seed, "--suites", "demo", "--out", tmp_path / "competition")


def test_a_known_answer_counts_without_a_tier(tiny):
    write_answers(tiny, "answer", "sat")
    cli("run", tiny, "--verifiers", "interval", "--out", tiny.parent / "run", code=0)
    assert read_csv(tiny.parent / "run" / "referee.csv")
    assert not (tiny.parent / "run" / "tables" / "tiers.csv").exists()


def test_collective_refuses_a_verifier_that_supports_nothing(tiny, tmp_path):
    verifier = plugin(tmp_path, "unable", "raise Unsupported('no')")
    assert "supports no node" in refusal(
        "collective", tiny, "--verifier", verifier, "--jobs", 1, "--out", tmp_path / "out"
    )


def test_a_bad_witness_in_a_timing_leaves_a_report(tiny, tmp_path):
    liar = plugin(tmp_path, "liar", "return Outcome('sat', witness=[])")
    run(tiny, liar, "interval", options=["--repeats", 1, "--jobs", 1], code=1)
    assert (tmp_path / "run" / "report.html").exists()
    assert {row["verifier"] for row in read_csv(tmp_path / "run" / "runtime.csv")} == {"interval"}


def test_timings_get_the_stored_name_and_the_memory_limit(tiny, tmp_path, monkeypatch):
    _, rows = run(tiny, "interval")
    name = rows[0]["network"]
    shutil.move(tiny / "onnx" / f"{name}.onnx", tiny / "onnx" / "other.onnx")
    listing = tiny / "instances.csv"
    listing.write_text(listing.read_text().replace(f"{name}.onnx", "other.onnx"))
    limits = []

    class RecordingSession(timing.Session):
        def __init__(self, entry, model, conditions):
            limits.append(conditions.memory)
            super().__init__(entry, model, conditions)

    monkeypatch.setattr(timing, "Session", RecordingSession)
    run(tiny, "interval", options=["--repeats", 1, "--memory", 900])
    assert {row["network"] for row in read_csv(tmp_path / "run" / "runtime.csv")} == {name}
    assert limits == [900 * 2**20]


def test_verify_takes_a_path(tiny_model, tmp_path):
    (outcome,) = gcnbench.verify(tiny_model, Budget(0), [0], verifier=plugin(tmp_path, "mine", "pass"), jobs=1)
    assert outcome.verdict == "unsat"


@pytest.mark.parametrize("lines", [["feature_id,paper", "2,a", "0,b"], [",feature_id,paper", "0,2,a", "1,0,b"]])
def test_the_feature_column_may_come_before_the_nodes(lines, tmp_path):
    rows = [Row(number, line.split(",")) for number, line in enumerate(lines, 1)]
    features = from_table(rows, tmp_path / "features.csv")
    assert features.values.toarray().tolist() == [[0, 0, 1], [1, 0, 0]]
