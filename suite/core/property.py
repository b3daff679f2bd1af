"""What is asked about a model: one property at a time, or many as columns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model, checked_nodes

Flips = Literal["both", "add", "delete"]
FLIPS: tuple[Flips, ...] = ("both", "add", "delete")
BOTH, ADD, DELETE = range(3)
MAX_BUDGET = 2**53  # a property file states its limits as doubles


@dataclass(frozen=True)
class Budget:
    """At most `total` flips in all and `local` at any one node (None: no local limit), of the kind `flips`."""

    total: int
    local: int | None = None
    flips: Flips = "both"

    def __post_init__(self) -> None:
        for name, value in (("global", self.total), ("local", 0 if self.local is None else self.local)):
            if not isinstance(value, Integral) or not 0 <= int(value) <= MAX_BUDGET:
                raise InputError(f"the {name} budget must be a whole number from 0 to 2**53, not {value!r}")
        if self.flips not in FLIPS:
            raise InputError(f"flips must be one of {', '.join(FLIPS)}, not {self.flips!r}")


def default_local(feature_count: int) -> int:
    """The paper's local budget: 1 % of the features, rounded half up, and at least 1."""
    return max(1, (feature_count + 50) // 100)


@dataclass(frozen=True)
class Property:
    """The violation: some flips within `budget` let one of `rivals` score at least as high as `label` at `node`."""

    node: int
    label: int
    rivals: tuple[int, ...]
    budget: Budget


@dataclass(frozen=True, eq=False)
class Properties:
    """Properties of one model as columns, since a sweep has hundreds of thousands."""

    node: Array
    label: Array
    rivals: Array  # bool [rows, classes]
    total: Array
    local: Array
    flips: Array  # positions in FLIPS

    @classmethod
    def of(cls, model: Model, properties: Sequence[Property]) -> Self:
        rivals = np.zeros((len(properties), model.class_count), bool)
        for row, item in enumerate(properties):
            rivals[row, list(item.rivals)] = True
        node = np.array([item.node for item in properties], np.int64)
        label = np.array([item.label for item in properties], np.int64)
        return cls(node, label, rivals, *_budget_columns(model, [item.budget for item in properties]))

    @classmethod
    def sweep(cls, model: Model, budgets: Sequence[Budget], nodes: Any = None) -> Self:
        """Every budget for every node, node by node, against the model's own predictions."""
        chosen = checked_nodes(model.graph.node_count, nodes)
        return cls.grid(model, chosen, model.predictions[chosen], budgets)

    @classmethod
    def grid(cls, model: Model, nodes: Array, labels: Array, budgets: Sequence[Budget]) -> Self:
        node, label = np.repeat(nodes, len(budgets)), np.repeat(labels, len(budgets))
        rivals = np.arange(model.class_count) != label[:, None]
        return cls(node, label, rivals, *(np.tile(column, len(nodes)) for column in _budget_columns(model, budgets)))

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, row: int) -> Property:
        budget = Budget(int(self.total[row]), int(self.local[row]), FLIPS[self.flips[row]])
        rivals = tuple(np.flatnonzero(self.rivals[row]).tolist())
        return Property(int(self.node[row]), int(self.label[row]), rivals, budget)

    def columns(self) -> list[Array]:
        return [getattr(self, column.name) for column in fields(self)]

    def digest(self, *more: Array) -> str:
        return hashlib.sha256(b"".join(column.tobytes() for column in [*self.columns(), *more])).hexdigest()

    def take(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in self.columns()))

    def usable_flips(self, model: Model) -> Array:
        """Per row, an upper bound on how many flips can reach the node within its budget."""
        field_size = model.graph.reach(model.hops)[0][self.node]
        return np.minimum(self.total, np.minimum(self.local, model.graph.feature_count) * field_size)


def _budget_columns(model: Model, budgets: Sequence[Budget]) -> list[Array]:
    width = model.graph.feature_count
    return [
        np.array([budget.total for budget in budgets], np.int64),
        np.array([width if budget.local is None else budget.local for budget in budgets], np.int64),
        np.array([FLIPS.index(budget.flips) for budget in budgets], np.int64),
    ]
