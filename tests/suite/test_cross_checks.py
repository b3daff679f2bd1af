"""With no referee, one verifier's witnesses still refute another's proofs, under every threat."""

import pytest

from gcnbench.harness.merging import merge
from gcnbench.harness.results import read_run
from support import adapter, cli, read_csv

ALWAYS_UNSAT = "understands = ('blocks', 'edges', 'direct', 'values')\ndef verify(self, _): return Outcome('unsat')"
THREATS = [
    "--budgets 5",
    "--budgets 5 --flips delete",
    "--perturb edges --budgets 5",
    "--perturb edges --budgets 5 --local 2 --isolate",
    "--perturb edges --budgets 2 --fragile target",
    "--perturb values --budgets 0.1",
    "--perturb values --budgets 0.2 --reach 1 --clip 0,1",
]


@pytest.mark.parametrize("threat", THREATS)
def test_a_proof_is_contradicted_wherever_another_run_has_a_witness(tmp_path, threat):
    run = ["run", "demo", "--nodes", "0-19", *threat.split(), "--no-referee", "--jobs", 1]
    cli(*run, "--verifiers", "exact", "--out", tmp_path / "right")
    cli(*run, "--verifiers", adapter(tmp_path, "always", ALWAYS_UNSAT), "--out", tmp_path / "wrong")
    cli("report", tmp_path / "right", tmp_path / "wrong", "--out", tmp_path / "both", code=1)
    broken = {row["node"] for row in read_csv(tmp_path / "right" / "results.csv") if row["verdict"] == "sat"}
    faults = read_csv(tmp_path / "both" / "tables" / "faults.csv")
    assert {(row["verifier"], row["node"]) for row in faults} == {("always", node) for node in broken}


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_on_flips_is_merged_with_one_on_values(tmp_path):
    run = ["run", "demo", "--nodes", "0-3", "--verifiers", "interval", "--jobs", 1]
    cli(*run, "--budgets", 1, "--out", tmp_path / "flips")
    cli(*run, "--perturb", "values", "--budgets", 0.1, "--out", tmp_path / "values")
    flips, values = read_run(tmp_path / "flips"), read_run(tmp_path / "values")
    for merged in (merge([flips, values]), merge([values, flips])):
        assert merged.verifiers == ["interval"] and sorted(set(merged.rows["global"])) == [0.1, 1]
