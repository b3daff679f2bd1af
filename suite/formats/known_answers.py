"""A benchmark folder's answers.csv: each property's answer, where it is known, its tier, and the witness of a `sat`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError, located, one_line, say
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness, threat_named
from gcnbench.formats.answers import WORDS
from gcnbench.formats.text import csv_text, read_rows

ANSWERS = "answers.csv"
# The tiers of gcnbench's own suites, from easy to hard. Those of a user's folder can have any name.
SMALL, PAPER, JENSEN, BRANCHING, UNSOLVED = CHALLENGE_TIERS = "small", "paper", "jensen", "branching", "open"
EASY, HARD = COMPETITION_TIERS = "easy", "hard"


@dataclass(frozen=True)
class Known(Outcome):
    """What is known of a property, which may be just its tier. The note is its place in a file."""

    tier: str = ""


class Answers(Protocol):
    @property
    def path(self) -> Path: ...

    def read(self) -> dict[Property, Known]: ...


@dataclass(frozen=True)
class HeldAnswers:
    """Answers that are in memory already."""

    path: Path
    known: dict[Property, Known]

    def read(self) -> dict[Property, Known]:
        return self.known


def witness_cell(budget: Budget, witness: Witness | None) -> str:
    """A witness for a property with this budget, as a cell of a table. It is empty if there is none."""
    return "" if witness is None else threat_named(budget.perturb).witness_text(witness)


def read_witness_cell(budget: Budget, cell: str) -> Witness | None:
    return threat_named(budget.perturb).read_witness(cell) if cell else None


def answers_text(answers: Iterable[tuple[str, Property, Known]]) -> str:
    """From each property's file, the property, and what is known of it."""
    rows = (
        [file, known.verdict, known.tier, witness_cell(item.budget, known.witness)] for file, item, known in answers
    )
    return csv_text([["vnnlib", "answer", "difficulty", "witness"], *rows])


def path_key(cell: str) -> str:
    """Listed paths match with either slash, in any letter case, and gzipped or not."""
    return cell.replace("\\", "/").lower().removeprefix("./").removesuffix(".gz")


@dataclass(frozen=True)
class AnswerFile:
    """It is read once for all networks, and only when a run needs it."""

    path: Path
    instances: Sequence[tuple[str, str]]  # the folder's networks and properties, by `path_key`

    def _warn_unless_any_fits(self, rows: list[tuple[int, dict[str, str]]]) -> None:
        fitting = {*self.instances, *(("", query) for _, query in self.instances)}
        named = [(path_key(row.get("onnx", "")), path_key(row.get("vnnlib", ""))) for _, row in rows]
        if named and fitting.isdisjoint(named):
            network, query = self.instances[0]
            theirs, ours = " ".join(named[0]), f"{network} {query}" if named[0][0] else query
            say(
                f"{self.path}: none of its {len(rows):,} rows is for an instance of this folder, so no known answer or "
                f"tier is used. It has {one_line(theirs)!r}, where instances.csv has paths like {one_line(ours)!r}."
            )

    @cached_property
    def rows(self) -> list[tuple[int, dict[str, str]]]:
        rows = read_rows(self.path)
        head = [cell.lower() for cell in next(rows, (0, []))[1]]
        if not {"vnnlib", "answer"} <= set(head):
            raise InputError(f"{self.path}: its first row must name the columns vnnlib and answer")
        named = [(line, dict(zip(head, cells, strict=False))) for line, cells in rows]
        self._warn_unless_any_fits(named)
        return named


@dataclass(frozen=True)
class NetworkAnswers:
    """One network's part of the file."""

    file: AnswerFile
    network: str  # these two by `path_key`
    listed: Mapping[str, Property]
    shared: frozenset[str]  # the property files that other networks of the folder have too

    @property
    def path(self) -> Path:
        return self.file.path

    def read(self) -> dict[Property, Known]:
        known: dict[Property, Known] = {}
        for line, row in self.file.rows:
            place = f"{self.path}, line {line}"
            query, word, flips = path_key(row.get("vnnlib", "")), row.get("answer", "").lower(), row.get("witness", "")
            if query not in self.listed or path_key(row.get("onnx", self.network)) != self.network:
                continue
            if query in self.shared and "onnx" not in row:
                raise InputError(f"{place}: several networks have this property, so it needs a column onnx")
            if word and word not in WORDS:
                raise InputError(f"{place}: the answer {one_line(word, 60)!r} is not sat, unsat or unknown")
            with located(place):
                witness = read_witness_cell(self.listed[query].budget, flips)
            verdict = WORDS[word] if WORDS.get(word) in (Verdict.SAT, Verdict.UNSAT) else Verdict.UNKNOWN
            earlier = known.get(self.listed[query])
            if earlier is None or earlier.verdict is Verdict.UNKNOWN:
                tier = one_line(row.get("difficulty", ""), 40).lower() or (earlier.tier if earlier else "")
                known[self.listed[query]] = Known(verdict, None, witness, place, tier)
            elif verdict not in (earlier.verdict, Verdict.UNKNOWN):
                raise InputError(f"{place}: the same property has the answer {earlier.verdict} on an earlier line")
        return known
