"""Node features: a column for each, lists in one cell, (node, feature, value) triples, JSON, or a matrix."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.files import MAX_FEATURES
from gcnbench.instances.graphs.matrices import matrix_or_text
from gcnbench.instances.graphs.tables import (
    ID_HEADINGS,
    Row,
    class_numbers,
    counts_up,
    is_index_heading,
    plain_id,
    rows_of,
    value_of,
)

_LABEL_HEADINGS = ("class", "label")
_FEATURE_ID = re.compile(r"(feature|feat|attribute|attr)[ _]?(id|index)")
_LIST_HEADING = re.compile(r"features?(\(feature_amount:\d+\))?")
Entries = Iterable[tuple[int, float]]  # of one node: (feature, value)


@dataclass(frozen=True)
class Features:
    names: list[str]
    values: sp.csr_array
    labels: Array | None = None
    notes: list[str] = field(default_factory=list)
    open_width: bool = False  # the file lists the features that are set, so there may be more
    open_nodes: bool = False  # the file does not list a node that has none

    def with_nodes(self, more: Iterable[str] = ()) -> "Features":
        """With further nodes that have no features, and all in the order of their ids if those are whole numbers."""
        names = list(dict.fromkeys([*self.names, *more]))
        if all(name.isdecimal() and len(name) < 19 for name in names):
            last = max(map(int, names))
            gaps = map(str, range(last)) if self.open_nodes and "0" in names and last < 2 * len(names) else ()
            names = sorted({*names, *gaps}, key=int)
        old = {name: at for at, name in enumerate(self.names)}
        order = [old.get(name, len(old)) for name in names]
        values = sp.vstack([self.values, sp.csr_array((1, self.values.shape[1]))], "csr")[order]
        return replace(
            self, names=names, values=values, labels=None if self.labels is None else np.append(self.labels, -1)[order]
        )


def _matrix(rows: Iterable[Entries], width: int | None = None) -> sp.csr_array:
    columns, values, starts = [], [], [0]
    for entries in rows:
        for column, value in entries:
            columns.append(column)
            values.append(value)
        starts.append(len(values))
    return sp.csr_array((values, columns, starts), (len(starts) - 1, width or max(columns, default=0) + 1), float)


def _index(value: object) -> int:
    if not isinstance(value, int | float) or isinstance(value, bool) or not 0 <= value < MAX_FEATURES or value % 1:
        raise InputError(f"{one_line(value, 40)!r} is not the number of a feature")
    return int(value)


def _from_lists(names: list[str], lists: list[list[float]], path: Path, indices: bool = False) -> Features:
    """Lists of one length that repeat a value, or hold nothing above 1, are vectors. Others are indices."""
    repeats = any(len(set(items)) < len(items) for items in lists) or max(max(items, default=0) for items in lists) <= 1
    if not indices and len(set(map(len, lists))) == 1 and repeats:
        return Features(
            names, sp.csr_array(np.array(lists, float)), notes=["each node's list is read as its row of values"]
        )
    if not indices and all(set(items) <= {0, 1} for items in lists) and max(map(len, lists)) > 2:
        raise InputError(f"{path}: its lists hold only 0 and 1, but are not all of one length")
    entries = []
    for name, items in zip(names, lists, strict=True):
        with located(f"{path}, node {one_line(name)!r}"):
            entries.append([(column, 1.0) for column in sorted(set(map(_index, items)))])
    return Features(
        names, _matrix(entries), notes=["each node's list names the features that are set, from 0"], open_width=True
    )


def _from_json(text: str, path: Path) -> Features:
    try:
        pairs = json.loads(text, object_pairs_hook=tuple, parse_int=float, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({one_line(error)})") from None
    pairs = pairs if isinstance(pairs, tuple) else [(str(at), items) for at, items in enumerate(pairs)]
    names = [unicodedata.normalize("NFC", name) for name, _ in pairs]
    for name, items in pairs:
        if not isinstance(items, list) or not all(isinstance(item, float) for item in items):
            raise InputError(f"{path}: the entry {one_line(name)!r} is not a list of numbers, as a node's features are")
    if len(set(names)) < max(len(names), 1):
        raise InputError(f"{path}: it has no nodes, or one of them twice")
    lists = [items for _, items in pairs]
    return _from_lists(names, lists, path, indices=max(map(len, lists)) < 2).with_nodes()


def _from_triples(rows: Sequence[Row], node_at: int, feature_at: int, path: Path) -> Features:
    nodes: dict[str, dict[int, float]] = {}
    for line, cells in rows:
        with located(f"{path}, line {line}"):
            rest = [value_of(cell) for at, cell in enumerate(cells) if at not in (node_at, feature_at)]
            value, own = rest[-1] if rest else 1.0, nodes.setdefault(plain_id(cells[node_at]), {})
            number = value_of(cells[feature_at])
            column = _index(cells[feature_at] if number is None else number)
            if value is None or own.setdefault(column, value) != value:
                raise InputError("the value is not a number, or differs from an earlier one for this node and feature")
    note = "each row is read as a node, a feature's number from 0 and its value"
    return Features(list(nodes), _matrix(own.items() for own in nodes.values()), None, [note], True, True)


def _holds_ids(column: Sequence[str]) -> bool:
    """False for a first column that is a feature like the others."""
    values = list(map(value_of, column))
    if None in values:
        return True
    distinct = set(values)
    whole = all(value.is_integer() for value in distinct if value is not None)
    return whole and (len(distinct) == len(values) or (2 * len(distinct) > len(values) and not distinct <= {0, 1}))


def _has_heading(rows: Sequence[Row]) -> bool:
    (first, *rest), ids = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if first.lower() in ID_HEADINGS or is_index_heading(first) or all(value_of(cell) is None for cell in rest):
        return True
    numbers = rest[:-1] if rest[-1].lower() in _LABEL_HEADINGS else rest
    if value_of(first) is not None:
        return counts_up([first, *numbers]) and (len(numbers) > 1 or numbers != rest) and not _holds_ids(ids)
    # With two features, `p,0,1` may well be a node.
    named = re.search(r"(^|[ _])(id|index)$|Id$|ID$", first) or (ids and all(name.isdecimal() for name in ids))
    return counts_up(numbers) and bool(len(numbers) > 2 or numbers != rest or named)


def _names(rows: Sequence[Row], id_at: int | None, path: Path) -> list[str]:
    names = [str(at) if id_at is None else row.cells[id_at] for at, row in enumerate(rows)]
    plain, seen = list(map(plain_id, names)), {""}
    names = plain if all(name.isdecimal() for name in plain) else names
    for name, row in zip(names, rows, strict=True):
        if name in seen:
            raise InputError(f"{path}, line {row.line}: the node id {one_line(name)!r} is empty or was used before")
        seen.add(name)
    if name.lower() in ("total", "sum", "grand total"):
        raise InputError(f"{path}: the last row, {name!r}, looks like totals")
    return names


def _numbers(cells: Iterable[str], row: Row, path: Path) -> list[float]:
    listed = list(cells)
    values = list(map(value_of, listed))
    if None in values:
        at = values.index(None)
        raise InputError(f"{path}, line {row.line}: feature {at} is {one_line(listed[at])!r}, not a number")
    return values  # type: ignore[return-value]


def _y_column(heading: list[str], rows: Sequence[Row]) -> list[int]:
    """A column `target`, or `y` without an `x`, holds the classes if it has words or whole numbers beyond 0 and 1."""
    for at, name in enumerate(heading):
        if name == "target" or (name == "y" and "x" not in heading):
            values = {value_of(row.cells[at]) for row in rows if at < len(row.cells) and row.cells[at]}
            if not values <= {0, 1} and all(value is None or value.is_integer() for value in values):
                return [at]
    return []


def _label_column(
    heading: list[str], rows: Sequence[Row], id_at: int | None, path: Path
) -> tuple[int | None, list[int]]:
    """Where the classes stand, and the columns that are neither those nor features."""
    if not heading:
        last = len(rows[0].cells) - 1
        words = all(len(row.cells) <= last or value_of(row.cells[last]) is None for row in rows)
        return last if last > 1 and (words or ".content" in path.suffixes) else None, []
    found = [at for at, cell in enumerate(heading) if cell in _LABEL_HEADINGS and at != id_at] or _y_column(
        heading, rows
    )
    if "timeset" in heading:  # from Gephi, where a label is a node's caption
        captions = [at for at, cell in enumerate(heading) if cell in ("label", "timeset")]
        return next((at for at in found if at not in captions), None), captions
    worded = [at for at in found if any(at < len(row.cells) and value_of(row.cells[at]) is None for row in rows)]
    if len(found) == 2 and heading[found[0]] == "label" and found[0] in worded:
        return found[1], found[:1]
    return next(iter(found), None), []


def _as_triples(heading: list[str], rows: Sequence[Row], id_at: int | None, path: Path) -> Features | None:
    """If a heading names a column of feature numbers, or if the rows can be nothing else."""
    if heading:
        start, valued = int(is_index_heading(heading[0])), "value" in heading
        numbered = [
            at for at, cell in enumerate(heading) if _FEATURE_ID.fullmatch(cell) or (valued and cell == "feature")
        ]
        if not numbered or len(heading) - start > 3:
            return None
        rows = [Row(line, cells[start:]) for line, cells in rows]
        return _from_triples(rows, (id_at or start) - start, numbered[0] - start, path)
    if len(rows[0].cells) != 3 or any(value_of(row.cells[2]) != 1 for row in rows):
        return None
    pairs = {(value_of(row.cells[0]), value_of(row.cells[1])) for row in rows}
    repeats_nodes = len({row.cells[0] for row in rows}) < len(rows) == len(pairs)
    counts = any((value or 0) > 1 for pair in pairs for value in pair)
    return _from_triples(rows, 0, 1, path) if repeats_nodes and counts else None


def _from_table(rows: list[Row], path: Path) -> Features:
    width, notes = len(rows[0].cells), []
    heading = [cell.lower() for cell in rows.pop(0).cells] if _has_heading(rows) else []
    if not rows:
        raise InputError(f"{path}: it has no nodes")
    skipped = [0] if heading and is_index_heading(heading[0]) else []
    id_at = next((at for at, cell in enumerate(heading) if cell in ID_HEADINGS), 0 if skipped else None)
    label_at, others = _label_column(heading, rows, id_at, path)
    feature_at = sorted(set(range(width)).difference([id_at, label_at], skipped, others))
    listed = len(feature_at) == 1 and bool(heading and _LIST_HEADING.fullmatch(heading[feature_at[0]]))
    last_feature = max(feature_at, default=0)
    for line, cells in rows:
        if len(cells) > width or (len(cells) <= last_feature and not listed):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the first row has {width}")
        cells += [""] * (width - len(cells))
    if triples := _as_triples(heading, rows, id_at, path):
        return triples
    if id_at is None and label_at != 0 and _holds_ids([row.cells[0] for row in rows]):
        id_at, feature_at = 0, feature_at[1:]
        listed = len(feature_at) == 1 and bool(heading and _LIST_HEADING.fullmatch(heading[feature_at[0]]))
    if id_at is None:
        notes.append("no column holds node ids, so the rows are the nodes 0, 1, 2 and so on")
        notes += ["the first row, 0,1, could be pandas' heading, but is read as node 0"] * (
            not heading and counts_up(rows[0].cells)
        )
    names, labels = (
        _names(rows, id_at, path),
        None if label_at is None else class_numbers([row.cells[label_at] for row in rows]),
    )
    if label_at is not None and not heading:
        notes.append("the last column is read as the classes")
    elif label_at is not None and heading[label_at] not in _LABEL_HEADINGS:
        notes.append(f"the column {heading[label_at]} is read as the classes")
    if listed:
        lists = [_numbers(re.findall(r"[^][,;\s]+", row.cells[feature_at[0]]), row, path) for row in rows]
        found = _from_lists(names, lists, path, indices="amount" in heading[feature_at[0]])
        return replace(found, labels=labels, notes=notes + found.notes)
    dense = (_numbers((row.cells[at] for at in feature_at), row, path) for row in rows)
    values = _matrix(([entry for entry in enumerate(row) if entry[1]] for row in dense), len(feature_at))
    if not feature_at:
        raise InputError(f"{path}: no column is left for features")
    return Features(names, values, labels, notes)


def read_features(path: Path) -> Features:
    content = matrix_or_text(path)
    if not isinstance(content, str):
        return Features([str(at) for at in range(content.shape[0])], content.tocsr())
    if re.match(r'\s*(\{\s*["}]|\[\s*[][])', content):
        return _from_json(content, path)
    return _from_table(rows_of(content, path, "a node id and a feature"), path)
