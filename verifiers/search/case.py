"""One open instance, and the kernels' view of it. Flips are coded as `source * features + feature`."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from gcnbench.compiled.field import Region
from gcnbench.compiled.forward import FlipList, run
from gcnbench.core.model import Array
from gcnbench.core.outcome import segments
from gcnbench.core.property import ADD, DELETE
from gcnbench.core.rounding import exact_margin, relative_allowance
from gcnbench.verifiers.engine import Group
from gcnbench.verifiers.kernels.boxes import Rule, bound_neurons
from gcnbench.verifiers.kernels.finish import enumerate_sets, tighten_deep_boxes
from gcnbench.verifiers.kernels.greedy import Kinks, most_harmful, new_search
from gcnbench.verifiers.kernels.jensen import mixed_bound, new_tuning, tune
from gcnbench.verifiers.kernels.relax import back_substitute
from gcnbench.verifiers.kernels.sweep import attack, load, new_answers

WIDEST_SEARCH = 3  # the most budgets' worth of flips that `harmful` is asked for
_ENUMERATION_EFFORT = 20_000_000  # multiplications; about as long as a few rounds of ascent
_TIGHTENING_EFFORT = 500_000_000


class Broken(Exception):
    """The search is over: these flips, as flat indices, are a witness."""

    def __init__(self, flips: Array) -> None:
        self.flips = flips


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`constant + sum(weight * relu(z))` over the first layer, never above the margin, with its best mixed bound."""

    constant: float
    weight: Array  # [row, neuron]
    shift: Array
    slope: Array
    kinks: Kinks
    at_rest: Array  # each neuron's part of the mixed bound when nothing is flipped
    bound: float


class Case:
    def __init__(self, group: Group, instance: int, timeout: float) -> None:
        self.deadline = time.perf_counter() + timeout
        self.model, self.property = group.model, group.properties[instance]
        columns = ("node", "label", "rivals", "total", "box", "allowance")
        self.job = job = group.job._replace(**{c: getattr(group.job, c)[instance : instance + 1] for c in columns})
        self.space = replace(group, job=job).new_space()
        self.tuning, self.answers = new_tuning(job.net, self.space), new_answers(job)
        load(job, 0, 0.0, self.space)
        self.field = field = self.space.target.field
        self.sources, self.features = int(field.size[0]), len(job.net.first)
        self.total, self.allowance = int(job.total[0]), float(job.allowance[0])
        self.deep = len(job.net.width) > 2
        relative = relative_allowance(self.model, group.properties.take(np.array([instance])))[0]
        self.neuron_allowance = relative * (
            self.features * job.table.peak + np.abs(job.net.bias[0, : job.net.width[0]])
        )
        self._wide = new_search(job.table, self.sources, WIDEST_SEARCH * self.total, job.mode)
        self._boxed_for: bytes | None = None

        starts = job.net.one_start[field.nodes[: self.sources]]
        self._one_counts = job.net.one_start[field.nodes[: self.sources] + 1] - starts
        self._ones = np.repeat(np.arange(self.sources), self._one_counts) * self.features
        self._ones += job.net.one_feature[segments(starts, self._one_counts)]
        width, edges = job.net.width, field.start[0, field.size[1]]
        self._pass_effort = int(100 + edges * width[0] + (field.size[2:] * width[1:] * width[:-1]).sum())

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    def decode(self, codes: Array) -> FlipList:
        present = np.searchsorted(self._ones, codes, "right") - np.searchsorted(self._ones, codes, "left")
        return FlipList(*np.divmod(codes, self.features), 1.0 - 2.0 * present)

    def _choose(self, codes: Array) -> None:
        for column, values in zip(self.space.search.chosen, self.decode(codes), strict=True):
            column[: len(codes)] = values

    def harmful(self, slope: Array, kinks: Kinks, budgets: int) -> Array:
        """The flips that this many times the budget would buy."""
        job, chosen = self.job, self._wide.chosen
        limits = budgets * self.total, budgets * job.local
        count = most_harmful(job.net, job.table, self.field, slope, kinks, *limits, job.mode, self._wide, 0.0)[1]
        return chosen.source[:count] * self.features + chosen.feature[:count]

    def _raise_if_broken(self) -> None:
        margin, flips = self.answers.margin[0], self.answers.flips[: self.answers.lengths[0]]
        self.answers.margin[0] = np.inf
        if margin <= -self.allowance or (
            margin < np.inf and exact_margin(self.model, self.property, flips.tolist())[0] <= 0
        ):
            raise Broken(flips)

    def attack(self, codes: Array, rival: int) -> float:
        """The margin over `rival` after these flips. Raises Broken if they are a witness."""
        self._choose(codes)
        attack(self.job, 0, len(codes), self.space, self.answers)
        self._raise_if_broken()
        scores = self.space.exact.values[-1, 0]
        return float(scores[self.property.label] - scores[rival])

    def _box_deep_layers(self, made: Array) -> None:
        """Boxes that hold once the flips `made` are certain."""
        if self._boxed_for == made.tobytes():
            return
        job, net, size = self.job, self.job.net, self.field.size
        self._choose(made)
        run(net, self.space.target, self.space.search.chosen, len(made), self.space.exact, False)
        moved = Region(self.field, self.space.exact.values[0, : size[1], : net.width[0]].copy())
        left = np.array([self.total - len(made)])
        boxes = bound_neurons(net, moved, left, job.local, job.mode, Rule(topk=True, tight=True), 1)[0]
        self.job = job._replace(
            region=Region(self.field, self.space.target.clean), boxes=boxes, box=np.zeros(1, np.int64)
        )
        if 2 * (size[2:-1] * net.width[1:-1]).sum() * self._pass_effort <= _TIGHTENING_EFFORT:
            tighten_deep_boxes(self.job, self.space)
        self._boxed_for = made.tobytes()

    def surrogate(self, rival: int, made: Array) -> Surrogate:
        """Valid for all flips that include `made`. With up to two layers it is the margin itself."""
        if self.deep:
            self._box_deep_layers(made)
        job, space, relaxation = self.job, self.space, self.space.relaxation
        tune(job, 0, rival, space, self.tuning, self.answers)
        self._raise_if_broken()
        bound = mixed_bound(job, 0, rival, space, self.tuning)[0]
        first = slice(self.field.size[1]), slice(job.net.width[0])
        slope, kink = relaxation.slope[first].copy(), self.tuning.kinks.weight[first].copy()
        kinks = self.tuning.kinks._replace(
            weight=kink, knee=self.tuning.kinks.knee[: self.field.fan_start[self.sources]]
        )
        constant = back_substitute(job.net, self.field, relaxation, self.property.label, rival)
        weight, shift, clean = (
            relaxation.weight[0][first].copy(),
            relaxation.shift[0][first].copy(),
            space.target.clean[first],
        )
        at_rest = slope * clean + np.minimum(weight - kink, 0) * shift + kink * np.maximum(clean, 0)
        return Surrogate(constant, weight, shift, slope, kinks, at_rest, bound)

    def room(self, made: Array) -> Array:
        """What is left of each source's local budget."""
        return self.job.local - np.bincount(made // self.features, minlength=self.sources)

    def free_flips(self, made: Array, barred: Array) -> Array:
        """Every flip that can still be made."""
        codes = self._ones
        if self.job.mode != DELETE:
            codes = np.arange(self.sources * self.features)
            codes = np.delete(codes, self._ones) if self.job.mode == ADD else codes
        codes = codes[~np.isin(codes, np.concatenate([made, barred]))]
        return codes[self.room(made)[codes // self.features] > 0]

    def is_small(self, made: Array, barred: Array) -> bool:
        """Whether a branch has few enough sets of flips to try them all."""
        ones, room, left = self._one_counts, self.room(made), self.total - len(made)
        allowed = ones if self.job.mode == DELETE else self.features - ones * (self.job.mode == ADD)
        free = (allowed - np.bincount(np.concatenate([made, barred]) // self.features, minlength=self.sources)) * (
            room > 0
        )

        def subsets(count: int, size: int) -> int:
            return sum(math.comb(count, taken) for taken in range(min(size, count, 24) + 1))

        most = max(1, _ENUMERATION_EFFORT // self._pass_effort)
        if subsets(int(free.sum()), left) <= most:
            return True
        return int(np.count_nonzero(free)) < 24 and math.prod(map(subsets, free.tolist(), room.tolist())) <= most

    def enumerate(self, rival: int, made: Array, barred: Array) -> float:
        """A bound on a small branch from all its sets of flips, with near-ties settled exactly; -inf out of time."""
        free = self.decode(self.free_flips(made, barred) if len(made) < self.total else made[:0])
        self._choose(made)
        room, stack, chosen = self.room(made), np.empty(self.total + 1, np.int64), self.space.search.chosen
        bound, depth = np.inf, -1
        while True:
            least, depth = enumerate_sets(self.job, rival, free, room, len(made), stack, depth, self.space)
            bound = min(bound, least - self.allowance)
            if depth < 0:
                return bound
            count = len(made) + depth
            flips = self.field.nodes[chosen.source[:count]] * self.features + chosen.feature[:count]
            margin = exact_margin(self.model, replace(self.property, rivals=(rival,)), flips.tolist())[0]
            if margin <= 0:
                raise Broken(flips)
            bound = min(bound, max(math.nextafter(float(margin), 0), math.ulp(0)))
            if self.out_of_time:
                return -np.inf
