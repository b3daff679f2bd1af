"""A subproblem restricted to its working set, and the three things that the kernels do with it."""

from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.rounding import UNIT_ROUNDOFF
from gcnbench.threats.features.cone import spread
from gcnbench.threats.features.forward import new_flip_list
from gcnbench.verifiers.features.kernels.ascent import MIXED
from gcnbench.verifiers.features.kernels.charges import OFF, ON, Known, set_charges
from gcnbench.verifiers.features.kernels.columns import ADDITION, DELETION, EMPTY, Columns, new_chooser
from gcnbench.verifiers.features.kernels.decompose import Climb, ascend
from gcnbench.verifiers.features.kernels.pricing import Duals, Restricted, apply_duals, describe, price_columns
from gcnbench.verifiers.features.kernels.relax import Splits
from gcnbench.verifiers.features.kernels.scan import most_harmful
from gcnbench.verifiers.features.kernels.trying import Exchange, improve
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.features.search.subproblem import Subproblem

EXCHANGES = 30  # the most in one attack
# Flips to bring in, to take out, and pairs of them, that one exchange tries: as many as this effort allows.
CANDIDATES, EXCHANGE_EFFORT = (24, 400), 40_000
_LONGEST_SORT = 32


@dataclass(frozen=True)
class Ascended:
    duals: Duals
    bound: float  # on the working set alone, and so no proof
    attack: Array  # the most harmful columns that were seen, as a mask,
    margin: float  # and what they leave
    usage: Array  # [column], how often it was chosen
    # These are [neuron] for the ReLUs that the columns reach and that are not split:
    neurons: Array
    weight: Array
    looseness: Array  # what the bound lost to it, on average
    activity: Array  # how often it was on


@dataclass(frozen=True)
class Certificate:
    """On every set of flips in the subproblem, the margin is at least `constant` plus their scores."""

    constant: float
    scores: Array  # [column]
    least: float  # the least total score, if the scan's breadth was 1 or the rows are normalised
    listed: Array  # the codes of flips that attain it, and of more if the scan was broad,
    listed_scores: Array
    allowed: Array


class Restriction:
    def __init__(self, instance: OpenInstance, subproblem: Subproblem, rival: int) -> None:
        self.instance, self.subproblem, self.label, self.rival = instance, subproblem, instance.property.label, rival
        self.centre, self.net, self.scratch = instance.centre(subproblem.made), instance.net, instance.scratch
        self.shape = self.centre.hinges.on.shape
        self.priced_number = np.full(self.shape, -1, np.int32)
        self.priced_number.flat[subproblem.priced] = np.arange(len(subproblem.priced))
        self.problem = self._describe()
        self.chooser = new_chooser(self.problem.columns, 1 + 2 * len(subproblem.priced))

    def _columns(self) -> Columns:
        sources, centre, flips = self.subproblem.sources, self.centre, self.instance.decode(self.subproblem.columns)
        slot = np.searchsorted(sources, flips.source)
        group = 3 * slot + np.where(
            flips.feature == self.instance.features, EMPTY, np.where(flips.sign > 0, ADDITION, DELETION)
        )
        starts = np.append(0, np.bincount(group, minlength=3 * len(sources)).cumsum())
        ones = centre.target.ones[sources * self.net.normalised]
        grouped, room = np.argsort(group, kind="stable").astype(np.uint32), centre.limits.local - centre.spent[sources]
        unsorted = len(slot) > 0 and bool(room.min() >= centre.limits.total > _LONGEST_SORT)
        limits = *centre.limits[:3], self.net.normalised, unsorted
        return Columns(flips, slot, grouped, starts, sources, room, ones, *limits)

    def _describe(self) -> Restricted:
        columns, cone, priced = self._columns(), self.scratch.tuning.cone, self.subproblem.priced
        spread(self.net, self.instance.field, columns.source, len(self.net.layers), cone)
        count, effects = len(columns.slot), self.scratch.tuning.charges.effects
        move, claim, dense = np.empty((count, self.net.entry.shape[1])), np.empty(count), (len(priced), count)
        row, neuron = np.divmod(priced, self.shape[1])
        low, high, excess, starts = np.zeros(dense), np.zeros(dense), np.zeros(dense), np.zeros(count + 1, np.int64)
        while True:
            problem = Restricted(
                columns, cone, move, claim, row, neuron, low, high, excess, starts, *self.scratch.excesses
            )
            needed = describe(self.net, self.centre.target, self.centre.hinges, self.priced_number, effects, problem)
            if needed <= len(problem.excess_value):
                return problem
            self.scratch.excesses = np.empty(2 * needed, np.int32), np.empty(2 * needed)

    def starting_duals(self) -> Duals:
        """The subproblem's own, with what is not yet set as it stood in the last bound."""
        subproblem, problem, duals = (
            self.subproblem,
            self.problem,
            Duals(*(values.copy() for values in self.subproblem.duals)),
        )
        new, place = np.isnan(duals.tilt), (problem.priced_row, problem.priced_neuron)
        if new.any():
            mix = duals.mix[place][new]
            duals.tilt[new] = mix * self.centre.hinges.on[place][new] + (1 - mix) * self.instance.chords.up[place][new]
            duals.price[new] = mix[:, None] * problem.excess[new]
        if len(fresh := np.flatnonzero(np.isnan(duals.price).any(axis=0))):
            allowed, tilt = (
                subproblem.allowed[:, :, problem.columns.slot[fresh]] * problem.claim[fresh],
                duals.tilt[:, None],
            )
            asked = np.maximum(
                (1 - tilt) * problem.high[:, fresh] - allowed[:, ON], -tilt * problem.low[:, fresh] - allowed[:, OFF]
            )
            duals.price[:, fresh] = np.where(new[:, None], duals.price[:, fresh], asked)
        return duals

    def _relax(self, duals: Duals) -> Splits:
        row, neuron = np.divmod(self.subproblem.split, self.shape[1])
        splits = Splits(row, neuron, self.subproblem.side, duals.multiplier.copy())
        apply_duals(
            self.net,
            self.centre.target,
            self.centre.hinges,
            self.problem,
            splits,
            duals,
            self.scratch.tuning.relaxation,
        )
        return splits

    def ascend(self, goal: float, ceiling: float, steps: int) -> Ascended:
        """Better duals, sought until their bound on the working set passes `goal`."""
        problem, duals, space, tuning = self.problem, self.starting_duals(), self.scratch.space, self.scratch.tuning
        (priced, count), splits = duals.price.shape, self._relax(duals)
        size = np.sqrt((np.square(problem.low) + np.square(problem.high)).sum(axis=1) / max(1, 2 * count))
        climb = Climb(
            duals.price.copy(),
            np.zeros((priced, count)),
            size,
            np.zeros(priced),
            np.zeros(priced),
            self.subproblem.split_weight,
            np.zeros(len(splits.row)),
            np.empty((3, count)),
            np.zeros(count),
            np.zeros(count, bool),
            new_flip_list(2 * self.centre.limits.total),
        )
        question = self.net, self.centre.target, problem, tuning.relaxation, splits, self.label, self.rival
        work = space.margin, space.tried, tuning.ascent, self.chooser, climb
        bound, margin = ascend(*question, goal, ceiling, steps, *work, duals)
        rows = problem.cone.rows[: problem.cone.row_start[self.net.hidden]]
        at, h = np.nonzero(
            (tuning.relaxation.role[rows] >= MIXED) & (tuning.ascent.looseness[rows] > 0) & self.instance.real[rows]
        )
        found = (
            values[rows[at], h] for values in (space.margin.weight, tuning.ascent.looseness, tuning.ascent.activity)
        )
        attack = climb.best & (problem.columns.flips.feature < self.instance.features)
        return Ascended(
            duals, bound, attack, margin, climb.usage, rows[at].astype(np.int64) * self.shape[1] + h, *found
        )

    def improve(self, attack: Array) -> tuple[Array, float]:
        """A mask of columns that is at least as harmful as `attack`, and the margin that it leaves."""
        space, size, chosen = self.scratch.space, self.centre.limits.total + 1, attack.copy()
        one_try = size + self.problem.cone.row_start[self.net.hidden] * self.net.hidden**2
        shape = 3, int(np.clip(EXCHANGE_EFFORT // one_try, *CANDIDATES))
        heaps = np.empty(shape), np.empty(shape, np.int64)
        work = Exchange(
            new_flip_list(size),
            np.empty(len(self.subproblem.sources), np.int64),
            *heaps,
            np.empty(size, np.int64),
        )
        scratch = space.lines, space.unsplit, space.margin, space.tried, work
        return chosen, improve(
            self.net, self.centre.target, self.problem, chosen, self.label, self.rival, EXCHANGES, *scratch
        )

    def _known(self, scores: Array, allowed: Array, weight: Array) -> Known:
        subproblem, instance = self.subproblem, self.instance
        codes = np.concatenate([subproblem.columns, subproblem.made, subproblem.barred])
        order, slot = np.argsort(codes), np.full(len(instance.nodes), len(subproblem.sources))
        slot[subproblem.sources] = np.arange(len(subproblem.sources))
        source, feature = np.divmod(codes[order], instance.features + 1)
        starts = np.searchsorted(slot[source], np.arange(len(subproblem.sources) + 2))
        scores = np.append(scores, np.full(len(codes) - len(scores), np.inf))[order]
        charged = allowed * weight[:, None, None]
        common = charged.min(axis=1, keepdims=True)
        spent = np.append(self.centre.spent[subproblem.sources], 0)
        return Known(
            slot, spent, starts, feature, scores, self.priced_number, charged - common, common.sum(axis=(0, 1))
        )

    def _allowance(self, duals: Duals, allowed: Array, weight: Array, splits: Splits) -> float:
        """Prices and multipliers can outgrow the network's own terms, which the instance's allowance covers."""
        instance, problem = self.instance, self.problem
        extents = (self.centre.limits.total + 1) * (1 + problem.columns.ones.max(initial=0))
        prices = weight @ (np.abs(duals.price).max(axis=1, initial=0) + allowed.max(axis=(1, 2))) * extents
        multipliers = duals.multiplier @ instance.magnitude(splits.row, splits.neuron)
        return instance.allowance + (instance.relative_allowance + 8 * UNIT_ROUNDOFF * len(weight)) * (
            prices + multipliers
        )

    def certify(self, duals: Duals, breadth: int) -> Certificate:
        """What `duals` prove about all flips, with the most harmful ones found by the scan."""
        instance, target, space, tuning = self.instance, self.centre.target, self.scratch.space, self.scratch.tuning
        splits, scores = self._relax(duals), np.empty((3, len(self.subproblem.columns)))
        allowed = np.empty((len(duals.tilt), 2, len(self.subproblem.sources) + 1))
        work = space.margin, self.chooser, scores, allowed, space.tried.move
        constant = price_columns(
            self.net, target, self.problem, tuning.relaxation, splits, duals, self.label, self.rival, *work
        )
        weight = np.maximum(-space.margin.weight[self.problem.priced_row, self.problem.priced_neuron], 0)
        charges = tuning.charges._replace(hinges=self.centre.hinges, known=self._known(scores[0], allowed, weight))
        set_charges(self.net, target, space.margin, tuning.relaxation.mix, tuning.relaxation.tilt, charges)
        limits, scan = self.centre.limits._replace(breadth=breadth), self.scratch.scan
        least, count = most_harmful(self.net, instance.table, target, space.margin.slope, charges, limits, 0.0, scan)
        listed = instance.code(scan.chosen.source[:count], scan.chosen.feature[:count])
        constant -= self._allowance(duals, allowed, weight, splits)
        return Certificate(constant, scores[0], least, listed, scan.score[:count].copy(), allowed)
