"""One round of column generation on a subproblem: ascend on the working set, attack, and scan all other flips."""

from dataclasses import dataclass, replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.threats.flips import ADD
from gcnbench.verifiers.features.search.instance import BROADEST_SCAN, Centre, OpenInstance, among
from gcnbench.verifiers.features.search.restriction import Ascended, Certificate, Restriction
from gcnbench.verifiers.features.search.subproblem import NO_FLIPS, Subproblem

MOST_PRICES = 300_000  # neurons times columns, which bounds the time of one step
_PRICED_SHARE = 0.99  # of the looseness: the loosest neurons get prices until they make this up
_WORKING_SET = 7  # in budgets
_SPARE_COLUMNS = 16
BREADTH = 2  # budgets' worth of flips that a scan lists, after the first
UNPRICED_STEPS = 25  # enough to see which neurons need prices

# An attack *misses* by its margin. These two are shares of the bound's distance from zero.
_EARLY_MISS = 0.5  # a wider miss is not improved until prices have had their chance of a proof
_NEAR_MISS = 0.2  # after a nearer one the exchanges start again,
RESTARTS = 4  # up to so many times,
_KEPT = 0.5  # from a random part of the flips


@dataclass(frozen=True)
class Evidence:
    """What a round showed, for narrowing and splitting its subproblem."""

    bound: float
    restricted_bound: float  # on the working set alone; more columns may bring `bound` up to it
    codes: Array  # some flips, and for each:
    # If it is above 0, the bound is this much higher on the sets with the flip. If below, on those without it.
    reduced_cost: Array
    usage: Array
    ascended: Ascended


def _greedy(instance: OpenInstance, centre: Centre, codes: Array, scores: Array) -> tuple[float, Array]:
    """The least total score of some plain flips, and their reduced costs.

    A source's *cutoff* is the score of the pick that a further flip there would displace: its own last, if its local
    budget is full, or else the last of all, if the global one is, or else 0. The cutoffs are an optimal dual solution
    of the choice as a linear program, and a reduced cost is a score less its source's cutoff.
    """
    source = instance.source_of(codes)
    order = np.lexsort([scores, source])
    rank = np.empty(len(codes), np.int64)  # within its source
    rank[order] = np.arange(len(codes)) - np.searchsorted(source[order], source[order])
    room = centre.limits.local - centre.spent[source]
    eligible = np.flatnonzero((rank < room) & (scores < 0))
    picks = eligible[np.argsort(scores[eligible], kind="stable")[: centre.limits.total]]
    cutoffs = np.full(len(centre.spent), scores[picks[-1]] if len(picks) == centre.limits.total else 0.0)
    fills_source = picks[rank[picks] == room[picks] - 1]
    cutoffs[source[fills_source]] = scores[fills_source]
    return float(scores[picks].sum()), scores - cutoffs[source]


def _deletions_of_new_sources(instance: OpenInstance, subproblem: Subproblem, codes: Array) -> Array:
    """With EMPTY. In a normalised row every deletion matters, as it makes the other flips count for more."""
    if not instance.net.normalised or instance.limits.direction == ADD:
        return NO_FLIPS
    sources = np.setdiff1d(instance.source_of(codes), subproblem.sources)
    deletions = instance.deletions[among(instance.source_of(instance.deletions), sources)]
    return np.append(deletions, instance.empty_code(np.unique(instance.source_of(deletions))))


def _loosest(subproblem: Subproblem, ascended: Ascended) -> Array:
    """The neurons that get prices next."""
    unpriced = ~among(ascended.neurons, subproblem.priced)
    looseness = ascended.looseness[unpriced]
    order = np.argsort(-looseness, kind="stable")
    covered = np.append(0, looseness[order].cumsum())
    may_stay_unpriced = (1 - _PRICED_SHARE) * ascended.looseness.sum()
    wanted = int(np.searchsorted(covered, covered[-1] - may_stay_unpriced))
    room = MOST_PRICES // max(1, len(subproblem.columns)) - len(subproblem.priced)
    return ascended.neurons[unpriced][order[: max(0, min(room, wanted))]]


class Bounder:
    """For one (instance, rival) pair."""

    def __init__(self, instance: OpenInstance, rival: int) -> None:
        self.instance = instance
        self.rival = rival
        self.ceiling = np.inf  # the least margin of any attack so far
        self._least_improved = np.inf  # the least margin that exchanges have started from
        self._random = np.random.default_rng(0)

    def _widest_miss(self, subproblem: Subproblem, bound: float) -> float:
        """The margin under which an attack is worth improving."""
        if len(subproblem.split):
            return self._least_improved
        if len(subproblem.priced):
            return np.inf
        return _EARLY_MISS * -bound

    def _restart(self, restriction: Restriction, chosen: Array, margin: float, bound: float) -> tuple[Array, float]:
        for _ in range(RESTARTS):
            if not 0 < margin < _NEAR_MISS * -bound:
                break
            other, other_margin = restriction.improve(chosen & (self._random.random(len(chosen)) < _KEPT))
            if other_margin < margin:
                chosen = other
                margin = other_margin
        return chosen, margin

    def attack(self, restriction: Restriction, ascended: Ascended) -> None:
        """Raises Counterexample if the ascent's most harmful flips, or some near them, are a witness."""
        subproblem = restriction.subproblem
        chosen = ascended.attack
        margin = ascended.margin
        may_break = ascended.bound <= 0  # exchanges stay within the working set
        if may_break and 0 < margin < self._widest_miss(subproblem, ascended.bound) and len(chosen):
            self._least_improved = min(margin, self._least_improved)
            chosen, margin = restriction.improve(chosen)
        if len(subproblem.priced) and not len(subproblem.split):
            chosen, margin = self._restart(restriction, chosen, margin, ascended.bound)
        if margin < self.ceiling:
            self.instance.attack(np.append(subproblem.fixed_to_one, subproblem.columns[chosen]))
            self.ceiling = max(margin, self.instance.rounding_error)

    def _evidence(self, restriction: Restriction, ascended: Ascended, certificate: Certificate) -> Evidence:
        columns = restriction.subproblem.columns
        outside = ~among(certificate.listed, columns)
        codes = np.append(columns, certificate.listed[outside])
        if self.instance.net.normalised:
            least = certificate.least
            reduced_cost = np.zeros(len(codes))
        else:
            # The scan's budgets are b times the true ones. Fewer than b * total flips within its local budget beat any
            # flip of the true greedy choice, so it has listed all of those.
            scores = np.append(certificate.scores, certificate.listed_scores[outside])
            least, reduced_cost = _greedy(self.instance, restriction.centre, codes, scores)
        return Evidence(
            bound=certificate.constant + least,
            restricted_bound=ascended.bound,
            codes=codes,
            reduced_cost=reduced_cost,
            usage=np.append(ascended.usage, np.zeros(np.count_nonzero(outside))),
            ascended=ascended,
        )

    def _next_working_set(self, subproblem: Subproblem, evidence: Evidence, budget: int) -> Subproblem:
        """The flips that the scan listed join it. The least promising go back to the scan, which keeps it small."""
        instance = self.instance
        deletions = _deletions_of_new_sources(instance, subproblem, evidence.codes)
        subproblem = subproblem.with_columns(instance, np.append(evidence.codes, deletions))
        if instance.net.normalised:
            return subproblem
        # A heuristic for margins of about 1: a flip that the ascent often chose is kept at a higher reduced cost.
        order = np.argsort(evidence.reduced_cost - evidence.usage, kind="stable")
        best = evidence.codes[order[: _WORKING_SET * budget + _SPARE_COLUMNS]]
        return subproblem.keeping(among(subproblem.columns, best))

    def bound(self, subproblem: Subproblem, steps: int) -> tuple[Subproblem, Evidence]:
        """The subproblem, which must have budget left, with its new bound and what the next round starts from."""
        has_columns = len(subproblem.columns) > 0
        if not has_columns:
            steps = 1
        elif not len(subproblem.priced):
            steps = min(steps, UNPRICED_STEPS)
        restriction = Restriction(self.instance, subproblem, self.rival)
        goal = 0.05 * min(self.ceiling, 1.0)  # a little above zero, since the other flips will lower the bound
        ascended = restriction.ascend(goal, self.ceiling, steps)
        if has_columns:
            self.attack(restriction, ascended)
        certificate = restriction.certify(ascended.duals, BREADTH if has_columns else BROADEST_SCAN)
        evidence = self._evidence(restriction, ascended, certificate)
        bound = max(subproblem.bound, evidence.bound)
        subproblem = replace(subproblem, bound=bound, duals=ascended.duals, free_gain=certificate.free_gain)
        if bound > 0:
            return subproblem, evidence
        subproblem = self._next_working_set(subproblem, evidence, restriction.centre.limits.total)
        return subproblem.with_priced(_loosest(subproblem, ascended)), evidence
