"""Tables with a row for each node: labels, a model's scores and its predictions. The rows may name their nodes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line, say
from gcnbench.formats.text import read_text, split_rows
from gcnbench.instances.graphs.tables import (
    ID_HEADINGS,
    Row,
    class_numbers,
    counts_up,
    is_index_heading,
    plain_id,
    value_of,
)

_CLASS_HEADING = re.compile(r"y|(.*[ _])?(label|class|target|category)")


class NodeTable(NamedTuple):
    heading: list[str]  # in lower case; empty if there is none
    rows: list[Row]  # in the order of the nodes, without their ids, and all of one length


def _may_be_heading(cells: list[str]) -> bool:
    """It has a word or an empty cell, or it counts the columns as pandas does."""
    return None in map(value_of, cells) or counts_up(cells)


def _is_heading(cells: list[str], other_rows: list[list[str]]) -> bool:
    return cells not in other_rows and any(cell.lower() in ("id", "label", "class", "prediction") for cell in cells)


def _rows_for(path: Path, nodes: int) -> list[Row]:
    """One for each node, after any heading."""
    text = read_text(path)
    for has_title in (True, False):  # a first row with a single cell is a title, unless the count needs it
        rows = [Row(*row) for row in split_rows(text, path, has_title)]
        count = len(rows)
        if count == nodes + 1 and _may_be_heading(rows[0].cells):
            return rows
        if count == nodes:
            if not _is_heading(rows[0].cells, [row.cells for row in rows[1:]]):
                return rows
            count -= 1  # the heading hid that a node is missing
    raise InputError(f"{path}: it has {count:,} rows, but the graph has {nodes:,} nodes")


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


def _padded(rows: list[Row], path: Path) -> list[Row]:
    """All of one length. It refuses a table that this would make many times larger."""
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > 4 * sum(len(row.cells) for row in rows):
        raise InputError(f"{path}: some of its rows have {width:,} cells, and most have far fewer")
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _without_row_numbers(table: NodeTable, ids: Sequence[str], path: Path) -> NodeTable:
    """Drop pandas' index, unless it holds the ids: it does not just count the rows, and no other column has them."""
    if any(name in table.heading for name in ID_HEADINGS):
        return _without(table, 0)
    names_every_node = _id_column(table, ids, path) is not None
    if names_every_node and not counts_up([row.cells[0] for row in table.rows]):
        return table
    if names_every_node and not counts_up(ids):
        say(f"{path}: its first column is read as row numbers, so the rows are in the feature table's order")
    return _without(table, 0)


def read_node_table(path: Path, ids: Sequence[str]) -> NodeTable:
    """Rows go by the ids in them, or else by their order."""
    rows = _padded(_rows_for(path, len(ids)), path)
    heading = []
    if len(rows) > len(ids):
        heading = [cell.lower() for cell in rows[0].cells]
        rows = rows[1:]
    table = NodeTable(heading, rows)
    if counts_up(heading):
        say(f"{path}: its first row is read as pandas' heading, since there is one row more than there are nodes")
    if len(heading) > 1 and is_index_heading(heading[0]):
        table = _without_row_numbers(table, ids, path)
    column = _id_column(table, ids, path)
    if column is None:
        return table
    by_id = {plain_id(row.cells[column]): row for row in table.rows}
    in_order = [by_id[plain_id(name)] for name in ids]
    return _without(NodeTable(table.heading, in_order), column)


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
    columns = [column for column, name in enumerate(heading) if _CLASS_HEADING.fullmatch(name)]
    if len(columns) != 1:
        raise InputError(
            f"{path}, line {rows[0].line}: {width} cells, beside any column that names every node. A node has one "
            "class, so give a heading in which just that column is called label"
        )
    note = f"the classes in {path.name} are its column {one_line(heading[columns[0]])!r}; the others are passed over"
    return class_numbers([row.cells[columns[0]] for row in rows]), [note]
