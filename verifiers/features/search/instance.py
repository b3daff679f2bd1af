"""One open instance: its flips, the network after some of them, and trying them on the real network.

A flip's *code* is `source * (features + 1) + feature`, with sources numbered as in the instance's field.
"""

from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import segments
from gcnbench.core.rounding import magnitudes
from gcnbench.threats.features.forward import FlipList, Target, aim, run
from gcnbench.threats.features.rounding import relative_rounding_error
from gcnbench.threats.flat_network import Capacity
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.kernels.effects import Hinges, new_hinges, set_hinges
from gcnbench.verifiers.features.kernels.jensen import new_tuning
from gcnbench.verifiers.features.kernels.relax import PARALLEL, relax
from gcnbench.verifiers.features.kernels.scan import Limits, new_scan
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.ties import Counterexample, settle_near_tie

BROADEST_SCAN = 3  # the most budgets' worth of flips that a scan lists


def among(values: Array, pool: Array) -> Array:
    """`np.isin`, in a fifth of its time on short arrays."""
    pool = np.sort(pool)
    return pool.searchsorted(values, "right") > pool.searchsorted(values, "left")


class Scratch:
    """One thread's work space for the kernels. No call relies on what another left in it."""

    def __init__(self, group: Group) -> None:
        job, capacity = group.job, group.capacity
        self.space = group.new_workspace()
        self.tuning = new_tuning(job, capacity, self.space)
        self.scan = new_scan(
            job.net, job.table, capacity.sources, Limits(int(job.total.max()), job.local, job.mode, BROADEST_SCAN)
        )
        self.excesses = np.empty(2**16, np.int32), np.empty(2**16)  # of the newest Restriction, which grows them


@dataclass(frozen=True)
class Centre:
    """The instance as it stands once some flips are made: bounds are taken around this point."""

    made: Array
    target: Target
    hinges: Hinges
    limits: Limits  # what is left
    spent: Array  # [source]


class OpenInstance:
    def __init__(self, group: Group, row: int, clock: Clock, scratch: Scratch) -> None:
        self.clock = clock
        job, self.model, self.property, self.scratch = group.job, group.model, group.properties[row], scratch
        self.net, self.edges, self.table, self.target = job.net, job.edges, job.table, scratch.space.target
        aim(job.net, job.edges, job.region, self.target, job.node[row : row + 1])
        self.field, self.chords = self.target.field, scratch.tuning.relaxation.chords
        relax(job.net, self.field, job.region.field, job.boxes[job.box[row]], PARALLEL, self.chords)
        self.capacity = Capacity(int(self.field.within[-1]), int(self.field.base[-1]))
        self.nodes, self.features = self.field.nodes[: self.capacity.sources], len(job.net.entry)
        self.limits, self.allowance = Limits(int(job.total[row]), job.local, job.mode, 1), float(job.allowance[row])
        self.relative_allowance = float(relative_rounding_error(self.model, group.properties.take(np.array([row])))[0])
        self._pruned = group.pruned
        starts = job.net.one_start[self.nodes]
        self._one_counts = job.net.one_start[self.nodes + 1] - starts
        self.present = self.code(
            np.repeat(np.arange(len(starts)), self._one_counts), job.net.one_feature[segments(starts, self._one_counts)]
        )
        widths = job.net.layers.width
        self.real = np.arange(widths.max()) < np.repeat(widths, np.diff(self.field.base))[:, None]  # [row, neuron]
        self._centre: Centre | None = None

    @property
    def allowed_flips(self) -> Array:
        """Per source, how many of its features may flip."""
        if self.limits.mode == DELETE:
            return self._one_counts.astype(np.int64)
        if self.limits.mode == ADD:
            return self.features - self._one_counts.astype(np.int64)
        return np.full(len(self.nodes), self.features)

    def code(self, source: Array, feature: Array | int) -> Array:
        return source * (self.features + 1) + feature

    def source_of(self, codes: Array) -> Array:
        return codes // (self.features + 1)

    def decode(self, codes: Array) -> FlipList:
        present = self.present.searchsorted(codes, "right") - self.present.searchsorted(codes, "left")
        source, feature = np.divmod(codes, self.features + 1)
        return FlipList(source, feature, 1.0 - 2.0 * present, np.ones(len(codes)))

    def magnitude(self, rows: Array, neurons: Array) -> Array:
        """Of some neurons' inputs, each with the gain of its own node."""
        layers, found = np.searchsorted(self.field.base, rows, "right") - 1, magnitudes(self._pruned)
        nodes = self.nodes[rows - self.field.base[layers]]
        return np.array(
            [found[at].size[h] * found[at].gain[node] for at, h, node in zip(layers, neurons, nodes, strict=True)]
        )

    def _after(self, codes: Array) -> Array:
        """Every neuron's input after some flips."""
        tried, rows = self.scratch.space.tried, self.capacity.rows
        run(self.net, self.target, self.decode(codes), len(codes), self.target.whole, tried)
        with np.errstate(all="ignore"):  # a narrow layer leaves the end of its rows unwritten
            return self.target.clean[:rows] + tried.change[:rows]

    def centre(self, made: Array) -> Centre:
        if self._centre is None or not np.array_equal(self._centre.made, made):
            flips, target = self.decode(made), self.target
            if len(made):
                target = target._replace(clean=self._after(made))
            if len(made) and self.net.normalised:
                ones = target.ones[: len(self.nodes)].copy()
                sums = target.mean[: len(ones)] * ones[:, None]
                np.add.at(sums, flips.source, flips.sign[:, None] * self.net.entry[flips.feature])
                np.add.at(ones, flips.source, flips.sign.astype(np.int64))
                target = target._replace(ones=ones, mean=sums * ((ones > 0) / np.maximum(ones, 1))[:, None])
            limits, tuning = self.limits._replace(total=self.limits.total - len(made)), self.scratch.tuning
            hinges = new_hinges((self.capacity.rows, target.clean.shape[1]))
            set_hinges(
                self.net,
                self.field,
                target.clean,
                self.chords,
                *limits[:2],
                tuning.heaviest,
                tuning.charges.effects,
                hinges,
            )
            self._centre = Centre(made, target, hinges, limits, np.bincount(flips.source, minlength=len(self.nodes)))
        return self._centre

    def in_graph(self, codes: Array) -> Array:
        """The same flips by the threat's codes, which number the whole graph's features."""
        source, feature = np.divmod(codes, self.features + 1)
        return self.nodes[source] * self.features + feature

    def attack(self, codes: Array) -> None:
        """Raises Counterexample if these flips are a witness, against any rival."""
        scores, item = self._after(codes)[-1], self.property
        margin = scores[item.label] - scores[list(item.rivals)].max()
        if margin <= -self.allowance:
            raise Counterexample(self.in_graph(codes))
        if margin <= self.allowance:
            settle_near_tie(self.model, item, item.rivals, self.in_graph(codes))

    def free_flips(self, made: Array, barred: Array) -> Array:
        """Every flip that can still be made."""
        codes = self.present
        if self.limits.mode != DELETE:
            codes = self.code(np.arange(len(self.nodes))[:, None], np.arange(self.features)).ravel()
            codes = np.setdiff1d(codes, self.present, True) if self.limits.mode == ADD else codes
        codes = codes[~among(codes, np.concatenate([made, barred]))]
        return codes[self.centre(made).spent[self.source_of(codes)] < self.limits.local]
