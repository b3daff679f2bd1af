"""What any threat must offer. A *threat* says what an attacker may change, and each has a package in `threats/`.

The formats, the harness and the report ask a model's threat, and never which one it is.

A *witness* is a change that breaks a property, in the form in which users and adapters see it. Everywhere else it
travels as its *codes*: an array of int64, whose meaning only the threat knows.
"""

from __future__ import annotations

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, Unsupported

if TYPE_CHECKING:
    from gcnbench.core.box_inputs import BoxInputs
    from gcnbench.core.budget import Budget, Budgets
    from gcnbench.core.clauses import Limit
    from gcnbench.core.model import Model
    from gcnbench.core.onnx_graph import OnnxInput
    from gcnbench.core.property import Properties, Property

Perturb = Literal["features", "edges", "values"]
Witness: TypeAlias = Any
# Where each threat is. They are loaded on first use, since they build on the rest of `core`.
_THREATS = {
    "features": "gcnbench.threats.features.threat:FeatureFlips",
    "edges": "gcnbench.threats.edges.threat:EdgeFlips",
    "values": "gcnbench.threats.values.threat:ValueMoves",
}


@cache
def _load(name: str) -> type[Threat]:
    return pkgutil.resolve_name(_THREATS[name])


def threat_named(name: str) -> type[Threat]:
    if not isinstance(name, str) or name not in _THREATS:
        raise InputError(f"perturb must be one of {', '.join(_THREATS)}, not {name!r}")
    return _load(name)


def every_threat() -> list[type[Threat]]:
    return [_load(name) for name in _THREATS]


class ExactWeight(NamedTuple):
    """An operator reads `source` with the weight `factor * sqrt(radical)`, where no square divides the radical."""

    source: int
    factor: Fraction
    radical: int = 1


class Perturbed(NamedTuple):
    """A graph after a change."""

    features: sp.csr_array
    operators: Sequence[sp.csr_array]
    exact_row: Callable[[int, int], list[ExactWeight]]  # by operator and node


class Spending(NamedTuple):
    """What some witnesses use of their budgets, as columns."""

    added: Array  # flips from 0 to 1, or values that rise
    deleted: Array
    peak: Array  # the most flips at one node, or the largest move of a value
    isolates: Array  # whether a node loses its last edge
    strays: Array  # whether it flips a pair of nodes that may not change
    lowest: Array  # these two bound the values that have moved
    highest: Array
    hops: Array  # from the target to the farthest node whose values have moved


class Replays(NamedTuple):
    """What some witnesses achieve and spend, as columns."""

    margin: Array  # its sign is exact, unless the witness is malformed
    rival: Array
    added: Array
    deleted: Array
    peak: Array
    isolates: Array
    strays: Array
    lowest: Array
    highest: Array
    hops: Array
    repeated: Array  # how many of its changes it lists twice, which makes it malformed

    @property
    def spending(self) -> Spending:
        return Spending(*(getattr(self, column) for column in Spending._fields))


class WitnessColumns(NamedTuple):
    """The witness of row i has the codes `codes[starts[i] : starts[i] + lengths[i]]`."""

    starts: Array
    lengths: Array
    codes: Array


class Overspending(NamedTuple):
    """The rows that break one rule of their budgets, and that rule, with `{peak}` and `{size}` to fill in."""

    rows: Array  # a mask
    cause: str


class Threat(ABC):
    """One threat on one model. It holds nothing else, so it costs nothing to make.

    The class methods need no model, which lets a report use them on stored results.
    """

    name: ClassVar[Perturb]
    change_noun: ClassVar[str]  # what a witness is made of, in the singular
    options: ClassVar[tuple[str, ...]] = ()  # those of the command line that only this threat takes
    total_noun: ClassVar[str]  # what a budget's total is called
    has_local_budget: ClassVar[bool] = True
    default_totals: ClassVar[tuple[float, ...]]
    usual_total: ClassVar[float]  # for a single instance
    network_suffix: ClassVar[str]  # tells a network under this threat from the same under another
    run_format_version: ClassVar[int]  # the first version of run.json that can hold its results

    def __init__(self, model: Model) -> None:
        self.model = model
        self.graph = model.graph

    # ---- The model

    @classmethod
    def on(cls, model: Model) -> Threat:
        """The threat on a model that is under it."""
        return cls(model)

    @classmethod
    @abstractmethod
    def applied_to(cls, model: Model) -> Model:
        """The same network under this threat, from one under another. Raises InputError if there is none."""

    @property
    @abstractmethod
    def needs(self) -> frozenset[str]:
        """The words that a verifier must have in `understands` for this threat."""

    @abstractmethod
    def around(self, target: int) -> tuple[Array, Model]:
        """The nodes that matter to a target, which comes first, and the model on them."""

    def facts(self) -> dict[str, Any]:
        """What run.json records of the model, beside its sizes."""
        return {}

    # ---- Budgets

    @classmethod
    @abstractmethod
    def checked_fields(cls, budget: Budget) -> dict[str, Any]:
        """Plain values for any fields that users may spell in several ways. Raises InputError if it makes no sense."""

    def check_usable(self, budget: Budget) -> None:
        """Raise InputError if this model cannot be asked about it."""
        if budget.perturb != self.name:
            raise InputError(f"the budget is for {budget.perturb}, but the model is for {self.name}")

    @classmethod
    @abstractmethod
    def word_for(cls, budget: Budget) -> str:
        """A word for the budget's kind that no other kind or threat has."""

    @classmethod
    @abstractmethod
    def kind_named(cls, word: str) -> Budget | None:
        """The inverse of `word_for`. None if the word is not this threat's."""

    @property
    @abstractmethod
    def default_local(self) -> int | None: ...

    @property
    @abstractmethod
    def no_local_limit(self) -> int:
        """A local budget that never binds."""

    @abstractmethod
    def limits(self, item: Property) -> list[Limit]:
        """A property's budget as clauses."""

    @abstractmethod
    def check_limit(self, limit: Limit) -> None:
        """Raise InputError if no budget has a clause of this form."""

    @abstractmethod
    def budget_within(self, limits: Sequence[Limit], target: int) -> Budget:
        """The budget that these clauses state. Raises InputError if no budget does."""

    @classmethod
    @abstractmethod
    def size(cls, spending: Spending) -> Array:
        """The least total budget that allows each witness."""

    @classmethod
    @abstractmethod
    def overspending(cls, budgets: Budgets, spending: Spending) -> list[Overspending]:
        """One for each rule. The columns of the two arguments are broadcast against each other."""

    def unaffected(self, budget: Budget) -> Array | None:
        """A mask of the targets that no change of this kind can affect. None if that is not worth telling."""
        return None

    @abstractmethod
    def question_in_words(self, item: Property) -> str: ...

    # ---- Witnesses

    @abstractmethod
    def encode(self, witness: Witness, budget: Budget | None = None) -> Array:
        """Its codes. Raises ValueError on anything that is no witness for this model.

        Given the budget that it is meant for, it may be moved by a rounding error so that it fits.
        """

    @abstractmethod
    def decode(self, codes: Array) -> Witness: ...

    @classmethod
    @abstractmethod
    def decode_stored(cls, codes: Array, facts: Mapping[str, Any]) -> Witness:
        """The same without the model, from what run.json records of it."""

    @classmethod
    @abstractmethod
    def code_counts(cls, spending: Spending) -> Array | None:
        """How many codes each witness has. None if that does not follow from its spending."""

    def change_count(self, codes: Array) -> int:
        """How many things a witness changes."""
        return len(codes)

    @classmethod
    @abstractmethod
    def witness_text(cls, witness: Witness) -> str:
        """For a cell of a table."""

    @classmethod
    @abstractmethod
    def read_witness(cls, text: str) -> Witness:
        """The inverse of `witness_text`. Raises InputError."""

    @abstractmethod
    def witness_in_words(self, witness: Witness, name_of: Callable[[int], str]) -> list[str]:
        """A line for each change. `name_of` gives what to call a node."""

    @abstractmethod
    def restored(self, witness: Witness, nodes: Array) -> Witness:
        """The witness as one of a larger graph, in which node i is `nodes[i]`."""

    @abstractmethod
    def perturbed(self, codes: Array) -> Perturbed: ...

    def perturbed_by(self, witness: Witness) -> Perturbed:
        return self.perturbed(self.encode(witness))

    # ---- Replay and rounding

    @abstractmethod
    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        """In float64, with a bound on the rounding error of each margin. It may reorder the codes of each witness."""

    @abstractmethod
    def most_aggregated(self, operator: int, values: Array) -> Array:
        """Per node, an upper bound on an operator times these positive values, after any change."""

    # ---- The native ONNX network, whose input states the change and whose output `used` measures it

    input_name: ClassVar[str]

    @property
    @abstractmethod
    def used_names(self) -> Sequence[str]:
        """What each entry of `used` is."""

    @property
    @abstractmethod
    def input_shape(self) -> tuple[int, ...]: ...

    @classmethod
    @abstractmethod
    def onnx_input(cls) -> type[OnnxInput]:
        """The part of the network that applies a change."""

    @abstractmethod
    def input_entries(self, codes: Array, target: int) -> tuple[Array, Array]:
        """The entries of the flattened input that are not zero, in rising order: their positions and their values."""

    @abstractmethod
    def witness_at(self, values: Array) -> Witness:
        """The witness that a flattened input stands for."""

    @abstractmethod
    def used(self, codes: Array, target: int) -> list[float]:
        """The output `used`."""

    # ---- Other views

    def portable(self, target: int) -> Any:
        """A target's receptive field as a small dense network, with the methods of `PortableNetwork`."""
        raise Unsupported(f"there is no portable form for {self.name}")

    def box_inputs(self, item: Property) -> BoxInputs:
        raise Unsupported(f"there is no box form for {self.name}")

    @abstractmethod
    def torch_module(self, targets: Array | None) -> Any:
        """For `gcnbench.to_torch`."""
