"""One (instance, rival class) pair, bounded on a branch of the search by prices and column generation."""

from dataclasses import dataclass, replace

import numpy as np

from gcnbench.compiled.forward import FlipList
from gcnbench.core.model import Array
from gcnbench.core.outcome import segments
from gcnbench.core.rounding import UNIT_ROUNDOFF
from gcnbench.verifiers.kernels.decompose import Duals, Problem, ascend, evaluate, new_work, swap_search
from gcnbench.verifiers.kernels.greedy import Kinks, score_flips
from gcnbench.verifiers.search.case import WIDEST_SEARCH, Case, Surrogate

_NEURONS = 2000  # the most that get prices; the others keep their mixed bound
_PRICES = 300_000  # the most prices to start with, which bounds the time of one round


@dataclass(frozen=True)
class Branch:
    """Flips are coded as `source * features + feature`."""

    made: Array  # flips that every set in the branch has
    barred: Array  # flips that none has
    side: Array  # [neuron]: +1 active, -1 inactive, 0 either
    columns: Array  # the working set; all other flips are priced by the pruned scan
    duals: Duals
    surrogate: Surrogate
    bound: float


@dataclass(frozen=True)
class Evidence:
    """What bounding a branch showed, for narrowing and splitting it."""

    bound: float
    reachable: float  # the surrogate's value at the best flips seen: splitting neurons cannot raise the bound past it
    unpriced: float  # what the flips from outside the working set took off the bound
    regret: Array  # [column]: the bound rises by this if the flip is made (> 0) or by minus this if it is not (< 0)
    often: Array  # these three are as in decompose.Work
    active: Array
    gap: Array


class Pair:
    def __init__(self, case: Case, rival: int) -> None:
        self.case, self.rival = case, rival
        self.first = case.surrogate(rival, np.empty(0, np.int64))
        looseness = (np.abs(self.first.weight) * self.first.shift).ravel()
        affordable = _PRICES // max(WIDEST_SEARCH * case.total, case.sources // 16, 1)
        chosen = np.argsort(-looseness, kind="stable")[: min(_NEURONS, affordable, np.count_nonzero(looseness))]
        self.neurons = self.row, self.h = np.divmod(np.sort(chosen), self.first.weight.shape[1])
        self.clean = case.space.target.clean[self.neurons]
        # Every (edge by source, neuron) that meets: where a flip at the edge's source moves the neuron.
        field = case.field
        edges = field.fan_start[case.sources]
        by_row = np.argsort(field.fan_row[:edges], kind="stable")
        starts = np.searchsorted(field.fan_row[by_row], [self.row, self.row + 1])
        self.edge = by_row[segments(starts[0], starts[1] - starts[0])]
        self.neuron = np.repeat(np.arange(len(self.row)), starts[1] - starts[0])
        self.source = np.searchsorted(field.fan_start[: case.sources + 1], self.edge, side="right") - 1
        self.reach = np.zeros((len(self.row), case.sources))
        self.reach[self.neuron, self.source] = field.fan_weight[self.edge]
        self.ceiling = np.inf
        self._parts: tuple[Surrogate, Array, Kinks, float] | None = None

    def root(self) -> Branch:
        """Start from the mixed bound's own prices, on the flips that it rates as most harmful."""
        first, case = self.first, self.case
        columns = case.harmful(first.slope, first.kinks, WIDEST_SEARCH)
        flips = case.decode(columns)
        effect, knees = self._effect(flips), np.zeros_like(self.reach)
        knees[self.neuron, self.source] = first.kinks.knee[self.edge, self.h[self.neuron]]
        knee = (knees * self.reach)[:, flips.source]
        slope, kink = first.slope[self.neurons], first.kinks.weight[self.neurons]
        price = -slope[:, None] * effect - kink[:, None] * (np.maximum(knee + effect, 0) - np.maximum(knee, 0))
        none = np.empty(0, np.int64)
        duals = Duals(np.ascontiguousarray(price), slope)
        return Branch(none, none, np.zeros(len(slope), np.int8), columns, duals, first, first.bound)

    def _effect(self, flips: FlipList) -> Array:
        moves = self.case.job.net.first[flips.feature] * flips.sign[:, None]
        return np.ascontiguousarray(self.reach[:, flips.source] * moves.T[self.h])

    def _rest(self, surrogate: Surrogate) -> tuple[Array, Kinks, float]:
        """The mixed bound without the chosen neurons."""
        if self._parts is None or self._parts[0] is not surrogate:
            slope, kink, value = surrogate.slope.copy(), surrogate.kinks.weight.copy(), surrogate.at_rest.copy()
            slope[self.neurons] = kink[self.neurons] = value[self.neurons] = 0
            constant = surrogate.constant + value.sum(axis=1).sum() - self.case.allowance
            self._parts = surrogate, slope, surrogate.kinks._replace(weight=kink), constant
        return self._parts[1:]

    def _problem(self, branch: Branch) -> tuple[Problem, float]:
        case, made = self.case, len(branch.made)
        slope, kinks, constant = self._rest(branch.surrogate)
        flips = case.decode(np.concatenate([branch.made, branch.columns]))
        cost, effect = np.empty(len(flips.source)), self._effect(flips)
        score_flips(case.job.net, case.field, slope, kinks, flips, cost)
        weight, side = branch.surrogate.weight[self.neurons], branch.side
        # On the active side relu(z) = z and z >= 0, so any multiplier up to w will do; on the other, any from 0.
        problem = Problem(
            cost=cost[made:],
            source=flips.source[made:],
            room=case.room(branch.made),
            total=case.total - made,
            effect=np.ascontiguousarray(effect[:, made:]),
            clean=self.clean + effect[:, :made].sum(axis=1),
            weight=weight,
            priced=(weight < 0) & (side == 0),
            least=np.where(side > 0, -np.inf, 0.0),
            most=np.where(side < 0, np.inf, weight),
        )
        return problem, constant + cost[:made].sum()

    def _newcomers(self, branch: Branch, problem: Problem, cutoffs: Array) -> tuple[Array, Array]:
        """The best flips outside the working set, at the least prices that leave every neuron's own part unmoved."""
        case, priced = self.case, problem.priced
        slope, kinks, _ = self._rest(branch.surrogate)
        off, on = cutoffs[1::2], cutoffs[2::2]
        slope, kink, knee = slope.copy(), kinks.weight.copy(), kinks.knee.copy()
        slope[self.neurons], kink[self.neurons] = branch.duals.multiplier * ~priced, problem.weight * priced
        meets = priced[self.neuron]
        at = self.neuron[meets], self.source[meets]
        knee[self.edge[meets], self.h[at[0]]] = (off[at] - on[at]) / (problem.weight[at[0]] * self.reach[at])
        skipped = case.decode(np.sort(np.concatenate([branch.made, branch.barred, branch.columns])))
        starts = np.searchsorted(skipped.source, np.arange(case.sources + 1))
        lift = -np.maximum(off, on).sum(axis=0)
        columns = case.harmful(slope, Kinks(kink, knee, lift, starts, skipped.feature), 1)
        columns = columns[problem.room[columns // case.features] > 0]
        flips = case.decode(columns)
        gain = problem.weight[:, None] * self._effect(flips)
        return columns, np.maximum(off[:, flips.source], on[:, flips.source] - gain)

    def bound(self, branch: Branch, steps: int) -> tuple[Branch, Evidence]:
        """One round of ascent on the working set, then of pricing all other flips. The branch must have budget left."""
        problem, constant = self._problem(branch)
        duals = Duals(branch.duals.price.copy(), np.clip(branch.duals.multiplier, problem.least, problem.most))
        duals.multiplier[problem.priced] = 0
        work = new_work(problem, duals)
        goal = 1e-3 * min(self.ceiling, 1.0) - constant
        ascend(problem, duals, goal, self.ceiling - constant, steps, work)
        reachable = constant + self._attack(branch, problem, work.best)
        cutoffs = np.zeros((len(work.order), self.case.sources))
        bound = within = evaluate(problem, duals, work, cutoffs)
        branch, often, score = replace(branch, duals=duals), work.often, work.score
        columns, prices = self._newcomers(branch, problem, cutoffs)
        size = np.abs(cutoffs[1:]).max(axis=1, initial=0).sum()
        if len(columns):
            duals = Duals(np.ascontiguousarray(np.hstack([duals.price, prices])), duals.multiplier)
            branch = replace(branch, columns=np.concatenate([branch.columns, columns]), duals=duals)
            problem, _ = self._problem(branch)
            wider = new_work(problem, duals)
            bound = evaluate(problem, duals, wider, cutoffs)
            often, score = np.concatenate([often, np.zeros(len(columns))]), wider.score
        unpriced = within - bound
        bound += constant - self._rounding(problem, duals, size)
        regret = score - cutoffs[0, problem.source]
        evidence = Evidence(bound, reachable, unpriced, regret, often, work.active, work.gap * problem.priced)
        return replace(branch, bound=max(branch.bound, bound)), evidence

    def _rounding(self, problem: Problem, duals: Duals, cutoff_size: float) -> float:
        """Prices and multipliers can outgrow the network's own terms, which are all that the allowance covers."""
        size = (np.abs(duals.price[problem.priced]).max(axis=1, initial=0).sum() + cutoff_size) * (problem.total + 1)
        own = 16 * UNIT_ROUNDOFF * (len(problem.clean) + problem.total + 8) * size
        excess = np.abs(duals.multiplier) - np.abs(problem.weight)
        return own + float(np.maximum(excess, 0) @ self.case.neuron_allowance[self.h])

    def _attack(self, branch: Branch, problem: Problem, chosen: Array) -> float:
        scratch = np.empty(len(problem.clean)), np.empty(len(chosen)), np.empty(len(problem.room), np.int64)
        value = swap_search(problem, chosen, *scratch)
        margin = self.case.attack(np.concatenate([branch.made, branch.columns[chosen]]), self.rival)
        self.ceiling = min(self.ceiling, margin)
        return value
