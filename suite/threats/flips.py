"""What flips of features and flips of edges share: a budget that counts, and a witness that lists pairs of numbers.

A flip's code is `first * pair_base + second`.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import FLIPS, MAX_BUDGET, Budget, Budgets, Flips
from gcnbench.core.clauses import Limit
from gcnbench.core.errors import InputError
from gcnbench.core.property import Property
from gcnbench.core.threat import Overspending, Perturbed, Spending, Threat, Witness

ADDED, DELETED, PEAK = 0, 1, 2  # the first entries of the output `used`
BOTH, ADD, DELETE = range(3)  # `Budget.flips` as kernels take it
_PAIR = r"\(\s*(\d{1,18})[\s,;]+(\d{1,18})\s*\)"
Pairs = list[tuple[int, int]]


def directions(budgets: Budgets) -> Array:
    """BOTH, ADD or DELETE for each."""
    return budgets.by_kind(lambda kind: FLIPS.index(kind.flips), np.int64)


class FlipPairs(list[tuple[int, int]]):
    """A witness as users get it: a plain list of pairs, which also tells `Model.scores` what its pairs are."""

    perturb: str


def as_pairs(codes: Array, pair_base: int, perturb: str) -> Pairs:
    pairs = FlipPairs([divmod(code, pair_base) for code in codes.tolist()])
    pairs.perturb = perturb
    return pairs


def whole_limits(limits: Sequence[Limit]) -> dict[tuple[int, ...], int]:
    """The tightest limit on each sum of counts, as the largest whole number that it allows."""
    tightest: dict[tuple[int, ...], int] = {}
    for entries, most, strict in limits:
        whole = math.ceil(most) - 1 if strict else math.floor(most)
        tightest[entries] = min(whole, tightest.get(entries, MAX_BUDGET))
    return tightest


class FlipThreat(Threat):
    change_noun = "flip"
    total_noun = "global budget"
    usual_total = 10
    input_name = "flip"
    pair_meaning: ClassVar[str]  # what a flip's two numbers are

    @property
    @abstractmethod
    def pair_base(self) -> int: ...

    @abstractmethod
    def _codes(self, pairs: Array) -> Array:
        """Of an array [flips, 2]. Raises ValueError on a pair that is no flip."""

    @abstractmethod
    def positions(self, codes: Array) -> Array:
        """Of some flips, in the network's flattened input."""

    @abstractmethod
    def codes_at(self, positions: Array) -> Array:
        """The inverse of `positions`."""

    @abstractmethod
    def flip_in_words(self, first: int, second: int, name_of: Callable[[int], str]) -> str: ...

    # ---- Budgets

    @classmethod
    def checked_fields(cls, budget: Budget) -> dict[str, Any]:
        if budget.clip is not None or budget.reach is not None:
            raise InputError('clip and reach are only for changes of values, with perturb="values"')
        for name, value in (("global", budget.total), ("local", 0 if budget.local is None else budget.local)):
            if not isinstance(value, Integral) or not 0 <= int(value) <= MAX_BUDGET:
                raise InputError(f"the {name} budget must be a whole number from 0 to 2**53, not {value!r}")
        if budget.flips not in FLIPS:
            raise InputError(f"flips must be one of {', '.join(FLIPS)}, not {budget.flips!r}")
        if budget.isolate not in (False, True) or (budget.isolate and "isolate" not in cls.options):
            raise InputError("isolate is true or false, and is only for flips of edges")
        return {}

    @classmethod
    def kind_named(cls, word: str) -> Budget | None:
        isolation = (False, True) if "isolate" in cls.options else (False,)
        kinds = (Budget(0, None, flips, cls.name, isolate) for flips in FLIPS for isolate in isolation)
        return next((kind for kind in kinds if kind.word == word), None)

    def limits(self, item: Property) -> list[Limit]:
        budget = item.budget
        limits = [Limit((ADDED, DELETED), budget.total)]
        if budget.local is not None:
            limits.append(Limit((PEAK,), budget.local))
        if budget.flips == "add":
            limits.append(Limit((DELETED,), 0))
        if budget.flips == "delete":
            limits.append(Limit((ADDED,), 0))
        return limits

    def check_limit(self, limit: Limit) -> None:
        if limit.most < 0 or (limit.most == 0 and limit.strict):
            raise InputError("the budget is negative")
        if len(limit.entries) > 1 and limit.entries != (ADDED, DELETED):
            raise InputError("only upper limits on added + deleted, added, deleted and each other count are known")

    def budget_within(self, limits: Sequence[Limit], target: int) -> Budget:
        most = whole_limits(limits)
        total = most.get((ADDED, DELETED), math.prod(self.input_shape))
        added = min(total, most.get((ADDED,), total))
        deleted = min(total, most.get((DELETED,), total))
        flips: Flips = "both"
        if most.get((ADDED,)) == 0:
            flips, total = "delete", deleted
        elif most.get((DELETED,)) == 0:
            flips, total = "add", added
        elif min(added, deleted) < total:
            raise InputError("a limit on used[0] or used[1] alone is supported only when it, or the other one, is 0")
        return Budget(total, most.get((PEAK,)), flips, self.name)

    @classmethod
    def size(cls, spending: Spending) -> Array:
        return spending.added + spending.deleted

    @classmethod
    def overspending(cls, budgets: Budgets, spending: Spending) -> list[Overspending]:
        direction = directions(budgets)
        deletes = (direction == ADD) & (spending.deleted > 0)
        adds = (direction == DELETE) & (spending.added > 0)
        return [
            Overspending(deletes, f"it deletes {cls.name}, but only additions are allowed"),
            Overspending(adds, f"it adds {cls.name}, but only deletions are allowed"),
            Overspending(spending.peak > budgets.local, "it makes {peak} flips at one node, over the local budget"),
            Overspending(cls.size(spending) > budgets.total, "it makes {size} flips, over the global budget"),
        ]

    def _question_opening(self, node: int, label: int, budget: Budget) -> str:
        kind = {"both": "flips", "add": "additions", "delete": "deletions"}[budget.flips]
        return f"Does {self.model.target_noun} {node} keep class {label} under up to {budget.total} {kind}"

    # ---- Witnesses

    def encode(self, witness: Witness, budget: Budget | None = None) -> Array:
        pairs = np.asarray(witness if isinstance(witness, np.ndarray) else list(witness))
        if pairs.size == 0:
            return np.empty(0, np.int64)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
            raise ValueError(f"it is not a list of {self.pair_meaning} pairs of integers")
        return self._codes(pairs.astype(np.int64))

    def perturbed_by(self, witness: Witness) -> Perturbed:
        """`Model.scores` takes the pairs in any kind of array."""
        return self.perturbed(self.encode(np.asarray(witness, np.int64).reshape(-1, 2)))

    def decode(self, codes: Array) -> Pairs:
        return as_pairs(codes, self.pair_base, self.name)

    @classmethod
    def code_counts(cls, spending: Spending) -> Array:
        return cls.size(spending)

    @classmethod
    def witness_text(cls, witness: Witness) -> str:
        return " ".join(f"({first} {second})" for first, second in witness) or "()"

    @classmethod
    def read_witness(cls, text: str) -> Pairs:
        if re.sub(_PAIR, "", text).strip() not in ("", "()"):
            raise InputError("the witness is not a list of pairs such as (12 345) (12 7)")
        return [(int(first), int(second)) for first, second in re.findall(_PAIR, text)]

    def witness_in_words(self, witness: Witness, name_of: Callable[[int], str]) -> list[str]:
        return [self.flip_in_words(first, second, name_of) for first, second in witness]

    # ---- The network's input

    def input_entries(self, codes: Array, target: int) -> tuple[Array, Array]:
        return np.sort(self.positions(codes)), np.ones(len(codes))

    def witness_at(self, values: Array) -> Pairs:
        return self.decode(self.codes_at(np.flatnonzero(values > 0.5)))
