"""Evidence that a verifier is wrong, from stored results alone, so that merged runs check each other too."""

import numpy as np
import pandas as pd

from gcnbench.core.outcome import BAD_WITNESS
from gcnbench.core.property import KIND_WORDS, KINDS
from gcnbench.formats.known_answers import witness_text
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import CONTRADICTED

BOUND_TOLERANCE = 1e-5  # relative; a bound may come from float32, but none above zero survives a witness


def contradictions(rows: pd.DataFrame, tolerance: float = BOUND_TOLERANCE) -> list[tuple[int, int]]:
    """Positions of (claim, witness) pairs where a valid witness, found at any budget, refutes an `unsat` or a bound."""
    bound, margin = rows.bound.to_numpy(), rows.margin.to_numpy()
    proven = (rows.verdict == "unsat").to_numpy() | (bound > 0)
    floor = np.where(proven, np.inf, np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))
    ceiling = np.where(rows.verdict == "sat", margin + tolerance * (1 + np.abs(margin)), np.inf)
    total, local, peak, added, deleted = (
        rows[name].to_numpy() for name in ("global", "local", "peak", "added", "deleted")
    )
    kinds = rows.flips.map(KIND_WORDS.index).to_numpy(int)
    may_add, may_delete = (np.array([kind.flips != other for kind in KINDS])[kinds] for other in ("delete", "add"))
    may_isolate = np.array([kind.isolate for kind in KINDS])[kinds]
    found = []
    for claims in rows.groupby(["network", "node", "label"], observed=True).indices.values():
        witnesses, claim = claims[ceiling[claims] < np.inf], claims[:, None]
        refuted = (ceiling[witnesses] < floor[claim]) & (added[witnesses] + deleted[witnesses] <= total[claim])
        if not refuted.any():
            continue
        refuted &= (peak[witnesses] <= local[claim]) & (may_isolate[witnesses] <= may_isolate[claim])
        refuted &= (may_add[claim] | (added[witnesses] == 0)) & (may_delete[claim] | (deleted[witnesses] == 0))
        for at in np.flatnonzero(refuted.any(axis=1)).tolist():
            rivals = rows.rivals.iat[claims[at]].split()
            fitting = (w for w in witnesses[refuted[at]] if not rivals or f"{rows.rival.iat[w]:.0f}" in rivals)
            if (witness := next(fitting, None)) is not None:
                found.append((int(claims[at]), int(witness)))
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
        evidence = refutation(int(right.added + right.deleted), right.verifier, right.margin)
        shown = witness_text(stored[witness]) if witness in stored else ""
        faults[claim] = _contradicted(wrong, wrong.verdict == "unsat", evidence), shown
    found = pd.DataFrame(
        list(faults.values()), pd.Index(faults, dtype=int), ["fault", "witness"], dtype=str
    ).sort_index()
    return rows.loc[found.index, OBJECTION_KEY].join(found)


def refutation(flips: int, source: str, margin: float) -> str:
    subject = f"1 flip from {source} leaves" if flips == 1 else f"{flips} flips from {source} leave"
    return f"{subject} a margin of {margin:.6g}"
