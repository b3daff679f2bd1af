"""The one place where text that people and spreadsheets saved is decoded and split into cells."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.files import MAX_TEXT_BYTES
from gcnbench.formats.kinds import GZIP, MATRIX_MARKET, kind_of_bytes, kind_of_file
from gcnbench.formats.packed import read_unpacked, stored_path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
DELIMITERS = "\t;,|"
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    path = stored_path(path)
    raw, kind = read_unpacked(path, limit), kind_of_file(path)
    if kind == GZIP:
        kind = kind_of_bytes(raw)
    if kind not in ("", MATRIX_MARKET):
        raise InputError(f"{path}: it is {kind}, which is not read here; save it as a text table, such as CSV")
    unmarked = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: it holds NUL bytes, so it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def _delimiter(text: str) -> str:
    """The candidate that splits the most lines; a space only when none does."""
    lines = [
        re.sub(r'"[^"]*"', "", line) for line in text[: 2**20].split("\n")[:200] if not line.startswith(("#", "%"))
    ]
    counts = {delimiter: sum(delimiter in line for line in lines) for delimiter in DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    return best if 2 * counts[best] >= sum(bool(line.strip()) for line in lines) - 1 and counts[best] else " "


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """(line number, trimmed cells), without blank rows, `#` comments, trailing empty cells or a one-cell title."""
    return split_rows(read_text(path), path)


def split_rows(text: str, path: Path, has_title: bool = True) -> Iterator[tuple[int, list[str]]]:
    """With `has_title`, rows of one cell are passed over until there is a longer one."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    started = not has_title
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if not cells or (declared and reader.line_num == 1) or re.match(r"#(\s|$)", cells[0]):
                continue
            if started or len(cells) > 1:
                started = True
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {one_line(error)}") from None


def parse_number(cell: str) -> float | None:
    """A finite number with a decimal point or comma, or None. `1,234` could be either, so it is not a number."""
    if re.fullmatch(r"[+-]?\d+,\d+", cell) and not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell):
        cell = cell.replace(",", ".")
    if not re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", cell):
        return None
    number = float(cell)
    return number if math.isfinite(number) else None


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_cell(text: str, limit: int = 400) -> str:
    """Text for a CSV cell that a spreadsheet will not take for a formula."""
    text = one_line(text, limit)
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    return cell.removeprefix("'")
