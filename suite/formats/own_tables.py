"""Writes gcnbench's own CSV files, and reads them back even if cut short, doubled or saved by a spreadsheet.

A file that is as we wrote it goes straight to pandas. Any other is first respelled, cell by cell, as we would have
written it, which is slow but can name the line of an error.
"""

import io
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.files import check_file, write_text
from gcnbench.formats.text import DELIMITERS, as_cell, csv_text, from_cell, read_text, split_rows

Columns = Mapping[str, str]  # the pandas type of each, or one of the two below, by name
# A number that is not negative, and is written without a point if it is whole. It is read back to the last digit.
AMOUNT = "amount"  # a column of these is read as int64 if they are all whole
OPTIONAL_AMOUNT = "optional amount"
_MOST_BYTES = 2**40
_MOST_CELL_LENGTH = 10**6
_MOST_AMOUNT = 2**53
_FIRST_ROW_LINE = 2  # after the heading


def _text_columns(columns: Columns) -> list[str]:
    return [name for name, kind in columns.items() if kind == "category"]


def _float_columns(columns: Columns) -> list[str]:
    return [name for name, kind in _pandas_types(columns).items() if kind.startswith("float")]


def _amount_columns(columns: Columns) -> list[str]:
    return [name for name, kind in columns.items() if kind in (AMOUNT, OPTIONAL_AMOUNT)]


def _pandas_types(columns: Columns) -> dict[str, str]:
    return {**columns, **dict.fromkeys(_amount_columns(columns), "float64")}


def empty_table(columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns)).astype(_pandas_types(columns))


def whole_if_possible(amounts: pd.Series) -> pd.Series:
    return amounts.astype("int64") if (amounts % 1 == 0).all() else amounts


def amount_text(amount: float) -> str:
    if math.isnan(amount):
        return ""
    return str(int(amount)) if amount % 1 == 0 else repr(float(amount))


# ---- Writing


def _heading(columns: Columns) -> str:
    return ",".join(columns) + "\n"


def table_text(frame: pd.DataFrame, columns: Columns) -> str:
    """The rows, without a heading."""
    spelled = {}
    for name, kind in columns.items():
        if kind == "category":
            spelled[name] = frame[name].map(lambda text: as_cell(text, _MOST_CELL_LENGTH))
        elif kind == "float32":  # which stands for a whole number that may be absent
            spelled[name] = frame[name].astype("Int64")
        elif kind in (AMOUNT, OPTIONAL_AMOUNT):
            spelled[name] = frame[name].map(amount_text)
    return frame[list(columns)].assign(**spelled).to_csv(index=False, header=False, lineterminator="\n")


def write_table(path: Path, frame: pd.DataFrame | None, columns: Columns) -> None:
    """Without a frame, just the heading."""
    rows = "" if frame is None else table_text(frame, columns)
    write_text(path, _heading(columns) + rows)


# ---- Reading


def read_table(
    path: Path, columns: Columns, optional: Collection[str] = (), needs_line_break: bool = False
) -> pd.DataFrame:
    """Indexed by line. `attrs["plain"]` says whether the file is as we write it, but for the end of its last line.

    With `needs_line_break`, a last row without one is dropped, since its last cell may have been cut short.
    """
    check_file(path, _MOST_BYTES)
    frame = _read_plain(path.read_bytes(), columns, needs_line_break)
    if frame is not None:
        frame.attrs["plain"] = True
        return frame
    text = _without_cut_row(read_text(path, _MOST_BYTES), len(columns) - len(optional), needs_line_break)
    content, lines = _respelled(text, path, columns, optional)
    frame = _parse(content, columns).set_axis(lines)
    frame.attrs["plain"] = False
    return frame


def _without_cut_row(text: str, least_cells: int, needs_line_break: bool) -> str:
    """Without a last row that a kill or a copy cut short: one with no line break, and fewer than `least_cells`.

    With `needs_line_break`, the missing line break is enough.
    """
    whole_lines, _, last_line = text.rpartition("\n")
    cell_count = 1 + max(last_line.count(delimiter) for delimiter in DELIMITERS)
    if last_line and not needs_line_break and cell_count >= least_cells:
        return text + "\n"
    return whole_lines + "\n"


def _read_plain(content: bytes, columns: Columns, needs_line_break: bool) -> pd.DataFrame | None:
    """None if the file is not as we write it."""
    if not content.startswith(_heading(columns).encode()) or b"\r" in content:
        return None
    end_of_lines = content.rfind(b"\n") + 1
    last_line = content[end_of_lines:].decode(errors="ignore")
    last_row = _without_cut_row(last_line, len(columns), needs_line_break).lstrip("\n")
    content = content[:end_of_lines] + last_row.encode()
    try:
        frame = _parse(content, columns)
    except (ValueError, OverflowError, AttributeError):
        return None
    if len(frame) != content.count(b"\n") - 1:  # a cell has a line break, so rows and lines do not match
        return None
    frame.index += _FIRST_ROW_LINE
    return frame


def _read_csv(content: bytes, types: Columns, **options: Any) -> pd.DataFrame:
    """Only an empty cell in a column of floats is NaN, and not a text such as `NA`."""
    blanks = {name: [""] for name in _float_columns(types)}
    with warnings.catch_warnings(action="ignore"):
        return pd.read_csv(
            io.BytesIO(content),
            dtype=_pandas_types(types),
            keep_default_na=False,
            na_values=blanks,
            skip_blank_lines=False,
            **options,
        )


def _read_keeping_texts(content: bytes, columns: Columns) -> pd.DataFrame:
    """Categories are much quicker to read than strings, but pandas turns those that look like numbers into numbers."""
    texts = _text_columns(columns)
    with suppress(TypeError):
        frame = _read_csv(content, columns)
        if all(isinstance(text, str) for name in texts for text in frame[name].cat.categories):
            return frame
    return _read_csv(content, {**columns, **dict.fromkeys(texts, "str")})


def _parse(content: bytes, columns: Columns) -> pd.DataFrame:
    """Raises ValueError on much that we would not have written."""
    frame = _read_keeping_texts(content, columns)
    if not isinstance(frame.index, pd.RangeIndex):  # pandas takes surplus cells for an index
        raise ValueError("the first row has too many cells")
    texts = {name: frame[name].map(from_cell).astype("category") for name in _text_columns(columns)}
    if any(text != text.strip() for column in texts.values() for text in column.cat.categories):
        raise ValueError("a cell has spaces around it")
    return frame.assign(**texts, **_exact_amounts(content, columns, frame))


def _exact_amounts(content: bytes, columns: Columns, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """pandas' quick reader may miss the last digit of a long number, so the slow one reads any such column again."""
    names = _amount_columns(columns)
    if ((frame[names] % 1 > 0) | (frame[names] > 1e15)).any(axis=None):
        frame = _read_csv(content, columns, usecols=names, float_precision="round_trip")
    amounts = {}
    for name in names:
        is_required = columns[name] == AMOUNT
        if not (frame[name].between(0, _MOST_AMOUNT) | (frame[name].isna() & (not is_required))).all():
            raise ValueError("an amount is missing or out of range")
        amounts[name] = whole_if_possible(frame[name]) if is_required else frame[name]
    return amounts


# ---- Respelling what another program saved


def _respelled(text: str, path: Path, columns: Columns, optional: Collection[str]) -> tuple[bytes, list[int]]:
    """The table as gcnbench would have written it, and the line that each row came from."""
    all_rows = dict(split_rows(text, path))  # by line
    heading = _lower_case(next(iter(all_rows.values()), []))
    _check_heading(path, heading, columns, optional)
    # Files that were joined repeat their heading.
    rows = {line: cells for line, cells in all_rows.items() if _lower_case(cells) != heading}
    float_positions = [heading.index(name) for name in _float_columns(columns) if name in heading]
    decimal_commas = _uses_decimal_commas(rows.values(), float_positions)
    table = [list(columns)]
    for line, cells in rows.items():
        if len(cells) > len(heading):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the heading has {len(heading)}")
        cell_named = dict(zip(heading, cells, strict=False))
        row = []
        for name, kind in columns.items():
            cell = cell_named.get(name, "")
            try:
                row.append(_respelled_cell(cell, kind, decimal_commas))
            except ValueError as error:
                raise InputError(f"{path}, line {line}: the {name} {one_line(cell, 60)!r} {error}") from None
        table.append(row)
    return csv_text(table).encode(), list(rows)


def _lower_case(cells: list[str]) -> list[str]:
    return [cell.lower() for cell in cells]


def _check_heading(path: Path, heading: list[str], columns: Columns, optional: Collection[str]) -> None:
    for name in columns:
        if heading.count(name) > 1 or (name not in heading and name not in optional):
            where = "twice" if name in heading else "nowhere"
            raise InputError(f"{path}: not a table as gcnbench writes it: its heading has the column {name!r} {where}")


def _uses_decimal_commas(rows: Iterable[list[str]], float_positions: list[int]) -> bool:
    """Whether some number has a comma that cannot be a thousands separator."""
    for cells in rows:
        for position in float_positions:
            cell = cells[position] if position < len(cells) else ""
            if "," in cell and not re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell):
                return True
    return False


def _respelled_cell(cell: str, kind: str, decimal_commas: bool) -> str:
    """The message of its ValueError continues a sentence that begins with the cell."""
    if kind == "category":
        return as_cell(from_cell(cell), _MOST_CELL_LENGTH)
    if kind.startswith("int"):
        whole = re.fullmatch(r"\+?(?P<digits>\d{1,18})([.,]0{1,2})?", cell, re.ASCII)
        if not whole or int(whole["digits"]) > np.iinfo(kind).max:
            raise ValueError("is not a plain whole number")
        return whole["digits"]
    if "," in cell and not decimal_commas:
        raise ValueError("may have a decimal comma or a thousands separator")
    try:
        number = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
    except ValueError:
        raise ValueError("is not a number") from None
    needs_amount = kind == AMOUNT or (kind == OPTIONAL_AMOUNT and not math.isnan(number))
    if needs_amount and not 0 <= number <= _MOST_AMOUNT:
        raise ValueError("is not a number from 0 to 2**53")
    return "" if math.isnan(number) else repr(number)
