"""What a verifier answers: for one instance, or for many as columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.threat import Threat, Witness, WitnessColumns


class Verdict(StrEnum):
    UNSAT = "unsat"
    SAT = "sat"
    UNKNOWN = "unknown"
    TIMEOUT = "timeout"
    UNSUPPORTED = "unsupported"
    ERROR = "error"


VERDICTS = tuple(Verdict)
UNSAT, SAT, UNKNOWN, TIMEOUT, UNSUPPORTED, ERROR = range(len(VERDICTS))
BAD_WITNESS = "bad witness"  # how the note of a rejected `sat` begins


@dataclass(frozen=True)
class Outcome:
    """`bound` is a proven lower bound on the margin.

    A `sat` needs a `witness`: the (node, feature) pairs to flip, or under flips of edges the pairs of nodes. Under
    changes of values it is the new features, or a dict of some nodes' new rows.
    """

    verdict: Verdict
    bound: float | None = None
    witness: Witness | None = None
    note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "verdict", Verdict(self.verdict))


@dataclass(eq=False)
class Outcomes:
    """Answers to some `rows` of a batch, as columns."""

    rows: Array
    verdict: Array  # positions in VERDICTS
    bound: Array  # NaN where there is none
    seconds: Array
    lengths: Array  # how many codes its witness has
    codes: Array  # those of all the witnesses, end to end
    notes: dict[int, str] = field(default_factory=dict)  # by position in `rows`

    @classmethod
    def blank(cls, rows: Array, verdict: int, note: str = "") -> Self:
        count = len(rows)
        return cls(
            rows=np.asarray(rows, np.int64),
            verdict=np.full(count, verdict, np.int8),
            bound=np.full(count, np.nan),
            seconds=np.zeros(count),
            lengths=np.zeros(count, np.int64),
            codes=np.empty(0, np.int64),
            notes=dict.fromkeys(range(count), note) if note else {},
        )

    @classmethod
    def single(cls, threat: Threat, row: int, outcome: Outcome, seconds: float, budget: Budget | None = None) -> Self:
        """A `sat` whose witness is missing or malformed becomes an error."""
        result = cls.blank(np.array([row]), VERDICTS.index(outcome.verdict), str(outcome.note))
        result.seconds[0] = seconds
        if outcome.bound is not None:
            result.bound[0] = outcome.bound
        if outcome.verdict is not Verdict.SAT:
            return result
        try:
            if outcome.witness is None:
                raise ValueError("sat came without a witness")
            result.codes = threat.encode(outcome.witness, budget)
            result.lengths[0] = len(result.codes)
        except ValueError as error:
            result.reject(0, str(error))
        return result

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        notes: dict[int, str] = {}
        start = 0
        for part in parts:
            notes |= {start + position: note for position, note in part.notes.items()}
            start += len(part)
        columns = [column.name for column in fields(cls) if column.name != "notes"]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns}, notes=notes)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def witnesses(self) -> WitnessColumns:
        return WitnessColumns(np.cumsum(self.lengths) - self.lengths, self.lengths, self.codes)

    def take(self, mask: Array) -> Self:
        """Of answers that have no notes."""
        codes = self.codes[np.repeat(mask, self.lengths)]
        return type(self)(
            self.rows[mask], self.verdict[mask], self.bound[mask], self.seconds[mask], self.lengths[mask], codes
        )

    def reject(self, position: int, cause: str) -> None:
        self.verdict[position] = ERROR
        self.notes[position] = f"{BAD_WITNESS}: {cause}"

    def unpack(self, threat: Threat) -> list[Outcome]:
        outcomes = []
        columns = self.verdict.tolist(), self.bound.tolist(), self.witnesses.starts.tolist(), self.lengths.tolist()
        for position, (verdict, bound, start, length) in enumerate(zip(*columns, strict=True)):
            witness = threat.decode(self.codes[start : start + length]) if verdict == SAT else None
            proven = None if math.isnan(bound) else bound
            outcomes.append(Outcome(VERDICTS[verdict], proven, witness, self.notes.get(position, "")))
        return outcomes


def segments(starts: Array, lengths: Array) -> Array:
    """The indices of the ranges `starts[i] : starts[i] + lengths[i]`, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
