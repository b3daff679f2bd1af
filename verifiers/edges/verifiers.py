"""Interval, Poly-Jensen and Exact under flips of edges. Each thread takes one instance at a time."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.exact import exact_margin
from gcnbench.core.graph import Graph
from gcnbench.core.layers import Layer
from gcnbench.core.model import ABILITIES, Model
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.topology import Rule, Topology
from gcnbench.threats.edges.forward import new_centre, zone_capacity
from gcnbench.threats.edges.net import edge_net
from gcnbench.threats.flips import directions
from gcnbench.threats.replay import replay_nothing
from gcnbench.verifiers.edges import attack, bounding, search
from gcnbench.verifiers.edges.boxes import new_boxes
from gcnbench.verifiers.edges.costs import new_costs
from gcnbench.verifiers.edges.prices import new_prices
from gcnbench.verifiers.edges.subproblem import MADE_COUNT, Limits, new_freedom, new_subproblem
from gcnbench.verifiers.edges.weights import new_backward
from gcnbench.verifiers.search.threads import decide_each

_GLANCE_SECONDS = 0.01  # between looks at the clock


class _Broken(Exception):
    """The flips that are made are a witness."""


class _Late(Exception):
    pass


class Worker:
    """One thread's work space, and the instance in hand."""

    def __init__(self, batch: Batch, tighten: Callable[["Worker"], None]) -> None:
        self.tighten = tighten
        self.batch, self.net, asked = batch, edge_net(batch.model)[0], batch.properties
        capacity, wiring = zone_capacity(batch.model, asked.node), self.net.wiring
        centre = new_centre(batch.model, capacity)
        most = int(min(np.minimum(asked.total, asked.local).max(), np.diff(wiring.start).max()))
        backward = new_backward(centre)
        self.space = bounding.Space(
            centre,
            new_subproblem(wiring),
            new_freedom(wiring, capacity),
            new_boxes(centre, most),
            new_costs(self.net, centre, backward.gate, most),
            backward,
            new_prices(self.net, centre, most),
        )
        self.tree, self.cancelled = search.new_tree(len(wiring.change)), False
        isolate = asked.budgets.by_kind(lambda kind: kind.isolate)
        self._limits = [column.tolist() for column in (asked.total, asked.local, directions(asked.budgets), isolate)]

    def begin(self, row: int) -> None:
        """Start on an instance with the interval bounds."""
        asked, self.row, self.deadline = self.batch.properties, row, time.perf_counter() + self.batch.timeouts[row]
        limits = Limits(*(column[row] for column in self._limits))
        self.question = bounding.Question(limits, int(asked.label[row]), asked.rivals[row])
        self.bounds, scores = np.empty((2, self.batch.model.class_count))
        bounding.interval_bounds(self.net, self.question, asked.node[row], self.space, self.bounds, scores)
        self._closest_first = np.argsort(-scores, kind="stable").tolist()

    def open_rivals(self) -> list[int]:
        return [rival for rival in self._closest_first if not self.bounds[rival] > 0]

    @property
    def made(self) -> Array:
        state = self.space.state
        return self.batch.model.threat.topology.fragile[state.made[: state.counts[MADE_COUNT]]]  # type: ignore[attr-defined]

    def _look_at_clock(self) -> None:
        if self.cancelled or time.perf_counter() > self.deadline:
            raise _Late

    def attack(self, rival: int) -> None:
        """From the root that `search` has narrowed."""
        while (end := attack.greedy_step(self.net, self.question, rival, self.space)) == attack.GOING:
            self._look_at_clock()
        if end == attack.BROKEN:
            raise _Broken

    def _settle(self, rival: int) -> None:
        """The flips that are made leave a margin too near zero for floating point."""
        item = replace(self.batch.properties[self.row], rivals=(rival,))
        margin = exact_margin(self.batch.model, item, self.made)[0]
        if margin <= 0:
            raise _Broken
        self.tree.figures[search.SETTLED] = max(math.nextafter(float(margin), 0), math.ulp(0))

    def search(self, rival: int, branches: bool) -> None:
        """Without `branches`, only the root is bounded and narrowed."""
        search.restart(self.net, self.space, self.tree)
        steps, end = 2, search.PAUSED
        try:
            while end in (search.PAUSED, search.NEAR_TIE):
                self._look_at_clock()
                started = time.perf_counter()
                end = search.search(self.net, self.question, rival, steps, branches, self.space, self.tree)
                if end == search.NEAR_TIE:  # it stopped early, so its time says nothing about the steps
                    self._settle(rival)
                elif time.perf_counter() - started < _GLANCE_SECONDS:
                    steps *= 2
                else:
                    steps = max(1, steps // 2)
            if end == search.BROKEN:
                raise _Broken
        finally:
            self.bounds[rival] = max(self.bounds[rival], search.proven(self.tree, end == search.FINISHED))

    def decide(self, row: int) -> Outcomes:
        started, result = time.perf_counter(), Outcomes.blank(np.array([row]), UNKNOWN)
        self.begin(row)
        try:
            self.tighten(self)
        except _Late:
            result.verdict[0] = TIMEOUT
        except _Broken:
            result.verdict[0], result.codes = SAT, self.made
        result.bound[0], result.lengths[0] = self.bounds.min(), len(result.codes)
        result.verdict[(result.bound > 0) & (result.verdict != SAT)] = UNSAT
        result.seconds[0] = time.perf_counter() - started
        return result

    def cancel(self) -> None:
        self.cancelled = True


class Interval(NativeVerifier):
    name = "interval"
    understands = ABILITIES

    def tighten(self, worker: Worker) -> None:
        """Go on from the interval bounds."""

    def answer(self, batch: Batch) -> Parts:
        return decide_each(range(len(batch.properties)), batch.jobs, lambda _: Worker(batch, self.tighten).decide)

    def prepare(self, model: Model) -> None:
        zone_capacity(model, np.zeros(1, int))

    def exercise(self) -> None:
        """On one instance that nothing breaks."""
        topology = Topology.of(sp.csr_array(1 - np.eye(3)), [Rule(0.5, 0.5, np.ones(3))])
        model = Model(Graph.of(topology, sp.csr_array(np.eye(3))), [Layer(np.eye(3), np.array([100, 0, 0]))])
        batch = Batch.of(model, Properties.sweep(model, [Budget(1, perturb="edges")], [0]), np.inf)
        worker = Worker(batch, self.tighten)
        worker.begin(0)
        self._compile(worker)
        replay_nothing(model, batch.properties)

    def _compile(self, worker: Worker) -> None:
        pass


class PolyJensen(Interval):
    name = "poly-jensen"

    def tighten(self, worker: Worker) -> None:
        for rival in worker.open_rivals():
            worker.search(rival, branches=False)
            if not worker.bounds[rival] > 0:
                worker.attack(rival)

    def _compile(self, worker: Worker) -> None:
        worker.search(1, branches=False)
        worker.attack(1)


class Exact(PolyJensen):
    name = "exact"

    def tighten(self, worker: Worker) -> None:
        super().tighten(worker)
        for rival in worker.open_rivals():
            worker.search(rival, branches=True)
