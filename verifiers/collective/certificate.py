"""The collective certificate of Schuchardt et al. (ICLR 2021), through the dual of its linear program.

With r_i the smallest budget not certified for node i, at most

    Σ (1 - y_i)  +  B · max over k of Σ_{i whose field holds k} y_i / r_i

of the nodes with 0 < r_i <= B change their label, for any y in [0, 1]. HiGHS only proposes y; the sum is worked out
here, so neither its tolerances nor an early stop can overstate robustness.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array

_ROWS_A_ROUND = 100
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Point:
    budget: int
    certified: int  # nodes that keep their label
    naive: int  # those that are certified for the whole budget on their own
    optimal: bool


def collective_curve(
    fields: sp.csr_array, radii: Array, budgets: Sequence[int], seconds: float = math.inf
) -> Iterator[Point]:
    """`fields[i, k]` is true if node k's features reach node i. `seconds` limits the work on each budget."""
    radii = np.asarray(radii, np.int64)
    load = sp.csr_array(fields.T.astype(np.float64) @ sp.diags_array(1 / np.maximum(radii, 1)))
    count, columns = len(radii), np.arange(len(radii) + 1, dtype=np.int32)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", "simplex")  # which starts each solve from the last one's basis
    solver.setOptionValue("presolve", "off")
    solver.addVars(count + 1, np.zeros(count + 1), np.full(count + 1, highspy.kHighsInf))
    added = np.empty(0, np.int64)

    for budget in sorted(budgets):
        deadline, exposed = time.monotonic() + seconds, (radii > 0) & (radii <= budget)
        solver.changeColsBounds(count, columns[:-1], np.zeros(count), exposed.astype(np.float64))
        solver.changeColsCost(count + 1, columns, np.append(np.full(count, -1.0), budget))
        lost, optimal = float(exposed.sum()), False
        # Few nodes are worth attacking, so the constraint of a node enters only once it is violated.
        while not optimal and (left := deadline - time.monotonic()) > 0:
            solver.setOptionValue("time_limit", solver.getRunTime() + left)
            solver.run()
            solution = np.nan_to_num(solver.getSolution().col_value)
            y = np.clip(solution[:-1], 0, exposed)
            loads = load @ y
            lost = min(lost, exposed.sum() - y.sum() + budget * loads.max())
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            loads[added] = 0
            violated = np.flatnonzero(loads > solution[-1] * (1 + _ROUNDING))
            worst, optimal = violated[np.argsort(-loads[violated])[:_ROWS_A_ROUND]], not len(violated)
            rows = sp.hstack([load[worst], np.full((len(worst), 1), -1.0)], format="csr")
            limits = np.full(len(worst), -highspy.kHighsInf), np.zeros(len(worst))
            solver.addRows(len(worst), *limits, rows.nnz, rows.indptr, rows.indices, rows.data)
            added = np.append(added, worst)
        kept = np.count_nonzero(radii) - math.floor(lost + _ROUNDING * (1 + exposed.sum()))
        yield Point(budget, int(kept), int(np.count_nonzero(radii > budget)), optimal)
