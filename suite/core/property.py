"""What is asked about a model: one property at a time, or many as columns."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget, Budgets
from gcnbench.core.model import Model

# Stored digests number these kinds of budget in this order. Any other kind goes by a checksum of its word.
_NUMBERED_KINDS = (
    *("both", "add", "delete"),
    *("edges", "edges-add", "edges-delete"),
    *("edges-isolate", "edges-add-isolate", "edges-delete-isolate"),
)


@dataclass(frozen=True)
class Property:
    """The violation: a change within `budget` lets one of `rivals` score at least as high as `label` at `node`.

    If the network pools, `node` is the number of a graph.
    """

    node: int
    label: int
    rivals: tuple[int, ...]
    budget: Budget


def _kind_number(kind: Budget) -> int:
    return _NUMBERED_KINDS.index(kind.word) if kind.word in _NUMBERED_KINDS else zlib.crc32(kind.word.encode())


def _as_columns(model: Model, budgets: Sequence[Budget]) -> Budgets:
    threat = model.threat
    columns = Budgets.of(budgets, threat.no_local_limit)
    for kind in columns.kinds:
        threat.check_usable(kind)
    return columns


@dataclass(frozen=True, eq=False)
class Properties:
    """Properties of one model as columns, since a sweep has hundreds of thousands."""

    node: Array
    label: Array
    rivals: Array  # a mask [row, class]
    budgets: Budgets

    @classmethod
    def of(cls, model: Model, properties: Sequence[Property]) -> Self:
        rivals = np.zeros((len(properties), model.class_count), bool)
        for row, item in enumerate(properties):
            rivals[row, list(item.rivals)] = True
        node = np.array([item.node for item in properties], np.int64)
        label = np.array([item.label for item in properties], np.int64)
        return cls(node, label, rivals, _as_columns(model, [item.budget for item in properties]))

    @classmethod
    def sweep(cls, model: Model, budgets: Sequence[Budget], nodes: Any = None) -> Self:
        """Every budget for every node, node by node, against the model's own predictions."""
        chosen = model.checked_targets(nodes)
        return cls.grid(model, chosen, model.predictions[chosen], budgets)

    @classmethod
    def grid(cls, model: Model, nodes: Array, labels: Array, budgets: Sequence[Budget]) -> Self:
        """The same against given labels."""
        node = np.repeat(nodes, len(budgets))
        label = np.repeat(labels, len(budgets))
        rivals = np.arange(model.class_count) != label[:, None]
        budget_of_row = np.tile(np.arange(len(budgets)), len(nodes))
        return cls(node, label, rivals, _as_columns(model, budgets).take(budget_of_row))

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, row: int) -> Property:
        rivals = tuple(np.flatnonzero(self.rivals[row]).tolist())
        return Property(int(self.node[row]), int(self.label[row]), rivals, self.budgets[row])

    @property
    def total(self) -> Array:
        return self.budgets.total

    @property
    def local(self) -> Array:
        return self.budgets.local

    def take(self, rows: Array) -> Self:
        return type(self)(self.node[rows], self.label[rows], self.rivals[rows], self.budgets.take(rows))

    def with_totals(self, totals: Array) -> Self:
        return replace(self, budgets=replace(self.budgets, total=totals))

    def digest(self, timeouts: Array) -> str:
        kinds = self.budgets.by_kind(_kind_number, np.int64)
        columns = [self.node, self.label, self.rivals, self.total, self.local, kinds, timeouts]
        return hashlib.sha256(b"".join(column.tobytes() for column in columns)).hexdigest()
