"""What users stored with the first release, and wrote against it, still works."""

import shutil

import numpy as np
import onnx
import pytest

import gcnbench
from gcnbench.instances.weight_files import read_weights
from support import ROOT, cli, read_csv

TRAIN = "train --graph edges.csv --features features.csv --method ce --hidden 4 --labelled 1 --steps 300"


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "released", tmp_path / "released"))
    return tmp_path / "released"


def test_the_benchmark_and_the_adapter_give_the_stored_answers(released):
    cli("run", "benchmark", "--verifiers", "poly-topk,exact,adapter.py", "--out", "again")
    rounded = ("seconds", "bound", "margin", "rival", "added", "deleted", "peak")
    assert read_csv(released / "again" / "results.csv", rounded) == read_csv(released / "run" / "results.csv", rounded)


def test_the_run_opens_whole(released):
    cli("report", "run")
    assert [row["score"] for row in read_csv(released / "run" / "tables" / "summary.csv")] == ["150"] * 3
    model, rows = gcnbench.load_model("benchmark/onnx/edges.onnx"), read_csv(released / "run" / "results.csv")
    witnesses = gcnbench.load_witnesses("run", "edges", "brute-force")
    assert len(witnesses) == 6
    for instance, flips in witnesses.items():
        assert model.scores(flips)[int(rows[instance]["node"])].argmax() != int(rows[instance]["label"])


def test_the_run_resumes(released):
    results = released / "run" / "results.csv"
    lines = results.read_text().splitlines(keepends=True)
    results.write_text("".join(lines[:-4]))
    cli("run", "benchmark", "--verifiers", "poly-topk,exact,adapter.py", "--repeats", 1, "--out", "run")
    assert results.read_text().startswith("".join(lines[:-4]))
    assert [row["verdict"] for row in read_csv(results)] == [line.split(",")[7] for line in lines[1:]]


def test_the_collective_folder_resumes(released):
    curve = released / "collective" / "collective.csv"
    stored = curve.read_text()
    curve.unlink()
    cli("collective", "benchmark", "--verifier", "exact", "--budgets", "0-3", "--out", "collective")
    assert curve.read_text() == stored


def test_the_weights_and_the_checkpoint_give_the_same_model(released):
    stored = read_weights(released / "weights.npz")[0].blocks
    before = (released / "benchmark" / "onnx" / "edges.onnx").read_bytes()
    graph = ["--graph", "edges.csv", "--features", "features.csv"]
    cli("generate", *graph, "--weights", "weights.npz", "--budgets", "0,1,3", "--local", 2, "--out", "benchmark")
    assert (released / "benchmark" / "onnx" / "edges.onnx").read_bytes() == before
    (released / "weights.npz").unlink()
    cli(*TRAIN.split(), "--out", "weights.npz")
    for old, new in zip(stored, read_weights(released / "weights.npz")[0].blocks, strict=True):
        np.testing.assert_allclose(new.terms[0].weight, old.terms[0].weight, atol=1e-4)


@pytest.mark.parametrize("stated", [["--row-normalise"], ["--activation", "none"]])
def test_the_adapter_is_not_given_a_network_that_it_would_misread(released, stated):
    graph = ["--graph", "edges.csv", "--features", "features.csv", "--weights", "weights.npz"]
    cli("generate", *graph, *stated, *["--aggregation", "mean"], "--budgets", 1, "--out", "richer")
    if "none" in stated:  # two hops in a row need a block without a ReLU
        assert gcnbench.load_model("richer/onnx/edges.onnx").needs == {"blocks"}
    assert onnx.load("richer/onnx/edges.onnx").model_version == 2
    cli("run", "richer", "--verifiers", "exact,adapter.py", "--out", "again")
    verdicts = {
        (row["verifier"], row["verdict"] == "unsupported") for row in read_csv(released / "again" / "results.csv")
    }
    assert verdicts == {("exact", False), ("brute-force", True)}
