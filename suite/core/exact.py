"""A margin in integer arithmetic, for when floating point cannot tell its sign."""

import math
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import ExactWeight

_SCALE_BITS = 149  # every float32 is a whole multiple of 2**-149


def _whole(values: Array) -> Array:
    return np.asarray(np.frompyfunc(int, 1, 1)(np.ldexp(values, _SCALE_BITS)))


class _Vector(NamedTuple):
    """The sum of `parts[r] * sqrt(r)`, over `denominator`. No square divides any r.

    Such roots are independent over the rationals, so an entry is zero only if all its parts are.
    """

    parts: dict[int, Array]
    denominator: int

    def plus(self, other: "_Vector") -> "_Vector":
        common = math.lcm(self.denominator, other.denominator)
        parts: dict[int, Array] = {}
        for vector in (self, other):
            for radical, part in vector.parts.items():
                parts[radical] = parts.get(radical, 0) + part * (common // vector.denominator)
        return _Vector(parts, common)

    def weighted(self, entry: ExactWeight) -> "_Vector":
        parts = {}
        for radical, part in self.parts.items():
            shared = math.gcd(radical, entry.radical)
            parts[radical * entry.radical // shared**2] = part * (shared * entry.factor.numerator)
        return _Vector(parts, self.denominator * entry.factor.denominator)

    def times(self, matrix: Array, bits: int) -> "_Vector":
        """`matrix` holds whole numbers, in units of 2**-bits."""
        return _Vector({radical: part @ matrix for radical, part in self.parts.items()}, self.denominator << bits)

    def numerators(self) -> list[Fraction]:
        """Exact where they are rational, and else good to 64 bits, however near zero."""
        found = []
        for column in zip(*self.parts.values(), strict=True):
            terms = dict(zip(self.parts, column, strict=True))
            bits = 128  # of each root, doubled until their rounding is negligible beside the sum
            error = sum(abs(size) for radical, size in terms.items() if radical > 1) << 64
            while abs(total := sum(size * math.isqrt(radical << 2 * bits) for radical, size in terms.items())) < error:
                bits *= 2
            found.append(Fraction(total, 1 << bits))
        return found

    def relu(self) -> "_Vector":
        on = np.array([value > 0 for value in self.numerators()], object)
        return _Vector({radical: part * on for radical, part in self.parts.items()}, self.denominator)


def rounded_with_sign(margin: Fraction) -> float:
    """The nearest float, but one that is above zero if the margin is."""
    return max(float(margin), math.ulp(0)) if margin > 0 else float(margin)


def exact_margin(model: Model, item: Property, codes: Array) -> tuple[Fraction, int]:
    """The least margin over the rivals after the change with these codes, and its rival. Its sign is exact."""
    features, _, exact_row = model.threat.perturbed(codes)

    @cache
    def weight(index: int, number: int) -> Array:
        return _whole(model.blocks[index].terms[number].weight)

    @cache
    def product(index: int, number: int, node: int) -> _Vector:
        term = model.blocks[index].terms[number]
        if term.source != FEATURES:
            return output(term.source, node).times(weight(index, number), _SCALE_BITS)
        row = slice(features.indptr[node], features.indptr[node + 1])
        ones = features.indices[row]
        if (features.data[row] != 1).any():
            values = _whole(features.data[row].astype(float))
            return _Vector({1: values @ weight(index, number)[ones]}, 1 << 2 * _SCALE_BITS)
        divisor = max(1, len(ones)) if model.graph.row_normalised else 1
        return _Vector({1: _whole(term.weight[ones]).sum(axis=0)}, divisor << _SCALE_BITS)

    @cache
    def output(index: int, node: int) -> _Vector:
        block = model.blocks[index]
        parts = [_Vector({1: _whole(block.bias[node] if block.bias.ndim > 1 else block.bias)}, 1 << _SCALE_BITS)]
        for number, term in enumerate(block.terms):
            entries = [ExactWeight(node, Fraction(1))] if term.operator is None else exact_row(term.operator, node)
            parts += [product(index, number, entry.source).weighted(entry) for entry in entries]
        total = reduce(_Vector.plus, parts)
        return total.relu() if block.relu else total

    classes = np.eye(model.class_count, dtype=int).astype(object)
    differences = classes[:, [item.label]] - classes[:, list(item.rivals)]
    margins = output(len(model.blocks) - 1, int(model.score_nodes[item.node])).times(differences, bits=0)
    least, rival = min(zip(margins.numerators(), item.rivals, strict=True))
    return least / margins.denominator, rival
