import json
import re
import subprocess
import sys

import pandas as pd
import pytest

from gcnbench.baselines import published
from gcnbench.experiments import training
from gcnbench.instances import builtin
from gcnbench.report.document import Document
from gcnbench.report.metrics import regions
from gcnbench.report.tables import ReportTable
from gcnbench.report.training import training_table
from support import cli, plugin, read_csv, refusal


def test_regions_by_hand():
    frame = pd.DataFrame({"global": [1, 5, 10], "lower": [80, 40, 0], "upper": [90, 70, 10]})
    frame = frame.assign(
        scenario="g", verifier="v", instances=100, unsat=frame.lower, sat=100 - frame.upper, paper_graph=""
    )
    assert regions(frame, frame).loc[0, ["trapezoid", "sum", "undecided"]].tolist() == pytest.approx([1.8, 0.5, 50])


def test_each_verifiers_figures_are_its_own_and_runs_merge(tiny, tmp_path):
    cli("run", tiny, "--verifiers", "interval,exact", "--repeats", 2, "--out", tmp_path / "a")
    cli("run", tiny, "--verifiers", f"{plugin(tmp_path, 'mine', 'pass')},interval", "--out", tmp_path / "b")
    cli("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "both")
    upper = pd.read_csv(tmp_path / "both" / "tables" / "upper_bounds.csv").pivot(
        index="global", columns="verifier", values="upper"
    )
    assert set(upper) == {"interval", "exact", "mine", "interval (run 2)", "union"}
    assert (upper.interval == 100).all() and upper.exact[3] < 100
    assert upper.exact.tolist() == upper.mine.tolist() == upper.union.tolist()
    scores = {row["verifier"]: row["score"] for row in read_csv(tmp_path / "both" / "tables" / "summary.csv")}
    assert scores["exact"] == scores["mine"] == "120"
    runtime = pd.read_csv(tmp_path / "both" / "tables" / "runtime.csv")
    assert runtime.groupby("verifier").repeats.max().to_dict() == {
        "exact": 2,
        "interval": 2,
        "interval (run 2)": 0,
        "mine": 0,
    }
    page = (tmp_path / "both" / "report.html").read_text()
    assert "No disagreements" in page and "cores" in page
    assert {source[:22] for source in re.findall(r'src="([^"]*)', page)} == {"data:image/png;base64,"}


def test_merged_runs_check_each_other(tiny, tmp_path):
    cli(
        "run",
        tiny,
        "--verifiers",
        plugin(tmp_path, "yes-man", "return Outcome('unsat')"),
        "--no-referee",
        "--out",
        tmp_path / "a",
    )
    cli("run", tiny, "--verifiers", "exact", "--out", tmp_path / "b")
    assert "UNSOUND" in cli("report", tmp_path / "a", tmp_path / "b", code=1).out
    liar, exact = read_csv(tmp_path / "a" / "merged" / "tables" / "summary.csv")
    assert int(liar["score"]) == 10 * int(exact["unsat"]) - 150 * int(exact["sat"])
    assert 'class="unsound"' in (tmp_path / "a" / "merged" / "report.html").read_text()


@pytest.mark.draws
def test_users_text_stays_text(tiny, tmp_path):
    name = "=<i>$x_&|{%"
    (tiny / "onnx" / "graph.onnx").rename(tiny / "onnx" / f"{name}.onnx")
    (tiny / "instances.csv").write_text(
        (tiny / "instances.csv").read_text().replace("graph.onnx", f"{name}.onnx").replace(",", "\t")
    )
    for _ in range(2):
        cli("run", tiny, "--verifiers", "poly-topk", "--out", tmp_path / "run")
    tables = tmp_path / "run" / "tables"
    assert [row["network"] for row in read_csv(tmp_path / "run" / "results.csv")] == [f"'{name}"] * 12
    assert read_csv(tables / "summary.csv")[0]["network"] == f"'{name}"
    assert r"=\textless{}i\textgreater{}\$x\_\&\textbar{}\{\%" in (tables / "summary.tex").read_text()
    assert r"=\<i\>\$x\_\&\|{%" in (tables / "summary.md").read_text()
    assert "<i>" not in (tmp_path / "run" / "report.html").read_text()


def test_a_damaged_or_newer_run_is_refused(tiny, tmp_path):
    run = tmp_path / "run"
    assert "run.json: no such file" in refusal("report", tiny)
    cli("run", tiny, "--verifiers", "exact", "--out", run)
    (run / "results.csv").write_text((run / "results.csv").read_text().replace(",unsat,", ",maybe,", 1))
    assert "results.csv, line 2: 'maybe'" in refusal("report", run)
    (run / "run.json").write_text(json.dumps({"format": 4}))
    assert "format version 4" in refusal("report", run)


def test_the_training_table_marks_large_effects(tmp_path):
    for recipe, values in {"dual-hinge": [0.50, 0.52, 0.54], "poly-hinge": [0.48, 0.50, 0.52]}.items():
        for seed, value in enumerate(values):
            cell = {
                "format": 1,
                "column": "citeseer",
                "recipe": recipe,
                "poly-topk": value,
                "poly-jensen": value,
                "accuracy": 0.7,
            }
            (tmp_path / f"{recipe}{seed}.json").write_text(json.dumps(cell))
    table = training_table(tmp_path)
    assert table.shown["LB@12"].tolist() == ["52.00 ± 2.00 * (51.40)", "50.00 ± 2.00 (50.55)"]
    assert table.data.cohens_d[0] == pytest.approx(1)


def test_the_training_table_has_every_published_cell(tmp_path):
    cells = training.cells(tmp_path, builtin.GRAPHS, 6, quick=False)
    assert set(published.TRAINING) < {(cell.column, cell.recipe) for cell in cells}
    assert {(cell.settings.seed, cell.settings.pyg_split) for cell in cells} == {
        (s, True) for s in (*published.SEEDS, 5)
    }


def test_a_training_table_of_the_first_release_goes_on_with_its_own_seeds(tmp_path):
    (tmp_path / "citeseer-ce-0.json").touch()
    cells = training.cells(tmp_path, ["pubmed"], 2, quick=False)
    assert {(cell.graph, cell.settings.seed, cell.settings.pyg_split) for cell in cells} == {
        ("pubmed", 0, False),
        ("pubmed", 1, False),
    }


@pytest.mark.slow
def test_paper_runs_every_part_and_resumes(tmp_path, monkeypatch):
    # The demo stands in for the three graphs, and two cells for the training table.
    monkeypatch.setattr(builtin, "GRAPHS", ["citeseer", "demo"])
    monkeypatch.setattr(training, "RECIPES", {"ce": training.RECIPES["ce"]})
    ended = cli("paper", "--quick", "--graphs", "demo", "--exact", "--out", tmp_path)
    assert "REDUCED" in ended.out and "expect about" in ended.err
    for table in ("datasets", "lower_bounds", "uncertainty_regions", "runtime", "collective", "training"):
        assert all((tmp_path / "tables" / f"{table}.{suffix}").stat().st_size for suffix in ("md", "tex", "csv"))
    headings = re.findall(r"^## (\w+).* \((.*) of the paper\)$", (tmp_path / "report.md").read_text(), re.MULTILINE)
    assert set(headings) == {
        *[("Datasets", "Table 2"), ("Uncertainty", "Table 2"), ("Lower", "Table 3"), ("Robust", "Table 4")],
        *[("Uncertainty", "Figure 4"), ("Runtime", "Figure 5"), ("Collective", "Figure 6")],
        *[("Runtime", "the data of Figure 5"), ("Collective", "the data of Figure 6")],
    }
    assert "exact †" in (tmp_path / "tables" / "lower_bounds.md").read_text()
    assert len(read_csv(tmp_path / "runtime.csv")) == 5 * len(builtin.PAPER_BUDGETS)
    assert (
        cli("paper", "--quick", "--graphs", "demo", "--out", tmp_path).out == cli("report", tmp_path).out == ended.out
    )
    assert "different settings" in refusal("paper", "--out", tmp_path)


@pytest.mark.slow
def test_only_budgets_timed_on_their_own_are_called_figure_5(tmp_path, monkeypatch):
    monkeypatch.setattr(builtin, "GRAPHS", ["citeseer", "demo"])
    cli("paper", "--quick", "--graphs", "demo", "--only", "tightness", "--out", tmp_path)
    report = (tmp_path / "report.md").read_text()
    assert "## Runtime" in report and "Figure 4" in report and "Figure 5" not in report


@pytest.mark.parametrize(("blanks", "folded"), [(1, False), (9, True)])
def test_the_page_folds_a_table_that_is_mostly_blank(tmp_path, blanks, folded):
    frame = pd.DataFrame([["the row", *[None] * blanks]], columns=list("abcdefghij")[: blanks + 1])
    page = Document(items=[ReportTable("bounds", "Bounds", frame, frame)]).write(tmp_path).read_text()
    assert "the row" in page and ("<details>" in page) == ("</details>" in page) == folded


def test_the_report_imports_nothing_that_verifies_or_trains():
    code = "import sys, gcnbench.report.folders; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "gcnbench.report.training" in loaded
    assert not [name for name in loaded if re.match(r"numba|torch|gcnbench\.(verifiers|experiments)", name)]
