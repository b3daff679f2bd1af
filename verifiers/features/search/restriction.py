"""A subproblem restricted to its working set, and the three things that the kernels do with it.

`ascend` seeks good duals and `improve` seeks harmful flips, both among the columns alone. They only make proposals.
`certify` turns any duals into a bound over all flips, in three steps:

1. `constant_and_scores` gives the constant, the columns' scores, and each priced neuron's free gains.
2. The free gains give every other flip a price, and so a score. The scan finds the least total over all flips.
3. The rounding error is taken off.
"""

from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.rounding import UNIT_ROUNDOFF
from gcnbench.threats.features.forward import new_flip_list
from gcnbench.threats.features.reached import find_reached
from gcnbench.verifiers.features.kernels.ascent import LINEAR
from gcnbench.verifiers.features.kernels.charges import OFF, ON, UNPRICED, KnownFlips, set_charges
from gcnbench.verifiers.features.kernels.columns import ADDITION, DELETION, EMPTY, KINDS, Columns, new_chooser
from gcnbench.verifiers.features.kernels.decompose import Climb, ascend
from gcnbench.verifiers.features.kernels.exchange import Exchange, improve, new_shortlist
from gcnbench.verifiers.features.kernels.pricing import (
    Duals,
    RelaxedMargin,
    Restricted,
    apply_duals,
    constant_and_scores,
    describe,
)
from gcnbench.verifiers.features.kernels.relax import Splits
from gcnbench.verifiers.features.kernels.scan import most_harmful
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.features.search.subproblem import Subproblem

_OPERATIONS_PER_PRICED_NEURON = 8  # by which each one lengthens the longest chain of a score, generously
EXCHANGES = 30  # the most in one attack
EXCHANGE_EFFORT = 40_000  # an exchange's shortlists are as long as this allows,
SHORTEST_LIST = 24  # within these limits
LONGEST_LIST = 400
_LONGEST_SORT = 32  # a larger budget is selected, and not sorted, if no local budget binds


@dataclass(frozen=True)
class Ascended:
    duals: Duals
    bound: float  # on the working set alone, and so no proof
    attack: Array  # the most harmful columns that were seen, as a mask,
    margin: float  # and what they leave
    usage: Array  # [column], how often it was chosen
    neurons: Array  # the ReLUs that the bound lost something to, and for each:
    weight: Array  # the margin's coefficient on it
    looseness: Array  # what was lost, on average
    activity: Array  # how often it was on


@dataclass(frozen=True)
class Certificate:
    """On every set of flips in the subproblem, the margin is at least `constant` plus their scores."""

    constant: float
    scores: Array  # [column]
    least: float  # the least total score, for normalised rows. For plain ones `_greedy` finds that from `listed`
    listed: Array  # the codes of flips that attain it, and of more if the scan was broad,
    listed_scores: Array
    free_gain: Array  # [priced, side, slot]


class Restriction:
    """It lives in the instance's Scratch, so only the newest one can be used."""

    def __init__(self, instance: OpenInstance, subproblem: Subproblem, rival: int) -> None:
        self.instance = instance
        self.subproblem = subproblem
        self.rival = rival
        self.net = instance.net
        self.space = instance.scratch.space
        self.tuning = instance.scratch.tuning
        self.centre = instance.centre(subproblem.fixed_to_one)
        self.width = self.centre.hinges.on.shape[1]
        self.priced_number = np.full(self.centre.hinges.on.shape, UNPRICED, np.int32)
        self.priced_number.flat[subproblem.priced] = np.arange(len(subproblem.priced))
        self.problem = self._describe()
        self.chooser = new_chooser(self.problem.columns, objectives=1 + 2 * len(subproblem.priced))

    def _columns(self) -> Columns:
        sources = self.subproblem.sources
        limits = self.centre.limits
        flips = self.instance.decode(self.subproblem.columns)
        slot = np.searchsorted(sources, flips.source)
        kind = np.where(flips.sign > 0, ADDITION, DELETION)
        kind[flips.feature == self.instance.features] = EMPTY
        group = KINDS * slot + kind
        room = limits.local - self.centre.spent[sources]
        return Columns(
            flips=flips,
            slot=slot,
            grouped=np.argsort(group, kind="stable").astype(np.uint32),
            group_start=np.append(0, np.bincount(group, minlength=KINDS * len(sources)).cumsum()),
            source=sources,
            room=room,
            ones=self.centre.target.ones[sources] if self.net.normalised else np.zeros(len(sources), np.int64),
            total=limits.total,
            local=limits.local,
            direction=limits.direction,
            normalised=self.net.normalised,
            unsorted=len(slot) > 0 and bool(room.min() >= limits.total > _LONGEST_SORT),
        )

    def _describe(self) -> Restricted:
        """Work out what each column does to the network."""
        scratch = self.instance.scratch
        columns = self._columns()
        count = len(columns.slot)
        by_priced = len(self.subproblem.priced), count
        priced_row, priced_neuron = np.divmod(self.subproblem.priced, self.width)
        find_reached(self.net, self.instance.field, columns.source, len(self.net.layers), self.tuning.reached)
        while True:  # a second time if the excesses did not fit
            problem = Restricted(
                columns=columns,
                reached=self.tuning.reached,
                move=np.empty((count, self.net.entry.shape[1])),
                share_factor=np.empty(count),
                priced_row=priced_row,
                priced_neuron=priced_neuron,
                low=np.zeros(by_priced),
                high=np.zeros(by_priced),
                excess=np.zeros(by_priced),
                excess_start=np.zeros(count + 1, np.int64),
                excess_neuron=scratch.excess_neuron,
                excess_value=scratch.excess_value,
            )
            effects = self.tuning.charges.effects
            needed = describe(self.net, self.centre.target, self.centre.hinges, self.priced_number, effects, problem)
            if needed <= len(problem.excess_value):
                return problem
            scratch.reserve_excesses(2 * needed)

    def starting_duals(self) -> Duals:
        """The subproblem's own, with what is not yet set as it stood in the last bound."""
        duals = Duals(*(values.copy() for values in self.subproblem.duals))
        new_neurons = np.isnan(duals.tilt)
        if new_neurons.any():
            self._price_as_mixed(new_neurons, duals)
        new_columns = np.flatnonzero(np.isnan(duals.price).any(axis=0))
        if len(new_columns):
            outside = self._outside_prices(new_columns, duals.tilt)
            duals.price[:, new_columns] = np.where(new_neurons[:, None], duals.price[:, new_columns], outside)
        return duals

    def _price_as_mixed(self, neurons: Array, duals: Duals) -> None:
        """Give a mask of the priced neurons the tilt and prices of their mix of Jensen's bound and the chord."""
        place = self.problem.priced_row[neurons], self.problem.priced_neuron[neurons]
        mix = duals.mix[place]
        duals.tilt[neurons] = mix * self.centre.hinges.on[place] + (1 - mix) * self.instance.chords.up[place]
        duals.price[neurons] = mix[:, None] * self.problem.excess[neurons]

    def _outside_prices(self, columns: Array, tilt: Array) -> Array:
        """[priced, column]: what the last scan charged these flips, when they were not yet columns."""
        problem = self.problem
        free_gain = self.subproblem.free_gain[:, :, problem.columns.slot[columns]] * problem.share_factor[columns]
        if_on = (1 - tilt[:, None]) * problem.high[:, columns] - free_gain[:, ON]
        if_off = -tilt[:, None] * problem.low[:, columns] - free_gain[:, OFF]
        return np.maximum(if_on, if_off)

    def _relax(self, duals: Duals) -> RelaxedMargin:
        split_row, split_neuron = np.divmod(self.subproblem.split, self.width)
        relaxed = RelaxedMargin(
            net=self.net,
            target=self.centre.target,
            label=self.instance.property.label,
            rival=self.rival,
            problem=self.problem,
            relaxation=self.tuning.relaxation,
            splits=Splits(split_row, split_neuron, self.subproblem.side, duals.multiplier.copy()),
            coefficients=self.space.margin,
            chooser=self.chooser,
            source_slope=self.space.tried.move,
        )
        apply_duals(relaxed, self.centre.hinges, duals)
        return relaxed

    def _new_climb(self, duals: Duals) -> Climb:
        priced, columns = duals.price.shape
        squares = np.square(self.problem.low) + np.square(self.problem.high)
        return Climb(
            ascent=self.tuning.ascent,
            price=duals.price.copy(),
            price_step=np.zeros((priced, columns)),
            size=np.sqrt(squares.sum(axis=1) / max(1, 2 * columns)),
            tilt_step=np.zeros(priced),
            own_input=np.zeros(priced),
            split_weight=self.subproblem.split_weight,
            split_step=np.zeros(len(self.subproblem.split)),
            usage=np.zeros(columns),
            best=np.zeros(columns, bool),
            flips=new_flip_list(2 * self.centre.limits.total),
            tried=self.space.tried,
        )

    def _loose_neurons(self) -> tuple[Array, Array]:
        """The rows and numbers of the relaxed ReLUs that the last ascent's bound lost something to."""
        reached = self.problem.reached
        rows = reached.rows[: reached.row_start[self.net.hidden]]
        relaxed = self.instance.is_neuron[rows] & (self.tuning.relaxation.role[rows] != LINEAR)
        at, h = np.nonzero(relaxed & (self.tuning.ascent.looseness[rows] > 0))
        return rows[at].astype(np.int64), h

    def ascend(self, goal: float, ceiling: float, steps: int) -> Ascended:
        """Better duals, sought until their bound on the working set passes `goal`. No bound can pass `ceiling`."""
        duals = self.starting_duals()
        climb = self._new_climb(duals)
        bound, margin = ascend(self._relax(duals), goal, ceiling, steps, climb, duals)
        row, h = self._loose_neurons()
        return Ascended(
            duals=duals,
            bound=bound,
            attack=climb.best & (self.problem.columns.flips.feature != self.instance.features),
            margin=margin,
            usage=climb.usage,
            neurons=row * self.width + h,
            weight=self.space.margin.weight[row, h],
            looseness=climb.ascent.looseness[row, h],
            activity=climb.ascent.activity[row, h],
        )

    def improve(self, attack: Array) -> tuple[Array, float]:
        """A mask of columns that is at least as harmful as `attack`, and the margin that it leaves."""
        most_flips = self.centre.limits.total + 1  # an entering column is tried before any leaves
        pass_effort = most_flips + self.problem.reached.row_start[self.net.hidden] * self.net.hidden**2
        length = int(np.clip(EXCHANGE_EFFORT // pass_effort, SHORTEST_LIST, LONGEST_LIST))
        work = Exchange(
            net=self.net,
            target=self.centre.target,
            label=self.instance.property.label,
            rival=self.rival,
            problem=self.problem,
            members=np.empty(most_flips, np.int64),
            used=np.empty(len(self.subproblem.sources), np.int64),
            leaving=new_shortlist(length),
            entering=new_shortlist(length),
            pairs=new_shortlist(length),
            flips=new_flip_list(most_flips),
            tried=self.space.tried,
            lines=self.space.lines,
            no_splits=self.space.no_splits,
            gradient=self.space.margin,
        )
        chosen = attack.copy()
        return chosen, improve(work, chosen, EXCHANGES)

    def _known_flips(self, scores: Array, free_gain: Array, weight: Array) -> KnownFlips:
        """What the scan takes as given: the columns' `scores`, the fixed flips, and the prices of all others."""
        subproblem = self.subproblem
        slots = len(subproblem.sources)
        slot = np.full(len(self.instance.nodes), slots)
        slot[subproblem.sources] = np.arange(slots)

        codes = np.concatenate([subproblem.columns, subproblem.fixed_to_one, subproblem.fixed_to_zero])
        scores = np.append(scores, np.full(len(codes) - len(scores), np.inf))  # so no fixed flip is chosen
        order = np.argsort(codes)
        source, feature = np.divmod(codes[order], self.instance.features + 1)

        weighted = free_gain * weight[:, None, None]
        lesser_side = weighted.min(axis=1, keepdims=True)
        return KnownFlips(
            slot=slot,
            spent=np.append(self.centre.spent[subproblem.sources], 0),
            start=np.searchsorted(slot[source], np.arange(slots + 2)),
            feature=feature,
            score=scores[order],
            priced=self.priced_number,
            free_gain=weighted - lesser_side,
            rebate=lesser_side.sum(axis=(0, 1)),
        )

    def _rounding_error(self, duals: Duals, free_gain: Array, weight: Array, splits: Splits) -> float:
        """The instance's covers the network's terms. Prices and multipliers can outgrow those, so they add to it."""
        instance = self.instance
        # A price counts once in the intercept and once for each flip, times an extent of at most ones + 1. A flip at a
        # source without a slot has no price but its charge, which is among the network's terms.
        summed_extents = (self.centre.limits.total + 1) * (1 + self.problem.columns.ones.max(initial=0))
        largest_prices = np.abs(duals.price).max(axis=1, initial=0) + free_gain.max(axis=(1, 2))
        price_terms = weight @ largest_prices * summed_extents
        multiplier_terms = duals.multiplier @ instance.magnitude(splits.row, splits.neuron)
        relative_error = instance.relative_error + UNIT_ROUNDOFF * _OPERATIONS_PER_PRICED_NEURON * len(weight)
        return instance.rounding_error + relative_error * (price_terms + multiplier_terms)

    def certify(self, duals: Duals, breadth: int) -> Certificate:
        """What `duals` prove about all flips, with `breadth` budgets' worth of the most harmful ones."""
        target = self.centre.target
        margin = self.space.margin
        relaxed = self._relax(duals)
        free_gain = np.empty((len(duals.tilt), 2, len(self.subproblem.sources) + 1))
        constant = constant_and_scores(relaxed, duals, free_gain)
        scores = self.chooser.margin.score.copy()

        # A priced neuron counts only where the margin falls with it.
        weight = np.maximum(-margin.weight[self.problem.priced_row, self.problem.priced_neuron], 0)
        known = self._known_flips(scores, free_gain, weight)
        charges = self.tuning.charges._replace(hinges=self.centre.hinges, known=known)
        set_charges(self.net, target, margin, relaxed.relaxation.mix, relaxed.relaxation.tilt, charges)
        linear = self.space.linear._replace(target=target)
        scan = self.space.scan
        least, count = most_harmful(linear, charges, self.centre.limits._replace(breadth=breadth), 0.0, scan)

        return Certificate(
            constant=constant - self._rounding_error(duals, free_gain, weight, relaxed.splits),
            scores=scores,
            least=least,
            listed=self.instance.code(scan.chosen.source[:count], scan.chosen.feature[:count]),
            listed_scores=scan.score[:count].copy(),
            free_gain=free_gain,
        )
