"""Features from a table of text: works out which columns hold the ids, the classes and the features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from gcnbench.core.errors import InputError, one_line
from gcnbench.instances.graphs.features import Features, from_lists, from_triples, sparse_rows
from gcnbench.instances.graphs.tables import (
    ID_HEADINGS,
    Row,
    class_numbers,
    counts_up,
    is_index_heading,
    plain_id,
    value_of,
)

_LABEL_HEADINGS = ("class", "label")
_FEATURE_ID = re.compile(r"(feature|feat|attribute|attr)[ _]?(id|index)")
_LIST_HEADING = re.compile(r"features?(\(feature_amount:\d+\))?")
_LIST_ITEM = re.compile(r"[^][,;\s]+")
_LIKE_ID_HEADING = re.compile(r"(^|[ _])(id|index)$|Id$|ID$")


@dataclass(frozen=True)
class _FeatureColumns:
    heading: list[str]  # in lower case; empty if there is none
    ids: int | None
    labels: int | None
    features: list[int]

    @property
    def list_heading(self) -> str:
        """That of the only column of features, if each of its cells is a list. Otherwise empty."""
        if self.heading and len(self.features) == 1:
            name = self.heading[self.features[0]]
            if _LIST_HEADING.fullmatch(name):
                return name
        return ""


def _holds_ids(column: Sequence[str]) -> bool:
    """False for a first column that is a feature like the others. Ids are words, or mostly distinct whole numbers."""
    values = set(map(value_of, column))
    if None in values:
        return True
    if not all(value.is_integer() for value in values if value is not None):
        return False
    if len(values) == len(column):
        return True
    return 2 * len(values) > len(column) and not values <= {0, 1}


def _has_heading(rows: Sequence[Row]) -> bool:
    first, *rest = rows[0].cells
    if first.lower() in ID_HEADINGS or is_index_heading(first) or all(value_of(cell) is None for cell in rest):
        return True
    # Otherwise it can only be a heading that numbers the features, as pandas does.
    first_column = [row.cells[0] for row in rows[1:]]
    ends_in_label = rest[-1].lower() in _LABEL_HEADINGS
    numbers = rest[:-1] if ends_in_label else rest
    if value_of(first) is not None:
        return counts_up([first, *numbers]) and (len(numbers) > 1 or ends_in_label) and not _holds_ids(first_column)
    if not counts_up(numbers):
        return False
    if len(numbers) > 2 or ends_in_label:
        return True
    # With two features, `p,0,1` may well be a node. It is none if `p` does not look like the other ids.
    ids_are_numbers = bool(first_column) and all(name.isdecimal() for name in first_column)
    return ids_are_numbers or _LIKE_ID_HEADING.search(first) is not None


def _id_column(heading: list[str]) -> int | None:
    """The one that the heading names, or else pandas' index."""
    for column, name in enumerate(heading):
        if name in ID_HEADINGS:
            return column
    if heading and is_index_heading(heading[0]):
        return 0
    return None


def _cells_in(rows: Sequence[Row], column: int) -> list[str]:
    """Of the rows that reach so far."""
    return [row.cells[column] for row in rows if column < len(row.cells)]


def _target_column(heading: list[str], rows: Sequence[Row]) -> int | None:
    """A column `target`, or `y` without an `x`, holds the classes if it has words or whole numbers beyond 0 and 1."""
    for column, name in enumerate(heading):
        if name == "target" or (name == "y" and "x" not in heading):
            values = {value_of(cell) for cell in _cells_in(rows, column) if cell}
            if not values <= {0, 1} and all(value is None or value.is_integer() for value in values):
                return column
    return None


def _unnamed_label_column(rows: Sequence[Row], path: Path) -> int | None:
    """Without a heading, the last column holds the classes if it has only words, or if it is in a .content file."""
    last = len(rows[0].cells) - 1
    only_words = all(value_of(cell) is None for cell in _cells_in(rows, last))
    if last > 1 and (only_words or ".content" in path.suffixes):
        return last
    return None


def _named_label_column(heading: list[str], rows: Sequence[Row], id_column: int | None) -> tuple[int | None, list[int]]:
    """Where the classes stand, and the columns of captions, which are neither classes nor features."""
    candidates = [column for column, name in enumerate(heading) if name in _LABEL_HEADINGS and column != id_column]
    if not candidates:
        target = _target_column(heading, rows)
        if target is not None:
            candidates = [target]
    captions = []
    if "timeset" in heading:  # from Gephi, where a label is a node's caption
        captions = [column for column, name in enumerate(heading) if name in ("label", "timeset")]
    elif len(candidates) == 2:
        first = candidates[0]
        if heading[first] == "label" and any(value_of(cell) is None for cell in _cells_in(rows, first)):
            captions = [first]
    return next((column for column in candidates if column not in captions), None), captions


def _find_columns(heading: list[str], rows: Sequence[Row], width: int, path: Path) -> _FeatureColumns:
    """Only a heading can name the column of ids here."""
    id_column = _id_column(heading)
    if heading:
        label_column, skipped = _named_label_column(heading, rows, id_column)
        if is_index_heading(heading[0]):
            skipped.append(0)
    else:
        label_column = _unnamed_label_column(rows, path)
        skipped = []
    taken = {id_column, label_column, *skipped}
    features = [column for column in range(width) if column not in taken]
    return _FeatureColumns(heading, ids=id_column, labels=label_column, features=features)


def _pad_rows(rows: Sequence[Row], width: int, columns: _FeatureColumns, path: Path) -> None:
    """A row may lack cells that come after the features, or a list that would be empty."""
    least_width = 0 if columns.list_heading else max(columns.features, default=0) + 1
    for line, cells in rows:
        if not least_width <= len(cells) <= width:
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the first row has {width}")
        cells.extend([""] * (width - len(cells)))


def _node_column(columns: _FeatureColumns, start: int, feature_column: int, path: Path) -> int:
    """Of a table of triples: the one that the heading names, or else the first that is free. `start` skips an index."""
    if columns.ids is not None and columns.ids >= start:
        return columns.ids
    for column in range(start, len(columns.heading)):
        if column != feature_column and columns.heading[column] != "value":
            return column
    raise InputError(f"{path}: it has a column of feature numbers, but none of nodes")


def _named_triples(rows: Sequence[Row], columns: _FeatureColumns, path: Path) -> Features | None:
    """If the heading names a column of feature numbers, and has no more than a node and a value beside it."""
    heading = columns.heading
    start = 1 if is_index_heading(heading[0]) else 0
    if len(heading) - start > 3:
        return None
    for column, name in enumerate(heading):
        if _FEATURE_ID.fullmatch(name) or (name == "feature" and "value" in heading):
            without_index = [Row(line, cells[start:]) for line, cells in rows]
            node_column = _node_column(columns, start, column, path)
            return from_triples(
                without_index, node_column=node_column - start, feature_column=column - start, path=path
            )
    return None


def _unnamed_triples(rows: Sequence[Row], path: Path) -> Features | None:
    """If the rows can be nothing else: each ends in 1, nodes repeat while pairs do not, and they are not just bits."""
    if len(rows[0].cells) != 3:
        return None
    nodes = set()
    pairs = set()
    for row in rows:
        node, feature, value = row.cells
        if value_of(value) != 1:
            return None
        nodes.add(node)
        pairs.add((value_of(node), value_of(feature)))
    beyond_bits = any((number or 0) > 1 for pair in pairs for number in pair)
    if len(nodes) < len(rows) and len(pairs) == len(rows) and beyond_bits:
        return from_triples(rows, node_column=0, feature_column=1, path=path)
    return None


def _node_ids(rows: Sequence[Row], id_column: int | None, path: Path) -> list[str]:
    if id_column is None:
        return [str(position) for position in range(len(rows))]
    names = [row.cells[id_column] for row in rows]
    plain = list(map(plain_id, names))
    if all(name.isdecimal() for name in plain):
        names = plain
    seen = set()
    for name, row in zip(names, rows, strict=True):
        if not name or name in seen:
            raise InputError(f"{path}, line {row.line}: the node id {one_line(name)!r} is empty or was used before")
        seen.add(name)
    if names[-1].lower() in ("total", "sum", "grand total"):
        raise InputError(f"{path}: the last row, {names[-1]!r}, looks like totals")
    return names


def _numbers(cells: list[str], line: int, path: Path) -> list[float]:
    values = list(map(value_of, cells))
    if None in values:
        feature = values.index(None)
        raise InputError(f"{path}, line {line}: feature {feature} is {one_line(cells[feature])!r}, not a number")
    return cast(list[float], values)


def _nonzero_entries(row: Row, columns: list[int], path: Path) -> list[tuple[int, float]]:
    values = _numbers([row.cells[column] for column in columns], row.line, path)
    return [(feature, value) for feature, value in enumerate(values) if value]


def _read_values(names: list[str], rows: Sequence[Row], columns: _FeatureColumns, path: Path) -> Features:
    if columns.list_heading:
        (column,) = columns.features
        lists = [_numbers(_LIST_ITEM.findall(cells[column]), line, path) for line, cells in rows]
        return from_lists(names, lists, path, surely_indices="amount" in columns.list_heading)
    if not columns.features:
        raise InputError(f"{path}: no column is left for features")
    entries = (_nonzero_entries(row, columns.features, path) for row in rows)
    return Features(names, sparse_rows(entries, len(columns.features)))


def _guesses(columns: _FeatureColumns, first_row: Row) -> list[str]:
    """Notes on what the table itself did not say."""
    notes = []
    if columns.ids is None:
        notes.append("no column holds node ids, so the rows are the nodes 0, 1, 2 and so on")
        if not columns.heading and counts_up(first_row.cells):
            notes.append("the first row, 0,1, could be pandas' heading, but is read as node 0")
    if columns.labels is not None:
        if not columns.heading:
            notes.append("the last column is read as the classes")
        elif columns.heading[columns.labels] not in _LABEL_HEADINGS:
            notes.append(f"the column {columns.heading[columns.labels]} is read as the classes")
    return notes


def from_table(rows: list[Row], path: Path) -> Features:
    """A row for each node, with a column for each feature or a list in one cell; or a row for each triple."""
    width = len(rows[0].cells)
    heading = []
    if _has_heading(rows):
        heading = [cell.lower() for cell in rows[0].cells]
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path}: it has no nodes")
    columns = _find_columns(heading, rows, width, path)
    _pad_rows(rows, width, columns, path)
    triples = _named_triples(rows, columns, path) if heading else _unnamed_triples(rows, path)
    if triples is not None:
        return triples

    if columns.ids is None and columns.labels != 0 and _holds_ids(_cells_in(rows, 0)):
        columns = replace(columns, ids=0, features=[column for column in columns.features if column != 0])
    names = _node_ids(rows, columns.ids, path)
    labels = None if columns.labels is None else class_numbers(_cells_in(rows, columns.labels))
    features = _read_values(names, rows, columns, path)
    return replace(features, labels=labels, notes=_guesses(columns, rows[0]) + features.notes)
