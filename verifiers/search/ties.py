"""Witnesses, and margins that are too near zero for floating point to tell their sign."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gcnbench.core.arrays import Array
from gcnbench.core.exact import exact_margin
from gcnbench.core.model import Model
from gcnbench.core.property import Property


class Counterexample(Exception):
    """The search is over: the change with these codes is a witness."""

    def __init__(self, codes: Array) -> None:
        self.codes = codes


def settle_near_tie(model: Model, item: Property, rivals: Sequence[int], codes: Array) -> float:
    """A positive lower bound on the margin over `rivals` after an allowed change, from exact arithmetic.

    Raises Counterexample if there is none: a tie is a violation.
    """
    margin, _ = exact_margin(model, replace(item, rivals=tuple(rivals)), codes)
    if margin <= 0:
        raise Counterexample(codes)
    return max(math.nextafter(float(margin), 0), math.ulp(0))
