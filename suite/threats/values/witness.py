"""A witness gives a new float32 number for thousands of values, so it is kept in a compact form.

Most values of a witness lie at an end of their interval, and many nodes move in the same directions. So each node that
moves has a *pattern*, with a symbol for each feature, and nodes share patterns. Only a value inside its interval is
given as a number. The clean features are no part of it, so it takes the model to tell the new values.
"""

import struct
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.threats.values.intervals import END_ROUNDING, Intervals

DOWN, UP, STAY, GIVEN = range(4)  # the symbols: to the lower end, to the upper end, nowhere, or to a given number
# The three numbers of the intervals. Then the counts of nodes, patterns, features, given values and bits of a symbol.
_HEADER = struct.Struct("<dddIIIII")


class Moves(NamedTuple):
    intervals: Intervals
    nodes: Array  # in rising order
    pattern_of_node: Array
    patterns: Array  # [pattern, feature], as uint8
    given: Array  # a float32 for each GIVEN, node by node

    def new_values(self, clean: Array) -> Array:
        """From the nodes' clean values [nodes, feature]."""
        symbols = self.patterns[self.pattern_of_node]
        values = np.choose(symbols, [*self.intervals.float32_ends(clean), clean, clean])
        values[symbols == GIVEN] = self.given
        return values


def moves_to(values: Array, nodes: Array, clean: Array, intervals: Intervals) -> Moves:
    """From the new and the clean values [nodes, feature]. One that is within rounding of an end is put on that end."""
    low, high = intervals.float32_ends(clean)
    tolerance = END_ROUNDING * (np.abs(clean) + intervals.radius) if intervals.radius > 0 else 0.0
    symbols = np.full(values.shape, GIVEN, np.uint8)
    symbols[(low - tolerance <= values) & (values <= low)] = DOWN
    symbols[(high <= values) & (values <= high + tolerance)] = UP
    symbols[values == clean] = STAY
    moves = (symbols != STAY).any(axis=1)
    numbers: dict[bytes, int] = {}
    pattern_of_node = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in symbols[moves]], np.int64)
    patterns = np.frombuffer(b"".join(numbers), np.uint8).reshape(len(numbers), values.shape[1])
    return Moves(intervals, nodes[moves], pattern_of_node, patterns, values[symbols == GIVEN])


def pack(moves: Moves) -> Array:
    """Its codes: the header, the nodes, their patterns if there are several, the given values, and the symbols."""
    if len(moves.nodes) == 0:
        return np.empty(0, np.int64)
    bits = [moves.patterns] if moves.patterns.max() <= UP else [moves.patterns & 1, moves.patterns >> 1]
    parts = [
        _HEADER.pack(*moves.intervals, len(moves.nodes), *moves.patterns.shape, len(moves.given), len(bits)),
        moves.nodes.astype("<u4").tobytes(),
        moves.pattern_of_node.astype("<u4").tobytes() if len(moves.patterns) > 1 else b"",
        moves.given.astype("<f4").tobytes(),
        np.packbits(bits).tobytes(),
    ]
    content = b"".join(parts)
    return np.frombuffer(content + bytes(-len(content) % 8), "<i8")


def unpack(codes: Array) -> Moves:
    """Of codes that `pack` has made, or that `checked_unpack` has accepted. There must be at least one."""
    content = codes.astype("<i8", copy=False).tobytes()
    radius, lowest, highest, node_count, pattern_count, features, given_count, bit_count = _HEADER.unpack_from(content)
    number_count = 2 * node_count if pattern_count > 1 else node_count
    numbers = np.frombuffer(content, "<u4", number_count, _HEADER.size).astype(np.int64)
    pattern_of_node = numbers[node_count:] if pattern_count > 1 else np.zeros(node_count, np.int64)
    given_start = _HEADER.size + 4 * number_count
    given = np.frombuffer(content, "<f4", given_count, given_start)
    stream = np.unpackbits(np.frombuffer(content, np.uint8, offset=given_start + 4 * given_count))
    bits = stream[: bit_count * pattern_count * features].reshape(bit_count, pattern_count, features)
    patterns = bits[0] if bit_count == 1 else bits[0] + 2 * bits[1]
    return Moves(Intervals(radius, lowest, highest), numbers[:node_count], pattern_of_node, patterns, given)


def checked_unpack(codes: Array) -> Moves:
    """Raises ValueError if they are damaged."""
    try:
        moves = unpack(codes)
        given_count = (moves.patterns == GIVEN).sum(axis=1)[moves.pattern_of_node].sum()
        is_whole = np.array_equal(pack(moves), codes) and given_count == len(moves.given)
    except (struct.error, ValueError, IndexError):
        raise ValueError("its compact form is damaged") from None
    radius, lowest, highest = moves.intervals
    if not (is_whole and np.isfinite(moves.given).all() and 0 <= radius <= 2**53 and lowest <= highest):
        raise ValueError("its compact form is damaged")
    return moves


@dataclass(frozen=True, repr=False)
class ValueChange:
    """A witness as users get it. `model.scores` and `model.features_after` take it."""

    packed: bytes
    perturb: ClassVar[str] = "values"

    @property
    def codes(self) -> Array:
        return np.frombuffer(self.packed, "<i8")

    @property
    def nodes(self) -> list[int]:
        """Those whose values move."""
        return checked_unpack(self.codes).nodes.tolist() if self.packed else []

    def __repr__(self) -> str:
        return f"<a change of values, in {len(self.packed):,} bytes>"
