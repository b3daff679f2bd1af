"""The parts of a VNN-LIB property that a threat writes, and reads back."""

from fractions import Fraction
from typing import NamedTuple


class Limit(NamedTuple):
    """The sum of some entries of the network's output `used` is at most `most`, or less than that if `strict`."""

    entries: tuple[int, ...]  # in rising order
    most: int | Fraction
    strict: bool = False


def any_of(cases: list[str]) -> str:
    return cases[0] if len(cases) == 1 else f"(or {' '.join(cases)})"
