"""Poly-Jensen, and Exact, which goes on from it by branch and bound."""

from collections.abc import Callable, Iterator

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import SAT, Outcomes
from gcnbench.jit.readiness import get_ready
from gcnbench.jit.threads import in_ranges
from gcnbench.verifiers.features.engine import Group, KernelVerifier, toy_group
from gcnbench.verifiers.features.kernels.jensen import new_tuning, tighten
from gcnbench.verifiers.features.kernels.relax import LEAST_AREA, PARALLEL
from gcnbench.verifiers.features.kernels.sweep import GroupAnswers
from gcnbench.verifiers.features.search.bounding import Bounder
from gcnbench.verifiers.features.search.enumerator import FlipEnumerator, enumeration_effort
from gcnbench.verifiers.features.search.instance import OpenInstance, Scratch
from gcnbench.verifiers.features.search.restriction import Restriction
from gcnbench.verifiers.features.search.subproblem import NO_FLIPS, Subproblem
from gcnbench.verifiers.features.search.tree import FeatureSearch
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.driver import decide
from gcnbench.verifiers.search.threads import Decide, decide_each

# Of the second stage. Each scans all flips, which costs far more where charges pass through a layer.
STEPS = 15
DEEP_STEPS = 1


class PolyJensen(KernelVerifier):
    """Each stage runs only where the one before left a (node, rival class) pair open, and keeps the better bound."""

    name = "poly-jensen"
    branches = False
    _can_search = False  # its kernels are loaded

    def bound(self, group: Group, answers: GroupAnswers) -> None:
        group.sweep(LEAST_AREA, answers)
        group.sweep(PARALLEL, answers)
        steps = STEPS if group.job.net.hidden <= 1 else DEEP_STEPS

        def start_worker() -> Callable[[int, int], None]:
            space = group.new_workspace()
            tuning = new_tuning(group.job, group.capacity, space)
            return lambda begin, end: tighten(group.job, steps, space, tuning, answers, begin, end)

        in_ranges(len(group.properties), 32, group.threads, start_worker)

    def conclude(self, group: Group, answers: GroupAnswers, timeouts: Array) -> Iterator[Outcomes]:
        undecided = (answers.bounds.min(axis=1) <= 0) & (answers.margin > -group.job.rounding_error)
        near_tie = np.flatnonzero(undecided & np.isfinite(answers.margin))
        undecided[near_tie] = group.outcomes(answers, near_tie).verdict != SAT
        yield group.outcomes(answers, np.flatnonzero(~undecided))
        if undecided.any() and not self._can_search:
            get_ready([self.exercise_rest])
            self._can_search = True

        def start_worker(clock: Clock) -> Decide:
            scratch = Scratch(group)

            def decide_row(row: int) -> Outcomes:
                clock.start(timeouts[row])
                instance = OpenInstance(group, row, clock, scratch)
                return decide(FeatureSearch(instance, answers.bounds[row].copy()), row, self.branches)

            return decide_row

        yield from decide_each(np.flatnonzero(undecided).tolist(), group.threads, start_worker)

    def exercise_rest(self) -> None:
        group = toy_group(self.rule)
        instance = OpenInstance(group, 0, Clock(), Scratch(group))
        root = Subproblem.root(instance).with_columns(instance, np.zeros(1, np.int64))
        Bounder(instance, rival=1).bound(root, steps=1)
        Restriction(instance, root, rival=1).improve(np.ones(1, bool))
        enumeration_effort(instance, NO_FLIPS, NO_FLIPS)
        FlipEnumerator(instance, [1], NO_FLIPS, NO_FLIPS).go_on(0)


class Exact(PolyJensen):
    name = "exact"
    branches = True
