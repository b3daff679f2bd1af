"""Looks for a point of the box at which one rival wins."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.property import Properties
from gcnbench.verifiers.search.ties import Counterexample
from gcnbench.verifiers.values.bounds import ReluLines, back_substitute
from gcnbench.verifiers.values.problem import Problem
from gcnbench.verifiers.values.sweep import is_witness

_MOST_CORNERS = 6


class Attack:
    """On one instance. `objective` [1, class] gives the margin from the scores. Its methods raise Counterexample."""

    def __init__(self, problem: Problem, properties: Properties, objective: Array, rounding_error: float) -> None:
        self.problem = problem
        self.properties = properties
        self.objective = objective
        self.rounding_error = rounding_error
        self.least_margin = np.inf

    def _run(self, products: Array) -> tuple[float, dict[int, Array]]:
        """The margin, and each block's sums."""
        sums = self.problem.fields.forward(self.problem.input_sums_with(products))
        margin = float(np.vdot(sums[self.problem.fields.top], self.objective))
        self.least_margin = min(self.least_margin, margin)
        return margin, sums

    def _submit(self, codes: Array) -> None:
        if is_witness(self.problem, self.properties, codes):
            raise Counterexample(codes)

    def from_point(self, products: Array) -> None:
        """Go to the corner that the gradient there points away from, and on from that, while the margin falls."""
        problem = self.problem
        _, sums = self._run(products)
        best = np.inf
        for _ in range(_MOST_CORNERS):
            tangents = {}
            for index, values in sums.items():
                if problem.model.blocks[index].relu:
                    tangents[index] = ReluLines(values > 0, values > 0, np.zeros_like(values))
            at_upper_end = problem.gradient(back_substitute(problem, self.objective, tangents).coefficients) < 0
            margin, sums = self._run(problem.products_at(2.0 * at_upper_end - 1))
            if margin <= self.rounding_error:
                self._submit(problem.corner_codes(0, at_upper_end))
            if margin >= best:
                return
            best = margin

    def try_point(self, point: Array, products: Array) -> None:
        """A corner takes far less room to store than a point inside the box, so those near it are tried first."""
        margin, _ = self._run(products)
        if margin > self.rounding_error:
            return
        self._submit(self.problem.corner_codes(0, point > 0))
        self.from_point(products)
        self._submit(self.problem.point_codes(point))
