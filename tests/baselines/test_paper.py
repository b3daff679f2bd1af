"""The paper's figures, and soundness on the real graphs."""

import numpy as np
import pytest

from gcnbench import registry
from gcnbench.baselines import published
from gcnbench.core.outcome import UNSAT
from gcnbench.harness.api import unhurried_verdicts
from gcnbench.harness.faults import contradictions, find_faults
from gcnbench.harness.run import Options, execute
from gcnbench.instances.benchmarks import Selection, builtin_benchmark
from gcnbench.instances.builtin import GRAPHS
from gcnbench.report.common import common_instances
from gcnbench.report.metrics import regions, shares

pytestmark = pytest.mark.slow

# The authors' Dual run on Pubmed leaves out 16 nodes.
CORRECTED_BOUNDS = {("pubmed", "dual-f", 10): 12.96, ("pubmed", "dual-o", 10): 12.96}
CORRECTED_REGIONS = {("pubmed", "dual-f"): 5.79}


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_tightness_tables_to_the_printed_digit(data, graph, tmp_path):
    run = execute(tmp_path, [builtin_benchmark(graph, data, Selection())], registry.find(registry.PAPER), Options())
    assert find_faults(run).empty
    frame = shares(run, common_instances(run).rows)
    ours = {(graph, v, b): round(lower, 2) for v, b, lower in frame[["verifier", "global", "lower"]].to_numpy(object)}
    expected = {key: value for key, value in (published.LOWER_BOUNDS | CORRECTED_BOUNDS).items() if key[0] == graph}
    assert {key: ours[key] for key in expected} == expected
    areas = regions(frame, frame).set_index("verifier").trapezoid.round(2)
    for verifier in ("dual-f", "poly-topk", "poly-max"):
        assert areas[verifier] == CORRECTED_REGIONS.get((graph, verifier), published.REGIONS[graph][verifier])


def test_dual_agrees_with_the_authors_node_by_node(data, author_radii):
    benchmark = builtin_benchmark("citeseer", data, Selection(budgets=range(38)))
    certified = unhurried_verdicts("dual-f", benchmark.model, benchmark.properties, 2).reshape(-1, 38) == UNSAT
    assert np.array_equal(certified, np.arange(38) < author_radii["citeseer_dual"][:, None])


@pytest.mark.parametrize("suite", [*GRAPHS, "pubmed-robust"])
def test_no_bound_exceeds_the_margin_of_any_witness(data, suite, tmp_path):
    benchmark = builtin_benchmark(suite, data, Selection(nodes=[range(0, 2995, 12)], timeout=2))
    rows = execute(tmp_path, [benchmark], registry.find(registry.NATIVE), Options(onnx_checks=0)).rows
    assert (rows.verdict == "sat").sum() > 1000
    assert contradictions(rows, tolerance=0) == []
    undecided = rows[~rows.verdict.isin(["sat", "unsat"])].verifier.value_counts()
    assert undecided["poly-jensen"] * 10 < undecided["poly-topk"]
