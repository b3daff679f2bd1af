"""A benchmark folder's answers.csv: each property's answer, where it is known, its tier, and the witness of a `sat`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Protocol

from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError, located, one_line, say
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness, threat_named
from gcnbench.formats.answers import WORDS
from gcnbench.formats.text import csv_text, read_rows

ANSWERS = "answers.csv"
# The tiers of gcnbench's own suites, from easy to hard. Those of a user's folder can have any name.
SMALL = "small"
PAPER = "paper"
JENSEN = "jensen"
BRANCHING = "branching"
UNSOLVED = "open"
CHALLENGE_TIERS = (SMALL, PAPER, JENSEN, BRANCHING, UNSOLVED)
EASY = "easy"
HARD = "hard"
COMPETITION_TIERS = (EASY, HARD)
# A tier of the second challenge is a track and a level, as in `edges-hard`.
MEDIUM = "medium"
TRACKS = ("features", "edges", "values", "graphs")
LEVELS = (EASY, MEDIUM, HARD, UNSOLVED)
TRACK_OF_TIER = {f"{track}-{level}": track for track in TRACKS for level in LEVELS}


@dataclass(frozen=True)
class KnownAnswer(Outcome):
    """What is known of a property, which may be just its tier. The note is its place in a file."""

    tier: str = ""


class AnswerSource(Protocol):
    """Where a benchmark gets its known answers from."""

    @property
    def path(self) -> Path: ...

    def read(self) -> dict[Property, KnownAnswer]: ...


@dataclass(frozen=True)
class HeldAnswers:
    """Answers that are in memory already."""

    path: Path
    known: dict[Property, KnownAnswer]

    def read(self) -> dict[Property, KnownAnswer]:
        return self.known


def witness_cell(budget: Budget, witness: Witness | None) -> str:
    """A witness for a property with this budget, as a cell of a table. It is empty if there is none."""
    return "" if witness is None else threat_named(budget.perturb).witness_text(witness)


def read_witness_cell(budget: Budget, cell: str) -> Witness | None:
    return threat_named(budget.perturb).read_witness(cell) if cell else None


def answers_text(answers: Iterable[tuple[str, Property, KnownAnswer]]) -> str:
    """From each property's file, the property, and what is known of it."""
    rows = [["vnnlib", "answer", "difficulty", "witness"]]
    for file, item, known in answers:
        rows.append([file, known.verdict, known.tier, witness_cell(item.budget, known.witness)])
    return csv_text(rows)


def path_key(cell: str) -> str:
    """Listed paths match with either slash, in any letter case, and gzipped or not."""
    return cell.replace("\\", "/").lower().removeprefix("./").removesuffix(".gz")


class _Row(NamedTuple):
    line: int
    network: str | None  # by `path_key`. None if the row names no network
    vnnlib: str  # by `path_key`
    answer: str
    tier: str
    witness: str

    @classmethod
    def of(cls, line: int, cells: Mapping[str, str]) -> "_Row":
        return cls(
            line=line,
            network=path_key(cells["onnx"]) if "onnx" in cells else None,
            vnnlib=path_key(cells.get("vnnlib", "")),
            answer=cells.get("answer", "").lower(),
            tier=one_line(cells.get("difficulty", ""), 40).lower(),
            witness=cells.get("witness", ""),
        )


def _verdict_for(word: str) -> Verdict:
    """A solver's other words, such as `timeout`, say that the answer is not known. So does an empty cell."""
    if word and word not in WORDS:
        raise InputError(f"the answer {one_line(word, 60)!r} is not sat, unsat or unknown")
    verdict = WORDS.get(word, Verdict.UNKNOWN)
    return verdict if verdict in (Verdict.SAT, Verdict.UNSAT) else Verdict.UNKNOWN


@dataclass(frozen=True)
class AnswerFile:
    """It is read once for all networks, and only when a run needs it."""

    path: Path
    instances: Sequence[tuple[str, str]]  # the folder's networks and properties, by `path_key`

    @cached_property
    def rows(self) -> list[_Row]:
        lines = read_rows(self.path)
        _, first_cells = next(lines, (0, []))
        heading = [cell.lower() for cell in first_cells]
        if "vnnlib" not in heading or "answer" not in heading:
            raise InputError(f"{self.path}: its first row must name the columns vnnlib and answer")
        rows = [_Row.of(line, dict(zip(heading, cells, strict=False))) for line, cells in lines]
        if rows and not self._has_any_of(rows):
            self._warn_that_none_fits(rows)
        return rows

    def _has_any_of(self, rows: list[_Row]) -> bool:
        instances = set(self.instances)
        properties = {vnnlib for _, vnnlib in instances}
        return any((row.network, row.vnnlib) in instances if row.network else row.vnnlib in properties for row in rows)

    def _warn_that_none_fits(self, rows: list[_Row]) -> None:
        example = rows[0]
        network, vnnlib = self.instances[0]
        theirs = f"{example.network or ''} {example.vnnlib}"
        ours = f"{network} {vnnlib}" if example.network else vnnlib
        say(
            f"{self.path}: none of its {len(rows):,} rows is for an instance of this folder, so no known answer or "
            f"tier is used. It has {one_line(theirs)!r}, where instances.csv has paths like {one_line(ours)!r}."
        )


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

    def read(self) -> dict[Property, KnownAnswer]:
        """A property may have several rows. The first that has an answer counts, and no other may contradict it."""
        known: dict[Property, KnownAnswer] = {}
        for row in self.file.rows:
            if row.vnnlib not in self.listed or row.network not in (None, self.network):
                continue
            item = self.listed[row.vnnlib]
            place = f"{self.path}, line {row.line}"
            with located(place):
                if row.network is None and row.vnnlib in self.shared:
                    raise InputError("several networks have this property, so it needs a column onnx")
                verdict = _verdict_for(row.answer)
                witness = read_witness_cell(item.budget, row.witness)
                earlier = known.get(item, KnownAnswer(Verdict.UNKNOWN))
                if earlier.verdict is Verdict.UNKNOWN:
                    known[item] = KnownAnswer(verdict, witness=witness, note=place, tier=row.tier or earlier.tier)
                elif verdict not in (earlier.verdict, Verdict.UNKNOWN):
                    raise InputError(f"the same property has the answer {earlier.verdict} on an earlier line")
        return known
