"""Tunes the bound on one rival: the ReLUs' lower slopes, the hulls' slopes, and the multipliers of split ReLUs.

The bound is the least value over the box of a function that is linear in the point. So the best bound is a saddle
point, which a primal-dual method seeks: the point steps downhill, and the slopes and multipliers step uphill there.
Whatever values they have, the bound holds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.values.attack import Attack
from gcnbench.verifiers.values.bounds import Box, Boxes, LinearBound, ReluLines, back_substitute, chord_slope, lines_for
from gcnbench.verifiers.values.hull import hulls_for
from gcnbench.verifiers.values.problem import Problem

_SLOPE_STEP = 0.5
_POINT_STEP = 2.0
_WINDOW = 6  # the steps over which progress is judged
_PATIENCE = 10  # it stops if so many more windows like the last would not be enough


@dataclass
class ValueSubproblem:
    """Its dictionaries go by block. Their arrays are [row, neuron], and are shared, so they are never written to."""

    boxes: Boxes
    sides: dict[int, Array]  # 1 where a ReLU is split to be on, -1 where off, and else 0
    lower_slopes: dict[int, Array]
    multipliers: dict[int, Array]  # not negative, and 0 where there is no split
    bound: float = -np.inf

    def with_split(self, index: int, place: tuple[int, ...], side: int) -> "ValueSubproblem":
        sides = self.sides[index].copy()
        sides[place] = side
        low, high = self.boxes[index]
        box = Box(np.where(sides > 0, 0, low), np.where(sides < 0, 0, high))
        boxes = self.boxes | {index: box}
        return ValueSubproblem(
            boxes, self.sides | {index: sides}, {**self.lower_slopes}, {**self.multipliers}, self.bound
        )


class _Evaluation(NamedTuple):
    bound: float
    on_outputs: dict[int, Array]  # the coefficients of each ReLU's output
    gradient: Array  # by the point
    lines: dict[int, ReluLines]  # with the intercept of a hull in the place of a chord


class ValueAscent:
    """The point and the hulls' slopes are large, so each subproblem starts from where the last one left them."""

    def __init__(self, problem: Problem, boxes: Boxes, attack: Attack, clock: Clock) -> None:
        self.problem = problem
        self.attack = attack
        self.clock = clock
        self.objective = attack.objective
        lines = lines_for(problem, boxes, chord_slope)
        start = back_substitute(problem, self.objective, lines)
        zeros = {index: np.zeros_like(own.lower_slope) for index, own in lines.items()}
        self.root = ValueSubproblem(boxes, zeros, {index: own.lower_slope for index, own in lines.items()}, dict(zeros))
        self.hulls = hulls_for(problem, boxes, lines, start.on_outputs)
        self.point = -np.sign(problem.gradient(start.coefficients))
        self.products = problem.products_at(self.point)
        self.on_outputs = start.on_outputs  # as in the latest bound

        # Each step is divided by the most that its variable can do, so the size of the weights does not matter.
        sizes = {index: np.abs(weight) for index, weight in start.on_outputs.items()}
        most_effect = (problem.gather(sizes) @ np.abs(problem.on_features.weight.T)) * problem.half_widths
        self._point_step = _POINT_STEP / np.maximum(most_effect, np.finfo(float).tiny ** 0.5)
        self._multiplier_scale = {index: size + size.mean() for index, size in sizes.items() if size.size}
        self._radii = {index: (box.high - box.low) / 2 for index, box in boxes.items()}

    def linear_bound(self, subproblem: ValueSubproblem, lines: dict[int, ReluLines]) -> tuple[LinearBound, float]:
        """And its rounding error. A split ReLU's `side · z` is not negative, so any multiple may be subtracted."""
        problem = self.problem
        rounding = problem.graph_intervals.rounding
        on_sums = {}
        magnitude = 0.0
        for index, multipliers in subproblem.multipliers.items():
            if multipliers.any():
                on_sums[index] = -subproblem.sides[index] * multipliers
                magnitude += np.vdot(multipliers, rounding.magnitude(index, problem.fields.rows[index].node))
        error = self.attack.rounding_error
        if magnitude > 0:
            error *= 1 + magnitude / rounding.of_scores(problem.fields)[0]
        return back_substitute(problem, self.objective, lines, on_sums), error

    def _evaluate(self, subproblem: ValueSubproblem, chords: dict[int, ReluLines], in_float64: bool) -> _Evaluation:
        """Without `in_float64`, the bound is only an estimate."""
        lines = {}
        for index, (stable_slope, slope, intercept) in chords.items():
            lower_slope = np.where(subproblem.boxes[index].is_unstable, subproblem.lower_slopes[index], stable_slope)
            lines[index] = ReluLines(lower_slope, slope.copy(), intercept.copy())
        # A hull takes the place of an unstable ReLU's chord. It is left out here, and added below.
        in_use = [subproblem.boxes[hull.index].is_unstable[hull.neurons] for hull in self.hulls]
        for hull, is_used in zip(self.hulls, in_use, strict=True):
            lines[hull.index].upper_slope[hull.neurons] *= ~is_used
            lines[hull.index].upper_intercept[hull.neurons] *= ~is_used
        linear, error = self.linear_bound(subproblem, lines)
        constant = linear.constant[0]
        gradient = self.problem.gradient(linear.coefficients)
        for hull, is_used in zip(self.hulls, in_use, strict=True):
            weights = np.minimum(linear.on_outputs[hull.index][hull.neurons], 0) * is_used
            upper = hull.upper_bounds(weights, in_float64)
            constant += weights @ upper.intercepts
            gradient += upper.gradient
            lines[hull.index].upper_intercept[hull.neurons] += upper.intercepts * is_used
        return _Evaluation(float(constant - np.abs(gradient).sum() - error), linear.on_outputs, gradient, lines)

    def run(self, subproblem: ValueSubproblem, most_steps: int, keeps_bound: bool = False) -> int:
        """Until its bound is positive, or is not going to be. Returns the number of steps.

        Unless `keeps_bound`, only a positive bound is stored in the subproblem, since a sound one takes time.
        """
        chords = lines_for(self.problem, subproblem.boxes, chord_slope)
        estimates: list[float] = []  # the best so far, after each step
        while len(estimates) < most_steps and not _has_stalled(estimates):
            self.clock.check()
            evaluation = self._evaluate(subproblem, chords, in_float64=False)
            if evaluation.bound > 0:
                self._prove(subproblem, chords)
                if subproblem.bound > 0:
                    return len(estimates) + 1
            self.on_outputs = evaluation.on_outputs
            estimates.append(max([evaluation.bound, *estimates[-1:]]))
            self._step(subproblem, evaluation)
        if keeps_bound:
            self._prove(subproblem, chords)
        return len(estimates)

    def _prove(self, subproblem: ValueSubproblem, chords: dict[int, ReluLines]) -> None:
        subproblem.bound = max(subproblem.bound, self._evaluate(subproblem, chords, in_float64=True).bound)

    def _step(self, subproblem: ValueSubproblem, evaluation: _Evaluation) -> None:
        problem = self.problem
        point = np.clip(self.point - self._point_step * evaluation.gradient, -1, 1)
        products = problem.products_at(point)
        # The slopes answer a point that is one more step ahead, which is what makes the method converge.
        ahead = 2 * point - self.point
        input_sums = problem.input_sums_with(2 * products - self.products)
        self.point = point
        self.products = products
        self.attack.try_point(point, products)

        def relaxed_relu(index: int, sums: Array) -> Array:
            lines = evaluation.lines[index]
            upper = lines.upper_slope * sums + lines.upper_intercept
            for hull in self.hulls:
                if hull.index == index:
                    is_used = subproblem.boxes[index].is_unstable[hull.neurons]
                    upper[hull.neurons] += hull.step(ahead, _SLOPE_STEP / 2) * is_used
            return np.where(evaluation.on_outputs[index] < 0, upper, lines.lower_slope * sums)

        sums = problem.fields.forward(input_sums, relaxed_relu)
        for index, scale in self._multiplier_scale.items():
            if index in subproblem.sides:
                radii = self._radii[index]
                push = _SLOPE_STEP * np.divide(sums[index], radii, out=np.zeros_like(radii), where=radii > 0)
                slopes = subproblem.lower_slopes[index] + push * (evaluation.on_outputs[index] > 0)
                subproblem.lower_slopes[index] = np.clip(slopes, 0, 1)
                multipliers = subproblem.multipliers[index] - subproblem.sides[index] * push * scale
                subproblem.multipliers[index] = np.maximum(multipliers, 0)


def _has_stalled(estimates: list[float]) -> bool:
    if len(estimates) <= _WINDOW:
        return False
    return estimates[-1] + _PATIENCE * (estimates[-1] - estimates[-1 - _WINDOW]) < 0
