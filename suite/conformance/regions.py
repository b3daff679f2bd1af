"""Ground truth for tiny instances under changes of values: a linear program for each linear region of the network.

It shares no code with the verifiers or with `threats/`. An *affine* array has a last axis with a coefficient for each
feature of each node, and then the constant.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Property

_TIE_WIDTH = 1e-12  # a margin nearer to zero is taken for a tie
_INFEASIBLE = 2  # a status of `linprog`
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearRegions:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.operators = [operator.toarray() for operator in model.graph.operators]

    def _box(self, item: Property) -> Array:
        """[value, end]"""
        budget = item.budget
        clean = self.model.graph.features.toarray().astype(float)
        may_move = np.ones(len(clean), bool)
        if budget.reach is not None:
            steps = np.eye(len(clean)) + sum(self.operators)
            may_move = np.linalg.matrix_power(steps > 0, budget.reach)[item.node]
        radius = budget.total * may_move[:, None]
        ends = np.stack([clean - radius, clean + radius], axis=-1)
        return np.clip(ends, *(budget.clip or (-np.inf, np.inf))).reshape(-1, 2)

    def _least(self, function: Array, not_negative: list[Array], box: Array) -> float:
        """Infinite if no point of the box keeps the other functions from being negative."""
        rules = np.reshape(not_negative, (-1, len(function)))
        rules = rules / np.abs(rules).max(axis=1, keepdims=True)
        scale = np.abs(function[:-1]).max() or 1.0
        solution = linprog(function[:-1] / scale, -rules[:, :-1], rules[:, -1], bounds=box, options=_TOLERANCES)
        if solution.status == _INFEASIBLE:
            return np.inf
        if not solution.success:
            raise RuntimeError(f"a linear region's program was not solved: {solution.message}")
        return solution.fun * scale + function[-1]

    def _signs(self, sums: Array, rules: list[Array], box: Array) -> Iterator[tuple[list[bool], list[Array]]]:
        """Each way in which these affine functions can be on or off together, with the rules that make it so."""
        if len(sums) == 0:
            yield [], rules
            return
        first = sums[0]
        extremes = np.sort(first[:-1, None] * box, axis=1).sum(axis=0) + first[-1]
        if extremes[0] >= 0 or extremes[1] <= 0:
            cases = [(bool(extremes[0] >= 0), rules)]
        else:
            cases = [(True, [*rules, first]), (False, [*rules, -first])]
            cases = [case for case in cases if self._least(0 * first, case[1], box) < np.inf]
        for is_on, own_rules in cases:
            for others_on, all_rules in self._signs(sums[1:], own_rules, box):
                yield [is_on, *others_on], all_rules

    def _scores(
        self, node: int, outputs: list[Array], rules: list[Array], box: Array
    ) -> Iterator[tuple[Array, list[Array]]]:
        """For each region, a node's affine scores and the rules. `outputs` has the features and the blocks so far."""
        if len(outputs) > len(self.model.blocks):
            yield outputs[-1][self.model.score_nodes[node]], rules
            return
        block = self.model.blocks[len(outputs) - 1]
        total = np.zeros((self.model.graph.node_count, block.width, len(box) + 1))
        total[..., -1] = block.bias
        for term in block.terms:
            operator = np.eye(len(total)) if term.operator is None else self.operators[term.operator]
            total += np.einsum("uv,via,io->uoa", operator, outputs[term.source + 1], term.weight)
        is_needed = np.isin(range(len(total)), self.model.needed_nodes(node)[len(outputs) - 1])
        total[~is_needed] = 0  # or their ReLUs would only multiply the regions
        if not block.relu:
            yield from self._scores(node, [*outputs, total], rules, box)
            return
        for is_on, own_rules in self._signs(total.reshape(-1, len(box) + 1), rules, box):
            yield from self._scores(node, [*outputs, total * np.reshape(is_on, (*total.shape[:2], 1))], own_rules, box)

    def worst(self, item: Property) -> float:
        """The least margin."""
        box = self._box(item)
        features = np.eye(len(box), len(box) + 1).reshape(*self.model.graph.features.shape, -1)
        least = np.inf
        for scores, rules in self._scores(item.node, [features], [], box):
            for rival in item.rivals:
                least = min(least, self._least(scores[item.label] - scores[rival], rules, box))
        return 0.0 if abs(least) < _TIE_WIDTH else float(least)
