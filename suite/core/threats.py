"""The threat model: what a flip is. It has two kinds, flips of features (here) and flips of edges (topology.py).

A flip is a pair of numbers to users, and the *flat* index `first * width + second` in arrays and files.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array

Perturb = Literal["features", "edges"]
Witness = Sequence[tuple[int, int]]


class Used(NamedTuple):
    """What some flips spend. The network's output `used` has the first `Threat.counts` of these."""

    added: int
    deleted: int
    peak: int  # the most flips at one node
    isolated: int = 0  # nodes that lose their last edge


class Entry(NamedTuple):
    """An operator reads `source` with the weight `factor * sqrt(radical)`, where no square divides the radical."""

    source: int
    factor: Fraction
    radical: int = 1


class Flipped(NamedTuple):
    """A graph after some flips."""

    bits: sp.csr_array
    operators: Sequence[sp.csr_array]
    exact_row: Callable[[int, int], list[Entry]]  # by operator and node


def as_pairs(flips: Array, width: int) -> list[tuple[int, int]]:
    return [divmod(flip, width) for flip in flips.tolist()]


class Threat(ABC):
    perturb: ClassVar[Perturb]
    pair: ClassVar[str]  # what a flip's two numbers are
    counts: ClassVar[int]

    @property
    @abstractmethod
    def width(self) -> int: ...

    @property
    @abstractmethod
    def input_shape(self) -> tuple[int, ...]:
        """Of the network's input, which has an entry for each flip."""

    @property
    @abstractmethod
    def unlimited(self) -> int:
        """A local budget that never binds."""

    @abstractmethod
    def _flat(self, pairs: Array) -> Array:
        """Raises ValueError on a pair that is no flip."""

    @abstractmethod
    def positions(self, flips: Array) -> Array:
        """Of flat flips, in the flattened input."""

    @abstractmethod
    def at(self, positions: Array) -> Array:
        """The inverse of `positions`."""

    @abstractmethod
    def used(self, flips: Array) -> Used: ...

    @abstractmethod
    def after(self, flips: Array) -> Flipped: ...

    @abstractmethod
    def most_aggregated(self, operator: int, values: Array) -> Array:
        """Per node, an upper bound on the operator times these positive values, under any flips."""

    @abstractmethod
    def in_words(self, first: int, second: int, name: Callable[[int], str]) -> str: ...

    @abstractmethod
    def renumbered(self, first: int, second: int, nodes: Array) -> tuple[int, int]:
        """The flip as one of a larger graph, in which node i is `nodes[i]`."""

    def flat(self, witness: Iterable[Sequence[int]] | ArrayLike) -> Array:
        """Raises ValueError on anything but a list of flips."""
        pairs = np.asarray(witness if isinstance(witness, np.ndarray) else list(witness))  # type: ignore[arg-type]
        if pairs.size == 0:
            return np.empty(0, np.int64)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
            raise ValueError(f"it is not a list of {self.pair} pairs of integers")
        return self._flat(pairs.astype(np.int64))

    def pairs(self, flips: Array) -> list[tuple[int, int]]:
        return as_pairs(flips, self.width)


@dataclass(frozen=True, eq=False)
class FeatureFlips(Threat):
    bits: sp.csr_array
    operators: Sequence[sp.csr_array]

    perturb = "features"
    pair = "(node, feature)"
    counts = 3

    @property
    def width(self) -> int:
        return self.bits.shape[1]

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.bits.shape

    @property
    def unlimited(self) -> int:
        return self.width

    @cached_property
    def ones(self) -> Array:
        return np.repeat(np.arange(self.bits.shape[0]), np.diff(self.bits.indptr)) * self.width + self.bits.indices

    def _flat(self, pairs: Array) -> Array:
        for pair in pairs[((pairs < 0) | (pairs >= self.bits.shape)).any(axis=1)]:
            raise ValueError(f"the graph has no (node, feature) {tuple(pair.tolist())}")
        return pairs @ [self.width, 1]

    def positions(self, flips: Array) -> Array:
        return flips

    def at(self, positions: Array) -> Array:
        return positions

    def used(self, flips: Array) -> Used:
        deleted = int(np.isin(flips, self.ones).sum())
        return Used(len(flips) - deleted, deleted, int(np.bincount(flips // self.width, minlength=1).max()))

    def after(self, flips: Array) -> Flipped:
        bits = self.bits
        if len(flips):
            bits = bits != sp.csr_array((np.ones(len(flips), bool), np.divmod(flips, self.width)), shape=bits.shape)
        return Flipped(bits, self.operators, self._exact_row)

    def most_aggregated(self, operator: int, values: Array) -> Array:
        return self.operators[operator] @ values

    def _exact_row(self, number: int, node: int) -> list[Entry]:
        operator = self.operators[number]
        row = slice(operator.indptr[node], operator.indptr[node + 1])
        return list(map(Entry, operator.indices[row].tolist(), map(Fraction, operator.data[row].tolist())))

    def in_words(self, first: int, second: int, name: Callable[[int], str]) -> str:
        return f"node {name(first)}: {'delete' if self.bits[first, second] else 'add'} feature {second}"

    def renumbered(self, first: int, second: int, nodes: Array) -> tuple[int, int]:
        return int(nodes[first]), second
