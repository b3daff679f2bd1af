"""A table, and its forms for the terminal, Markdown, LaTeX and CSV. Every cell stays plain text in each."""

import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from tabulate import tabulate

from gcnbench.core.errors import one_line
from gcnbench.formats.text import as_cell
from gcnbench.report.latex import latex_table


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


@dataclass(frozen=True)
class Table:
    key: str  # its file name
    title: str
    shown: pd.DataFrame  # formatted for reading
    data: pd.DataFrame  # one figure a cell, unrounded
    note: str = ""
    keys: int = 1  # how many of the first columns say what a row is

    @property
    def heads(self) -> list[str]:
        return [one_line(head) for head in self.shown.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [["" if pd.isna(cell) else one_line(cell) for cell in row] for row in self.shown.to_numpy(object)]

    @property
    def alignments(self) -> list[str]:
        columns = zip(*self.cells, strict=True)
        return ["right" if all(re.match(r"-?\d|$", cell) for cell in column) else "left" for column in columns]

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
        return latex_table(self.key, self.title, self.note, [self.heads, *self.cells], self.alignments, self.keys)

    def csv(self) -> str:
        safe = self.data.astype(object).map(lambda cell: as_cell(cell, 10**6) if isinstance(cell, str) else cell)
        return safe.to_csv(index=False, lineterminator="\n")


def beside(ours: float, published: float | None, digits: int = 2) -> str:
    """Our figure, with the published one in brackets if there is one."""
    if pd.isna(ours):
        return ""
    return f"{ours:.{digits}f}" + ("" if published is None or pd.isna(published) else f" ({published:.{digits}f})")


def spread(frame: pd.DataFrame, rows: list[str], column: str, cell: str = "cell") -> pd.DataFrame:
    """One column for each value of `column`. Rows keep the order in which they first appear."""
    wide = frame.pivot(index=rows, columns=column, values=cell).reset_index()
    return frame[rows].drop_duplicates().merge(wide, on=rows, how="left")
