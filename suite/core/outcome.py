"""What a verifier answers: for one instance, or for many as columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from itertools import accumulate
from typing import Self

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.graph import Graph
from gcnbench.core.threats import Witness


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

    A `sat` needs a `witness`: the (node, feature) pairs to flip, or under flips of edges the pairs of nodes.
    """

    verdict: Verdict
    bound: float | None = None
    witness: Witness | None = None
    note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "verdict", Verdict(self.verdict))


@dataclass(eq=False)
class Outcomes:
    """Answers to some `rows` of a batch. `flips` holds their witnesses end to end, as flat indices."""

    rows: Array
    verdict: Array  # positions in VERDICTS
    bound: Array  # NaN where there is none
    seconds: Array
    lengths: Array
    flips: Array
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
            flips=np.empty(0, np.int64),
            notes=dict.fromkeys(range(count), note) if note else {},
        )

    @classmethod
    def single(cls, graph: Graph, row: int, outcome: Outcome, seconds: float) -> Self:
        result = cls.blank(np.array([row]), VERDICTS.index(outcome.verdict), str(outcome.note))
        result.seconds[0] = seconds
        if outcome.bound is not None:
            result.bound[0] = outcome.bound
        if outcome.verdict is Verdict.SAT:
            try:
                if outcome.witness is None:
                    raise ValueError("sat came without a witness")
                result.flips = graph.threat.flat(outcome.witness)
                result.lengths[0] = len(result.flips)
            except ValueError as error:
                result.reject(0, str(error))
        return result

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        starts = accumulate(map(len, parts), initial=0)
        notes = {
            start + at: note for part, start in zip(parts, starts, strict=False) for at, note in part.notes.items()
        }
        columns = [column.name for column in fields(cls) if column.name != "notes"]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns}, notes=notes)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def offsets(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    def reject(self, position: int, cause: str) -> None:
        self.verdict[position] = ERROR
        self.notes[position] = f"{BAD_WITNESS}: {cause}"

    def unpack(self, graph: Graph) -> list[Outcome]:
        offsets = self.offsets
        return [
            Outcome(
                VERDICTS[code],
                None if math.isnan(bound) else bound,
                graph.threat.pairs(self.flips[offsets[at] : offsets[at + 1]]) if code == SAT else None,
                self.notes.get(at, ""),
            )
            for at, (code, bound) in enumerate(zip(self.verdict.tolist(), self.bound.tolist(), strict=True))
        ]


def segments(starts: Array, lengths: Array) -> Array:
    """The indices of the ranges `starts[i] : starts[i] + lengths[i]`, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
