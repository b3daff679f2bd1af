"""What was really checked in a run, in a few sentences."""

from dataclasses import dataclass

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.harness.rows import CONFIRMED, CONTRADICTED, OPEN


@dataclass(frozen=True)
class Banner:
    faults: int
    doubts: list[str]  # reasons not to rely on the figures yet
    checks: list[str]

    @property
    def level(self) -> str:
        return "unsound" if self.faults else "doubtful" if self.doubts else "sound"

    @property
    def headline(self) -> str:
        if self.faults:
            return f"UNSOUND: {counted(self.faults, 'answer is', 'answers are')} contradicted, or had a bad witness."
        return "Not fully checked." if self.doubts else "No disagreements."

    @property
    def text(self) -> str:
        return " ".join([self.headline, *self.doubts, *self.checks])


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _gaps(run: Run) -> list[str]:
    def naming(rows: pd.DataFrame) -> str:
        return ", ".join(rows.verifier.unique())

    errors, lost, gaps = run.rows[run.rows.verdict == "error"], run.rows[run.rows.lost], []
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


def _refereed(claims: pd.DataFrame, rulings: pd.Series, wrong: pd.Series, noun: str) -> tuple[list[str], list[str]]:
    """The doubts and the checks on one kind of claim."""
    if claims.empty:
        return [], []
    confirmed, unseen = (rulings == CONFIRMED) & ~wrong, (rulings == "") & ~wrong
    left, doubts = (rulings == OPEN) & ~wrong, []
    if unseen.any():
        doubts.append(f"{counted(unseen.sum(), f'{noun} was', f'{noun}s were')} not cross-checked: no referee ran.")
    if left.any():
        limit = f"the referee's {claims.limit[left].min():g} s an instance"
        doubts.append(f"{counted(left.sum(), noun)} could not be confirmed in {limit}.")
    tally = f"{confirmed.sum():,} confirmed, {wrong.sum():,} contradicted and {(left | unseen).sum():,} unconfirmed"
    return doubts, [f"Of {counted(len(claims), noun)} from verifiers that are not built in: {tally}."]


def banner(run: Run, faults: pd.DataFrame) -> Banner:
    rows, doubts, checks = run.rows, _gaps(run), list[str]()
    proofs, bounds = (rows[~rows.native & claim] for claim in (rows.verdict == "unsat", rows.bound > -float("inf")))
    refuted = faults.index[faults.fault.str.startswith("unsat")]
    exceeded = faults.index[faults.fault.str.startswith("the bound")].union(
        refuted.intersection(bounds.index[bounds.bound > 0])
    )
    for claims, rulings, wrong, noun in (
        (proofs, proofs.on_proof, proofs.index.isin(refuted), "unsat answer"),
        (bounds, bounds.on_bound, bounds.index.isin(exceeded), "bound"),
    ):
        more = _refereed(claims, rulings, (rulings == CONTRADICTED) | wrong, noun)
        doubts, checks = doubts + more[0], checks + more[1]
    if limits := sorted(set(rows.limit[rows.limit > 0].unique())):
        seconds = " to ".join(dict.fromkeys(f"{limit:g}" for limit in (limits[0], limits[-1])))
        checks.append(f"The referee is exact at {seconds} s an instance, with the suite's known answers if it has any.")
    witnesses, own = (rows.verdict == "sat").sum(), ((rows.verdict == "unsat") & rows.native).sum()
    if witnesses:
        runs = sum(manifest["onnxruntime"]["checked"] for manifest in run.manifests)
        checks.append(
            f"{counted(witnesses, 'witness was', 'witnesses were')} replayed, {runs:,} also in onnxruntime, "
            "and held against every proof and bound."
        )
    if own:
        checks.append(f"{counted(own, 'unsat answer')} from the built-in verifiers had no referee.")
    if not checks:
        doubts.append("No verifier gave a proof, a witness or a bound that could be checked.")
    return Banner(len(faults), doubts, checks)
