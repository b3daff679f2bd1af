"""A mixed-integer program that is built from arrays of variables, and the few encodings that a network needs."""

from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array


class Variables(NamedTuple):
    """An array of variables: their columns in the program, and the box that holds them. All three have one shape."""

    column: Array
    low: Array
    high: Array

    def at(self, index: Any) -> "Variables":
        return Variables(self.column[index], self.low[index], self.high[index])


# A coefficient or an array of them, which multiplies the variables entry by entry. Or a sparse matrix, which multiplies
# them as a flat vector.
Summand = tuple[Any, Variables]


class MixedProgram:
    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)

    def variables(self, low: Array, high: Array, whole: bool = False) -> Variables:
        number = self.highs.getNumCol() + np.arange(low.size)
        self.highs.addVars(low.size, low.ravel(), high.ravel())
        if whole:
            self.highs.changeColsIntegrality(low.size, number, np.full(low.size, highspy.HighsVarType.kInteger))
        return Variables(number.reshape(low.shape), low, high)

    def binaries(self, count: int) -> Variables:
        return self.variables(np.zeros(count), np.ones(count), whole=True)

    def constrain(self, summands: list[Summand], low: Any = -np.inf, high: Any = np.inf) -> None:
        """`low <= Σ summands <= high`, entry by entry."""
        parts = []
        for coefficients, variables in summands:
            if not sp.issparse(coefficients):
                coefficients = sp.diags_array(
                    np.broadcast_to(coefficients, variables.column.shape).ravel(), dtype=float
                )
            entries = sp.coo_array(coefficients)
            columns = variables.column.ravel()[entries.col]
            parts.append(
                sp.csr_array((entries.data, (entries.row, columns)), (entries.shape[0], self.highs.getNumCol()))
            )
        matrix = sum(parts[1:], parts[0])
        count = matrix.shape[0]
        low, high = (np.broadcast_to(np.ravel(side), count).astype(float) for side in (low, high))
        self.highs.addRows(count, low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def define(self, summands: list[Summand], constant: Any, low: Array, high: Array) -> Variables:
        """New variables that equal `Σ summands + constant`, which the caller knows to lie in this box."""
        result = self.variables(low, high)
        self.constrain([*summands, (-1, result)], low=-constant, high=-constant)
        return result

    def relu(self, before: Variables) -> Variables:
        """A neuron whose box has both signs gets a binary for its phase, and its box gives the big Ms."""
        after = self.variables(np.maximum(before.low, 0), np.maximum(before.high, 0))
        active = before.low >= 0
        self.constrain([(1, after.at(active)), (-1, before.at(active))], low=0, high=0)
        unstable = (before.low < 0) & (before.high > 0)
        x = before.at(unstable)
        y = after.at(unstable)
        is_on = self.binaries(int(unstable.sum()))
        self.constrain([(1, y), (-1, x)], low=0)
        self.constrain([(1, y), (-1, x), (-x.low, is_on)], high=-x.low)
        self.constrain([(1, y), (-x.high, is_on)], high=0)
        return after

    def product(self, switches: Variables, values: Variables) -> Variables:
        """Each row of `values` times its switch, which is 0 or 1, by McCormick's four inequalities."""
        result = self.variables(np.minimum(values.low, 0), np.maximum(values.high, 0))
        switch = switches.at(np.indices(values.column.shape)[0])
        self.constrain([(1, result), (-values.low, switch)], low=0)
        self.constrain([(1, result), (-values.high, switch)], high=0)
        self.constrain([(1, result), (-1, values), (-values.high, switch)], low=-values.high)
        self.constrain([(1, result), (-1, values), (-values.low, switch)], high=-values.low)
        return result

    # ---- Solving

    def find_at_most(self, variable: Variables, most: float, seconds: float, least: bool = False) -> Array | None:
        """The values of all variables in a solution where this one is at most `most`. None if there is none.

        HiGHS minimises it, which guides the search, but stops at the first solution unless the `least` is wanted.
        Raises TimeoutError.
        """
        if seconds <= 0:
            raise TimeoutError
        highs = self.highs
        number = int(variable.column)
        highs.setOptionValue("time_limit", seconds)
        highs.setOptionValue("mip_max_improving_sols", highspy.kHighsIInf if least else 1)
        highs.changeColCost(number, 1.0)
        highs.changeColBounds(number, float(variable.low), min(most, float(variable.high)))
        highs.run()
        status = highs.getModelStatus()
        has_solution = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        solution = np.array(highs.getSolution().col_value)
        highs.changeColCost(number, 0.0)
        highs.changeColBounds(number, float(variable.low), float(variable.high))
        if has_solution:
            return solution
        if status == highspy.HighsModelStatus.kInfeasible:
            return None
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise TimeoutError
        raise RuntimeError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")


def on_rows(matrix: Any, width: int) -> sp.csr_array:
    """The summand's matrix for `matrix @ variables`, where those have this many columns."""
    return sp.kron(matrix, sp.eye_array(width), format="csr")


def on_columns(weight: Array, rows: int) -> sp.csr_array:
    """The summand's matrix for `variables @ weight`, where those have this many rows."""
    return sp.kron(sp.eye_array(rows), weight.T, format="csr")
