"""What edge lists and feature tables share: rows, numbers, node ids and labels."""

import re
import sys
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.formats.text import parse_number, split_rows

ID_HEADINGS = ("id", "node_id", "nodeid", "node id", "node", "name")
_WORDS = {"true": 1.0, "false": 0.0}
_NO_LABEL = {"", "-1", "nan", "n/a"}
_WRITTEN_AS_FLOAT = re.compile(r"\d+(\.\d+|(\.\d+)?[eE][+-]\d+)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def composed(text: str) -> str:
    """With its accents composed, so that ids match however a system stored them."""
    return unicodedata.normalize("NFC", text)


def rows_of(text: str, path: Path, row_holds: str) -> list[Row]:
    """`row_holds` is for the message if there are none. Cells are interned, since most of them repeat."""
    rows = [Row(line, list(map(sys.intern, cells))) for line, cells in split_rows(composed(text), path)]
    if not rows:
        raise InputError(f"{path}: no row has {row_holds}")
    return rows


@lru_cache(4096)
def value_of(cell: str) -> float | None:
    """A number, or 1 for true and 0 for false. None for anything else."""
    word = cell.lower()
    return _WORDS[word] if word in _WORDS else parse_number(cell)


def plain_id(cell: str) -> str:
    """A whole number without the decimals that numpy.savetxt and pandas give it. Any other id as it is."""
    if not _WRITTEN_AS_FLOAT.fullmatch(cell):
        return cell
    value = parse_number(cell)
    return str(int(value)) if value is not None and value.is_integer() else cell


def is_index_heading(cell: str) -> bool:
    """That of the row numbers which pandas writes."""
    return cell.lower() in ("", "unnamed: 0")


def counts_up(cells: Sequence[str]) -> bool:
    """As pandas' heading does, where the columns have no names."""
    return bool(cells) and list(cells) == [str(position) for position in range(len(cells))]


def class_numbers(cells: Sequence[str]) -> Array:
    """Whole numbers stand for themselves, and names are numbered in sorted order. A missing label is -1."""
    labels = [plain_id(unicodedata.normalize("NFKC", cell).casefold()) for cell in cells]
    names = sorted(set(labels) - _NO_LABEL)
    numeric = all(name.isdecimal() and len(name) < 5 for name in names)
    number = {name: int(name) if numeric else position for position, name in enumerate(names)}
    return np.array([number.get(label, -1) for label in labels])
