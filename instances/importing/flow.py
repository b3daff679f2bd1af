"""The algebra of importing: a tensor that is linear in the features, or in the outputs of earlier ReLUs.

One of its axes runs over *rows*, which are nodes or edges, and the others together over *channels*. Operations along
the rows compose operators, and those along the channels compose weights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array

ONES = -3  # the source of a bias that has been aggregated: one channel, which is 1 in every row
_MOST_PATHS = 512  # each sum can double them


class Unrepresentable(Exception):
    """What the model does that no block can. It reads on from "it"."""


@dataclass(frozen=True)
class Path:
    """`chain[-1] @ ... @ chain[0] @ source @ weight`. The weight stays sparse while it only moves channels."""

    source: int
    chain: tuple[sp.csr_array, ...]
    weight: Any


def is_diagonal(matrix: sp.csr_array) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.count_nonzero(matrix.diagonal()) == matrix.count_nonzero()


def selection(index: Array, size: int) -> sp.csr_array:
    """Row i picks entry `index[i]` of `size`."""
    return sp.csr_array((np.ones(index.size), index.ravel() % size, np.arange(index.size + 1)), (index.size, size))


@dataclass(frozen=True)
class Flow:
    paths: tuple[Path, ...]
    bias: Array  # [rows or 1, channels]
    shape: tuple[int, ...]
    axis: int  # of the rows

    @classmethod
    def of(cls, source: int, rows: int, channels: int) -> "Flow":
        return cls(
            (Path(source, (), sp.eye_array(channels, format="csr")),), np.zeros((1, channels)), (rows, channels), 0
        )

    @property
    def rows(self) -> int:
        return self.shape[self.axis]

    @property
    def channels(self) -> int:
        return self.bias.shape[1]

    def channel_numbers(self) -> Array:
        """In the shape of the tensor, with one row."""
        return np.arange(self.channels).reshape(self._with_rows(self.shape, self.axis, 1))

    @staticmethod
    def _with_rows(shape: Sequence[int], axis: int, rows: int) -> tuple[int, ...]:
        return (*shape[:axis], rows, *shape[axis + 1 :])

    def mix_channels(self, matrix: Any, shape: Sequence[int] | None = None, axis: int | None = None) -> "Flow":
        """Times `matrix` [channels, new channels]. The size that `shape` gives for the rows is ignored."""
        axis = self.axis if axis is None else axis
        paths = tuple(replace(path, weight=path.weight @ matrix) for path in self.paths)
        return Flow(paths, self.bias @ matrix, self._with_rows(shape or self.shape, axis, self.rows), axis)

    def mix_rows(self, matrix: sp.csr_array, new_hop: bool = False) -> "Flow":
        """`matrix` times the rows. A new hop is chained after a finished one, where all else is multiplied out.

        A matrix that leaves fewer rows than a finished hop has is a pooling, and so a new hop too.
        """
        new_hop = new_hop or (matrix.shape[0] < matrix.shape[1] and self._has_row_for_each_node())

        def extended(chain: tuple[sp.csr_array, ...]) -> tuple[sp.csr_array, ...]:
            finished = new_hop and chain and chain[-1].shape[0] == chain[-1].shape[1] and not is_diagonal(chain[-1])
            return (*chain, matrix) if finished or not chain else (*chain[:-1], sp.csr_array(matrix @ chain[-1]))

        paths = tuple(replace(path, chain=extended(path.chain)) for path in self.paths)
        if not self.bias.any():
            bias = self.bias[:1]
        elif len(self.bias) == self.rows:
            bias = matrix @ self.bias
        elif (to_rows := self._from_nodes()) is not None:  # it stays a path, since it depends on the edges
            paths = _merged([*paths, Path(ONES, (sp.csr_array(matrix @ to_rows),), self.bias)])
            bias = 0 * self.bias
        else:
            bias = matrix.sum(axis=1)[:, None] * self.bias
        return Flow(paths, bias, self._with_rows(self.shape, self.axis, matrix.shape[0]), self.axis)

    def _has_row_for_each_node(self) -> bool:
        return all(path.chain[0].shape[1] == self.rows for path in self.paths if path.chain)

    def _from_nodes(self) -> sp.csr_array | None:
        """A matrix that takes a one at each node to a one in each row, if there is one. A row may be an edge."""
        if self._has_row_for_each_node():
            return sp.eye_array(self.rows, format="csr")
        hops = (path.chain[-1] for path in self.paths if path.chain)
        return next((hop for hop in hops if (hop.sum(axis=1) == 1).all()), None)

    def rearranged(self, numbers: Array, axis: int | None = None) -> "Flow":
        """With the channels that `numbers` names, which is `channel_numbers()` after some moving and copying."""
        return self.mix_channels(selection(numbers, self.channels).T, numbers.shape, axis)

    def reshape(self, shape: Sequence[int]) -> "Flow":
        before = math.prod(self.shape[: self.axis])
        for axis, size in enumerate(shape):
            if size == self.rows and math.prod(shape[:axis]) == before:
                return replace(self, shape=tuple(shape), axis=axis)
        raise Unrepresentable("reshapes nodes and channels into each other")

    def permute(self, order: Sequence[int]) -> "Flow":
        order = [axis % len(self.shape) for axis in order]
        return self.rearranged(self.channel_numbers().transpose(order), order.index(self.axis))

    def expand(self, shape: Sequence[int]) -> "Flow":
        axis = self.axis + len(shape) - len(self.shape)
        if tuple(shape) == self.shape:
            return self
        if shape[axis] != self.rows:
            raise Unrepresentable("copies one row to all nodes")
        return self.rearranged(np.broadcast_to(self.channel_numbers(), self._with_rows(shape, axis, 1)), axis)

    def take(self, axis: int, index: Array) -> "Flow":
        axis %= len(self.shape)
        if axis != self.axis:
            shift = (index.ndim - 1) * (axis < self.axis)
            return self.rearranged(self.channel_numbers().take(index, axis), self.axis + shift)
        if index.ndim != 1:
            raise Unrepresentable("picks nodes by an index that is not a plain list")
        return self.mix_rows(selection(index, self.rows), new_hop=True)

    def along(self, axis: int, matrix: Any, new_hop: bool = False) -> "Flow":
        """`matrix` [new size, size] applied along one axis."""
        axis %= len(self.shape)
        if axis == self.axis:
            return self.mix_rows(sp.csr_array(matrix), new_hop)
        sizes = self.channel_numbers().shape
        before = math.prod(sizes[:axis])
        after = math.prod(sizes[axis + 1 :])
        whole = matrix if before * after == 1 else sp.kron(sp.kron(sp.eye_array(before), matrix), sp.eye_array(after))
        return self.mix_channels(whole.T, self._with_rows(sizes, axis, matrix.shape[0]))

    def _table(self, constant: Array) -> Array:
        """A constant that broadcasts to this shape, as [rows or 1, channels]."""
        constant = constant.reshape((1,) * (len(self.shape) - constant.ndim) + constant.shape)
        spread = np.broadcast_to(constant, self._with_rows(self.shape, self.axis, constant.shape[self.axis]))
        table = np.moveaxis(spread, self.axis, 0).reshape(-1, self.channels)
        return table[:1] if (table == table[:1]).all() else table

    def plus(self, other: "Flow | Array") -> "Flow":
        shape = np.broadcast_shapes(self.shape, other.shape)
        first = self.expand(shape)
        if not isinstance(other, Flow):
            return replace(first, bias=first.bias + first._table(other))
        other = other.expand(shape)
        if other.axis != first.axis:
            raise Unrepresentable("adds nodes to channels")
        return replace(first, paths=_merged([*first.paths, *other.paths]), bias=first.bias + other.bias)

    def times(self, factor: Array) -> "Flow":
        flow = self.expand(np.broadcast_shapes(self.shape, factor.shape))
        if not np.isfinite(factor).all():
            raise Unrepresentable("multiplies by NaN or infinity, as when edge weights are negative or a degree is 0")
        by_row = factor.ndim >= len(flow.shape) - flow.axis and factor.shape[flow.axis - len(flow.shape)] > 1
        if by_row and factor.size == flow.rows:  # even if all are equal: an edge's weight belongs to the operator
            return flow.mix_rows(sp.diags_array(factor.ravel().astype(float), format="csr"))
        table = flow._table(factor).astype(float)
        if len(table) == 1:
            return flow.mix_channels(sp.diags_array(table[0], format="csr"))
        if (table == table[:, :1]).all():
            return flow.mix_rows(sp.diags_array(table[:, 0], format="csr"))
        raise Unrepresentable("scales each channel of each node or edge by a factor of its own")


def same_matrix(first: sp.csr_array, second: sp.csr_array) -> bool:
    return first is second or (first.shape == second.shape and not (first != second).nnz)


def _merged(paths: Sequence[Path]) -> tuple[Path, ...]:
    kept: list[Path] = []
    for path in paths:
        for at, other in enumerate(kept):
            alike = (other.source, len(other.chain)) == (path.source, len(path.chain))
            if alike and all(map(same_matrix, other.chain, path.chain)):
                kept[at] = replace(other, weight=other.weight + path.weight)
                break
        else:
            kept.append(path)
    if len(kept) > _MOST_PATHS:
        raise Unrepresentable(f"sums more than {_MOST_PATHS} different chains of aggregations")
    return tuple(kept)
