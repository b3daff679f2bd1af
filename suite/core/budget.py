"""How much an attacker may change: one budget, or many as columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.threat import Perturb, every_threat, threat_named

Flips = Literal["both", "add", "delete"]
FLIPS: tuple[Flips, ...] = ("both", "add", "delete")
MAX_BUDGET = 2**53  # a property file states its limits as doubles


@dataclass(frozen=True)
class Budget:
    """At most `total` flips in all and `local` at any one node (None: no local limit), in the directions `flips`.

    `perturb` names the threat. A flip of an edge counts at both its ends. No node may lose its last edge, unless
    `isolate`.

    Under changes of values, `total` is the radius. The values stay within `clip`, and move only at the nodes that are
    at most `reach` hops from the target.
    """

    total: Any  # an int for flips, and a float for values
    local: int | None = None
    flips: Flips = "both"
    perturb: Perturb = "features"
    isolate: bool = False
    clip: tuple[float, float] | None = None
    reach: int | None = None

    def __post_init__(self) -> None:
        for name, value in threat_named(self.perturb).checked_fields(self).items():
            object.__setattr__(self, name, value)

    @property
    def kind(self) -> "Budget":
        """Which changes it allows, apart from how many: the same budget with a total of 0 and no local limit."""
        return replace(self, total=0, local=None)

    @property
    def word(self) -> str:
        """Its kind, as in the column `flips` of results.csv."""
        return threat_named(self.perturb).word_for(self)


def kind_named(word: str) -> Budget | None:
    """The inverse of `Budget.word`. None if no threat knows the word."""
    kinds = (threat.kind_named(word) for threat in every_threat())
    return next((kind for kind in kinds if kind is not None), None)


@dataclass(frozen=True, eq=False)
class Budgets:
    """Budgets of one threat, as columns. Where one has no local limit, `local` holds a number that never binds."""

    total: Array
    local: Array
    kind: Array  # positions in `kinds`
    kinds: tuple[Budget, ...]

    @classmethod
    def of(cls, budgets: Sequence[Budget], no_local_limit: int) -> Self:
        positions: dict[Budget, int] = {}
        kind = [positions.setdefault(budget.kind, len(positions)) for budget in budgets]
        total = np.array([budget.total for budget in budgets]) if budgets else np.empty(0, np.int64)
        local = [no_local_limit if budget.local is None else budget.local for budget in budgets]
        # Whole numbers of any type become int64. Any other stays a float, for the threat to judge.
        total = total.astype(np.int64 if total.dtype.kind in "biu" else np.float64)
        return cls(total, np.array(local, np.int64), np.array(kind, np.int64), tuple(positions))

    def __getitem__(self, row: int) -> Budget:
        kind = self.kinds[self.kind[row]]
        local = int(self.local[row]) if threat_named(kind.perturb).has_local_budget else None
        return replace(kind, total=self.total[row].item(), local=local)

    def take(self, rows: Array) -> Self:
        return type(self)(self.total[rows], self.local[rows], self.kind[rows], self.kinds)

    def by_kind(self, value_of: Callable[[Budget], Any], dtype: type = bool) -> Array:
        """A column of some value that depends on a budget's kind alone."""
        return np.array([value_of(kind) for kind in self.kinds], dtype)[self.kind]

    @property
    def lowest(self) -> Array:
        return self.by_kind(lambda kind: kind.clip[0] if kind.clip else -np.inf, float)

    @property
    def highest(self) -> Array:
        return self.by_kind(lambda kind: kind.clip[1] if kind.clip else np.inf, float)

    @property
    def reach(self) -> Array:
        return self.by_kind(lambda kind: np.inf if kind.reach is None else kind.reach, float)

    @property
    def words(self) -> Array:
        return self.by_kind(lambda kind: kind.word, object)
