"""A node of the search tree: the sets of flips that it stands for, and the duals that bound them so far."""

from dataclasses import dataclass, replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.verifiers.features.kernels.pricing import Duals
from gcnbench.verifiers.features.search.instance import OpenInstance, among

NO_FLIPS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Subproblem:
    """Flips are codes. A neuron is `row * width + h`, with the width of the widest layer."""

    bound: float
    fixed_to_one: Array  # flips that every set has
    fixed_to_zero: Array  # flips that none has
    split: Array  # neurons whose sign is fixed, in rising order,
    side: Array  # to +1 or -1,
    split_weight: Array  # and the scale of each one's multiplier
    columns: Array  # the working set, in rising order; the scan prices all other flips
    sources: Array  # those that have a slot: all that ever had a column, and so all that have a fixed flip
    priced: Array  # neurons
    duals: Duals  # a tilt or price that is NaN is yet to be set
    free_gain: Array  # [priced, side, slot], from the last bound: it sets the prices of new columns

    @classmethod
    def root(cls, instance: OpenInstance) -> "Subproblem":
        """It starts from Jensen's bound above, and the tangents below."""
        on = instance.centre(NO_FLIPS).hinges.on
        no_integers = np.empty(0, np.int64)
        no_reals = np.empty(0)
        return cls(
            bound=-np.inf,
            fixed_to_one=NO_FLIPS,
            fixed_to_zero=NO_FLIPS,
            split=no_integers,
            side=no_reals,
            split_weight=no_reals,
            columns=NO_FLIPS,
            sources=no_integers,
            priced=no_integers,
            duals=Duals(
                slope=on.copy(), mix=np.ones(on.shape), tilt=no_reals, price=np.empty((0, 0)), multiplier=no_reals
            ),
            free_gain=np.empty((0, 2, 1)),
        )

    def keeping(self, kept: Array) -> "Subproblem":
        """With only the columns of a mask."""
        duals = self.duals._replace(price=self.duals.price.compress(kept, axis=1))
        return replace(self, columns=self.columns[kept], duals=duals)

    def with_columns(self, instance: OpenInstance, codes: Array) -> "Subproblem":
        """With these too. A new source starts with the free gains of the last slot, which it was in so far."""
        columns = np.union1d(self.columns, codes)
        price = np.full((len(self.priced), len(columns)), np.nan)
        price[:, np.searchsorted(columns, self.columns)] = self.duals.price
        sources = np.union1d(self.sources, instance.source_of(codes))
        old_slot = np.full(len(sources) + 1, len(self.sources))
        old_slot[np.searchsorted(sources, self.sources)] = np.arange(len(self.sources))
        duals = self.duals._replace(price=price)
        return replace(self, columns=columns, sources=sources, duals=duals, free_gain=self.free_gain[:, :, old_slot])

    def with_priced(self, neurons: Array) -> "Subproblem":
        """With these too. They start from their mixed bound."""
        count = len(neurons)
        duals = self.duals._replace(
            tilt=np.append(self.duals.tilt, np.full(count, np.nan)),
            price=np.vstack([self.duals.price, np.full((count, len(self.columns)), np.nan)]),
        )
        free_gain = np.concatenate([self.free_gain, np.zeros((count, *self.free_gain.shape[1:]))])
        return replace(self, priced=np.append(self.priced, neurons), duals=duals, free_gain=free_gain)

    def with_split(self, neuron: int, side: float, weight: float) -> "Subproblem":
        """The neuron is then linear, so it loses any prices."""
        at = np.searchsorted(self.split, neuron)
        kept = self.priced != neuron
        duals = self.duals._replace(
            tilt=self.duals.tilt[kept], price=self.duals.price[kept], multiplier=np.insert(self.duals.multiplier, at, 0)
        )
        return replace(
            self,
            split=np.insert(self.split, at, neuron),
            side=np.insert(self.side, at, side),
            split_weight=np.insert(self.split_weight, at, weight),
            priced=self.priced[kept],
            duals=duals,
            free_gain=self.free_gain[kept],
        )

    def with_fixed(self, instance: OpenInstance, to_one: Array = NO_FLIPS, to_zero: Array = NO_FLIPS) -> "Subproblem":
        """With some of the columns fixed, by their codes. They leave the working set, with all that they rule out."""
        codes = np.append(to_one, to_zero)
        sources = instance.source_of(codes)
        if not among(sources, self.sources).all() or (codes == instance.empty_code(sources)).any():
            # The scan would pass over that feature at every source without a slot, and so its bound could be wrong.
            raise ValueError("only a real flip at a source with a slot can be fixed; call with_columns first")
        fixed_to_one = np.append(self.fixed_to_one, to_one)
        fixed_to_zero = np.append(self.fixed_to_zero, to_zero)
        # A source that must end with some feature cannot be emptied.
        sure_ones = np.concatenate(
            [to_one[instance.decode(to_one).sign > 0], to_zero[instance.decode(to_zero).sign < 0]]
        )
        gone = np.concatenate([to_one, to_zero, instance.empty_code(instance.source_of(sure_ones))])
        spent = np.bincount(instance.source_of(fixed_to_one), minlength=len(instance.nodes))
        has_room = spent[instance.source_of(self.columns)] < instance.limits.local
        fixed = replace(self, fixed_to_one=fixed_to_one, fixed_to_zero=fixed_to_zero)
        return fixed.keeping(~among(self.columns, gone) & has_room)
