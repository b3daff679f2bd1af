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


class _DualProgram:
    """Minimise B·t - Σ y_i, where t is at least the *load* of each node k: Σ_{i whose field holds k} y_i / r_i.

    Its variables are y and then t. Few nodes are worth attacking, so the constraint of a node enters only once it is
    violated. It then stays for later budgets.
    """

    def __init__(self, fields: sp.csr_array, radii: Array) -> None:
        self.size = len(radii)
        self.load_matrix = sp.csr_array(fields.T.astype(np.float64) @ sp.diags_array(1 / np.maximum(radii, 1)))
        self.constrained_nodes = np.empty(0, np.int64)
        self.solver = highspy.Highs()
        self.solver.setOptionValue("output_flag", False)
        self.solver.setOptionValue("solver", "simplex")  # which starts each solve from the last one's basis
        self.solver.setOptionValue("presolve", "off")
        variables = self.size + 1
        self.solver.addVars(variables, np.zeros(variables), np.full(variables, highspy.kHighsInf))

    def most_lost(self, budget: int, exposed: Array, deadline: float) -> tuple[float, bool]:
        """An upper bound on how many of the `exposed` nodes change their label, and whether it is the optimum."""
        self._set_budget(budget, exposed)
        lost = float(exposed.sum())
        while (seconds_left := deadline - time.monotonic()) > 0:
            y, t = self._solve(seconds_left)
            y = np.clip(y, 0, exposed)
            loads = self.load_matrix @ y
            lost = min(lost, exposed.sum() - y.sum() + budget * loads.max())
            if self.solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            violated = self._most_violated(loads, t)
            self._constrain(violated)
            if len(violated) == 0:
                return lost, True
        return lost, False

    def _set_budget(self, budget: int, exposed: Array) -> None:
        """y is held at 0 for the nodes that are not exposed."""
        columns = np.arange(self.size + 1, dtype=np.int32)
        self.solver.changeColsBounds(self.size, columns[:-1], np.zeros(self.size), exposed.astype(np.float64))
        self.solver.changeColsCost(self.size + 1, columns, np.append(np.full(self.size, -1.0), budget))

    def _solve(self, seconds: float) -> tuple[Array, float]:
        """y and t, which need not be feasible."""
        self.solver.setOptionValue("time_limit", self.solver.getRunTime() + seconds)  # its clock spans all solves
        self.solver.run()
        solution = np.nan_to_num(self.solver.getSolution().col_value)
        return solution[:-1], solution[-1]

    def _most_violated(self, loads: Array, t: float) -> Array:
        """Among the nodes that have no constraint yet."""
        loads = loads.copy()
        loads[self.constrained_nodes] = 0
        violated = np.flatnonzero(loads > t * (1 + _ROUNDING))
        return violated[np.argsort(-loads[violated])[:_ROWS_A_ROUND]]

    def _constrain(self, nodes: Array) -> None:
        """Add load - t <= 0 for each."""
        count = len(nodes)
        rows = sp.hstack([self.load_matrix[nodes], np.full((count, 1), -1.0)], format="csr")
        lower = np.full(count, -highspy.kHighsInf)
        upper = np.zeros(count)
        self.solver.addRows(count, lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        self.constrained_nodes = np.append(self.constrained_nodes, nodes)


def collective_curve(
    fields: sp.csr_array, radii: Array, budgets: Sequence[int], seconds: float = math.inf
) -> Iterator[Point]:
    """`fields[i, k]` is true if node k's features reach node i. `seconds` limits the work on each budget."""
    radii = np.asarray(radii, np.int64)
    program = _DualProgram(fields, radii)
    for budget in sorted(budgets):
        deadline = time.monotonic() + seconds
        exposed = (radii > 0) & (radii <= budget)
        lost, optimal = program.most_lost(budget, exposed, deadline)
        rounding_error = _ROUNDING * (1 + exposed.sum())
        certified = np.count_nonzero(radii) - math.floor(lost + rounding_error)
        yield Point(budget, certified=int(certified), naive=int(np.count_nonzero(radii > budget)), optimal=optimal)
