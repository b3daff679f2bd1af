"""Drives the kernels for a batch: what all built-in verifiers share."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.graph import Graph
from gcnbench.core.layers import Layer
from gcnbench.core.model import Model
from gcnbench.core.outcome import SAT, UNKNOWN, UNSAT, Outcomes, segments
from gcnbench.core.property import Properties
from gcnbench.core.threat import WitnessColumns
from gcnbench.jit.readiness import get_ready
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.features.cone import new_cone
from gcnbench.threats.features.field import region_of
from gcnbench.threats.features.forward import new_pass, new_target
from gcnbench.threats.features.rounding import rounding_error, usable_flips
from gcnbench.threats.flat_network import Capacity, capacity_for, flatten
from gcnbench.threats.flips import directions
from gcnbench.threats.replay import replay, replay_nothing
from gcnbench.verifiers.features.kernels.boxes import bound_neurons
from gcnbench.verifiers.features.kernels.extremes import Extremes, Rule, Scope
from gcnbench.verifiers.features.kernels.relax import new_coefficients, new_lines, no_splits
from gcnbench.verifiers.features.kernels.scan import Limits, new_scan
from gcnbench.verifiers.features.kernels.sweep import Answers, Job, Workspace, new_answers, sweep
from gcnbench.verifiers.features.kernels.table import Ranking, Table, new_ranking, new_table
from gcnbench.verifiers.features.pruning import without_dead_neurons

_BOX_BYTES = 128 * 2**20
_BUDGETS_AT_ONCE = 16
_ROWS_AT_ONCE = 32768  # of a group, before their answers are handed over


class _Prepared(NamedTuple):
    pruned: Model
    table: Table
    ranking: Ranking

    @classmethod
    def of(cls, pruned: Model) -> "_Prepared":
        net = flatten(pruned)[0]
        return cls(pruned, new_table(net), new_ranking(net))


_prepared: WeakKeyDictionary[Model, _Prepared] = WeakKeyDictionary()


def _prepare(model: Model) -> _Prepared:
    if model not in _prepared:
        _prepared[model] = _Prepared.of(without_dead_neurons(model))
    return _prepared[model]


@dataclass(frozen=True)
class Group:
    """Properties that share a local budget and a kind of flip, ready for the kernels."""

    model: Model
    pruned: Model  # what the kernels work on
    properties: Properties
    job: Job
    extremes: Extremes
    threads: int

    @classmethod
    def of(cls, model: Model, properties: Properties, rule: Rule, threads: int, record: bool = False) -> "Group":
        """With `record`, keep every neuron and note the flips behind the activation bounds, for training."""
        pruned, table, ranking = _Prepared.of(model) if record else _prepare(model)
        net, edges = flatten(pruned)
        local, mode = int(min(properties.local[0], model.graph.feature_count)), int(directions(properties.budgets)[0])
        totals, box = np.unique(np.minimum(properties.total, local * model.graph.node_count), return_inverse=True)
        region = region_of(net, edges, properties.node, threads)
        boxes, extremes = bound_neurons(net, ranking, region, Scope(totals, local, mode), rule, threads, record)
        # Max bounds can lie that many times outside the range of the neuron, and their rounding errors with them.
        slack = rounding_error(model, properties) * (1 if rule.topk else np.maximum(1, totals[box]))
        columns = properties.node, properties.label, properties.rivals, usable_flips(model, properties)
        job = Job(net, edges, table, region, boxes, local, mode, *columns, box, slack)
        return cls(model, pruned, properties, job, extremes, threads)

    def part(self, rows: slice) -> "Group":
        """Some of its instances, with the same boxes."""
        own = {name: getattr(self.job, name)[rows] for name in ("node", "label", "rivals", "total", "box", "allowance")}
        return replace(
            self, properties=self.properties.take(np.arange(len(self.properties))[rows]), job=self.job._replace(**own)
        )

    @cached_property
    def capacity(self) -> Capacity:
        return capacity_for(self.model, self.job.node)

    def new_workspace(self) -> Workspace:
        job, capacity = self.job, self.capacity
        target = new_target(job.net, job.edges, capacity)
        return Workspace(
            target,
            new_lines(target.clean.shape),
            new_coefficients(target.clean.shape),
            no_splits(),
            new_scan(job.net, job.table, capacity.sources, Limits(int(job.total.max()), job.local, job.mode, 1)),
            new_cone(job.net, job.edges, capacity),
            new_pass(job.net, capacity),
            np.empty(self.model.class_count),
        )

    def sweep(self, flat: float, answers: Answers, screened: bool = False, whole: bool = False) -> None:
        """If `screened`, a candidate counterexample is first judged in float32."""

        def start_worker() -> Callable[[int, int], None]:
            space, screen = (
                self.new_workspace(),
                new_pass(self.job.net, self.capacity, np.float32) if screened else None,
            )
            return lambda begin, end: sweep(self.job, flat, screen, whole, space, answers, begin, end)

        in_ranges(len(self.properties), 128, self.threads, start_worker)

    def outcomes(self, answers: Answers, chosen: Array) -> Outcomes:
        """The verdicts of the instances `chosen`. Witnesses within rounding of a tie are settled exactly."""
        margin, slack = answers.margin[chosen], self.job.allowance[chosen]
        broken = margin <= -slack
        close = np.flatnonzero(np.isfinite(margin) & ~broken)
        witnesses = WitnessColumns(answers.starts[chosen[close]], answers.lengths[chosen[close]], answers.flips)
        broken[close] = replay(self.model, self.properties.take(chosen[close]), witnesses).margin <= 0
        result = Outcomes.blank(chosen, UNKNOWN)
        result.bound = answers.bounds[chosen].min(axis=1)
        result.verdict[result.bound > 0] = UNSAT
        result.verdict[broken] = SAT
        result.lengths = np.where(broken, answers.lengths[chosen], 0)
        result.codes = answers.flips[segments(answers.starts[chosen], result.lengths)]
        return result


def _split(model: Model, properties: Properties) -> Iterator[Array]:
    """The rows of each group, node by node, with few enough budgets that their boxes fit in memory."""
    kind = np.minimum(properties.local, model.graph.feature_count) * 3 + directions(properties.budgets)
    widest = max(block.width for block in model.blocks)
    for value in np.unique(kind):
        rows = np.flatnonzero(kind == value)
        rows = rows[np.argsort(properties.node[rows], kind="stable")]
        totals, position = np.unique(properties.total[rows], return_inverse=True)
        nodes = np.unique(properties.node[rows])
        readers = sum(
            min(model.graph.most_nodes_within(depth)[nodes].sum(), model.graph.node_count)
            for depth in model.depths[:-1]
        )
        per_budget = readers * widest * 16
        step = int(np.clip(_BOX_BYTES // per_budget, 1, _BUDGETS_AT_ONCE))
        for first in range(0, len(totals), step):
            yield rows[(position >= first) & (position < first + step)]


class KernelVerifier(NativeVerifier):
    """A verifier that works on groups. Subclasses implement `bound`, and `conclude` if they go on from there."""

    rule = Rule(topk=True, tight=False)

    def bound(self, group: Group, answers: Answers) -> None:
        """The cheap work on every instance of the group."""
        raise NotImplementedError

    def conclude(self, group: Group, answers: Answers, timeouts: Array) -> Iterator[Outcomes]:
        """The verdicts, after any further work within what is left of the time limits."""
        yield group.outcomes(answers, np.arange(len(timeouts)))

    def answer(self, batch: Batch) -> Parts:
        for grouped in _split(batch.model, batch.properties):
            started = time.perf_counter()
            whole = Group.of(batch.model, batch.properties.take(grouped), self.rule, batch.jobs)
            boxing = (time.perf_counter() - started) / len(grouped)
            for first in range(0, len(grouped), _ROWS_AT_ONCE):
                started, piece = time.perf_counter(), slice(first, first + _ROWS_AT_ONCE)
                rows, group = grouped[piece], whole.part(piece)
                answers = new_answers(group.job)
                self.bound(group, answers)
                shared = boxing + (time.perf_counter() - started) / len(rows)
                for part in self.conclude(group, answers, batch.timeouts[rows] - shared):
                    part.rows = rows[part.rows]
                    part.seconds += shared
                    yield part

    def prepare(self, model: Model) -> None:
        if model.graph.row_normalised:  # its boxes have a kernel of their own
            get_ready([lambda: toy_group(self.rule, row_normalised=True)])
        _prepare(model)
        rounding_error(model, Properties.sweep(model, [], []))
        for hops in model.depths:
            model.graph.most_nodes_within(hops)

    def exercise(self) -> None:
        group = toy_group(self.rule)
        self.bound(group, new_answers(group.job))
        replay_nothing(group.model, group.properties)


def toy_group(rule: Rule, row_normalised: bool = False) -> Group:
    """One instance that nothing breaks, to run the kernels on so that they compile."""
    layers = [Layer(np.array([[1, -1], [-1, 1]]), np.array([lead, 0])) for lead in (0, 0, 100)]
    model = Model(Graph(np.full((2, 2), 0.5), np.eye(2), row_normalised), layers)
    return Group.of(model, Properties.sweep(model, [Budget(2)], [0]), rule, 1)
