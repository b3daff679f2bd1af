"""A benchmark folder's answers.csv: the answer to each property, where it is known, and the witness of a `sat`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from gcnbench.core.errors import InputError, one_line
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Property
from gcnbench.formats.answers import WORDS
from gcnbench.formats.text import read_rows

ANSWERS = "answers.csv"
_PAIR = r"\(\s*(\d{1,18})[\s,;]+(\d{1,18})\s*\)"


def witness_text(witness: Iterable[tuple[int, int]]) -> str:
    return " ".join(f"({first} {second})" for first, second in witness) or "()"


def path_key(cell: str) -> str:
    """Listed paths match with either slash, and in any letter case."""
    return cell.replace("\\", "/").lower().removeprefix("./")


@dataclass(frozen=True)
class AnswerFile:
    """It is read only when a referee needs it."""

    path: Path
    network: str  # these two by `path_key`
    listed: Mapping[str, Property]
    shared: frozenset[str]  # the property files that other networks of the folder have too

    def read(self) -> dict[Property, Outcome]:
        """The note of each outcome is its place in the file."""
        rows = read_rows(self.path)
        head = [cell.lower() for cell in next(rows, (0, []))[1]]
        if not {"vnnlib", "answer"} <= set(head):
            raise InputError(f"{self.path}: its first row must name the columns vnnlib and answer")
        known: dict[Property, Outcome] = {}
        for line, cells in rows:
            row, place = dict(zip(head, cells, strict=False)), f"{self.path}, line {line}"
            query, word, flips = path_key(row.get("vnnlib", "")), row.get("answer", "").lower(), row.get("witness", "")
            if query not in self.listed or path_key(row.get("onnx", self.network)) != self.network:
                continue
            if query in self.shared and "onnx" not in row:
                raise InputError(f"{place}: several networks have this property, so it needs a column onnx")
            if word and word not in WORDS:
                raise InputError(f"{place}: the answer {one_line(word, 60)!r} is not sat, unsat or unknown")
            if re.sub(_PAIR, "", flips).strip() not in ("", "()"):
                raise InputError(f"{place}: the witness is not a list of pairs such as (12 345) (12 7)")
            if WORDS.get(word) in (Verdict.SAT, Verdict.UNSAT):
                witness = [(int(a), int(b)) for a, b in re.findall(_PAIR, flips)] if flips else None
                earlier = known.setdefault(self.listed[query], Outcome(WORDS[word], witness=witness, note=place))
                if earlier.verdict != WORDS[word]:
                    raise InputError(f"{place}: the same property has the answer {earlier.verdict} on an earlier line")
        return known
