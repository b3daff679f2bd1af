"""The parts of a VNN-LIB property that a threat writes, and reads back."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

VNNLIB_VERSIONS = ("1.0", "2.0")


class Limit(NamedTuple):
    """The sum of some entries of the network's output `used` is at most `most`, or less than that if `strict`."""

    entries: tuple[int, ...]  # in rising order
    most: int | float | Fraction
    strict: bool = False


def decimal_text(value: float | Fraction) -> str:
    """With a point and without an exponent, as VNN-LIB has it, and with the digits that give the same float back."""
    return np.format_float_positional(float(value), trim="0")


def any_of(cases: list[str]) -> str:
    return cases[0] if len(cases) == 1 else f"(or {' '.join(cases)})"


@dataclass(frozen=True)
class FlatSyntax:
    """How a version of VNN-LIB, "1.0" or "2.0", spells a property of a network from X [1, inputs] to Y [1, classes]."""

    version: str

    def variable(self, name: str, index: int) -> str:
        return f"{name}_{index}" if self.version == "1.0" else f"{name}[0,{index}]"

    def interval(self, index: int, low: float, high: float) -> list[str]:
        """The assertions that keep an input from `low` to `high`."""
        name = self.variable("X", index)
        return [f"(>= {name} {decimal_text(low)})", f"(<= {name} {decimal_text(high)})"]

    def either(self, cases: list[str]) -> str:
        if self.version == "1.0" and len(cases) > 1:  # its readers expect each case of an `or` to be an `and`
            return any_of([f"(and {case})" for case in cases])
        return any_of(cases)

    def violation(self, label: int, rivals: Sequence[int]) -> list[str]:
        """The assertions that some rival scores at least as high as the label."""
        own = self.variable("Y", label)
        if not rivals:  # then there is no violation, which takes assertions that cannot both hold
            return [f"(>= {own} 1.0)", f"(<= {own} 0.0)"]
        return [self.either([f"(>= {self.variable('Y', rival)} {own})" for rival in rivals])]

    def _declarations(self, inputs: int, classes: int) -> list[str]:
        if self.version == "1.0":
            sizes = {"X": inputs, "Y": classes}
            return [f"(declare-const {name}_{index} Real)" for name, size in sizes.items() for index in range(size)]
        ends = f"(declare-input X real [1,{inputs}]) (declare-output Y real [1,{classes}])"
        return ["(vnnlib-version <2.0>)", f"(declare-network gcn {ends})"]

    def text(self, inputs: int, classes: int, assertions: list[str]) -> str:
        """The whole property, with each assertion on a line."""
        lines = self._declarations(inputs, classes) + [f"(assert {assertion})" for assertion in assertions]
        return "\n".join(lines) + "\n"
