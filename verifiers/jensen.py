"""Poly-Jensen, and Exact, which goes on from it by branch and bound."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed

import numpy as np

from gcnbench.compiled.jit import in_ranges
from gcnbench.core.model import Array
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes
from gcnbench.verifiers.engine import Group, KernelVerifier, toy_group
from gcnbench.verifiers.kernels.jensen import new_tuning, tighten
from gcnbench.verifiers.kernels.relax import PARALLEL
from gcnbench.verifiers.kernels.sweep import UNSCREENED, Answers
from gcnbench.verifiers.search.case import Broken, Case
from gcnbench.verifiers.search.pair import Pair
from gcnbench.verifiers.search.tree import Tree

_ROUNDS, _STEPS = 8, 60  # of pricing and ascent, on the whole instance


class PolyJensen(KernelVerifier):
    """Each stage runs only where the one before left a (node, rival class) pair open, and keeps the better bound."""

    name = "poly-jensen"
    branches = False

    def bound(self, group: Group, answers: Answers) -> None:
        group.sweep(0.0, UNSCREENED, answers)
        group.sweep(PARALLEL, UNSCREENED, answers)

        def start_worker() -> Callable[[int, int], None]:
            space = group.new_space()
            tuning = new_tuning(group.job.net, space)
            return lambda begin, end: tighten(group.job, space, tuning, answers, begin, end)

        in_ranges(len(group.properties), 32, group.threads, start_worker)

    def conclude(self, group: Group, answers: Answers, timeouts: Array) -> Iterator[Outcomes]:
        undecided = (answers.bounds.min(axis=1) <= 0) & (answers.margin > -group.job.allowance)
        yield group.outcomes(answers, np.flatnonzero(~undecided))
        running: dict[int, Case] = {}

        def decide(row: int) -> Outcomes:
            started = time.perf_counter()
            case = running[row] = Case(group, row, timeouts[row])
            result = self._decide(case, row, answers.bounds[row].copy())
            result.seconds[0] = time.perf_counter() - started
            del running[row]
            return result

        pool = ThreadPoolExecutor(group.threads)
        try:
            for future in as_completed([pool.submit(decide, row) for row in np.flatnonzero(undecided).tolist()]):
                yield future.result()
        finally:  # after Ctrl-C, do not sit out the time limits
            pool.shutdown(wait=False, cancel_futures=True)
            for case in list(running.values()):
                case.deadline = 0.0
            pool.shutdown()

    def _decide(self, case: Case, row: int, bounds: Array) -> Outcomes:
        result, trees = Outcomes.blank(np.array([row]), UNKNOWN), {}
        try:
            for rival in np.argsort(bounds, kind="stable")[: np.count_nonzero(bounds <= 0)].tolist():
                if not case.out_of_time:
                    trees[rival] = Tree(Pair(case, rival))
                    trees[rival].tighten(_ROUNDS, _STEPS)
            for tree in trees.values() if self.branches else ():
                tree.exhaust()
        except Broken as witness:
            result.verdict[0], result.flips, result.lengths[0] = SAT, witness.flips, len(witness.flips)
        for rival, tree in trees.items():
            bounds[rival] = max(bounds[rival], tree.bound)
        result.bound[0] = bounds.min()
        if result.verdict[0] != SAT:
            result.verdict[0] = UNSAT if bounds.min() > 0 else TIMEOUT if case.out_of_time else UNKNOWN
        return result

    def warm_up(self) -> None:
        super().warm_up()
        case = Case(toy_group(self.rule), 0, np.inf)
        pair = Pair(case, 1)
        root = pair.root()
        pair.bound(root, 1)
        case.enumerate(1, root.made, root.barred)


class Exact(PolyJensen):
    name = "exact"
    branches = True
