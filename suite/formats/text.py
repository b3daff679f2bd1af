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

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
DELIMITERS = "\t;,|"
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of an ASCII character.
    if raw[:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Unpacked and decoded, with plain line breaks and spaces."""
    path = stored_path(path)
    raw = read_unpacked(path, limit)
    kind = kind_of_file(path)
    if kind == GZIP:
        kind = kind_of_bytes(raw)
    if kind not in ("", MATRIX_MARKET):
        raise InputError(f"{path}: it is {kind}, which is not read here; save it as a text table, such as CSV")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: it holds NUL bytes, so it is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\N{BYTE ORDER MARK}", "").replace("\N{NO-BREAK SPACE}", " ")
    return text.rstrip("\x1a")  # DOS's mark for the end of a file


def _delimiter(text: str) -> str:
    """The candidate that splits the most of the first lines. A space, unless it splits about half of them or more."""
    first_lines = text[: 2**20].split("\n")[:200]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in first_lines if not line.startswith(("#", "%"))]
    lines_split = {delimiter: sum(delimiter in line for line in unquoted) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=lambda delimiter: lines_split[delimiter])
    filled_lines = sum(1 for line in unquoted if line.strip())
    if lines_split[best] > 0 and 2 * lines_split[best] >= filled_lines - 1:
        return best
    return " "


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """(line number, trimmed cells), without blank rows, `#` comments, trailing empty cells or a one-cell title."""
    return split_rows(read_text(path), path)


def split_rows(text: str, path: Path, has_title: bool = True) -> Iterator[tuple[int, list[str]]]:
    """With `has_title`, rows of one cell are passed over until there is a longer one."""
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # a first line as Excel writes it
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
