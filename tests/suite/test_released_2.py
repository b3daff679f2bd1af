"""What users stored with the second release, and wrote against it, still works."""

import shutil

import pytest

import gcnbench
from support import ROOT, cli, read_csv

RUN = ["run", "features", "edges", "--verifiers", "exact,adapter.py:most=20"]
NOT_UNIQUE = ("seconds", "bound", "margin", "rival", "added", "deleted", "peak")


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "released-2", tmp_path / "released"))
    return tmp_path / "released"


def test_the_run_resumes_and_the_adapter_gives_the_stored_answers(released):
    results = released / "run" / "results.csv"
    stored = read_csv(results, NOT_UNIQUE)
    head, *rows = results.read_text().splitlines(keepends=True)
    results.write_text("".join([head, *rows[::10]]))  # one of each network and verifier
    cli(*RUN, "--out", "run")
    assert read_csv(results, NOT_UNIQUE) == stored
    assert set(rows[::10]) < set(results.read_text().splitlines(keepends=True))


@pytest.mark.parametrize(("folder", "network", "broken"), [("features", "edges", 8), ("edges", "edges-edges", 3)])
def test_the_run_opens_whole(released, folder, network, broken):
    cli("report", "run")
    assert [row["score"] for row in read_csv(released / "run" / "tables" / "summary.csv")] == ["100"] * 4
    assert len(read_csv(released / "run" / "tables" / "changeable.csv")) == 2
    model = gcnbench.load_model(f"{folder}/onnx/{network}.onnx")
    rows = [row for row in read_csv(released / "run" / "results.csv") if row["network"] == network]
    witnesses = gcnbench.load_witnesses("run", network, "exhaustive:most=20")
    assert len(witnesses) == broken
    for instance, flips in witnesses.items():
        assert model.scores(flips)[int(rows[instance]["node"])].argmax() != int(rows[instance]["label"])


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("features", "--budgets 1,2 --local 2"),
        ("edges", "--perturb edges --fragile pairs.csv --fragile present --budgets 1,3"),
    ],
)
def test_the_weights_give_the_same_folder_byte_for_byte(released, folder, options):
    graph = ["--graph", "edges.csv", "--features", "features.csv", "--weights", "weights.npz"]
    cli("generate", *graph, *options.split(), "--out", "again")

    def contents(root):
        return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}

    assert contents(released / "again") == contents(released / folder)
