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
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.text import parse_number, read_text, split_rows

_WORDS = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    line: int
    cells: list[str]


def rows_of(text: str, path: Path, row_holds: str) -> list[Row]:
    """Accents are composed, so that ids match however a system stored them."""
    rows = [
        Row(line, list(map(sys.intern, cells))) for line, cells in split_rows(unicodedata.normalize("NFC", text), path)
    ]
    if not rows:
        raise InputError(f"{path}: no row has {row_holds}")
    return rows


@lru_cache(4096)
def value_of(cell: str) -> float | None:
    return _WORDS[cell.lower()] if cell.lower() in _WORDS else parse_number(cell)


def plain_id(cell: str) -> str:
    """A whole number without the decimals that numpy.savetxt and pandas give it. Any other id as it is."""
    value = parse_number(cell) if re.fullmatch(r"\d+(\.\d+|(\.\d+)?[eE][+-]\d+)", cell) else None
    return str(int(value)) if value is not None and value.is_integer() else cell


def is_index_heading(cell: str) -> bool:
    """That of the row numbers which pandas writes."""
    return cell.lower() in ("", "unnamed: 0")


def counts_up(cells: Sequence[str]) -> bool:
    """As pandas' heading does, where the columns have no names."""
    return bool(cells) and list(cells) == [str(at) for at in range(len(cells))]


def class_numbers(cells: Sequence[str]) -> Array:
    """Whole numbers stand for themselves, and names are numbered in sorted order."""
    labels = [plain_id(unicodedata.normalize("NFKC", cell).casefold()) for cell in cells]
    names = sorted(set(labels) - {"", "-1", "nan", "n/a"})
    numeric = all(name.isdecimal() and len(name) < 5 for name in names)
    number = {name: int(name) if numeric else at for at, name in enumerate(names)}
    return np.array([number.get(label, -1) for label in labels])


def rows_by_node(path: Path, nodes: int) -> list[Row]:
    """A table with a row for each node, of one column or more, without its heading and pandas' row numbers."""
    text = read_text(path)
    single = [Row(at, [line.strip()]) for at, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    rows = [Row(*row) for row in split_rows(text, path)]
    rows = rows if len(rows) >= nodes else single
    if len(rows) == nodes + 1:
        rows = [Row(row.line, row.cells[is_index_heading(rows[0].cells[0]) :]) for row in rows[1:]]
    if len(rows) != nodes:
        raise InputError(f"{path}: it has {len(rows):,} rows, but the graph has {nodes:,} nodes")
    return rows


def read_numbers(path: Path, nodes: int) -> Array:
    rows = rows_by_node(path, nodes)
    for line, cells in rows:
        if len(cells) != len(rows[0].cells) or None in map(value_of, cells):
            raise InputError(
                f"{path}, line {line}: {one_line(' '.join(cells), 60)!r} is not {len(rows[0].cells)} numbers"
            )
    return np.array([list(map(value_of, cells)) for _, cells in rows], float)
