"""What is asked about a model: one property at a time, or many as columns."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, NamedTuple, Self, cast

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model, checked_nodes
from gcnbench.core.threats import Perturb
from gcnbench.core.topology import Topology

Flips = Literal["both", "add", "delete"]
FLIPS: tuple[Flips, ...] = ("both", "add", "delete")
BOTH, ADD, DELETE = range(3)
MAX_BUDGET = 2**53  # a property file states its limits as doubles


class Kind(NamedTuple):
    """Which flips a budget allows."""

    flips: Flips
    perturb: Perturb
    isolate: bool

    @property
    def word(self) -> str:
        """As in results.csv."""
        if self.perturb == "features":
            return self.flips
        return "-".join(["edges", *[self.flips] * (self.flips != "both"), *["isolate"] * self.isolate])


_THREATS: tuple[tuple[Perturb, bool], ...] = ("features", False), ("edges", False), ("edges", True)
KINDS = tuple(Kind(flips, *threat) for threat in _THREATS for flips in FLIPS)
KIND_WORDS = tuple(kind.word for kind in KINDS)


@dataclass(frozen=True)
class Budget:
    """At most `total` flips in all and `local` at any one node (None: no local limit), of the kind `flips`.

    A flip of an edge counts at both its ends. No node may lose its last edge, unless `isolate`.
    """

    total: int
    local: int | None = None
    flips: Flips = "both"
    perturb: Perturb = "features"
    isolate: bool = False

    def __post_init__(self) -> None:
        for name, value in (("global", self.total), ("local", 0 if self.local is None else self.local)):
            if not isinstance(value, Integral) or not 0 <= int(value) <= MAX_BUDGET:
                raise InputError(f"the {name} budget must be a whole number from 0 to 2**53, not {value!r}")
        if self.flips not in FLIPS:
            raise InputError(f"flips must be one of {', '.join(FLIPS)}, not {self.flips!r}")
        if self.perturb not in ("features", "edges"):
            raise InputError(f"perturb must be features or edges, not {self.perturb!r}")
        if self.kind not in KINDS:
            raise InputError("isolate is true or false, and is only for flips of edges")

    @property
    def kind(self) -> Kind:
        return Kind(self.flips, self.perturb, self.isolate)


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
    flips: Array  # positions in KINDS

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
        budget = Budget(int(self.total[row]), int(self.local[row]), *KINDS[self.flips[row]])
        rivals = tuple(np.flatnonzero(self.rivals[row]).tolist())
        return Property(int(self.node[row]), int(self.label[row]), rivals, budget)

    @property
    def mode(self) -> Array:
        """BOTH, ADD or DELETE."""
        return self.flips % len(FLIPS)

    @property
    def isolate(self) -> Array:
        return np.array([kind.isolate for kind in KINDS])[self.flips]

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
    threat = model.graph.threat
    for budget in (budget for budget in budgets if budget.perturb != threat.perturb):
        raise InputError(f"the budget is for flips of {budget.perturb}, but the model is for those of {threat.perturb}")
    topology = model.graph.topology
    if topology and not topology.may_isolate and any(budget.isolate for budget in budgets):
        raise InputError(
            "the model gives NaN once a node has lost its last edge, so no node may be isolated; "
            "to allow that, clamp the degree that it divides by at 1"
        )
    return [
        np.array([budget.total for budget in budgets], np.int64),
        np.array([threat.unlimited if budget.local is None else budget.local for budget in budgets], np.int64),
        np.array([KINDS.index(budget.kind) for budget in budgets], np.int64),
    ]


def can_change(model: Model, kind: Kind) -> Array:
    """Per node, whether any flip of edges of this kind can affect its scores."""
    topology = cast(Topology, model.graph.topology)
    deletes = topology.deletable
    free = np.where(deletes, kind.flips != "add", kind.flips != "delete")
    stranded = (topology.incident == 1) & (topology.count_at_ends(topology.fragile[free & ~deletes]) == 0)
    if not kind.isolate:
        free &= ~(deletes & stranded[np.stack(np.divmod(topology.fragile, topology.width))].any(axis=0))
    receives = topology.matrix(topology.fragile[free]).sum(axis=1) > 0
    affected = {FEATURES: np.zeros(topology.width, bool)}
    for index, block in enumerate(model.blocks):
        affected[index] = affected[FEATURES]
        for term in block.terms:
            sent = affected[term.source]
            if term.operator is not None:
                sent = sent | (receives & (topology.rules[term.operator].source_power > 0))
                sent = sent | receives | (topology.possible @ sent > 0)
            affected[index] = affected[index] | sent
    return affected[len(model.blocks) - 1]
