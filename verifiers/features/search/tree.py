"""Depth-first branch and bound for one (instance, rival) pair, and the instance as the search driver sees it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.verifiers.features.search.bounding import Bounder, Evidence
from gcnbench.verifiers.features.search.branching import branch
from gcnbench.verifiers.features.search.enumerator import FlipEnumerator, enumeration_effort
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.features.search.subproblem import NO_FLIPS, Subproblem
from gcnbench.verifiers.search.interface import Enumerator, InstanceSearch, RivalSearch

ROOT_ROUNDS = 10
ROOT_STEPS = 250  # of ascent in a round
ROOT_STALLS = 2
ROUNDS = 3  # on each subproblem below the root
STEPS = 40
STALL = 0.15  # a round that closes less than this share of the gap has stalled
ROUND_EFFORT = 5_000_000  # of a round of column generation apart from its steps, which is mostly spent in Python


class Tree(RivalSearch):
    def __init__(self, instance: OpenInstance, rival: int) -> None:
        self.instance = instance
        self.rival = rival
        self.bounder = Bounder(instance, rival)
        self.open = [Subproblem.root(instance)]
        self.closed_bound = np.inf  # the least bound of all that has been closed, and so positive

    @property
    def bound(self) -> float:
        return min([self.closed_bound, *(subproblem.bound for subproblem in self.open)])

    def _close_newest(self) -> None:
        self.closed_bound = min(self.closed_bound, self.open.pop().bound)

    def _has_budget(self, subproblem: Subproblem) -> bool:
        return len(subproblem.fixed_to_one) != self.instance.limits.total

    def _narrow(self, subproblem: Subproblem, evidence: Evidence) -> Subproblem:
        """Reduced-cost fixing: fix to 0 the flips that no witness can have, and to 1 those that every witness must."""
        bound_otherwise = evidence.bound + np.abs(evidence.reduced_cost)
        fixed = bound_otherwise > 0
        if not fixed.any():
            return subproblem
        self.closed_bound = min(self.closed_bound, bound_otherwise[fixed].min())
        to_one = evidence.codes[fixed & (evidence.reduced_cost < 0)]
        to_zero = evidence.codes[fixed & (evidence.reduced_cost > 0)]
        return subproblem.with_fixed(self.instance, to_one, to_zero)

    def tighten(self, rounds: int, steps: int, stalls: int = 1) -> Evidence | None:
        """Bound the newest subproblem until that stops paying. None if it is closed, or if no round was run."""
        evidence = None
        for _ in range(rounds):
            before = self.open[-1]
            if before.bound > 0 or not self._has_budget(before):
                break
            self.instance.clock.check()
            subproblem, evidence = self.bounder.bound(before, steps)
            self.effort += ROUND_EFFORT + 2 * steps * len(before.priced) * len(before.columns)
            self.least_margin = self.bounder.ceiling
            self.open[-1] = subproblem if subproblem.bound > 0 else self._narrow(subproblem, evidence)
            many_new = len(subproblem.priced) > 1.5 * len(before.priced)
            progress = max(evidence.restricted_bound, evidence.bound) - before.bound
            if progress < STALL * -before.bound and not many_new:
                stalls -= 1
            if not stalls:
                break
        if self.open[-1].bound > 0:
            self._close_newest()
            return None
        return evidence

    def bound_root(self) -> None:
        self.tighten(ROOT_ROUNDS, ROOT_STEPS, ROOT_STALLS)

    def branch(self, effort: float, small: float) -> Enumerator | None:
        """One subproblem at a time, which is effort enough."""
        waiting = len(self.open)
        evidence = self.tighten(ROUNDS, STEPS)
        if len(self.open) < waiting:
            return None
        subproblem = self.open[-1]
        needed = enumeration_effort(self.instance, subproblem.fixed_to_one, subproblem.fixed_to_zero)
        if evidence is not None and needed > small and self._has_budget(subproblem):
            parts = branch(self.instance, subproblem, evidence)
            if parts:
                self.open[-1:] = parts
                return None
        self.effort += needed
        return FlipEnumerator(self.instance, [self.rival], subproblem.fixed_to_one, subproblem.fixed_to_zero)

    def close_enumerated(self, bound: float) -> None:
        self.open[-1] = replace(self.open[-1], bound=max(self.open[-1].bound, bound))
        self._close_newest()


class FeatureSearch(InstanceSearch):
    def __init__(self, instance: OpenInstance, bounds: Array) -> None:
        self.instance = instance
        self.model = instance.model
        self.property = instance.property
        self.clock = instance.clock
        self.bounds = bounds

    def open_rivals(self) -> list[int]:
        return [rival for rival in np.argsort(self.bounds, kind="stable").tolist() if not self.bounds[rival] > 0]

    def search_for(self, rival: int) -> Tree:
        return Tree(self.instance, rival)

    def bound_effort(self) -> float:
        return ROUND_EFFORT

    def enumeration_effort(self) -> float:
        return enumeration_effort(self.instance, NO_FLIPS, NO_FLIPS)

    def enumerator(self, rivals: Sequence[int]) -> Enumerator:
        return FlipEnumerator(self.instance, rivals, NO_FLIPS, NO_FLIPS)
