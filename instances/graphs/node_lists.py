"""Nodes that a user names by the ids which they have in the graph's files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.kinds import NPY, kind_of_file
from gcnbench.formats.text import read_text, split_rows
from gcnbench.instances.graphs.matrices import read_npy
from gcnbench.instances.graphs.tables import ID_HEADINGS, composed, plain_id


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


def _from_array(path: Path, ids: Sequence[str]) -> Array:
    values = read_npy(path)
    if values.ndim != 1:
        raise InputError(f"{path}: its array has shape {list(values.shape)}, but must be a list of ids or a mask")
    if len(values) == len(ids) and np.isin(values, (0, 1)).all():
        return np.flatnonzero(values)
    return positions_of([(str(path), repr(value)) for value in values.tolist()], ids)


def _from_text(path: Path, ids: Sequence[str]) -> Array:
    rows = list(split_rows(read_text(path), path, has_title=False))
    if rows and rows[0][1][0].lower() in ID_HEADINGS and rows[0][1][0] not in ids:
        del rows[0]
    for line, cells in rows:
        if len(cells) > 1 and len(rows) > 1:
            raise InputError(f"{path}, line {line}: {len(cells)} cells; give one id on each line, or all on one line")
    listed = [(f"{path}, line {line}", cell) for line, cells in rows for cell in cells]
    if len(listed) == len(ids) > 2 and {plain_id(cell) for _, cell in listed} <= {"0", "1"}:
        return np.flatnonzero([plain_id(cell) == "1" for _, cell in listed])
    return positions_of(listed, ids)


def read_node_list(path: Path, ids: Sequence[str]) -> Array:
    """The positions of the nodes in a list of ids, or in a mask of 0 and 1 for every node. It is text or a .npy."""
    positions = _from_array(path, ids) if kind_of_file(path) == NPY else _from_text(path, ids)
    if not len(positions):
        raise InputError(f"{path}: it names no node")
    return positions
