"""Edges: a list with or without a heading, as NetworkX, SNAP, Gephi, pandas and NumPy write it, or a matrix."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.kinds import NPY, kind_of_file
from gcnbench.formats.text import parse_number
from gcnbench.instances.graphs.edge_columns import edge_layout, names_both_ends
from gcnbench.instances.graphs.matrices import matrix_or_text
from gcnbench.instances.graphs.tables import Row, plain_id, rows_of

_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[{[])')
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_DICT_START = re.compile(r"""[ \t,;|]\{['"}]""")
_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,)}]*)""")


class Edge(NamedTuple):
    line: int
    source: str
    target: str
    weight: float


def _with_plain_weight(line: str) -> str:
    """With a weight in place of the dict that NetworkX writes after each edge."""
    start = _DICT_START.search(line) if line.rstrip().endswith("}") else None
    if start is None:
        return line
    weight = _WEIGHT.search(line, start.start())
    return line[: start.start() + 1] + (weight[1] if weight else "1")


def _edges_of_row(line: int, by_role: dict[str, str], known: Collection[str], path: Path) -> list[Edge]:
    """One edge, or both directions of one that Gephi calls undirected."""
    weight = parse_number(by_role["weight"]) if "weight" in by_role else 1.0
    if weight is None or weight < 0:
        raise InputError(
            f"{path}, line {line}: the weight {one_line(by_role['weight'])!r} is not a number of 0 or more"
        )
    kind = by_role.get("type", "").lower()
    if kind not in ("", "directed", "undirected"):
        raise InputError(f"{path}, line {line}: the type {one_line(kind)!r} is neither Directed nor Undirected")
    source = _node_id(by_role["source"], known)
    target = _node_id(by_role["target"], known)
    if kind == "undirected" and source != target:
        return [Edge(line, source, target, weight), Edge(line, target, source, weight)]
    return [Edge(line, source, target, weight)]


def _node_id(cell: str, known: Collection[str]) -> str:
    return cell if cell in known else plain_id(cell)


def _edge_list(
    rows: list[Row], path: Path, known: Collection[str], first_row: str | None, weighted: bool
) -> tuple[list[Edge], list[str]]:
    with located(f"{path}, line {rows[0].line}"):
        columns, has_heading, notes = edge_layout(rows, known, first_row)
    if not weighted and "weight" in columns:
        del columns["weight"]
        notes.append("every listed pair counts, whatever its weight or third column says")
    width = len(rows[0].cells)
    least_width = 1 + max(column for role, column in columns.items() if role != "type")
    body = rows[1:] if has_heading else rows
    edges = []
    for line, cells in body:
        if not least_width <= len(cells) <= width:
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the first row has {width}")
        by_role = {role: cells[column] for role, column in columns.items() if column < len(cells)}
        edges += _edges_of_row(line, by_role, known, path)
    return edges, notes


def _is_comment(row: Row, known: Collection[str]) -> bool:
    """Above the edges, a comment needs no space after its mark. A spreadsheet's error is none."""
    first = row.cells[0]
    return first.startswith(("#", "%")) and first not in known and not _SPREADSHEET_ERROR.fullmatch(first)


def _without_leading_comments(rows: list[Row], known: Collection[str]) -> list[Row]:
    """The last of them stays if it is the edges' heading, as in `#to from`."""
    start = 0
    while start < len(rows) and _is_comment(rows[start], known):
        start += 1
    if 0 < start < len(rows):
        names = {cell.lstrip("#%").lower() for cell in rows[start - 1].cells}
        if names_both_ends(names) and len(names) == len(rows[start].cells):
            start -= 1
    return rows[start:]


def _rows_of_text(text: str, path: Path, known: Collection[str]) -> list[Row]:
    if _JSON_START.match(text):
        raise InputError(f"{path}: it is JSON, and edges are read from a list with one on each line, or a matrix")
    if "}" in text:
        text = "\n".join(map(_with_plain_weight, text.split("\n")))
    return _without_leading_comments(rows_of(text, path, "a source and a target"), known)


def _rows_of_array(array: sp.coo_array) -> list[Row]:
    """As text would have them. A whole number gets a decimal, so that a first row 0, 1 is not taken for a heading."""
    rows = []
    for line, values in enumerate(array.toarray(), start=1):
        rows.append(Row(line, [f"{value:.1f}" if value % 1 == 0 else str(value) for value in values]))
    return rows


def _is_edge_index(rows: list[Row]) -> bool:
    """A row of sources and a row of targets, too long to be two edges."""
    if len(rows) != 2:
        return False
    sources, targets = rows
    return len(sources.cells) == len(targets.cells) > 3 and parse_number(sources.cells[-1]) is not None


def _as_adjacency(rows: list[Row], nodes: int) -> sp.coo_array | None:
    """If the rows are a number for each pair of nodes, and too long to be edges."""
    if nodes <= 3 or len(rows) != nodes or any(len(row.cells) != nodes for row in rows):
        return None
    values = [[parse_number(cell) for cell in row.cells] for row in rows]
    if any(None in row for row in values):
        return None
    return sp.coo_array(np.array(values, float))


def _two_short_rows(rows: list[Row], path: Path, known: Collection[str], weighted: bool) -> list[str]:
    """A note on two rows of two or three nodes. They are read as two edges, but could be a saved `edge_index`."""
    if len(rows) != 2:
        return []
    names = [plain_id(cell) for row in rows for cell in row.cells]
    if len(names) not in (4, 6) or not all(name in known for name in names):
        return []
    advice = "write one pair on each line, under the heading source,target"
    if len(names) == 6 and not weighted:
        raise InputError(f"{path}: its two rows could be two pairs, or the sources and the targets of three; {advice}")
    return [f"its two rows are read as two edges. If they are the sources and the targets, {advice}"]


def read_edges(
    path: Path, known: Collection[str], first_row: str | None, weighted: bool = True
) -> tuple[list[Edge] | sp.coo_array, list[str]]:
    """A list of edges between node ids, or a matrix [source, target]; and notes. `known` are the ids with features.

    Unless it is `weighted`, every edge of a list gets the weight 1.
    """
    content = matrix_or_text(path)
    if isinstance(content, str):
        rows = _rows_of_text(content, path, known)
    elif kind_of_file(path) == NPY and content.shape != (len(known), len(known)):
        rows = _rows_of_array(content)
    else:
        return content, []
    if not rows:
        raise InputError(f"{path}: no row has a source and a target")
    if _is_edge_index(rows):
        sources, targets = rows
        pairs = [Row(sources.line, list(pair)) for pair in zip(sources.cells, targets.cells, strict=True)]
        edges, _ = _edge_list(pairs, path, known, first_row="edge", weighted=weighted)
        return edges, ["its two rows are read as the sources and the targets"]
    adjacency = _as_adjacency(rows, len(known))
    if adjacency is not None:
        return adjacency, ["it is read as an adjacency matrix"]
    doubts = _two_short_rows(rows, path, known, weighted)
    edges, notes = _edge_list(rows, path, known, first_row=first_row, weighted=weighted)
    return edges, notes + doubts
