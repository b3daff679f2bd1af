"""Writes gcnbench's own CSV files, and reads them back even if cut short, doubled or saved by a spreadsheet."""

import io
import math
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.files import check_file, write_text
from gcnbench.formats.text import DELIMITERS, as_cell, csv_text, from_cell, read_text, split_rows

Columns = Mapping[str, str]  # the pandas type of each, by name
_MOST_BYTES = 2**40


def _parse(content: bytes, columns: Columns) -> pd.DataFrame:
    blanks = {name: [""] for name, kind in columns.items() if kind.startswith("float")}
    texts = [name for name, kind in columns.items() if kind == "category"]

    def read(types: Columns) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(content), dtype=dict(types), keep_default_na=False, na_values=blanks, skip_blank_lines=False
            )

    try:  # categories are much quicker to read than strings, but pandas turns those that look like numbers into numbers
        frame = read(columns)
        intact = all(isinstance(text, str) for name in texts for text in frame[name].cat.categories)
    except TypeError:
        intact = False
    frame = frame if intact else read({**columns, **dict.fromkeys(texts, "str")})
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("the first row has too many cells")
    frame = frame.assign(**{name: frame[name].map(from_cell).astype("category") for name in texts})
    if any(text != text.strip() for name in texts for text in frame[name].cat.categories):
        raise ValueError("a cell has spaces around it")
    return frame


def _whole_rows(text: str, width: float) -> str:
    """Without a last row that a kill or a copy cut short: one with no line break, and fewer than `width` cells."""
    start, _, last = text.rpartition("\n")
    return text + "\n" if last and max(map(last.count, DELIMITERS)) >= width - 1 else start + "\n"


def _number(cell: str, kind: str, decimal_commas: bool) -> str:
    if kind.startswith("int"):
        whole = re.fullmatch(r"\+?(\d{1,18})([.,]0{1,2})?", cell, re.ASCII)
        if not whole or int(whole[1]) > np.iinfo(kind).max:
            raise ValueError("is not a plain whole number")
        return whole[1]
    if "," in cell and not decimal_commas:
        raise ValueError("may have a decimal comma or a thousands separator")
    try:
        number = float(cell.replace(",", ".").replace("\u2212", "-") or "nan")
    except ValueError:
        raise ValueError("is not a number") from None
    return "" if math.isnan(number) else repr(number)


def _respelled(path: Path, columns: Columns, optional: Collection[str], whole_width: float) -> tuple[bytes, list[int]]:
    """The table as gcnbench would have written it, and the line that each row came from."""
    text = _whole_rows(read_text(path, _MOST_BYTES), whole_width)
    rows = list(split_rows(text, path))
    head = [cell.lower() for cell in rows[0][1]] if rows else []
    for name in columns:
        if head.count(name) > 1 or (name not in head and name not in optional):
            problem = "twice" if name in head else "nowhere"
            raise InputError(
                f"{path}: not a table as gcnbench writes it: its heading has the column {name!r} {problem}"
            )
    rows = [(line, cells) for line, cells in rows if [cell.lower() for cell in cells] != head]
    places = {name: head.index(name) for name in columns if name in head}
    real = [at for name, at in places.items() if columns[name].startswith("float")]
    numbers = (cells[at] for _, cells in rows for at in real if at < len(cells))
    decimal_commas = any("," in cell and not re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in numbers)
    table = [list(columns)]
    for line, cells in rows:
        if len(cells) > len(head):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the heading has {len(head)}")
        cells += [""] * (len(head) - len(cells))
        row = []
        for name, kind in columns.items():
            cell = cells[places[name]] if name in places else ""
            try:
                row.append(
                    as_cell(from_cell(cell), 10**6) if kind == "category" else _number(cell, kind, decimal_commas)
                )
            except ValueError as error:
                raise InputError(f"{path}, line {line}: the {name} {one_line(cell, 60)!r} {error}") from None
        table.append(row)
    return csv_text(table).encode(), [line for line, _ in rows]


def read_table(
    path: Path, columns: Columns, optional: Collection[str] = (), needs_line_break: bool = False
) -> pd.DataFrame:
    """Indexed by line. `attrs["plain"]` says whether the file is as we write it, but for the end of its last line.

    With `needs_line_break`, a last row without one is dropped, since its last cell may have been cut short.
    """
    check_file(path, _MOST_BYTES)
    whole_width = math.inf if needs_line_break else len(columns)
    content = path.read_bytes()
    if content.startswith(_heading(columns).encode()) and b"\r" not in content:
        end = content.rfind(b"\n") + 1
        last = _whole_rows(content[end:].decode(errors="ignore"), whole_width).lstrip("\n")
        try:
            frame = _parse(content[:end] + last.encode(), columns)
            if len(frame) != content.count(b"\n") - 1 + bool(last):
                raise ValueError("a cell has a line break")
        except (ValueError, OverflowError, AttributeError):
            pass
        else:
            frame.index += 2
            frame.attrs["plain"] = True
            return frame
    content, lines = _respelled(path, columns, optional, whole_width - len(optional))
    frame = _parse(content, columns).set_axis(lines)
    frame.attrs["plain"] = False
    return frame


def _heading(columns: Columns) -> str:
    return ",".join(columns) + "\n"


def table_text(frame: pd.DataFrame, columns: Columns) -> str:
    """The rows, without a heading."""
    texts = {
        name: frame[name].map(lambda text: as_cell(text, 10**6)) for name in columns if columns[name] == "category"
    }
    counts = {name: frame[name].astype("Int64") for name in columns if columns[name] == "float32"}
    return frame[list(columns)].assign(**texts, **counts).to_csv(index=False, header=False, lineterminator="\n")


def write_table(path: Path, frame: pd.DataFrame | None, columns: Columns) -> None:
    write_text(path, _heading(columns) + ("" if frame is None else table_text(frame, columns)))
