"""Nodes that a user names by the ids which they have in the graph's files."""

from collections.abc import Sequence, Set
from pathlib import Path

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.kinds import NPY, kind_of_file
from gcnbench.formats.text import read_text, split_rows
from gcnbench.instances.graphs.matrices import read_npy
from gcnbench.instances.graphs.tables import ID_HEADINGS, Row, composed, plain_id, value_of


def positions_of(listed: Sequence[tuple[str, str]], ids: Sequence[str]) -> Array:
    """`listed` has each id after the place where it stands, for a message."""
    positions = {name: position for position, name in enumerate(ids)}
    found = []
    for place, given in listed:
        name = composed(given)
        position = positions.get(name, positions.get(plain_id(name)))
        if position is None:
            raise InputError(f"{place}: the graph has no node with the id {one_line(given)!r}")
        found.append(position)
    return np.array(found, np.int64)


def _cells_of_array(path: Path) -> list[str]:
    values = read_npy(path)
    if values.ndim != 1:
        raise InputError(f"{path}: its array has shape {list(values.shape)}, but must be a list of ids or a mask")
    return list(map(repr, values.tolist()))


def _cells_with_ids(path: Path, known: Set[str]) -> list[tuple[int, str]]:
    """With their lines. They stand in the column that a heading names, or one on each line, or all on one line."""
    text = composed(read_text(path))
    lines = text.split("\n")
    rows = []
    for line, cells in split_rows(text, path, has_title=False):
        whole_line = lines[line - 1].strip()
        rows.append(Row(line, [whole_line] if whole_line in known else cells))  # an id may have spaces
    heading = [cell.lower() for cell in rows[0].cells if cell not in known] if rows else []
    for name in ID_HEADINGS:
        if name in heading:
            column = heading.index(name)
            return [(line, cells[column] if column < len(cells) else "") for line, cells in rows[1:]]
    for line, cells in rows:
        if len(cells) > 1 and len(rows) > 1:
            raise InputError(f"{path}, line {line}: {len(cells)} cells; give one id on each line, or a heading id")
    return [(line, cell) for line, cells in rows for cell in cells]


def read_node_list(path: Path, ids: Sequence[str]) -> Array:
    """The positions of the nodes in a list of ids, or in a mask of 0 and 1 for every node. It is text or a .npy."""
    if kind_of_file(path) == NPY:
        listed = [(str(path), cell) for cell in _cells_of_array(path)]
    else:
        listed = [(f"{path}, line {line}", cell) for line, cell in _cells_with_ids(path, set(ids))]
    values = [value_of(cell) for _, cell in listed]
    is_mask = len(values) > 2 and set(values) <= {0, 1}
    if is_mask and len(values) != len(ids):
        raise InputError(f"{path}: it is a mask of {len(values):,} entries, but the graph has {len(ids):,} nodes")
    positions = np.flatnonzero(np.array(values)) if is_mask else positions_of(listed, ids)
    if not len(positions):
        raise InputError(f"{path}: it names no node")
    return positions
