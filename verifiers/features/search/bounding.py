"""One round of column generation on a subproblem: ascend on the working set, attack, and price all other flips."""

from dataclasses import dataclass, replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.threats.flips import ADD
from gcnbench.verifiers.features.search.instance import BROADEST_SCAN, Centre, OpenInstance, among
from gcnbench.verifiers.features.search.restriction import Ascended, Certificate, Restriction
from gcnbench.verifiers.features.search.subproblem import Subproblem

MOST_PRICES = 300_000  # neurons times columns, which bounds the time of one step
_PRICED_SHARE = 0.99  # of the looseness of the neurons without prices: the loosest that make this up get them
_WORKING_SET = 7  # in budgets
BREADTH = 2
# An attack whose margin is under this share of the bound's gap starts again, from a random part of its flips.
RESTARTS, _NEAR_MISS, _KEPT = 4, 0.2, 0.5
_EARLY_MISS = 0.5  # of that gap too: a wider miss is not improved until prices have had their chance of a proof
UNPRICED_STEPS = 25  # enough to see which neurons need prices


@dataclass(frozen=True)
class Evidence:
    """What a round showed, for narrowing and splitting its subproblem."""

    bound: float
    hope: float  # the bound on the working set alone, which more columns may bring `bound` up to
    codes: Array  # some flips, and for each:
    # By this much the bound rises if the flip is made (above 0), or falls short of what holds if it is not (below 0).
    reduced_cost: Array
    usage: Array
    ascended: Ascended


def _greedy(instance: OpenInstance, centre: Centre, codes: Array, scores: Array) -> tuple[float, Array]:
    """The least total score of some plain flips, and their reduced costs."""
    source = instance.source_of(codes)
    order = np.lexsort([scores, source])
    rank = np.empty(len(codes), np.int64)
    rank[order] = np.arange(len(codes)) - np.searchsorted(source[order], source[order])
    room = centre.limits.local - centre.spent[source]
    eligible = np.flatnonzero((rank < room) & (scores < 0))
    picks = eligible[np.argsort(scores[eligible], kind="stable")[: centre.limits.total]]
    cutoffs = np.full(len(centre.spent), scores[picks[-1]] if len(picks) == centre.limits.total else 0.0)
    last = picks[rank[picks] == room[picks] - 1]
    cutoffs[source[last]] = scores[last]
    return float(scores[picks].sum()), scores - cutoffs[source]


def _companions(instance: OpenInstance, subproblem: Subproblem, codes: Array) -> Array:
    """In a normalised row every deletion matters, as it makes the other flips count for more."""
    if not instance.net.normalised or instance.limits.mode == ADD:
        return codes[:0]
    sources = np.setdiff1d(instance.source_of(codes), subproblem.sources)
    deletions = instance.present[among(instance.source_of(instance.present), sources)]
    return np.append(deletions, instance.code(np.unique(instance.source_of(deletions)), instance.features))


def _loosest(subproblem: Subproblem, ascended: Ascended) -> Array:
    """The neurons that get prices next."""
    plain = ~among(ascended.neurons, subproblem.priced)
    order = np.argsort(-ascended.looseness[plain], kind="stable")
    shares = np.append(0, ascended.looseness[plain][order].cumsum())
    room = MOST_PRICES // max(1, len(subproblem.columns)) - len(subproblem.priced)
    return ascended.neurons[plain][
        order[: max(0, min(room, np.searchsorted(shares, shares[-1] - (1 - _PRICED_SHARE) * ascended.looseness.sum())))]
    ]


class Bounder:
    """For one (instance, rival) pair."""

    def __init__(self, instance: OpenInstance, rival: int) -> None:
        self.instance, self.rival = instance, rival
        self.ceiling = np.inf  # the least margin of any attack so far
        self._improved, self._random = np.inf, np.random.default_rng(0)

    def _widest_miss(self, subproblem: Subproblem, bound: float) -> float:
        """The margin under which an attack is worth improving."""
        if len(subproblem.split):
            return self._improved
        return np.inf if len(subproblem.priced) else _EARLY_MISS * -bound

    def attack(self, restriction: Restriction, ascended: Ascended) -> None:
        """Raises Counterexample if the ascent's most harmful flips, or some near them, are a witness."""
        subproblem, chosen, margin = restriction.subproblem, ascended.attack, ascended.margin
        may_break = ascended.bound <= 0  # exchanges stay within the working set
        if may_break and 0 < margin < self._widest_miss(subproblem, ascended.bound) and len(chosen):
            self._improved, (chosen, margin) = min(margin, self._improved), restriction.improve(chosen)
        for _ in range(RESTARTS if len(subproblem.priced) and not len(subproblem.split) else 0):
            if 0 < margin < _NEAR_MISS * -ascended.bound:
                other = restriction.improve(chosen & (self._random.random(len(chosen)) < _KEPT))
                chosen, margin = other if other[1] < margin else (chosen, margin)
        if margin < self.ceiling:
            self.instance.attack(np.append(subproblem.made, subproblem.columns[chosen]))
            self.ceiling = max(margin, self.instance.allowance)

    def _evidence(self, restriction: Restriction, ascended: Ascended, certificate: Certificate) -> Evidence:
        columns = restriction.subproblem.columns
        outside = ~among(certificate.listed, columns)
        codes = np.append(columns, certificate.listed[outside])
        least, reduced_cost = certificate.least, np.zeros(len(codes))
        if not self.instance.net.normalised:
            scores = np.append(certificate.scores, certificate.listed_scores[outside])
            least, reduced_cost = _greedy(self.instance, restriction.centre, codes, scores)
        usage = np.append(ascended.usage, np.zeros(np.count_nonzero(outside)))
        return Evidence(certificate.constant + least, ascended.bound, codes, reduced_cost, usage, ascended)

    def bound(self, subproblem: Subproblem, steps: int) -> tuple[Subproblem, Evidence]:
        """The subproblem must have budget left."""
        instance, first = self.instance, not len(subproblem.columns)
        restriction = Restriction(instance, subproblem, self.rival)
        steps = 1 if first else steps if len(subproblem.priced) else min(steps, UNPRICED_STEPS)
        ascended = restriction.ascend(0.05 * min(self.ceiling, 1.0), self.ceiling, steps)
        if not first:
            self.attack(restriction, ascended)
        certificate = restriction.certify(ascended.duals, BROADEST_SCAN if first else BREADTH)
        evidence = self._evidence(restriction, ascended, certificate)
        subproblem = replace(
            subproblem, bound=max(subproblem.bound, evidence.bound), duals=ascended.duals, allowed=certificate.allowed
        )
        if subproblem.bound > 0:
            return subproblem, evidence
        subproblem = subproblem.with_columns(
            instance, np.append(evidence.codes, _companions(instance, subproblem, evidence.codes))
        )
        if not instance.net.normalised:  # the least promising go back to the scan, which keeps the working set small
            size = _WORKING_SET * restriction.centre.limits.total + 16
            best = evidence.codes[np.argsort(evidence.reduced_cost - evidence.usage, kind="stable")[:size]]
            subproblem = subproblem.keeping(among(subproblem.columns, best))
        return subproblem.with_priced(_loosest(subproblem, ascended)), evidence
