"""The built-in verifiers under changes of values."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.model import BLOCKS, POOLING, VALUES, Model
from gcnbench.core.outcome import UNKNOWN, Outcomes
from gcnbench.threats.values.blas import one_blas_thread
from gcnbench.threats.values.fields import batches, feature_weights
from gcnbench.verifiers.search import driver
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.threads import decide_each
from gcnbench.verifiers.values.bounds import chord_slope, least_area_slope
from gcnbench.verifiers.values.problem import GraphIntervals
from gcnbench.verifiers.values.search import ValueSearch
from gcnbench.verifiers.values.sweep import Sweep

_SWEEPS_PER_PART = 16  # of the answers that the harness gets, and replays on all its threads


def _by_budget(batch: Batch) -> Iterator[tuple[GraphIntervals, Array]]:
    """Each distinct budget, with its rows."""
    budgets = batch.properties.budgets
    _, first_rows, budget_of_row = np.unique(
        [budgets.kind, budgets.total], axis=1, return_index=True, return_inverse=True
    )
    for position, row in enumerate(first_rows):
        yield GraphIntervals(batch.model, budgets[row]), np.flatnonzero(budget_of_row.ravel() == position)


class ValueInterval(NativeVerifier):
    understands = (BLOCKS, VALUES, POOLING)

    def bound(self, sweep: Sweep) -> None:
        sweep.bound_by_intervals()

    def swept(self, batch: Batch, graph_intervals: GraphIntervals, rows: Array) -> Iterator[tuple[Outcomes, Array]]:
        """Some answers at a time, with their bounds on each class."""

        def sweep_over(own_rows: Array) -> tuple[Outcomes, Array]:
            sweep = Sweep(graph_intervals, batch.properties.take(own_rows))
            self.bound(sweep)
            return sweep.outcomes(own_rows), sweep.bounds

        pieces = [rows[part] for part in batches(batch.model, batch.properties.node[rows])]
        with ThreadPoolExecutor(batch.jobs) as threads:
            for start in range(0, len(pieces), _SWEEPS_PER_PART * batch.jobs):
                own_pieces = pieces[start : start + _SWEEPS_PER_PART * batch.jobs]
                outcomes, bounds = zip(*threads.map(sweep_over, own_pieces), strict=True)
                part = Outcomes.join(outcomes)
                part.seconds /= min(batch.jobs, len(own_pieces))
                yield part, np.concatenate(bounds)

    def answer(self, batch: Batch) -> Parts:
        with one_blas_thread():
            for graph_intervals, rows in _by_budget(batch):
                for part, _ in self.swept(batch, graph_intervals, rows):
                    yield part

    def prepare(self, model: Model) -> None:
        feature_weights(model)

    def exercise(self) -> None:
        """They have no kernels."""


class ValuePoly(ValueInterval):
    """Every value moves at once, so Poly-Max and Poly-TopK have the same boxes."""

    def bound(self, sweep: Sweep) -> None:
        sweep.bound_and_attack(least_area_slope)


class ValueDual(ValueInterval):
    def bound(self, sweep: Sweep) -> None:
        sweep.bound_and_attack(chord_slope)


class ValuePolyJensen(ValueInterval):
    """It starts from both of the paper's bounds, so it is never worse than either."""

    is_complete = False

    def bound(self, sweep: Sweep) -> None:
        sweep.bound_and_attack(chord_slope)
        if sweep.has_open_instances:
            sweep.bound_and_attack(least_area_slope)

    def answer(self, batch: Batch) -> Parts:
        with one_blas_thread():
            for graph_intervals, rows in _by_budget(batch):
                for part, bounds in self.swept(batch, graph_intervals, rows):
                    is_open = part.verdict == UNKNOWN
                    if not is_open.all():
                        yield part.take(~is_open)
                    if is_open.any():
                        yield from self._search(batch, graph_intervals, part.take(is_open), bounds[is_open])

    def _search(self, batch: Batch, graph_intervals: GraphIntervals, swept: Outcomes, bounds: Array) -> Parts:
        def decide(clock: Clock, position: int) -> Outcomes:
            row = int(swept.rows[position])
            clock.start(batch.timeouts[row] - swept.seconds[position])
            instance = ValueSearch(graph_intervals, batch.properties.take(np.array([row])), bounds[position], clock)
            result = driver.decide(instance, row, self.is_complete)
            result.seconds += swept.seconds[position]
            return result

        return decide_each(range(len(swept)), batch.jobs, lambda clock: partial(decide, clock))


class ValueExact(ValuePolyJensen):
    is_complete = True
