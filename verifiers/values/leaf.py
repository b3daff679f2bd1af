"""A subproblem in which every ReLU has its side. The network is linear there, so a linear program settles it.

The program finds the least t for which some point has a margin of at most t, and is at most t on the wrong side of any
split. If t is not positive, that point is a counterexample. If it is, the program's duals are multipliers that prove
it. They are only a hint: the bound is then computed from them as from any others, so no verdict rests on HiGHS.
"""

import numpy as np
from scipy.optimize import linprog

from gcnbench.verifiers.values.ascent import ValueAscent, ValueSubproblem
from gcnbench.verifiers.values.bounds import back_substitute, chord_slope, lines_for, minimum

_LEAST_MARGIN_DUAL = 1e-6  # it is 0 where the splits contradict each other, and the multipliers are divided by it


def settle_leaf(ascent: ValueAscent, subproblem: ValueSubproblem) -> None:
    """Raises the subproblem's bound, or Counterexample. Within the rounding error of a tie, it may do neither."""
    problem = ascent.problem
    lines = lines_for(problem, subproblem.boxes, chord_slope)
    splits = [(index, tuple(place)) for index, sides in subproblem.sides.items() for place in np.argwhere(sides)]
    functions = [back_substitute(problem, ascent.objective, lines)]
    for index, place in splits:
        ascent.clock.check()
        wrong_side = np.zeros_like(subproblem.sides[index])
        wrong_side[place] = -subproblem.sides[index][place]
        functions.append(back_substitute(problem, 0 * ascent.objective, lines, {index: wrong_side}))
    gradients = np.array([problem.gradient(function.coefficients).ravel() for function in functions])
    constants = np.array([function.constant[0] for function in functions])
    scales = np.maximum(np.abs(gradients).sum(axis=1), np.abs(constants))  # HiGHS has absolute tolerances
    scales[scales == 0] = 1

    size = gradients.shape[1]
    solution = linprog(
        np.append(np.zeros(size), 1),
        A_ub=np.hstack([gradients / scales[:, None], -np.ones((len(functions), 1))]),
        b_ub=-constants / scales,
        bounds=np.append(np.tile([-1.0, 1.0], size), [-np.inf, np.inf]).reshape(-1, 2),
        options={
            "time_limit": ascent.clock.seconds_left,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    ascent.clock.check()
    if not solution.success:
        return
    point = np.clip(solution.x[:-1], -1, 1).reshape(ascent.point.shape)
    ascent.attack.try_point(point, problem.products_at(point))

    duals = np.maximum(-solution.ineqlin.marginals, 0)
    duals[0] = max(duals[0], _LEAST_MARGIN_DUAL * max(solution.fun, _LEAST_MARGIN_DUAL))
    duals /= scales
    subproblem.multipliers = {index: np.zeros_like(sides) for index, sides in subproblem.sides.items()}
    for (index, place), dual in zip(splits, duals[1:], strict=True):
        subproblem.multipliers[index][place] = dual / duals[0]
    linear, error = ascent.linear_bound(subproblem, lines)
    subproblem.bound = max(subproblem.bound, float(minimum(problem, linear)[0] - error))
