"""A table, and its forms for the terminal, Markdown, LaTeX and CSV. Every cell stays plain text in each."""

import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from tabulate import tabulate

from gcnbench.core.errors import one_line
from gcnbench.formats.files import write_text
from gcnbench.formats.own_tables import amount_text
from gcnbench.formats.text import as_cell
from gcnbench.report.latex import latex_table


def markdown_text(text: str) -> str:
    """Escaped. An underscore inside a word means nothing to Markdown, so it stays."""
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


def _cell_text(cell: Any) -> str:
    return "" if pd.isna(cell) else one_line(cell)


def _alignment(column: Iterable[str]) -> str:
    holds_numbers = all(re.match(r"-?\d|$", cell) for cell in column)
    return "right" if holds_numbers else "left"


@dataclass(frozen=True)
class ReportTable:
    key: str  # its file name
    title: str
    shown: pd.DataFrame  # formatted for reading
    data: pd.DataFrame  # one figure a cell, unrounded
    note: str = ""
    key_columns: int = 1  # how many of the first columns say what a row is

    @property
    def heads(self) -> list[str]:
        return [one_line(head) for head in self.shown.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [list(map(_cell_text, row)) for row in self.shown.to_numpy(object)]

    @property
    def alignments(self) -> list[str]:
        return [_alignment(column) for column in zip(*self.cells, strict=True)]

    @property
    def is_mostly_blank(self) -> bool:
        """As a table by budget is in a challenge, where nearly every instance has a budget of its own."""
        cells = [cell for row in self.cells for cell in row]
        return cells.count("") > 0.75 * len(cells)

    def _grid(self, style: str, escape: Callable[[str], str] = str) -> str:
        cells = [list(map(escape, row)) for row in self.cells]
        return tabulate(
            cells, list(map(escape, self.heads)), style, disable_numparse=True, colalign=self.alignments or None
        )

    def terminal(self) -> str:
        return "\n".join([self.title, self._grid("simple"), *textwrap.wrap(self.note, 110)]) + "\n"

    def markdown(self) -> str:
        parts = f"## {markdown_text(self.title)}", self._grid("pipe", markdown_text), markdown_text(self.note)
        return "\n\n".join(filter(None, parts)) + "\n"

    def latex(self) -> str:
        return latex_table(
            key=self.key,
            title=self.title,
            note=self.note,
            grid=[self.heads, *self.cells],
            alignments=self.alignments,
            key_columns=self.key_columns,
        )

    def csv(self) -> str:
        safe = self.data.astype(object).map(lambda cell: as_cell(cell, 10**6) if isinstance(cell, str) else cell)
        return safe.to_csv(index=False, lineterminator="\n")

    def save(self, folder: Path) -> None:
        write_text(folder / f"{self.key}.md", self.markdown())
        write_text(folder / f"{self.key}.tex", self.latex())
        write_text(folder / f"{self.key}.csv", self.csv())


def beside(ours: float, published: float | None = None, digits: int = 2) -> str:
    """Our figure, with the published one in brackets if there is one."""
    if pd.isna(ours):
        return ""
    if published is None or pd.isna(published):
        return f"{ours:.{digits}f}"
    return f"{ours:.{digits}f} ({published:.{digits}f})"


def sorted_by(frame: pd.DataFrame, columns: list[str], orders: dict[str, list[str]]) -> pd.DataFrame:
    """A column that is in `orders` goes by that list, and any other by its values."""

    def sort_key(column: pd.Series) -> pd.Series:
        if column.name in orders:
            return column.map(orders[column.name].index)
        return column

    return frame.sort_values(columns, key=sort_key)


def summed(*columns: str) -> dict[str, tuple[str, str]]:
    """Keywords for pandas' `agg` that sum each of the columns under its own name."""
    return {column: (column, "sum") for column in columns}


def spread(frame: pd.DataFrame, rows: list[str], column: str) -> pd.DataFrame:
    """The column `cell`, as one column for each value of `column`. Rows keep the order in which they first appear."""
    wide = frame.pivot(index=rows, columns=column, values="cell")
    if pd.api.types.is_float_dtype(wide.columns):
        wide = wide.rename(columns=amount_text)
    wide = wide.reset_index()
    return frame[rows].drop_duplicates().merge(wide, on=rows, how="left")
