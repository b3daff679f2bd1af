"""Tables with a row for each node: labels, a model's scores and its predictions. The rows may name their nodes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.text import read_text, split_rows
from gcnbench.instances.graphs.tables import ID_HEADINGS, Row, class_numbers, is_index_heading, plain_id, value_of

_CLASS_HEADING = re.compile(r"y|(.*[ _])?(label|class|target|category)")


class NodeTable(NamedTuple):
    heading: list[str]  # in lower case; empty if there is none
    rows: list[Row]  # in the order of the nodes, without their ids, and all of one length


def _rows_for(path: Path, nodes: int) -> list[Row]:
    """One for each node, after any heading."""
    text = read_text(path)
    for has_title in (True, False):  # a first row with a single cell is a title, unless the count needs it
        rows = [Row(*row) for row in split_rows(text, path, has_title)]
        if len(rows) in (nodes, nodes + 1):
            return rows
    raise InputError(f"{path}: it has {len(rows):,} rows, but the graph has {nodes:,} nodes")


def _id_column(table: NodeTable, ids: Sequence[str], path: Path) -> int | None:
    """The column that names every node. A heading may say where to look, and otherwise it is the first."""
    if len(table.rows[0].cells) == 1:
        return None
    headed = [table.heading.index(name) for name in ID_HEADINGS if name in table.heading]
    wanted = set(map(plain_id, ids))
    for column in headed or [0]:
        if {plain_id(row.cells[column]) for row in table.rows} == wanted:
            return column
    if headed:
        lacking = wanted - {plain_id(row.cells[headed[0]]) for row in table.rows}
        raise InputError(f"{path}: no row is for the node {one_line(min(lacking))!r}")
    return None


def _without(table: NodeTable, column: int) -> NodeTable:
    rows = [Row(line, cells[:column] + cells[column + 1 :]) for line, cells in table.rows]
    return NodeTable(table.heading[:column] + table.heading[column + 1 :], rows)


def read_node_table(path: Path, ids: Sequence[str]) -> NodeTable:
    rows = _rows_for(path, len(ids))
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > 4 * sum(len(row.cells) for row in rows):
        raise InputError(f"{path}: some of its rows have {width:,} cells, and most have far fewer")
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    heading = [cell.lower() for cell in rows.pop(0).cells] if len(rows) > len(ids) else []
    table = NodeTable(heading, rows)
    if width > 1 and heading and is_index_heading(heading[0]):
        # pandas' row numbers. They are the ids only if no other column is.
        has_ids = any(name in heading for name in ID_HEADINGS)
        if has_ids or _id_column(table, ids, path) is None:
            table = _without(table, 0)
    column = _id_column(table, ids, path)
    if column is None:
        return table
    by_id = {plain_id(row.cells[column]): row for row in table.rows}
    return _without(table._replace(rows=[by_id[plain_id(name)] for name in ids]), column)


def read_numbers(path: Path, ids: Sequence[str]) -> Array:
    rows = read_node_table(path, ids).rows
    for line, cells in rows:
        if None in map(value_of, cells):
            raise InputError(f"{path}, line {line}: {one_line(' '.join(cells), 60)!r} is not {len(cells)} numbers")
    return np.array([list(map(value_of, row.cells)) for row in rows], float)


def read_classes(path: Path, ids: Sequence[str]) -> tuple[Array, list[str]]:
    """Each node's class, and notes on how the table was read."""
    heading, rows = read_node_table(path, ids)
    width = len(rows[0].cells)
    if width == 1:
        return class_numbers([row.cells[0] for row in rows]), []
    columns = [at for at, name in enumerate(heading) if _CLASS_HEADING.fullmatch(name)]
    if len(columns) != 1:
        raise InputError(
            f"{path}, line {rows[0].line}: {width} cells, beside any column that names every node. A node has one "
            "class, so give a heading in which just that column is called label"
        )
    note = f"the classes in {path.name} are its column {one_line(heading[columns[0]])!r}; the others are passed over"
    return class_numbers([row.cells[columns[0]] for row in rows]), [note]
