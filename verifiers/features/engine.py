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
from gcnbench.threats.features.field import joint_field_of
from gcnbench.threats.features.forward import new_pass, new_target
from gcnbench.threats.features.reached import new_reached_rows
from gcnbench.threats.features.rounding import rounding_error, usable_flips
from gcnbench.threats.flat_network import Capacity, capacity_for, flatten
from gcnbench.threats.flips import directions
from gcnbench.threats.replay import replay, replay_nothing
from gcnbench.verifiers.features.kernels.boxes import bound_neurons
from gcnbench.verifiers.features.kernels.extremes import BoxRule, Extremes, Scope
from gcnbench.verifiers.features.kernels.relax import new_coefficients, new_lines, no_splits
from gcnbench.verifiers.features.kernels.scan import Limits, new_scan
from gcnbench.verifiers.features.kernels.source_scan import LinearScores
from gcnbench.verifiers.features.kernels.sweep import GroupAnswers, Job, Workspace, new_answers, sweep
from gcnbench.verifiers.features.kernels.table import NormTable, Ranking, new_norm_table, new_ranking
from gcnbench.verifiers.features.pruning import without_dead_neurons

_BOX_BYTES = 128 * 2**20  # of a group
_BYTES_PER_BOX = 16
_BUDGETS_AT_ONCE = 16
_ROWS_AT_ONCE = 32768  # of a group, before their answers are handed over


class _Prepared(NamedTuple):
    """What is worked out once for a model."""

    pruned: Model
    table: NormTable
    ranking: Ranking

    @classmethod
    def of(cls, pruned: Model) -> "_Prepared":
        net, _ = flatten(pruned)
        return cls(pruned, new_norm_table(net), new_ranking(net))


_prepared: WeakKeyDictionary[Model, _Prepared] = WeakKeyDictionary()


def _prepare(model: Model) -> _Prepared:
    if model not in _prepared:
        _prepared[model] = _Prepared.of(without_dead_neurons(model))
    return _prepared[model]


@dataclass(frozen=True)
class Group:
    """Properties that share a local budget and a direction of flips, ready for the kernels."""

    model: Model
    pruned: Model  # what the kernels work on
    properties: Properties
    job: Job
    extremes: Extremes
    threads: int

    @classmethod
    def of(cls, model: Model, properties: Properties, rule: BoxRule, threads: int, record: bool = False) -> "Group":
        """With `record`, keep every neuron and note the flips behind the activation bounds, for training."""
        pruned, table, ranking = _Prepared.of(model) if record else _prepare(model)
        net, operators = flatten(pruned)
        local = int(min(properties.local[0], model.graph.feature_count))
        direction = int(directions(properties.budgets)[0])
        totals, box = np.unique(np.minimum(properties.total, local * model.graph.node_count), return_inverse=True)
        nodes = model.score_nodes[properties.node]
        joint = joint_field_of(net, operators, nodes, threads)
        boxes, extremes = bound_neurons(net, ranking, joint, Scope(totals, local, direction), rule, threads, record)
        error = rounding_error(model, properties)
        if not rule.topk:  # Max bounds can be that many times the neuron's range, and their rounding errors with them
            error = error * np.maximum(1, totals[box])
        job = Job(
            net=net,
            operators=operators,
            table=table,
            joint=joint,
            boxes=boxes,
            local=local,
            direction=direction,
            node=nodes,
            label=properties.label,
            rivals=properties.rivals,
            total=usable_flips(model, properties),
            box=box,
            rounding_error=error,
        )
        return cls(model, pruned, properties, job, extremes, threads)

    def part(self, rows: slice) -> "Group":
        """Some of its instances, with the same boxes."""
        by_instance = "node", "label", "rivals", "total", "box", "rounding_error"
        job = self.job._replace(**{name: getattr(self.job, name)[rows] for name in by_instance})
        return replace(self, properties=self.properties.take(np.arange(len(self.properties))[rows]), job=job)

    @cached_property
    def capacity(self) -> Capacity:
        return capacity_for(self.model, self.job.node)

    def new_workspace(self, breadth: int = 1) -> Workspace:
        """Its scan can list `breadth` budgets' worth of flips."""
        job = self.job
        target = new_target(job.net, job.operators, self.capacity)
        margin = new_coefficients(target.clean.shape)
        limits = Limits(int(job.total.max()), job.local, job.direction, breadth)
        return Workspace(
            target=target,
            lines=new_lines(target.clean.shape),
            margin=margin,
            linear=LinearScores(job.net, job.table, target, margin.slope),
            no_splits=no_splits(),
            scan=new_scan(job.net, job.table, self.capacity.sources, limits),
            reached=new_reached_rows(job.net, job.operators, self.capacity),
            tried=new_pass(job.net, self.capacity),
            rival_scores=np.empty(self.model.class_count),
        )

    def sweep(
        self, lower_slope: float, answers: GroupAnswers, screened: bool = False, whole_field: bool = False
    ) -> None:
        """One linear bound for each rival. If `screened`, a candidate counterexample is first judged in float32."""

        def start_worker() -> Callable[[int, int], None]:
            space = self.new_workspace()
            screen = new_pass(self.job.net, self.capacity, np.float32) if screened else None
            return lambda begin, end: sweep(self.job, lower_slope, screen, whole_field, space, answers, begin, end)

        in_ranges(len(self.properties), 128, self.threads, start_worker)

    def outcomes(self, answers: GroupAnswers, chosen: Array) -> Outcomes:
        """The verdicts of the instances `chosen`. Witnesses within rounding of a tie are settled exactly."""
        margin = answers.margin[chosen]
        broken = margin <= -self.job.rounding_error[chosen]
        near_tie = np.flatnonzero(np.isfinite(margin) & ~broken)
        rows = chosen[near_tie]
        witnesses = WitnessColumns(answers.starts[rows], answers.lengths[rows], answers.flips)
        broken[near_tie] = replay(self.model, self.properties.take(rows), witnesses).margin <= 0
        result = Outcomes.blank(chosen, UNKNOWN)
        result.bound = answers.bounds[chosen].min(axis=1)
        result.verdict[result.bound > 0] = UNSAT
        result.verdict[broken] = SAT
        result.lengths = np.where(broken, answers.lengths[chosen], 0)
        result.codes = answers.flips[segments(answers.starts[chosen], result.lengths)]
        return result


def _budgets_at_once(model: Model, nodes: Array) -> int:
    """For how many global budgets the boxes around these nodes fit in memory."""
    graph = model.graph
    rows = sum(min(graph.most_nodes_within(depth)[nodes].sum(), graph.node_count) for depth in model.depths[:-1])
    widest = max(block.width for block in model.blocks)
    return int(np.clip(_BOX_BYTES // (rows * widest * _BYTES_PER_BOX), 1, _BUDGETS_AT_ONCE))


def _rows_of_groups(model: Model, properties: Properties) -> Iterator[Array]:
    """The rows of each group, node by node."""
    local = np.minimum(properties.local, model.graph.feature_count)
    kind = 3 * local + directions(properties.budgets)  # there are three directions
    for value in np.unique(kind):
        rows = np.flatnonzero(kind == value)
        rows = rows[np.argsort(properties.node[rows], kind="stable")]
        totals, position = np.unique(properties.total[rows], return_inverse=True)
        step = _budgets_at_once(model, model.score_nodes[np.unique(properties.node[rows])])
        for first in range(0, len(totals), step):
            yield rows[(position >= first) & (position < first + step)]


class KernelVerifier(NativeVerifier):
    """A verifier that works on groups. Subclasses implement `bound`, and `conclude` if they go on from there."""

    rule = BoxRule(topk=True, tight=False)

    def bound(self, group: Group, answers: GroupAnswers) -> None:
        """The cheap work on every instance of the group."""
        raise NotImplementedError

    def conclude(self, group: Group, answers: GroupAnswers, timeouts: Array) -> Iterator[Outcomes]:
        """The verdicts, after any further work within what is left of the time limits."""
        yield group.outcomes(answers, np.arange(len(timeouts)))

    def answer(self, batch: Batch) -> Parts:
        for grouped in _rows_of_groups(batch.model, batch.properties):
            started = time.perf_counter()
            whole = Group.of(batch.model, batch.properties.take(grouped), self.rule, batch.jobs)
            box_seconds = (time.perf_counter() - started) / len(grouped)
            for first in range(0, len(grouped), _ROWS_AT_ONCE):
                started = time.perf_counter()
                piece = slice(first, first + _ROWS_AT_ONCE)
                rows = grouped[piece]
                group = whole.part(piece)
                answers = new_answers(group.job)
                self.bound(group, answers)
                seconds_each = box_seconds + (time.perf_counter() - started) / len(rows)
                for part in self.conclude(group, answers, batch.timeouts[rows] - seconds_each):
                    part.rows = rows[part.rows]
                    part.seconds += seconds_each
                    yield part

    def prepare(self, model: Model) -> None:
        if model.graph.row_normalised:  # its boxes have a kernel of their own
            get_ready([lambda: toy_group(self.rule, row_normalised=True)])
        # Each of these keeps what it works out.
        _prepare(model)
        rounding_error(model, Properties.sweep(model, [], []))
        for hops in model.depths:
            model.graph.most_nodes_within(hops)

    def exercise(self) -> None:
        group = toy_group(self.rule)
        self.bound(group, new_answers(group.job))
        replay_nothing(group.model, group.properties)


def toy_group(rule: BoxRule, row_normalised: bool = False) -> Group:
    """One instance that nothing breaks, to run the kernels on so that they compile."""
    layers = [Layer(np.array([[1, -1], [-1, 1]]), np.array([lead, 0])) for lead in (0, 0, 100)]
    model = Model(Graph(np.full((2, 2), 0.5), np.eye(2), row_normalised), layers)
    return Group.of(model, Properties.sweep(model, [Budget(2)], [0]), rule, threads=1)
