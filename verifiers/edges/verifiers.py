"""Interval, Poly-Jensen and Exact under flips of edges. Each thread takes one instance at a time."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.budget import Budget
from gcnbench.core.graph import Graph
from gcnbench.core.layers import Layer
from gcnbench.core.model import ABILITIES, Model
from gcnbench.core.outcome import UNKNOWN, UNSAT, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.topology import Rule, Topology
from gcnbench.threats.edges.neighbourhood import capacity_around
from gcnbench.threats.replay import replay_nothing
from gcnbench.verifiers.edges.search import EdgeSearch, EdgeWorker
from gcnbench.verifiers.edges.subproblem import restore
from gcnbench.verifiers.search import driver
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.threads import Decide, decide_each


def _toy_instance() -> EdgeSearch:
    """One that nothing breaks, to run the kernels on so that they compile."""
    topology = Topology.of(sp.csr_array(1 - np.eye(3)), [Rule(0.5, 0.5, np.ones(3))])
    model = Model(Graph.of(topology, sp.csr_array(np.eye(3))), [Layer(np.eye(3), np.array([100, 0, 0]))])
    batch = Batch.of(model, Properties.sweep(model, [Budget(1, perturb="edges")], [0]), np.inf)
    replay_nothing(model, batch.properties)
    return EdgeSearch(EdgeWorker(batch, Clock()), 0)


class EdgeInterval(NativeVerifier):
    name = "interval"
    understands = ABILITIES

    def decide(self, instance: EdgeSearch, row: int) -> Outcomes:
        bound = instance.bounds.min()
        result = Outcomes.blank(np.array([row]), UNSAT if bound > 0 else UNKNOWN)
        result.bound[0] = bound
        result.seconds[0] = instance.clock.elapsed
        return result

    def answer(self, batch: Batch) -> Parts:
        def start_worker(clock: Clock) -> Decide:
            # Each keeps its last result. All targets have the same model, unless the fragile pairs depend on them.
            model_for = lru_cache(maxsize=1)(batch.model.for_target)
            worker_for = lru_cache(maxsize=1)(lambda model: EdgeWorker(replace(batch, model=model), clock))

            def decide(row: int) -> Outcomes:
                clock.start(batch.timeouts[row])
                worker = worker_for(model_for(int(batch.properties.node[row])))
                instance = EdgeSearch(worker, row)
                try:
                    return self.decide(instance, row)
                finally:
                    # It and its search refer to each other, which would keep each target's arrays alive for long.
                    instance.free_space()

            return decide

        return decide_each(range(len(batch.properties)), batch.jobs, start_worker)

    def prepare(self, model: Model) -> None:
        capacity_around(model, np.zeros(1, int))

    def exercise(self) -> None:
        _toy_instance()


class EdgePolyJensen(EdgeInterval):
    name = "poly-jensen"

    def decide(self, instance: EdgeSearch, row: int) -> Outcomes:
        return driver.decide(instance, row, complete=False)

    def exercise(self) -> None:
        instance = _toy_instance()
        search = instance.search_for(1)
        search.bound_root()
        search.attack()
        search.attack_locally(rounds=1)
        restore(instance.space, instance.worker.empty_trail)


class EdgeExact(EdgePolyJensen):
    name = "exact"

    def decide(self, instance: EdgeSearch, row: int) -> Outcomes:
        return driver.decide(instance, row, complete=True)

    def exercise(self) -> None:
        super().exercise()
        instance = _toy_instance()
        instance.search_for(1).close_enumerated(1.0)
        instance.enumerator([1]).go_on(0)
