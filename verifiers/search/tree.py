"""Narrowing a branch by its bound, and depth-first branch and bound over flips and ReLUs."""

from dataclasses import replace

import numpy as np

from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.decompose import Duals
from gcnbench.verifiers.search.pair import Branch, Evidence, Pair

_ROUNDS, _STEPS = 3, 40  # on each branch below the root
_STALL = 0.15  # a round must close this share of the gap for another to follow
_WORKING_SET = 7  # in budgets


def _keeping(branch: Branch, kept: Array) -> Branch:
    price = np.ascontiguousarray(branch.duals.price[:, kept])
    return replace(branch, columns=branch.columns[kept], duals=Duals(price, branch.duals.multiplier))


class Tree:
    """The search for one pair. `floor` is the least bound of all that has been closed, and so is positive."""

    def __init__(self, pair: Pair) -> None:
        self.pair, self.case = pair, pair.case
        self.floor = np.inf
        self.open = [pair.root()]

    @property
    def bound(self) -> float:
        return min([self.floor, *(branch.bound for branch in self.open)])

    def _fix(self, branch: Branch, make: Array, bar: Array) -> tuple[Branch, Array]:
        """Settle the columns in two masks. Also returns the mask of the columns that stay."""
        made = np.concatenate([branch.made, branch.columns[make]])
        kept = ~make & ~bar & (self.case.room(made)[branch.columns // self.case.features] > 0)
        branch = replace(branch, made=made, barred=np.concatenate([branch.barred, branch.columns[bar]]))
        if self.case.deep and make.any():
            surrogate = self.case.surrogate(self.pair.rival, made)
            branch = replace(branch, surrogate=surrogate, bound=max(branch.bound, surrogate.bound))
        return _keeping(branch, kept), kept

    def _narrow(self, branch: Branch, evidence: Evidence) -> tuple[Branch, Evidence]:
        """Drop the flips that no witness can have, and make those that every witness must."""
        against = evidence.bound + np.abs(evidence.regret)
        settled = against > 0
        self.floor = min(self.floor, against[settled].min(initial=np.inf))
        branch, kept = self._fix(branch, settled & (evidence.regret < 0), settled & (evidence.regret > 0))
        regret, often = evidence.regret[kept], evidence.often[kept]
        # The least promising of the rest go back to the scan, which keeps the working set small.
        kept = np.argsort(regret - often, kind="stable")[: _WORKING_SET * (self.case.total - len(branch.made)) + 16]
        return _keeping(branch, kept), replace(evidence, regret=regret[kept], often=often[kept])

    def tighten(self, rounds: int, steps: int) -> Evidence | None:
        """Bound the newest branch until that stops paying. Returns None if it is closed, or time is up."""
        evidence = None
        for _ in range(rounds):
            branch = self.open[-1]
            if branch.bound > 0 or self.case.out_of_time or len(branch.made) == self.case.total:
                break
            before = branch.bound
            branch, evidence = self.pair.bound(branch, steps)
            if branch.bound <= 0:
                branch, evidence = self._narrow(branch, evidence)
            self.open[-1] = branch
            if evidence.unpriced + branch.bound - before < _STALL * -before:
                break
        if self.open[-1].bound > 0:
            self.floor = min(self.floor, self.open.pop().bound)
            return None
        return evidence

    def _split(self, branch: Branch, evidence: Evidence) -> list[Branch]:
        """Two branches that cover this one, the likelier to hold a witness last."""
        if evidence.reachable > 0 and evidence.gap.max(initial=0) > 1e-3 * -branch.bound:
            neuron = evidence.gap.argmax()
            sides = (-1, 1) if evidence.active[neuron] > 0.5 else (1, -1)
            children = []
            for side in sides:
                split, multiplier = branch.side.copy(), branch.duals.multiplier.copy()
                split[neuron] = side
                multiplier[neuron] = branch.surrogate.weight[self.pair.neurons][neuron] if side > 0 else 0
                children.append(replace(branch, side=split, duals=Duals(branch.duals.price, multiplier)))
            return children
        if not len(branch.columns):
            column = self.case.free_flips(branch.made, branch.barred)[:1]
            duals = Duals(np.zeros((len(branch.side), 1)), branch.duals.multiplier)
            branch, pick = replace(branch, columns=column, duals=duals), np.ones(1, bool)
        else:
            often = evidence.often
            doubt = np.minimum(often, 1 - often) if evidence.reachable > 0 else -evidence.regret
            pick = np.arange(len(often)) == (doubt + 1e-9 * often).argmax()
        neither = np.zeros_like(pick)
        return [self._fix(branch, neither, pick)[0], self._fix(branch, pick, neither)[0]]

    def exhaust(self) -> None:
        """Search until every branch is closed or time is up. Raises Broken on a witness."""
        while self.open and not self.case.out_of_time:
            waiting = len(self.open)
            evidence = self.tighten(_ROUNDS, _STEPS)
            if len(self.open) < waiting:
                continue
            branch = self.open[-1]
            if self.case.is_small(branch.made, branch.barred):
                bound = self.case.enumerate(self.pair.rival, branch.made, branch.barred)
                self.open[-1] = replace(branch, bound=max(branch.bound, bound))
            elif evidence is not None:
                self.open[-1:] = self._split(branch, evidence)
