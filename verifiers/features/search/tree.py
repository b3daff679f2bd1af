"""Depth-first branch and bound for one (instance, rival) pair."""

from dataclasses import replace

import numpy as np

from gcnbench.verifiers.features.search.bounding import Bounder, Evidence
from gcnbench.verifiers.features.search.branching import branch
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.features.search.subproblem import Subproblem

ROOT_ROUNDS, ROOT_STEPS, ROOT_STALLS = 10, 250, 2
ROUNDS, STEPS = 3, 40  # on each subproblem below the root
TURN = 32  # subproblems, before another rival's tree is searched
STALL = 0.15  # a round that closes less than this share of the gap has stalled


class Tree:
    def __init__(self, instance: OpenInstance, rival: int) -> None:
        self.instance, self.rival, self.bounder = instance, rival, Bounder(instance, rival)
        self.open = [Subproblem.root(instance)]
        self.floor = np.inf  # the least bound of all that has been closed, and so positive

    @property
    def bound(self) -> float:
        return min([self.floor, *(subproblem.bound for subproblem in self.open)])

    def close(self, subproblem: Subproblem) -> None:
        self.floor = min(self.floor, subproblem.bound)

    def _narrow(self, subproblem: Subproblem, evidence: Evidence) -> Subproblem:
        """Reduced-cost fixing: bar the flips that no witness can have, and make those that every witness must."""
        against = evidence.bound + np.abs(evidence.reduced_cost)
        if not (settled := against > 0).any():
            return subproblem
        self.floor = min(self.floor, against[settled].min())
        make, bar = (evidence.codes[settled & side] for side in (evidence.reduced_cost < 0, evidence.reduced_cost > 0))
        return subproblem.settling(self.instance, make, bar)

    def tighten_root(self) -> None:
        self.tighten(ROOT_ROUNDS, ROOT_STEPS, ROOT_STALLS)

    def tighten(self, rounds: int, steps: int, stalls: int = 1) -> Evidence | None:
        """Bound the newest subproblem until that stops paying. None if it is closed, or could not be bounded."""
        evidence = None
        for _ in range(rounds):
            before = self.open[-1]
            if before.bound > 0 or self.instance.out_of_time or len(before.made) == self.instance.limits.total:
                break
            subproblem, evidence = self.bounder.bound(before, steps)
            self.open[-1] = subproblem if subproblem.bound > 0 else self._narrow(subproblem, evidence)
            many_new = len(subproblem.priced) > 1.5 * len(before.priced)
            if max(evidence.hope, evidence.bound) - before.bound < STALL * -before.bound and not many_new:
                stalls -= 1
            if not stalls:
                break
        if self.open[-1].bound > 0:
            self.close(self.open.pop())
            return None
        return evidence

    def take_turn(self) -> None:
        """Search some subproblems, or until all are closed or time is up. Raises Counterexample on a witness."""
        for _ in range(TURN):
            if not self.open or self.instance.out_of_time:
                return
            waiting, evidence = len(self.open), self.tighten(ROUNDS, STEPS)
            if len(self.open) < waiting:
                continue
            subproblem = self.open[-1]
            if self.instance.is_small(subproblem.made, subproblem.barred):
                bound = self.instance.enumerate(self.rival, subproblem.made, subproblem.barred)
                self.open[-1] = replace(subproblem, bound=max(subproblem.bound, bound))
            elif evidence is not None:
                self.open[-1:] = branch(self.instance, subproblem, evidence)
