"""Drives the kernels for a batch: what all built-in verifiers share."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.compiled.field import Net, flatten, region_of
from gcnbench.compiled.forward import field_capacity, new_pass, new_target
from gcnbench.compiled.jit import in_ranges
from gcnbench.compiled.replay import replay
from gcnbench.core.model import Array, Graph, Layer, Model
from gcnbench.core.outcome import SAT, UNKNOWN, UNSAT, Outcomes, segments
from gcnbench.core.property import Budget, Properties
from gcnbench.core.rounding import UNIT_ROUNDOFF, allowance, magnitudes
from gcnbench.verifiers.kernels.boxes import Extremes, Rule, bound_neurons
from gcnbench.verifiers.kernels.greedy import Table, new_search, new_table, no_kinks
from gcnbench.verifiers.kernels.relax import new_relaxation
from gcnbench.verifiers.kernels.sweep import Answers, Job, Space, new_answers, sweep

_BOX_BYTES = 128 * 2**20
_BUDGETS_AT_ONCE = 16
_prepared: WeakKeyDictionary[Model, tuple[Net, Table]] = WeakKeyDictionary()


def _without_dead_neurons(model: Model) -> Model:
    """Drop first-layer neurons whose joint effect on any score is under one rounding error, as weight decay leaves."""
    if len(model.layers) == 1:
        return model
    first, second, *rest = model.layers
    sizes = magnitudes(model)
    influence = np.abs(second.weight)
    for layer in rest:
        influence = influence @ np.abs(layer.weight)
    alive = sizes[0] * influence.max(axis=1) * len(first.bias) > UNIT_ROUNDOFF * sizes[-1].max()
    if alive.all() or not alive.any():
        return model
    first = Layer(first.weight[:, alive], first.bias[alive], first.convolve)
    return Model(model.graph, [first, Layer(second.weight[alive], second.bias, second.convolve), *rest])


def _prepare(model: Model) -> tuple[Net, Table]:
    if model not in _prepared:
        net = flatten(_without_dead_neurons(model))
        _prepared[model] = net, new_table(net)
    return _prepared[model]


@dataclass(frozen=True)
class Group:
    """Properties that share a local budget and a kind of flip, ready for the kernels."""

    model: Model
    properties: Properties
    job: Job
    extremes: Extremes
    threads: int

    @classmethod
    def of(cls, model: Model, properties: Properties, rule: Rule, threads: int, record: bool = False) -> "Group":
        """With `record`, keep every neuron and note the flips behind the activation bounds, for training."""
        net, table = (whole := flatten(model), new_table(whole)) if record else _prepare(model)
        local, mode = int(min(properties.local[0], model.graph.feature_count)), int(properties.flips[0])
        totals, box = np.unique(np.minimum(properties.total, local * model.graph.node_count), return_inverse=True)
        region = region_of(net, properties.node, threads)
        rule = Rule(rule.topk, rule.tight or len(model.layers) > 2)  # deeper boxes are built on the first ones
        boxes, extremes = bound_neurons(net, region, totals, local, mode, rule, threads, record)
        # Max bounds can lie that many times outside the range of the neuron, and their rounding errors with them.
        slack = allowance(model, properties) * (1 if rule.topk else np.maximum(1, totals[box]))
        columns = properties.node, properties.label, properties.rivals, properties.usable_flips(model)
        job = Job(net, table, region, boxes, local, mode, *columns, box, slack)
        return cls(model, properties, job, extremes, threads)

    @property
    def capacity(self) -> int:
        return field_capacity(self.model, self.job.node)

    def new_space(self) -> Space:
        net, capacity = self.job.net, self.capacity
        search = new_search(self.job.table, capacity, int(self.job.total.max()), self.job.mode)
        passes = new_pass(net, capacity), new_pass(net, capacity, np.float32)
        return Space(
            new_target(net, capacity),
            new_relaxation(net, capacity),
            search,
            *passes,
            no_kinks(),
            np.empty(net.width[-1]),
        )

    def sweep(self, flat: float, screen: int, answers: Answers) -> None:
        def start_worker() -> Callable[[int, int], None]:
            space = self.new_space()
            return lambda begin, end: sweep(self.job, flat, screen, space, answers, begin, end)

        in_ranges(len(self.properties), 128, self.threads, start_worker)

    def outcomes(self, answers: Answers, chosen: Array) -> Outcomes:
        """The verdicts of the instances `chosen`. Witnesses within rounding of a tie are settled exactly."""
        margin, slack = answers.margin[chosen], self.job.allowance[chosen]
        broken = margin <= -slack
        close = np.flatnonzero(np.isfinite(margin) & ~broken)
        where = answers.starts[chosen[close]], answers.lengths[chosen[close]], answers.flips
        broken[close] = replay(self.model, self.properties.take(chosen[close]), *where).margin <= 0
        result = Outcomes.blank(chosen, UNKNOWN)
        result.bound = answers.bounds[chosen].min(axis=1)
        result.verdict[result.bound > 0] = UNSAT
        result.verdict[broken] = SAT
        result.lengths = np.where(broken, answers.lengths[chosen], 0)
        result.flips = answers.flips[segments(answers.starts[chosen], result.lengths)]
        return result


def _split(model: Model, properties: Properties) -> Iterator[Array]:
    """The rows of each group, node by node, with few enough budgets that their boxes fit in memory."""
    kind = np.minimum(properties.local, model.graph.feature_count) * 3 + properties.flips
    widest = max(len(layer.bias) for layer in model.layers)
    for value in np.unique(kind):
        rows = np.flatnonzero(kind == value)
        rows = rows[np.argsort(properties.node[rows], kind="stable")]
        totals, position = np.unique(properties.total[rows], return_inverse=True)
        hidden = model.graph.reach(model.hops - model.layers[0].convolve)[0][np.unique(properties.node[rows])].sum()
        per_budget = min(hidden, model.graph.node_count) * len(model.layers) * widest * 16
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
        for rows in _split(batch.model, batch.properties):
            started = time.perf_counter()
            group = Group.of(batch.model, batch.properties.take(rows), self.rule, batch.jobs)
            answers = new_answers(group.job)
            self.bound(group, answers)
            shared = (time.perf_counter() - started) / len(rows)
            for part in self.conclude(group, answers, batch.timeouts[rows] - shared):
                part.rows = rows[part.rows]
                part.seconds += shared
                yield part

    def prepare(self, model: Model) -> None:
        _prepare(model)
        for hops in (model.hops, model.hops - model.layers[0].convolve):
            model.graph.reach(hops)

    def warm_up(self) -> None:
        group = toy_group(self.rule)
        self.bound(group, new_answers(group.job))
        replay(group.model, group.properties, *np.zeros((3, 1), np.int64))


def toy_group(rule: Rule) -> Group:
    """One instance that nothing breaks, to run the kernels on so that they compile."""
    layers = [Layer(np.array([[1, -1], [-1, 1]]), np.array([lead, 0])) for lead in (0, 0, 100)]
    model = Model(Graph(np.full((2, 2), 0.5), np.eye(2)), layers)
    return Group.of(model, Properties.sweep(model, [Budget(2)], [0]), rule, 1)
