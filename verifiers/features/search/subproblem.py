"""A node of the search tree: the sets of flips that it stands for, and the duals that bound them so far."""

from dataclasses import dataclass, replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.verifiers.features.kernels.pricing import Duals
from gcnbench.verifiers.features.search.instance import OpenInstance, among

NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Subproblem:
    """Flips are codes. A neuron is `row * width + h`, with the width of the widest layer."""

    bound: float
    made: Array  # flips that every set has
    barred: Array  # flips that none has
    split: Array  # neurons whose sign is fixed, in rising order,
    side: Array  # to +1 or -1,
    split_weight: Array  # and the scale of each one's multiplier
    columns: Array  # the working set, in rising order; the scan prices all other flips
    sources: Array  # those that have a slot: all that ever had a column
    priced: Array  # neurons
    duals: Duals  # a price that is NaN is yet to be set
    allowed: Array  # [priced, side, slot], from the last bound: it sets the prices of new columns

    @classmethod
    def root(cls, instance: OpenInstance) -> "Subproblem":
        on, nothing = instance.centre(NONE).hinges.on, np.empty(0)
        duals = Duals(on.copy(), np.ones(on.shape), nothing, np.empty((0, 0)), nothing)
        return cls(-np.inf, NONE, NONE, NONE, nothing, nothing, NONE, NONE, NONE, duals, np.empty((0, 2, 1)))

    def keeping(self, kept: Array) -> "Subproblem":
        """With only the columns of a mask."""
        return replace(
            self, columns=self.columns[kept], duals=self.duals._replace(price=self.duals.price.compress(kept, 1))
        )

    def with_columns(self, instance: OpenInstance, codes: Array) -> "Subproblem":
        columns = np.union1d(self.columns, codes)
        sources = np.union1d(self.sources, instance.source_of(codes))
        price, slots = np.full((len(self.priced), len(columns)), np.nan), np.full(len(sources) + 1, len(self.sources))
        price[:, np.searchsorted(columns, self.columns)] = self.duals.price
        slots[np.searchsorted(sources, self.sources)] = np.arange(len(self.sources))
        return replace(
            self,
            columns=columns,
            sources=sources,
            duals=self.duals._replace(price=price),
            allowed=self.allowed[:, :, slots],
        )

    def with_priced(self, neurons: Array) -> "Subproblem":
        """They start from their mixed bound."""
        duals, count = self.duals, len(neurons)
        tilt, price = (
            np.append(duals.tilt, [np.nan] * count),
            np.vstack([duals.price, np.full((count, len(self.columns)), np.nan)]),
        )
        allowed = np.concatenate([self.allowed, np.zeros((count, *self.allowed.shape[1:]))])
        return replace(
            self, priced=np.append(self.priced, neurons), duals=duals._replace(tilt=tilt, price=price), allowed=allowed
        )

    def with_split(self, neuron: int, side: float, weight: float) -> "Subproblem":
        at, kept = np.searchsorted(self.split, neuron), self.priced != neuron
        duals = self.duals._replace(
            tilt=self.duals.tilt[kept], price=self.duals.price[kept], multiplier=np.insert(self.duals.multiplier, at, 0)
        )
        split = (
            np.insert(self.split, at, neuron),
            np.insert(self.side, at, side),
            np.insert(self.split_weight, at, weight),
        )
        return replace(
            self,
            split=split[0],
            side=split[1],
            split_weight=split[2],
            priced=self.priced[kept],
            duals=duals,
            allowed=self.allowed[kept],
        )

    def settling(self, instance: OpenInstance, make: Array, bar: Array) -> "Subproblem":
        """With some of the columns made and some barred, by their codes. Those that this rules out go too."""
        made, barred = np.append(self.made, make), np.append(self.barred, bar)
        spent = np.bincount(instance.source_of(made), minlength=len(instance.nodes))
        # A source that must end with some feature cannot be emptied.
        stay = np.concatenate([make[instance.decode(make).sign > 0], bar[instance.decode(bar).sign < 0]])
        gone = np.concatenate([make, bar, instance.code(instance.source_of(stay), instance.features)])
        kept = ~among(self.columns, gone) & (spent[instance.source_of(self.columns)] < instance.limits.local)
        return replace(self, made=made, barred=barred).keeping(kept)
