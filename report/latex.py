"""Tables for LaTeX that need no package, and are split until each part fits a page of the `article` class."""

import math
import textwrap
from collections.abc import Iterator
from itertools import zip_longest

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # a row's closing \\ would swallow these
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "†": r"\dag{}",
    "±": r"$\pm$",
}
# In points, for \footnotesize in a 10 pt article, whose text is 345 pt by 550 pt. Larger sizes have wider pages.
_PAGE_WIDTH = 325
_COLUMN_GAP = 7
_WIDEST_KEY = 110
_WIDEST_TEXT = 190

_KEYS_SHARE = 0.6  # the most of a page's width that the key columns may take
_LINES_A_PAGE = 44
_NOTE_LINE = 80  # characters
_MOST_FLOATS = 12  # LaTeX holds only so many until a page is cleared

WrappedRow = list[list[str]]  # the lines of each cell


def escaped(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in text).replace("--", "-{}-")


def _character_width(character: str) -> float:
    if character in " .,:;()[]'!-fijlrt":
        return 3.4
    if character in "MWmw@%&":
        return 8.8
    if character.isupper() or character in "=+<>±#":
        return 6.9
    return 4.5


def _width(text: str) -> float:
    """A little more than the text takes in Computer Modern."""
    return sum(map(_character_width, text))


def _wrapped(text: str, width: float) -> list[str]:
    """Lines that fit. They are broken here, since TeX would let a long name run over the edge."""
    for length in range(len(text), 1, -1):
        lines = textwrap.wrap(text, length, break_on_hyphens=False)
        if max(map(_width, lines), default=0) <= width:
            return lines or [""]
    return [text]


def _packed(sizes: dict[int, float], room: float) -> Iterator[list[int]]:
    """The keys in order, in as few groups of about equal size as fit."""
    total = sum(sizes.values())
    group_count = max(1, math.ceil(total / max(room, 1)))
    goal = total / group_count
    group: list[int] = []
    used = 0.0
    for key, size in sizes.items():
        if group and (used + size > room or used >= goal):
            yield group
            group = []
            used = 0.0
        used += size
        group.append(key)
    yield group


def _column_widths(grid: list[list[str]], key_columns: int) -> tuple[list[float], float]:
    """The width of each column, and the room that the key columns leave on a page."""
    natural = [max(map(_width, column)) for column in zip(*grid, strict=True)]
    key_widths = [min(width, _WIDEST_KEY) for width in natural[:key_columns]]
    scale = min(1, _KEYS_SHARE * _PAGE_WIDTH / max(1, sum(key_widths)))
    key_widths = [width * scale for width in key_widths]
    room = _PAGE_WIDTH - sum(key_widths) - _COLUMN_GAP * key_columns
    other_widths = [min(width, _WIDEST_TEXT, room - _COLUMN_GAP) for width in natural[key_columns:]]
    return key_widths + other_widths, room


def _row_lines(row: WrappedRow, columns: list[int]) -> list[str]:
    """The lines of a tabular that these cells of a row take."""
    lines = zip_longest(*(row[column] for column in columns), fillvalue="")
    return [" & ".join(map(escaped, line)) + r" \\" for line in lines]


def _tabulars(grid: list[list[str]], alignments: list[str], key_columns: int, most_lines: int) -> Iterator[list[str]]:
    """The lines of each part. The table is split by columns, and each of those parts by rows."""
    widths, room = _column_widths(grid, key_columns)
    heading, *rows = [list(map(_wrapped, row, widths)) for row in grid]
    columns = range(len(widths))
    letters = [alignment[0] for alignment in alignments] or ["l"] * len(columns)
    spaces = {column: widths[column] + _COLUMN_GAP for column in columns[key_columns:]}
    for other_columns in _packed(spaces, room):
        shown = [*columns[:key_columns], *other_columns]
        layout = "".join(letters[column] for column in shown)
        row_lines = [_row_lines(row, shown) for row in rows]
        heights = {number: float(len(lines)) for number, lines in enumerate(row_lines)}
        for numbers in _packed(heights, most_lines):
            tabular = [rf"\begin{{tabular}}{{{layout}}}", r"\hline", *_row_lines(heading, shown), r"\hline"]
            for number in numbers:
                tabular += row_lines[number]
            yield [*tabular, r"\hline", r"\end{tabular}"]


def latex_table(key: str, title: str, note: str, grid: list[list[str]], alignments: list[str], key_columns: int) -> str:
    """`grid` begins with the heading. Its key columns come first, say what a row is, and stand in every part."""
    tabulars = list(_tabulars(grid, alignments, key_columns, most_lines=_LINES_A_PAGE - len(note) // _NOTE_LINE))
    lines = []
    for number, tabular in enumerate(tabulars, start=1):
        caption = escaped(title)
        if len(tabulars) > 1:
            caption += f" (part {number} of {len(tabulars)})"
        label = f"tab:{key.replace('_', '-')}"
        if number > 1:
            label += f"-{number}"
        lines += [r"\begin{table}[htbp]", rf"\caption{{{caption}}}", rf"\label{{{label}}}"]
        lines.append(r"\centering\footnotesize\setlength{\tabcolsep}{3.5pt}\smallskip")
        lines += tabular
        if note:
            lines.append(rf"\par\smallskip\raggedright {escaped(note)}\par")
        lines.append(r"\end{table}")
        if number % _MOST_FLOATS == 0:
            lines.append(r"\clearpage")
    return "\n".join(lines) + "\n"
