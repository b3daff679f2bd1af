"""A set of graphs in the layout of TUDataset. Its files count nodes and graphs from 1."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.pooling import checked_batch
from gcnbench.formats.packed import stored_path, unpacked_name
from gcnbench.formats.text import parse_number, read_text, split_rows
from gcnbench.instances.prepare import Choices, Dataset, prepare

_EDGES = "_A.txt"
_MOST_LABELS = 100_000  # each becomes a feature


def _stem_in(folder: Path) -> Path:
    """What the files' paths begin with. PyTorch Geometric keeps them in a sub-folder `raw`."""
    for place in (folder, folder / "raw"):
        stems = sorted({unpacked_name(path).name.removesuffix(_EDGES) for path in place.glob(f"*{_EDGES}*")})
        stems = [stem for stem in stems if stored_path(place / f"{stem}{_EDGES}").exists()]
        if len(stems) > 1:
            raise InputError(f"{place}: it holds several datasets ({one_line(', '.join(stems))}); give each a folder")
        if stems:
            return place / stems[0]
    raise InputError(f"{folder}: it is a folder, but has no file NAME{_EDGES}, as a TU dataset does")


class _Table:
    """One of the files, which has the same number of numbers in each row."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: list[int] = []
        rows: list[list[float | None]] = []
        for line, cells in split_rows(read_text(path), path, has_title=False):
            numbers = [parse_number(cell) for cell in cells]
            if None in numbers:
                raise InputError(f"{path}, line {line}: {one_line(cells[numbers.index(None)], 40)!r} is not a number")
            if rows and len(numbers) != len(rows[0]):
                raise InputError(
                    f"{path}, line {line}: it has {len(numbers)} numbers, but the first has {len(rows[0])}"
                )
            self.lines.append(line)
            rows.append(numbers)
        self.values = np.array(rows, float).reshape(len(rows), -1 if rows else 0)

    def refuse(self, is_wrong: Array, cause: str) -> None:
        """`is_wrong` is a mask of the values."""
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            raise InputError(f"{self.path}, line {self.lines[row]}: {self.values[row, column]:g} {cause}")

    def whole_numbers(self, columns: int | None = None) -> Array:
        if len(self.values) == 0:
            return np.empty((0, columns or 1), np.int64)
        if columns not in (None, self.values.shape[1]):
            raise InputError(f"{self.path}, line {self.lines[0]}: it has {self.values.shape[1]} numbers, not {columns}")
        self.refuse((self.values % 1 != 0) | (np.abs(self.values) >= 2**31), "is not a whole number below 2**31")
        return self.values.astype(np.int64)

    def check_count(self, count: int, what: str) -> None:
        if len(self.values) != count:
            raise InputError(f"{self.path}: it has {len(self.values):,} rows, but there are {count:,} {what}")


def _optional_table(stem: Path, part: str, count: int, what: str) -> _Table | None:
    path = Path(f"{stem}_{part}.txt")
    if not stored_path(path).exists():
        return None
    table = _Table(path)
    table.check_count(count, what)
    return table


def _read_batch(stem: Path) -> Array:
    table = _Table(Path(f"{stem}_graph_indicator.txt"))
    numbers = table.whole_numbers(columns=1)
    if len(numbers) == 0:
        raise InputError(f"{table.path}: it lists no node")
    steps = np.diff(numbers, axis=0, prepend=0)
    cause = "is out of order: the graphs count from 1, and their nodes are listed graph by graph"
    table.refuse((steps < 0) | (steps > 1) | (numbers < 1), cause)
    return checked_batch(numbers.ravel() - 1, len(numbers))


def _read_edges(stem: Path, batch: Array) -> sp.coo_array:
    """As a matrix [target, source], without self-loops and repeats, as PyTorch Geometric reads them."""
    table = _Table(Path(f"{stem}{_EDGES}"))
    ends = table.whole_numbers(columns=2) - 1
    table.refuse((ends < 0) | (ends >= len(batch)), f"is not one of the nodes, which count from 1 to {len(batch):,}")
    table.refuse(batch[ends] != batch[ends[:, :1]], "is in another graph than the edge's first node")
    source, target = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0).T
    return sp.coo_array((np.ones(len(source)), (target, source)), (len(batch), len(batch)))


def _one_hot(table: _Table) -> sp.csr_array:
    """Each column of labels, from its least to its largest."""
    labels = table.whole_numbers()
    labels = labels - labels.min(axis=0)
    table.refuse(labels > _MOST_LABELS, f"is more than {_MOST_LABELS:,} above the least label")
    return sp.hstack([sp.eye_array(column.max() + 1, format="csr")[column] for column in labels.T], "csr")


def _readings(stem: Path, nodes: int) -> dict[str, sp.csr_array]:
    """What the features may be, the likeliest first."""
    labels = _optional_table(stem, "node_labels", nodes, "nodes")
    attributes = _optional_table(stem, "node_attributes", nodes, "nodes")
    readings = {}
    if labels is not None:
        readings["the node labels, one-hot"] = _one_hot(labels)
    if labels is not None and attributes is not None:
        both = sp.hstack([sp.csr_array(attributes.values), _one_hot(labels)], "csr")
        readings["the node attributes, and then the node labels, one-hot"] = both
    if attributes is not None:
        readings["the node attributes"] = sp.csr_array(attributes.values)
    return readings or {
        "a 1 at each node, since there are neither node labels nor attributes": sp.csr_array(np.ones((nodes, 1)))
    }


def read_tu_folder(folder: Path, choices: Choices) -> Dataset:
    """The network's number of inputs chooses among the readings of the features."""
    stem = _stem_in(folder)
    batch = _read_batch(stem)
    edges = _read_edges(stem, batch)
    graph_count = int(batch[-1]) + 1
    classes = _optional_table(stem, "graph_labels", graph_count, "graphs")
    labels = None if classes is None else np.unique(classes.whole_numbers(columns=1).ravel(), return_inverse=True)[1]

    by_width: dict[int, Dataset] = {}
    for meaning, features in _readings(stem, len(batch)).items():
        with located(folder):
            dataset = prepare(edges, features, choices, binarise=False).in_graphs(batch)
        size = f"read {graph_count:,} graphs with {len(batch):,} nodes and {edges.nnz:,} directed edges"
        notes = [size, f"the {features.shape[1]:,} features are {meaning}", *dataset.notes]
        by_width.setdefault(features.shape[1], replace(dataset, labels=labels, notes=notes))
    first, *_ = by_width.values()
    return replace(first, other_features={width: other for width, other in by_width.items() if other is not first})
