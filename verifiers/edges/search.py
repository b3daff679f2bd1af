"""An instance under flips of edges, as the search driver sees it."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.property import Property
from gcnbench.core.topology import Topology
from gcnbench.jit.compiling import kernel
from gcnbench.verifiers.edges import tree
from gcnbench.verifiers.edges.attack import greedy_attack
from gcnbench.verifiers.edges.bounding import interval_bounds
from gcnbench.verifiers.edges.effort import bound_effort, enumeration_effort
from gcnbench.verifiers.edges.enumerator import EdgeEnumerator
from gcnbench.verifiers.edges.space import EdgeSpace, new_space, ones_as_codes, questions_of
from gcnbench.verifiers.edges.subproblem import restore
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.interface import (
    CALL_EFFORT,
    GLANCE_EFFORT,
    Enumerator,
    InstanceSearch,
    RivalSearch,
    Stop,
)
from gcnbench.verifiers.search.ties import Counterexample, settle_near_tie


@kernel
def _start_instance(space: EdgeSpace, target: int, bounds: Array, scores: Array) -> tuple[float, float]:
    """Set the interval bounds. Returns the effort of a bound and of an enumeration at the root, to save a call."""
    interval_bounds(space, target, bounds, scores)
    return bound_effort(space), enumeration_effort(space)


class EdgeWorker:
    """What one thread keeps from instance to instance."""

    def __init__(self, batch: Batch, clock: Clock) -> None:
        self.batch = batch
        self.clock = clock
        self.questions = questions_of(batch.properties)
        self.space = new_space(batch.model, batch.properties)
        self.fragile = cast(Topology, batch.model.graph.topology).fragile
        self.root_trail = self.space.subproblem.trail[:0].copy()
        self._trees: dict[int, tree.EdgeTree] = {}

    def tree_for(self, rival: int) -> tree.EdgeTree:
        if rival not in self._trees:
            self._trees[rival] = tree.new_tree(len(self.fragile))
        return self._trees[rival]


class EdgeSearch(InstanceSearch):
    """Making one starts the clock, and computes the interval bounds."""

    def __init__(self, worker: EdgeWorker, row: int) -> None:
        worker.clock.start(worker.batch.timeouts[row])
        self.worker = worker
        self.model = worker.batch.model
        self.clock = worker.clock
        self.space = worker.space._replace(question=worker.questions[row])
        self.in_hand: EdgeRivalSearch | None = None  # the search whose subproblem the space holds
        self.bounds = np.empty(self.model.class_count)
        self._row = row
        scores = np.empty(self.model.class_count)
        target = worker.batch.properties.node[row]
        self._bound_effort, self._enumeration_effort = _start_instance(self.space, target, self.bounds, scores)
        self._closest_first = np.argsort(-scores, kind="stable").tolist()

    @cached_property
    def property(self) -> Property:  # type: ignore[override]
        return self.worker.batch.properties[self._row]

    def open_rivals(self) -> list[int]:
        bounds = self.bounds.tolist()
        return [rival for rival in self._closest_first if not bounds[rival] > 0]

    def search_for(self, rival: int) -> "EdgeRivalSearch":
        return EdgeRivalSearch(self, rival)

    def bound_effort(self) -> float:
        return self._bound_effort

    def enumeration_effort(self) -> float:
        return self._enumeration_effort

    def enumerator(self, rivals: Sequence[int]) -> Enumerator:
        restore(self.space, self.worker.root_trail)
        return EdgeEnumerator(self.space, list(rivals), self.worker.fragile)


class EdgeRivalSearch(RivalSearch):
    """The searches for all rivals share the space. One that has to give it up keeps a copy of its trail."""

    def __init__(self, instance: EdgeSearch, rival: int) -> None:
        self._instance = instance
        self._space = instance.space
        self._rival = rival
        self._tree = instance.worker.tree_for(rival)
        self._trail = instance.worker.root_trail
        self._progress = tree.Progress(Stop.PAUSED, -np.inf, 0.0)
        self._attack_steps_at_once = 1 + int(GLANCE_EFFORT / instance.bound_effort())
        tree.start_at_root(self._tree)

    @property
    def bound(self) -> float:
        return self._progress.bound

    def _give_up_space(self) -> None:
        if not self.bound > 0:
            self._trail = self._space.subproblem.trail[: self._space.subproblem.trail_length[0]].copy()
        self._instance.in_hand = None

    def _take_space(self) -> None:
        instance = self._instance
        if instance.in_hand is self:
            return
        if instance.in_hand is not None:
            instance.in_hand._give_up_space()
        if self._space.subproblem.trail_length[0] or len(self._trail):
            restore(self._space, self._trail)
        instance.in_hand = self

    def _note(self, progress: tree.Progress) -> None:
        self.effort += progress.effort - self._progress.effort + CALL_EFFORT
        self._progress = progress

    def _search(self, effort: float, small: float, may_branch: bool) -> Stop:
        instance = self._instance
        self._take_space()
        self._note(tree.search(self._space, self._rival, self._tree, float(effort), float(small), may_branch))
        stop = self._progress.stop
        if stop == Stop.WITNESS:
            raise Counterexample(ones_as_codes(self._space, instance.worker.fragile))
        if stop == Stop.NEAR_TIE:
            codes = ones_as_codes(self._space, instance.worker.fragile)
            here = self._tree.path[self._tree.progress[0].level]
            here.exact_margin = settle_near_tie(instance.model, instance.property, [self._rival], codes)
        return stop

    def attack(self) -> None:
        """From the subproblem in hand."""
        self._give_up_space()
        stop = Stop.PAUSED
        while stop == Stop.PAUSED:
            self._instance.clock.check()
            stop, steps = greedy_attack(self._space, self._rival, self._attack_steps_at_once)
            self.effort += steps * self._instance.bound_effort() / 2 + CALL_EFFORT
        if stop == Stop.WITNESS:
            raise Counterexample(ones_as_codes(self._space, self._instance.worker.fragile))

    def bound_root(self) -> None:
        while self._search(GLANCE_EFFORT, small=0.0, may_branch=False) != Stop.FINISHED:
            self._instance.clock.check()
        if not self.bound > 0:
            self.attack()

    def branch(self, effort: float, small: float) -> Enumerator | None:
        if self._search(min(effort, GLANCE_EFFORT), small, may_branch=True) != Stop.SMALL:
            return None
        self.effort += small / 2  # of the enumeration, on average
        return EdgeEnumerator(self._space, [self._rival], self._instance.worker.fragile)

    def close_enumerated(self, bound: float) -> None:
        self._note(tree.close_subproblem(self._space, self._tree, bound))
