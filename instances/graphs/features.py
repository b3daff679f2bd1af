"""Node features as a file gives them, and their sparse forms: a list for each node, JSON, and triples."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.files import MAX_FEATURES
from gcnbench.instances.graphs.tables import Row, composed, plain_id, value_of

Entries = Iterable[tuple[int, float]]  # of one node: (feature, value)
_MOST_DIGITS = 18  # of an id that is sorted as a number


@dataclass(frozen=True)
class Features:
    names: list[str]  # the nodes' ids
    values: sp.csr_array
    labels: Array | None = None
    notes: list[str] = field(default_factory=list)
    open_width: bool = False  # the file lists the features that are set, so there may be more
    open_nodes: bool = False  # the file does not list a node that has none

    def with_nodes(self, more: Iterable[str] = ()) -> "Features":
        """With further nodes that have no features, and all in the order of their ids if those are whole numbers."""
        names = list(dict.fromkeys([*self.names, *more]))
        if all(name.isdecimal() and len(name) <= _MOST_DIGITS for name in names):
            ids = set(names)
            last = max(map(int, names))
            # Ids that start at 0 and have few gaps count the nodes, so a gap is a node too.
            if self.open_nodes and "0" in ids and last < 2 * len(names):
                ids.update(map(str, range(last)))
            names = sorted(ids, key=int)
        # Each new node takes a blank row, which is put after the others.
        rows = {name: row for row, name in enumerate(self.names)}
        blank_row = len(rows)
        order = [rows.get(name, blank_row) for name in names]
        values = sp.vstack([self.values, sp.csr_array((1, self.values.shape[1]))], "csr")[order]
        labels = None if self.labels is None else np.append(self.labels, -1)[order]
        return replace(self, names=names, values=values, labels=labels)


def sparse_rows(rows: Iterable[Entries], width: int | None = None) -> sp.csr_array:
    """Without a `width`, the matrix is just wide enough."""
    columns = []
    values = []
    starts = [0]
    for entries in rows:
        for column, value in entries:
            columns.append(column)
            values.append(value)
        starts.append(len(values))
    width = width or max(columns, default=0) + 1
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, width), dtype=float)


def _feature_number(value: object) -> int:
    if not isinstance(value, int | float) or isinstance(value, bool) or not 0 <= value < MAX_FEATURES or value % 1:
        raise InputError(f"{one_line(value, 40)!r} is not the number of a feature")
    return int(value)


def _are_vectors(lists: list[list[float]]) -> bool:
    """They are of one length, and repeat a value or hold nothing above 1, as lists of indices would not."""
    if len(set(map(len, lists))) != 1:
        return False
    repeats_a_value = any(len(set(items)) < len(items) for items in lists)
    return repeats_a_value or all(max(items, default=0) <= 1 for items in lists)


def from_lists(names: list[str], lists: list[list[float]], path: Path, surely_indices: bool) -> Features:
    """Each node's list is its row of values, or the indices of the features that are set."""
    if not surely_indices:
        if _are_vectors(lists):
            values = sp.csr_array(np.array(lists, float))
            return Features(names, values, notes=["each node's list is read as its row of values"])
        if all(set(items) <= {0, 1} for items in lists) and max(map(len, lists)) > 2:
            raise InputError(f"{path}: its lists hold only 0 and 1, but are not all of one length")
    rows = []
    for name, items in zip(names, lists, strict=True):
        with located(f"{path}, node {one_line(name)!r}"):
            columns = sorted(set(map(_feature_number, items)))
        rows.append([(column, 1.0) for column in columns])
    note = "each node's list names the features that are set, from 0"
    return Features(names, sparse_rows(rows), notes=[note], open_width=True)


def from_json(text: str, path: Path) -> Features:
    """An object with a list for each node id, or a list of lists."""
    try:
        # An object comes as a tuple of pairs, so that a repeated key shows.
        parsed = json.loads(text, object_pairs_hook=tuple, parse_int=float, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({one_line(error)})") from None
    pairs = parsed if isinstance(parsed, tuple) else [(str(node), items) for node, items in enumerate(parsed)]
    names = []
    lists = []
    for name, items in pairs:
        if not isinstance(items, list) or not all(isinstance(item, float) for item in items):
            raise InputError(f"{path}: the entry {one_line(name)!r} is not a list of numbers, as a node's features are")
        names.append(composed(name))
        lists.append(items)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{path}: it has no nodes, or one of them twice")
    return from_lists(names, lists, path, surely_indices=max(map(len, lists)) < 2).with_nodes()


def from_triples(rows: Sequence[Row], node_column: int, feature_column: int, path: Path) -> Features:
    """Rows of a node, a feature's number and a value, which is 1 if there is no column for it."""
    nodes: dict[str, dict[int, float]] = {}
    for line, cells in rows:
        with located(f"{path}, line {line}"):
            others = [cell for column, cell in enumerate(cells) if column not in (node_column, feature_column)]
            value = value_of(others[-1]) if others else 1.0
            entries = nodes.setdefault(plain_id(cells[node_column]), {})
            number = value_of(cells[feature_column])
            feature = _feature_number(cells[feature_column] if number is None else number)
            if value is None or entries.get(feature, value) != value:
                raise InputError("the value is not a number, or differs from an earlier one for this node and feature")
            entries.setdefault(feature, value)
    values = sparse_rows(entries.items() for entries in nodes.values())
    note = "each row is read as a node, a feature's number from 0 and its value"
    return Features(list(nodes), values, notes=[note], open_width=True, open_nodes=True)
