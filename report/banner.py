"""What was really checked in a run, in a few sentences."""

from dataclasses import dataclass

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.harness.rows import CONFIRMED, CONTRADICTED, OPEN
from gcnbench.report.wording import counted, seconds_range


@dataclass(frozen=True)
class Banner:
    faults: int
    doubts: list[str]  # reasons not to rely on the figures yet
    checks: list[str]  # what was checked

    @property
    def level(self) -> str:
        if self.faults:
            return "unsound"
        return "doubtful" if self.doubts else "sound"

    @property
    def headline(self) -> str:
        if self.faults:
            return f"UNSOUND: {counted(self.faults, 'answer is', 'answers are')} contradicted, or had a bad witness."
        return "Not fully checked." if self.doubts else "No disagreements."

    @property
    def text(self) -> str:
        return " ".join([self.headline, *self.doubts, *self.checks])


def _gaps(run: Run) -> list[str]:
    """What the run lacks."""

    def naming(rows: pd.DataFrame) -> str:
        return ", ".join(rows.verifier.unique())

    errors = run.rows[run.rows.verdict == "error"]
    lost = run.rows[run.rows.lost]
    gaps = []
    if not all(manifest["complete"] for manifest in run.manifests):
        gaps.append("The run is not finished.")
    if run.missing:
        names = ", ".join(dict.fromkeys(verifier for _, verifier in run.missing))
        gaps.append(f"{counted(run.missing.total(), 'row is', 'rows are')} missing from results.csv ({names}).")
    if len(errors):
        gaps.append(f"{counted(len(errors), 'instance')} ended in an error ({naming(errors)}).")
    if len(lost):
        gaps.append(f"{counted(len(lost), 'witness is', 'witnesses are')} missing from witnesses/ ({naming(lost)}).")
    return gaps


def _refereed(claims: pd.DataFrame, rulings: pd.Series, refuted: pd.Index, noun: str) -> tuple[list[str], list[str]]:
    """The doubts and the checks on one kind of claim. `refuted` are rows found wrong, whatever the referee ruled."""
    if claims.empty:
        return [], []
    wrong = (rulings == CONTRADICTED) | claims.index.isin(refuted)
    confirmed = (rulings == CONFIRMED) & ~wrong
    unseen = (rulings == "") & ~wrong
    left_open = (rulings == OPEN) & ~wrong
    doubts = []
    if unseen.any():
        doubts.append(f"{counted(unseen.sum(), f'{noun} was', f'{noun}s were')} not cross-checked: no referee ran.")
    if left_open.any():
        limit = f"the referee's {claims.limit[left_open].min():g} s an instance"
        doubts.append(f"{counted(left_open.sum(), noun)} could not be confirmed in {limit}.")
    unconfirmed = left_open | unseen
    tally = f"{confirmed.sum():,} confirmed, {wrong.sum():,} contradicted and {unconfirmed.sum():,} unconfirmed"
    return doubts, [f"Of {counted(len(claims), noun)} from verifiers that are not built in: {tally}."]


def _outside_claims(rows: pd.DataFrame, faults: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The doubts and the checks on the proofs and bounds of verifiers that are not built in."""
    proofs = rows[~rows.native & (rows.verdict == "unsat")]
    bounds = rows[~rows.native & (rows.bound > -float("inf"))]
    wrong_proofs = faults.index[faults.fault.str.startswith("unsat")]
    wrong_bounds = faults.index[faults.fault.str.startswith("the bound")]
    # A positive bound is a proof, so it falls with its unsat.
    wrong_bounds = wrong_bounds.union(wrong_proofs.intersection(bounds.index[bounds.bound > 0]))
    proof_doubts, proof_checks = _refereed(proofs, proofs.on_proof, wrong_proofs, "unsat answer")
    bound_doubts, bound_checks = _refereed(bounds, bounds.on_bound, wrong_bounds, "bound")
    return proof_doubts + bound_doubts, proof_checks + bound_checks


def _other_checks(run: Run) -> list[str]:
    rows = run.rows
    checks = []
    limits = rows.limit[rows.limit > 0].unique()
    if len(limits):
        seconds = seconds_range(limits)
        checks.append(f"The referee is exact at {seconds} s an instance, with the suite's known answers if it has any.")
    witnesses = (rows.verdict == "sat").sum()
    if witnesses:
        in_onnx = sum(manifest["onnxruntime"]["checked"] for manifest in run.manifests)
        checks.append(
            f"{counted(witnesses, 'witness was', 'witnesses were')} replayed, {in_onnx:,} also in onnxruntime, "
            "and held against every proof and bound."
        )
    built_in_proofs = ((rows.verdict == "unsat") & rows.native).sum()
    if built_in_proofs:
        checks.append(f"{counted(built_in_proofs, 'unsat answer')} from the built-in verifiers had no referee.")
    return checks


def banner(run: Run, faults: pd.DataFrame) -> Banner:
    outside_doubts, outside_checks = _outside_claims(run.rows, faults)
    doubts = _gaps(run) + outside_doubts
    checks = outside_checks + _other_checks(run)
    if not checks:
        doubts.append("No verifier gave a proof, a witness or a bound that could be checked.")
    return Banner(len(faults), doubts, checks)
