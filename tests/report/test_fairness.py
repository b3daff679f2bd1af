"""Comparisons rest on the same instances and the same clock, and are ready for a paper."""

import re
import shutil
import subprocess

import pandas as pd
import pytest

from gcnbench.report.folders import build_document
from gcnbench.report.plots import Plot
from gcnbench.report.tables import ReportTable
from support import cli, plugin, run, table


def plots(folder):
    return {item.key: item for item in build_document([folder]).items if isinstance(item, Plot)}


def lines(plot):
    return {line.get_label().split()[0]: line for line in plot.figure.axes[0].lines if line.get_label()[0] != "_"}


def test_verifiers_are_compared_on_the_instances_that_they_share(tiny, tmp_path):
    cli("run", tiny, "--verifiers", "exact", "--out", tmp_path / "all")
    some = ["--nodes", "1-2", "--budgets", "1,3"]
    cli("run", tiny, "--verifiers", plugin(tmp_path, "honest", "pass"), *some, "--out", tmp_path / "some")
    assert "8 others are left out" in cli("report", tmp_path / "all", tmp_path / "some", "--out", tmp_path / "run").out
    assert [(r["rank"], r["score"], r["instances"]) for r in table(tiny, "ranking")] == [("1", "40", "4")] * 2
    assert {(r["global"], r["lower"]) for r in table(tiny, "lower_bounds")} == {("1", "50.0"), ("3", "50.0")}
    page = (tmp_path / "run" / "report.html").read_text()
    assert re.search("<h2[^>]*>(\\w+)", page)[1] == "Ranking" and "graph: 2 nodes" in page and "all nodes" not in page


def test_deciding_nothing_on_fewer_budgets_is_not_the_best_sum(tiny, tmp_path):
    run(tiny, "interval")
    run(tiny, plugin(tmp_path, "idle", "return Outcome('unknown')"), options=["--budgets", 1])
    assert {r["verifier"]: r["sum"] for r in table(tiny, "uncertainty_regions")} == {
        "interval": "0.5",
        "idle": "1.0",
        "union": "0.5",
    }


def test_verifiers_with_nothing_in_common_are_not_compared(tiny, tmp_path):
    run(tiny, "interval", options=["--nodes", 0])
    assert "no instance in common" in run(tiny, "exact", options=["--nodes", 1])[0].out
    assert not (tmp_path / "run" / "tables" / "ranking.csv").exists() and len(table(tiny, "summary")) == 2


def test_a_curve_has_the_same_nodes_at_every_budget(tiny, tmp_path):
    run(tiny, "exact", options=["--nodes", "0-1", "--budgets", 1])
    assert "no curve" in run(tiny, "exact", options=["--nodes", "2-3", "--budgets", 3])[0].out
    assert set(plots(tmp_path / "run")) == {"cactus"} and table(tiny, "uncertainty_regions")[0]["trapezoid"] == ""
    run(tiny, "exact", options=["--nodes", 0, "--budgets", 3])
    drawn = plots(tmp_path / "run")["uncertainty_regions"]
    assert (
        lines(drawn)["exact"].get_ydata().tolist() == [100, 100] and drawn.figure.axes[0].get_title() == "graph, 1 node"
    )


def test_timings_of_other_nodes_are_not_used(tiny):
    run(tiny, "interval", options=["--nodes", "0-1", "--repeats", 1])
    assert {row["timing"] for row in table(tiny, "runtime")} == {"per-budget"}
    run(tiny, "interval")
    assert {row["timing"] for row in table(tiny, "runtime")} == {"shared"}
    run(tiny, "interval", options=["--repeats", 2])
    assert {(row["timing"], row["repeats"]) for row in table(tiny, "runtime")} == {("per-budget", "2")}


@pytest.mark.slow
@pytest.mark.draws
def test_plots_keep_methods_apart_and_verifiers_recognisable(tiny, tmp_path):
    run(
        tiny,
        plugin(tmp_path, "prover", "if right.verdict == 'sat': return Outcome('unknown')"),
        plugin(tmp_path, "honest", "pass"),
        "exact",
    )
    drawn = plots(tmp_path / "run")
    for key in ("runtime", "cactus"):
        assert (
            set(lines(drawn[key])) == {"prover", "honest"}
            and "one instance at a time" in drawn[key].figure.get_suptitle()
        )
        assert (
            set(lines(drawn[f"{key}_shared"])) == {"exact"}
            and "averages" in drawn[f"{key}_shared"].figure.get_suptitle()
        )
    looks = {
        (name, line.get_color(), line.get_marker()) for plot in drawn.values() for name, line in lines(plot).items()
    }
    assert len(looks) == len({colour for _, colour, _ in looks}) == 3
    under, over = lines(drawn["undecided"]).values()
    assert under.get_ydata().tolist() == over.get_ydata().tolist() and under.get_linewidth() > over.get_linewidth()
    assert all(tick == round(tick) for tick in drawn["undecided"].figure.axes[0].get_xticks())
    pdf = (tmp_path / "run" / "plots" / "cactus.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def large_tables():
    wide = pd.DataFrame(
        {"network": "citeseer-robust (synthetic)", "verifier": [f"mine:steps={n} †" for n in range(70)]}
    )
    wide = wide.assign(**{str(budget): "100.00 (100.00)" for budget in range(11)})
    text = pd.DataFrame({"run": ["W" * 80, "[x]_%"], "value": ["MANY WORDS & more, " * 20, "a/path" * 60]})
    return [
        ReportTable("lower_bounds", "Wide", wide, wide, "A note. " * 60, 2),
        ReportTable("settings", "Text", text, text),
    ]


def test_latex_tables_have_labels_and_lose_no_cell():
    text = large_tables()[0].latex()
    labels = re.findall(r"\\label\{(.*)\}", text)
    assert labels[0] == "tab:lower-bounds" and len(set(labels)) == len(labels) == text.count(r"\begin{table}") > 1
    assert text.count("100.00 (100.00)") == 70 * 11


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_tables_fit_an_article_page(tiny, tmp_path):
    run(tiny, plugin(tmp_path, "yes_man", "return Outcome('unsat')"), "exact", code=1)
    parts = [path.read_text() for path in (tmp_path / "run" / "tables").glob("*.tex")]
    body = "\\clearpage\n".join([*parts, *(item.latex() for item in large_tables())])
    (tmp_path / "all.tex").write_text(f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\\end{{document}}\n")
    log = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert not re.findall("Overfull.*|Float too large.*", log)
