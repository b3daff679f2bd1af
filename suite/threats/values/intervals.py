"""The interval in which a value may move: within the radius of its clean value, and within the clip."""

from typing import NamedTuple, Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.rounding import FLOAT32_MAX

NO_CLIP = (-np.inf, np.inf)
# The float32 ends of an interval lie within this share of `abs(clean) + radius` of its true ends.
END_ROUNDING = 2.0**-22


def float32_towards_zero(values: Array | float) -> Array:
    nearest = np.float32(values)
    return np.where(np.abs(nearest.astype(float)) > np.abs(values), np.nextafter(nearest, np.float32(0)), nearest)


class Intervals(NamedTuple):
    """Its methods take clean values, which must lie within the clip."""

    radius: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, budget: Budget) -> Self:
        return cls(budget.total, *(budget.clip or NO_CLIP))

    def room(self, clean: Array) -> tuple[Array, Array]:
        """How far each may fall, and how far it may rise."""
        return np.clip(clean - self.lowest, 0, self.radius), np.clip(self.highest - clean, 0, self.radius)

    def float32_ends(self, clean: Array) -> tuple[Array, Array]:
        """The least and the largest float32 number of each interval. float32's arithmetic has them inside it too."""
        return -self._float32_top(-clean, -self.lowest), self._float32_top(clean, self.highest)

    def _float32_top(self, clean: Array, highest: float) -> Array:
        clean = np.asarray(clean, float)
        radius = float(float32_towards_zero(self.radius))
        highest = min(highest, FLOAT32_MAX)
        top = np.maximum(clean, np.minimum(clean + radius, highest)).astype(np.float32)
        wide = top.astype(float)
        # Where the two numbers differ vastly in size, one of the two differences is rounded, but never both.
        is_outside = (wide - clean > radius) | (wide - radius > clean) | (wide > np.maximum(clean, highest))
        with np.errstate(over="ignore"):
            return np.where(is_outside, np.nextafter(top, np.float32(-np.inf)), top)
