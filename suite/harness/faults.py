"""Evidence that a verifier is wrong, from stored results alone, so that merged runs check each other too."""

import numpy as np
import pandas as pd

from gcnbench.core.outcome import BAD_WITNESS
from gcnbench.harness.results import Run

FAULT_COLUMNS = ["network", "node", "global", "local", "flips", "verifier", "fault"]
BOUND_TOLERANCE = 1e-5  # relative; a bound under zero decides nothing, and may come from float32


def contradictions(rows: pd.DataFrame, tolerance: float = BOUND_TOLERANCE) -> list[tuple[int, int]]:
    """Positions of (claim, witness) pairs where a valid witness, found at any budget, refutes an `unsat` or a bound."""
    bound, margin = rows.bound.to_numpy(), rows.margin.to_numpy()
    proven = (rows.verdict == "unsat").to_numpy() | (bound > 0)
    floor = np.where(proven, np.inf, np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))
    ceiling = np.where(rows.verdict == "sat", margin + tolerance * (1 + np.abs(margin)), np.inf)
    total, local, peak, added, deleted = (
        rows[name].to_numpy() for name in ("global", "local", "peak", "added", "deleted")
    )
    may_add, may_delete = (rows.flips != "delete").to_numpy(), (rows.flips != "add").to_numpy()
    found = []
    for claims in rows.groupby(["network", "node", "label"], observed=True).indices.values():
        witnesses, claim = claims[ceiling[claims] < np.inf], claims[:, None]
        refuted = (ceiling[witnesses] < floor[claim]) & (added[witnesses] + deleted[witnesses] <= total[claim])
        if not refuted.any():
            continue
        refuted &= peak[witnesses] <= local[claim]
        refuted &= (may_add[claim] | (added[witnesses] == 0)) & (may_delete[claim] | (deleted[witnesses] == 0))
        for at in np.flatnonzero(refuted.any(axis=1)).tolist():
            rivals = rows.rivals.iat[claims[at]].split()
            fitting = (w for w in witnesses[refuted[at]] if not rivals or f"{rows.rival.iat[w]:.0f}" in rivals)
            if (witness := next(fitting, None)) is not None:
                found.append((int(claims[at]), int(witness)))
    return found


def find_faults(run: Run) -> pd.DataFrame:
    rows, faults = run.rows, []
    place = FAULT_COLUMNS[:-1]
    for claim, witness in contradictions(rows):
        wrong, right = rows.iloc[claim], rows.iloc[witness]
        what = "unsat" if wrong.verdict == "unsat" else f"the bound {wrong.bound:.6g}"
        evidence = f"{right.added + right.deleted:.0f} flips from {right.verifier} leave a margin of {right.margin:.6g}"
        faults.append([*wrong[place], f"{what} is contradicted: {evidence}"])
    rejected = rows.note.isin([note for note in rows.note.cat.categories if note.startswith(BAD_WITNESS)])
    faults += rows.loc[rejected, [*place, "note"]].to_numpy().tolist()
    faults += [objection for manifest in run.manifests for objection in manifest["onnxruntime"]["objections"]]
    return pd.DataFrame(faults, columns=FAULT_COLUMNS)
