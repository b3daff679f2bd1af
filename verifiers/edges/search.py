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
from gcnbench.verifiers.edges.local_search import LocalSearch, new_local_search, search_locally
from gcnbench.verifiers.edges.space import EdgeSpace, new_space, ones_as_codes, question_of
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

_PATIENCE_IF_POOLED = 0.1
_FIRST_ROUNDS = 3  # of the local search, at the root
# From then on it gets a share of the effort. That is the larger one if it has left only a little of the margin.
_LARGE_SHARE = 0.3
_SMALL_SHARE = 0.02
_LITTLE_LEFT = 0.25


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
        self.space = new_space(batch.model, batch.properties)
        self.fragile = cast(Topology, batch.model.graph.topology).fragile
        self.empty_trail = self.space.subproblem.trail[:0].copy()
        self._trees: dict[int, tree.EdgeTree] = {}

    def tree_for(self, rival: int) -> tree.EdgeTree:
        if rival not in self._trees:
            self._trees[rival] = tree.new_tree(len(self.fragile))
        return self._trees[rival]


class EdgeSearch(InstanceSearch):
    """Making one computes the interval bounds."""

    def __init__(self, worker: EdgeWorker, row: int) -> None:
        self.worker = worker
        self.model = worker.batch.model
        self.clock = worker.clock
        self.space = worker.space._replace(question=question_of(worker.batch.properties, row))
        self.in_hand: EdgeRivalSearch | None = None  # the search whose subproblem the space holds
        self.bounds = np.empty(self.model.class_count)
        self._row = row
        scores = np.empty(self.model.class_count)
        target = self.model.score_nodes[worker.batch.properties.node[row]]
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

    def patience(self) -> float:
        """A pooling adds up what the bound loses at every node, so there it seldom saves as much as it costs."""
        return _PATIENCE_IF_POOLED if self.model.graph.is_pooled else 1.0

    def free_space(self) -> None:
        """Before the space is changed, the search that holds it keeps its subproblem."""
        if self.in_hand is not None:
            self.in_hand.keep_trail()
            self.in_hand = None

    def enumerator(self, rivals: Sequence[int]) -> Enumerator:
        self.free_space()
        restore(self.space, self.worker.empty_trail)
        return EdgeEnumerator(self.space, list(rivals), self.worker.fragile)


class EdgeRivalSearch(RivalSearch):
    """The searches for all rivals share the space. One that has to give it up keeps a copy of its trail."""

    def __init__(self, instance: EdgeSearch, rival: int) -> None:
        self._instance = instance
        self._space = instance.space
        self._rival = rival
        self._tree = instance.worker.tree_for(rival)
        self._trail = instance.worker.empty_trail
        self._progress = tree.Progress(Stop.PAUSED, -np.inf, 0.0)
        self._root_trail = self._trail  # after the root's reduced costs have fixed what they can
        self._effort_at_local_search = 0.0  # when that last ran
        self._attack_steps_at_once = 1 + int(GLANCE_EFFORT / instance.bound_effort())
        tree.start_at_root(self._tree)

    @property
    def bound(self) -> float:
        return self._progress.bound

    def keep_trail(self) -> None:
        if not self.bound > 0:
            self._trail = self._space.subproblem.trail[: self._space.subproblem.trail_length[0]].copy()

    def _take_space(self) -> None:
        instance = self._instance
        if instance.in_hand is self:
            return
        instance.free_space()
        if self._space.subproblem.trail_length[0] or len(self._trail):
            restore(self._space, self._trail)
        instance.in_hand = self

    def _note(self, progress: tree.Progress) -> None:
        self.effort += progress.effort - self._progress.effort + CALL_EFFORT
        self._progress = progress

    def _search(self, effort: float, small: float, may_branch: bool) -> Stop:
        """It stops at a subproblem whose enumeration takes at most the effort `small`."""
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
        """From its subproblem in hand."""
        self._take_space()
        self._instance.free_space()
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
            self._root_trail = self._trail
            self.attack_locally(rounds=_FIRST_ROUNDS)

    @cached_property
    def _local_search(self) -> LocalSearch:
        return new_local_search(self._space, seed=self._rival)

    def attack_locally(self, rounds: int = 2**62, effort: float = np.inf) -> None:
        """From the root, until it has had so many rounds in all, or so much more effort."""
        instance = self._instance
        instance.free_space()
        restore(self._space, self._root_trail)
        self._local_search.progress.is_in_round = False
        stop = Stop.PAUSED
        while stop == Stop.PAUSED and effort > 0:
            instance.clock.check()
            stop, spent = search_locally(self._space, self._rival, self._local_search, rounds, float(GLANCE_EFFORT))
            effort -= spent + CALL_EFFORT
            self.effort += spent + CALL_EFFORT
        if stop == Stop.WITNESS:
            raise Counterexample(ones_as_codes(self._space, instance.worker.fragile))
        self._effort_at_local_search = self.effort
        self.least_margin = self._local_search.progress[0].least_margin

    def _local_share(self) -> float:
        progress = self._local_search.progress[0]
        is_close = progress.least_margin < _LITTLE_LEFT * progress.base_margin
        return _LARGE_SHARE if is_close or self._instance.model.graph.is_pooled else _SMALL_SHARE

    def branch(self, effort: float, small: float) -> Enumerator | None:
        owed = self._local_share() * (self.effort - self._effort_at_local_search)
        if owed > GLANCE_EFFORT:
            self.attack_locally(effort=owed)
        if self._search(min(effort, GLANCE_EFFORT), small, may_branch=True) != Stop.SMALL:
            return None
        self.effort += small / 2  # of the enumeration, on average
        return EdgeEnumerator(self._space, [self._rival], self._instance.worker.fragile)

    def close_enumerated(self, bound: float) -> None:
        self._note(tree.close_subproblem(self._space, self._tree, bound))
