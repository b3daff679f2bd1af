"""Evidence that a verifier is wrong, from stored results alone, so that merged runs check each other too."""

import numpy as np
import pandas as pd

from gcnbench.core.outcome import BAD_WITNESS
from gcnbench.core.threat import Spending, threat_named
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import CONTRADICTED, budgets_of, spending_of

BOUND_TOLERANCE = 1e-5  # relative; a bound may come from float32, but none above zero survives a witness


def contradictions(rows: pd.DataFrame, tolerance: float = BOUND_TOLERANCE) -> list[tuple[int, int]]:
    """Positions of (claim, witness) pairs where a valid witness, found at any budget, refutes an `unsat` or a bound."""
    bound = rows.bound.to_numpy()
    margin = rows.margin.to_numpy()
    # By each row, the least margin is at least `floor`, or at most `ceiling`. Any witness refutes a proof.
    proven = (rows.verdict == "unsat").to_numpy() | (bound > 0)
    floor = np.where(proven, np.inf, np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))
    ceiling = np.where(rows.verdict == "sat", margin + tolerance * (1 + np.abs(margin)), np.inf)
    budgets = budgets_of(rows)
    spending = spending_of(rows)
    threats = [threat_named(kind.perturb) for kind in budgets.kinds]
    sizes = {threat: threat.size(spending) for threat in threats}
    found = []
    for claims in rows.groupby(["network", "node", "label"], observed=True).indices.values():
        threat = threats[budgets.kind[claims[0]]]
        witnesses = claims[ceiling[claims] < np.inf]
        claim = claims[:, None]
        refuted = (ceiling[witnesses] < floor[claim]) & (sizes[threat][witnesses] <= budgets.total[claim])
        if not refuted.any():  # as nearly always, which saves checking the other rules
            continue
        spent = Spending(*(column[witnesses] for column in spending))
        for overspending in threat.overspending(budgets.take(claim), spent):
            refuted &= ~overspending.rows
        for at in np.flatnonzero(refuted.any(axis=1)).tolist():
            rivals = rows.rivals.iat[claims[at]].split()  # none are listed if it is about all
            fitting = [row for row in witnesses[refuted[at]] if not rivals or f"{rows.rival.iat[row]:.0f}" in rivals]
            if fitting:
                found.append((int(claims[at]), int(fitting[0])))
    return found


def _contradicted(row: pd.Series, verdict_is_wrong: bool, evidence: str) -> str:
    return f"{'unsat' if verdict_is_wrong else f'the bound {row.bound:.6g}'} is contradicted: {evidence}"


def find_faults(run: Run) -> pd.DataFrame:
    """One row for each wrong answer, under its index in `run.rows`, with the witness against it if there is one."""
    rows, pairs = run.rows, dict(contradictions(run.rows))
    rejected = rows.note.isin([note for note in rows.note.cat.categories if note.startswith(BAD_WITNESS)])
    faults = {at: (note, "") for at, note in rows.note[rejected].items()}
    faults |= {at: (cause, "") for at, cause in rows.objection[rows.objection != ""].items()}
    for at, row in rows[(rows.on_proof == CONTRADICTED) | (rows.on_bound == CONTRADICTED)].iterrows():
        faults[at] = _contradicted(row, row.on_proof == CONTRADICTED, row.evidence), row.witness
    pairs = {claim: witness for claim, witness in pairs.items() if not faults.get(claim, ("", ""))[1]}
    stored = run.witnesses(rows.iloc[sorted(set(pairs.values()))])
    for claim, witness in pairs.items():
        wrong, right = rows.iloc[claim], rows.iloc[witness]
        threat = run.threat_of(right.network)
        (changes,) = threat.code_counts(spending_of(rows.iloc[[witness]]))
        evidence = refutation(threat.change_noun, int(changes), right.verifier, right.margin)
        shown = threat.witness_text(stored[witness]) if witness in stored else ""
        faults[claim] = _contradicted(wrong, wrong.verdict == "unsat", evidence), shown
    found = pd.DataFrame(
        list(faults.values()), pd.Index(faults, dtype=int), ["fault", "witness"], dtype=str
    ).sort_index()
    return rows.loc[found.index, OBJECTION_KEY].join(found)


def refutation(noun: str, changes: int, source: str, margin: float) -> str:
    """A witness of so many changes, in words."""
    subject = f"1 {noun} from {source} leaves" if changes == 1 else f"{changes} {noun}s from {source} leave"
    return f"{subject} a margin of {margin:.6g}"
