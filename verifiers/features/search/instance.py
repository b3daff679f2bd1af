"""One open instance: its flips, the network after some of them, and trying them on the real network.

A flip's *code* is `source * (features + 1) + feature`, with sources numbered as in the instance's receptive field. The
last feature of each source stands for the pseudo-flip EMPTY.
"""

from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import segments
from gcnbench.core.rounding import magnitudes
from gcnbench.threats.features.field import source_count
from gcnbench.threats.features.forward import FlipList, Target, forward_pass, set_target
from gcnbench.threats.features.rounding import pass_rounding_error, relative_rounding_error
from gcnbench.threats.flat_network import Capacity
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.kernels.effects import Hinges, new_hinges, set_hinges
from gcnbench.verifiers.features.kernels.jensen import new_tuning
from gcnbench.verifiers.features.kernels.relax import PARALLEL, relax
from gcnbench.verifiers.features.kernels.scan import Limits
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.ties import Counterexample, settle_near_tie

BROADEST_SCAN = 3  # the most budgets' worth of flips that a scan lists


def among(values: Array, pool: Array) -> Array:
    """`np.isin`, in a fifth of its time on short arrays."""
    pool = np.sort(pool)
    return pool.searchsorted(values, "right") > pool.searchsorted(values, "left")


class Scratch:
    """One thread's work space for the kernels.

    It holds the newest OpenInstance's target and chords, and the newest Restriction's rows and excesses. So making
    another of either invalidates the older one.
    """

    def __init__(self, group: Group) -> None:
        self.space = group.new_workspace(BROADEST_SCAN)
        self.tuning = new_tuning(group.job, group.capacity, self.space)
        self.reserve_excesses(2**16)

    def reserve_excesses(self, count: int) -> None:
        """These belong to the newest Restriction, which asks for more if it must."""
        self.excess_neuron = np.empty(count, np.int32)
        self.excess_value = np.empty(count)


@dataclass(frozen=True)
class Centre:
    """The instance as it stands after the flips that are fixed to 1. Bounds are taken around this point."""

    fixed_to_one: Array
    target: Target
    hinges: Hinges
    limits: Limits  # what is left
    spent: Array  # [source]


class OpenInstance:
    def __init__(self, group: Group, row: int, clock: Clock, scratch: Scratch) -> None:
        job = group.job
        self.clock = clock
        self.scratch = scratch
        self.model = group.model
        self.property = group.properties[row]
        self.limits = Limits(int(job.total[row]), job.local, job.direction, breadth=1)
        alone = group.properties.take(np.array([row]))
        self.rounding_error = float(job.rounding_error[row])  # of a bound
        self.relative_error = float(relative_rounding_error(self.model, alone)[0])
        self.pass_error = float(pass_rounding_error(self.model, alone)[0])  # of a forward pass
        self.net = job.net
        self.table = job.table
        self.features = len(job.net.entry)
        self._pruned = group.pruned
        self._centre: Centre | None = None

        self.target = scratch.space.target
        set_target(job.net, job.operators, job.joint, self.target, job.node[row : row + 1])
        self.field = self.target.field
        self.capacity = Capacity(sources=int(source_count(self.field)), rows=int(self.field.base[-1]))
        self.nodes = self.field.nodes[: self.capacity.sources]
        self.chords = scratch.tuning.relaxation.chords
        relax(job.net, self.field, job.joint.field, job.boxes[job.box[row]], PARALLEL, self.chords)

        starts = job.net.one_start[self.nodes]
        self._one_counts = job.net.one_start[self.nodes + 1] - starts
        sources = np.repeat(np.arange(len(starts)), self._one_counts)
        self.deletions = self.code(sources, job.net.one_feature[segments(starts, self._one_counts)])  # in rising order
        widths = job.net.layers.width
        row_widths = np.repeat(widths, np.diff(self.field.base))
        self.is_neuron = np.arange(widths.max()) < row_widths[:, None]  # [row, neuron], false in the padding

    @property
    def allowed_flips(self) -> Array:
        """Per source, how many of its features may flip."""
        if self.limits.direction == DELETE:
            return self._one_counts.astype(np.int64)
        if self.limits.direction == ADD:
            return self.features - self._one_counts.astype(np.int64)
        return np.full(len(self.nodes), self.features)

    def code(self, source: Array, feature: Array | int) -> Array:
        return source * (self.features + 1) + feature

    def empty_code(self, source: Array) -> Array:
        return self.code(source, self.features)

    def source_of(self, codes: Array) -> Array:
        return codes // (self.features + 1)

    def decode(self, codes: Array) -> FlipList:
        deletes = self.deletions.searchsorted(codes, "right") > self.deletions.searchsorted(codes, "left")
        source, feature = np.divmod(codes, self.features + 1)
        return FlipList(source, feature, sign=np.where(deletes, -1.0, 1.0), extent=np.ones(len(codes)))

    def in_graph(self, codes: Array) -> Array:
        """The same flips by the threat's codes, which number the whole graph's features."""
        source, feature = np.divmod(codes, self.features + 1)
        return self.nodes[source] * self.features + feature

    def magnitude(self, rows: Array, neurons: Array) -> Array:
        """Of some neurons' inputs, each with the gain of its own node."""
        by_layer = magnitudes(self._pruned)
        layers = np.searchsorted(self.field.base, rows, "right") - 1
        nodes = self.nodes[rows - self.field.base[layers]]
        places = zip(layers, neurons, nodes, strict=True)
        return np.array([by_layer[layer].size[h] * by_layer[layer].gain[node] for layer, h, node in places])

    def _inputs_after(self, codes: Array) -> Array:
        """Every neuron's input after some flips."""
        tried = self.scratch.space.tried
        rows = self.capacity.rows
        forward_pass(self.net, self.target, self.decode(codes), len(codes), self.target.all_rows, tried)
        with np.errstate(all="ignore"):  # a narrow layer leaves the end of its rows unwritten
            return self.target.clean[:rows] + tried.change[:rows]

    def _target_after(self, codes: Array) -> Target:
        if not len(codes):
            return self.target
        target = self.target._replace(clean=self._inputs_after(codes))
        if not self.net.normalised:
            return target
        flips = self.decode(codes)
        ones = target.ones[: len(self.nodes)].copy()
        sums = target.mean[: len(ones)] * ones[:, None]
        np.add.at(sums, flips.source, flips.sign[:, None] * self.net.entry[flips.feature])
        np.add.at(ones, flips.source, flips.sign.astype(np.int64))
        scale = np.where(ones > 0, 1 / np.maximum(ones, 1), 0.0)
        return target._replace(ones=ones, mean=sums * scale[:, None])

    def centre(self, fixed_to_one: Array) -> Centre:
        """The last one is kept. The boxes stay those of the whole instance, which hold in every subproblem."""
        if self._centre is None or not np.array_equal(self._centre.fixed_to_one, fixed_to_one):
            tuning = self.scratch.tuning
            target = self._target_after(fixed_to_one)
            limits = self.limits._replace(total=self.limits.total - len(fixed_to_one))
            hinges = new_hinges((self.capacity.rows, target.clean.shape[1]))
            effects = tuning.charges.effects
            set_hinges(self.net, target, self.chords, limits.total, limits.local, tuning.heaviest, effects, hinges)
            spent = np.bincount(self.source_of(fixed_to_one), minlength=len(self.nodes))
            self._centre = Centre(fixed_to_one, target, hinges, limits, spent)
        return self._centre

    def attack(self, codes: Array) -> None:
        """Raises Counterexample if these flips are a witness, against any rival."""
        item = self.property
        scores = self._inputs_after(codes)[-1]
        margin = scores[item.label] - scores[list(item.rivals)].max()
        if margin <= -self.pass_error:
            raise Counterexample(self.in_graph(codes))
        if margin <= self.pass_error:
            settle_near_tie(self.model, item, item.rivals, self.in_graph(codes))

    def free_flips(self, fixed_to_one: Array, fixed_to_zero: Array) -> Array:
        """The flips that are not fixed, and for which the local budget has room."""
        if self.limits.direction == DELETE:
            codes = self.deletions
        else:
            codes = self.code(np.arange(len(self.nodes))[:, None], np.arange(self.features)).ravel()
        if self.limits.direction == ADD:
            codes = np.setdiff1d(codes, self.deletions, assume_unique=True)
        codes = codes[~among(codes, np.concatenate([fixed_to_one, fixed_to_zero]))]
        return codes[self.centre(fixed_to_one).spent[self.source_of(codes)] < self.limits.local]
