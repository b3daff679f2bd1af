"""Evidence that a verifier is wrong, from stored results alone, so that merged runs check each other too."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import BAD_WITNESS
from gcnbench.core.threat import Spending, threat_named
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import CONTRADICTED, budgets_of, spending_of

BOUND_TOLERANCE = 1e-5  # relative; a bound may come from float32, but none above zero survives a witness


class _Fault(NamedTuple):
    cause: str
    witness: str = ""  # the one against the answer, as text


def _claimed_lower_bounds(rows: pd.DataFrame) -> Array:
    """What each row claims that the least margin is at least. A proof counts as infinite: any witness refutes it."""
    bound = rows.bound.to_numpy()
    is_proof = (rows.verdict == "unsat").to_numpy() | (bound > 0)
    return np.where(is_proof, np.inf, np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))


def _witnessed_upper_bounds(rows: pd.DataFrame, tolerance: float) -> Array:
    """What each row's witness shows that the least margin is at most. Infinite where there is no witness."""
    margin = rows.margin.to_numpy()
    return np.where(rows.verdict == "sat", margin + tolerance * (1 + np.abs(margin)), np.inf)


def _first_with_claimed_rival(rows: pd.DataFrame, claim: int, witnesses: Array) -> int | None:
    """A witness refutes a claim only if the class that wins under it is one that the claim is about."""
    rivals = rows.rivals.iat[claim].split()  # none are listed if it is about all
    for witness in witnesses.tolist():
        if not rivals or f"{rows.rival.iat[witness]:.0f}" in rivals:
            return witness
    return None


def contradictions(rows: pd.DataFrame, tolerance: float = BOUND_TOLERANCE) -> list[tuple[int, int]]:
    """Positions of (claim, witness) pairs where a valid witness, found at any budget, refutes an `unsat` or a bound."""
    lower = _claimed_lower_bounds(rows)
    upper = _witnessed_upper_bounds(rows, tolerance)
    budgets = budgets_of(rows)
    spending = spending_of(rows)
    threat_of_kind = [threat_named(kind.perturb) for kind in budgets.kinds]
    sizes = {threat: threat.size(spending) for threat in threat_of_kind}
    pairs = []
    for claims in rows.groupby(["network", "node", "label"], observed=True).indices.values():
        threat = threat_of_kind[budgets.kind[claims[0]]]
        witnesses = claims[upper[claims] < np.inf]
        claim_column = claims[:, None]  # so that each comparison gives a matrix [claim, witness]
        within_total = sizes[threat][witnesses] <= budgets.total[claim_column]
        refutes = within_total & (upper[witnesses] < lower[claim_column])
        if not refutes.any():  # as nearly always, which saves checking the budget's other rules
            continue
        spent = Spending(*(column[witnesses] for column in spending))
        for overspending in threat.overspending(budgets.take(claim_column), spent):
            refutes &= ~overspending.rows
        for position in np.flatnonzero(refutes.any(axis=1)).tolist():
            claim = int(claims[position])
            witness = _first_with_claimed_rival(rows, claim, witnesses[refutes[position]])
            if witness is not None:
                pairs.append((claim, witness))
    return pairs


def refutation(noun: str, changes: int, source: str, margin: float) -> str:
    """A witness of so many changes, in words."""
    subject = f"1 {noun} from {source} leaves" if changes == 1 else f"{changes} {noun}s from {source} leave"
    return f"{subject} a margin of {margin:.6g}"


def _contradicted(row: pd.Series, evidence: str, *, verdict_is_wrong: bool) -> str:
    claim = "unsat" if verdict_is_wrong else f"the bound {row.bound:.6g}"
    return f"{claim} is contradicted: {evidence}"


def _recorded_faults(rows: pd.DataFrame) -> dict[int, _Fault]:
    """By row, what the replay, onnxruntime and the referee found. Of several, the last of these is kept."""
    faults = {}
    rejections = [note for note in rows.note.cat.categories if note.startswith(BAD_WITNESS)]
    for index, note in rows.note[rows.note.isin(rejections)].items():
        faults[index] = _Fault(note)
    for index, objection in rows.objection[rows.objection != ""].items():
        faults[index] = _Fault(objection)
    for index, row in rows[(rows.on_proof == CONTRADICTED) | (rows.on_bound == CONTRADICTED)].iterrows():
        cause = _contradicted(row, row.evidence, verdict_is_wrong=row.on_proof == CONTRADICTED)
        faults[index] = _Fault(cause, row.witness)
    return faults


def _faults_between_rows(run: Run, skipped: set[int]) -> dict[int, _Fault]:
    """By row, the claims that another row's witness refutes."""
    rows = run.rows
    pairs = [(claim, witness) for claim, witness in contradictions(rows) if claim not in skipped]
    stored = run.witnesses(rows.iloc[sorted({witness for _, witness in pairs})])
    faults = {}
    for claim, witness in pairs:
        claim_row = rows.iloc[claim]
        witness_row = rows.iloc[witness]
        threat = run.threat_of(witness_row.network)
        changes = witness_row.added + witness_row.deleted
        evidence = refutation(threat.change_noun, int(changes), witness_row.verifier, witness_row.margin)
        cause = _contradicted(claim_row, evidence, verdict_is_wrong=claim_row.verdict == "unsat")
        shown = threat.witness_text(stored[witness]) if witness in stored else ""
        faults[claim] = _Fault(cause, shown)
    return faults


def find_faults(run: Run) -> pd.DataFrame:
    """One row for each wrong answer, under its index in `run.rows`, with the witness against it if there is one."""
    faults = _recorded_faults(run.rows)
    already_witnessed = {index for index, fault in faults.items() if fault.witness}
    faults |= _faults_between_rows(run, skipped=already_witnessed)
    table = pd.DataFrame(
        list(faults.values()), index=pd.Index(faults, dtype=int), columns=["fault", "witness"], dtype=str
    ).sort_index()
    return run.rows.loc[table.index, OBJECTION_KEY].join(table)
