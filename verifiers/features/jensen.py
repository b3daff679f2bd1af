"""Poly-Jensen, and Exact, which goes on from it by branch and bound."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes
from gcnbench.jit.readiness import get_ready
from gcnbench.jit.threads import in_ranges
from gcnbench.verifiers.features.engine import Group, KernelVerifier, toy_group
from gcnbench.verifiers.features.kernels.jensen import new_tuning, tighten
from gcnbench.verifiers.features.kernels.relax import PARALLEL
from gcnbench.verifiers.features.kernels.sweep import Answers
from gcnbench.verifiers.features.search.bounding import Bounder
from gcnbench.verifiers.features.search.instance import Counterexample, OpenInstance, Scratch
from gcnbench.verifiers.features.search.restriction import Restriction
from gcnbench.verifiers.features.search.subproblem import NONE, Subproblem
from gcnbench.verifiers.features.search.tree import Tree
from gcnbench.verifiers.search.threads import decide_each

# Of the second stage. Each scans all flips, which costs far more where charges pass through a layer.
STEPS, DEEP_STEPS = 15, 1


class _Searcher:
    """One thread's work on the instances that the cheap stages left open."""

    def __init__(self, group: Group, answers: Answers, timeouts: Array, branches: bool) -> None:
        self.group, self.bounds, self.timeouts, self.branches = group, answers.bounds, timeouts, branches
        self.scratch, self.cancelled = Scratch(group), False
        self.instance: OpenInstance | None = None

    def cancel(self) -> None:
        self.cancelled = True
        if self.instance:
            self.instance.deadline = 0.0

    def decide(self, row: int) -> Outcomes:
        started, bounds = time.perf_counter(), self.bounds[row].copy()
        instance = self.instance = OpenInstance(self.group, row, self.timeouts[row], self.scratch)
        if self.cancelled:
            self.cancel()
        result, trees = Outcomes.blank(np.array([row]), UNKNOWN), {}
        try:
            for rival in np.argsort(bounds, kind="stable")[: np.count_nonzero(bounds <= 0)].tolist():
                if not instance.out_of_time:
                    trees[rival] = Tree(instance, rival)
                    trees[rival].tighten_root()
            # In turns, since a rival that is hard to rule out must not hide another's counterexample.
            while self.branches and any(tree.open for tree in trees.values()) and not instance.out_of_time:
                for tree in sorted(trees.values(), key=lambda tree: tree.bounder.ceiling):
                    tree.take_turn()
        except Counterexample as witness:
            result.verdict[0], result.codes, result.lengths[0] = SAT, witness.flips, len(witness.flips)
        for rival, tree in trees.items():
            bounds[rival] = max(bounds[rival], tree.bound)
        result.bound[0] = bounds.min()
        if result.verdict[0] != SAT:
            result.verdict[0] = UNSAT if bounds.min() > 0 else TIMEOUT if instance.out_of_time else UNKNOWN
        result.seconds[0] = time.perf_counter() - started
        return result


class PolyJensen(KernelVerifier):
    """Each stage runs only where the one before left a (node, rival class) pair open, and keeps the better bound."""

    name = "poly-jensen"
    branches = False
    _can_search = False  # its kernels are loaded

    def bound(self, group: Group, answers: Answers) -> None:
        group.sweep(0.0, answers)
        group.sweep(PARALLEL, answers)
        steps = STEPS if group.job.net.hidden <= 1 else DEEP_STEPS

        def start_worker() -> Callable[[int, int], None]:
            space = group.new_workspace()
            tuning = new_tuning(group.job, group.capacity, space)
            return lambda begin, end: tighten(group.job, steps, space, tuning, answers, begin, end)

        in_ranges(len(group.properties), 32, group.threads, start_worker)

    def conclude(self, group: Group, answers: Answers, timeouts: Array) -> Iterator[Outcomes]:
        undecided = (answers.bounds.min(axis=1) <= 0) & (answers.margin > -group.job.allowance)
        tied = np.flatnonzero(undecided & np.isfinite(answers.margin))
        undecided[tied] = group.outcomes(answers, tied).verdict != SAT
        yield group.outcomes(answers, np.flatnonzero(~undecided))
        if undecided.any() and not self._can_search:
            get_ready([self.exercise_rest])
            self._can_search = True
        rows = np.flatnonzero(undecided).tolist()
        yield from decide_each(rows, group.threads, lambda: _Searcher(group, answers, timeouts, self.branches))

    def exercise_rest(self) -> None:
        group = toy_group(self.rule)
        instance = OpenInstance(group, 0, np.inf, Scratch(group))
        root = Subproblem.root(instance).with_columns(instance, np.zeros(1, np.int64))
        Bounder(instance, 1).bound(root, 1)
        Restriction(instance, root, 1).improve(np.ones(1, bool))
        instance.enumerate(1, NONE, NONE)


class Exact(PolyJensen):
    name = "exact"
    branches = True
