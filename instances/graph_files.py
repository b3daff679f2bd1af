"""Graphs from files: an .npz of two CSR matrices, or an edge list with a feature table."""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Array
from gcnbench.formats.files import check_shape, read_npz
from gcnbench.formats.text import parse_number, read_rows
from gcnbench.instances.prepare import Choices, Dataset, prepare

_CSR_PARTS = ("data", "indices", "indptr", "shape")
_ID_HEADINGS = {"", "id", "node", "node_id", "nodeid", "node id", "name"}
_LABEL_HEADINGS = {"label", "class"}
_EDGE_HEADINGS = {
    "source": {"source", "src", "from", "u", "node1", "id1", "id_1"},
    "target": {"target", "dst", "to", "v", "node2", "id2", "id_2", "destination"},
    "weight": {"weight", "w"},
}
_WORDS = {"true": 1.0, "false": 0.0, "0": 0.0, "1": 1.0}


def read_graph(path: Path, features: Path | None, choices: Choices) -> Dataset:
    if features is not None:
        return _read_tables(path, features, choices)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        raise InputError(f"{path}: an edge list needs its feature table too; give --features")
    arrays = read_npz(path, ["labels", *(f"{name}_{part}" for name in ("adj", "attr") for part in _CSR_PARTS)])
    with located(path):
        edges, values = _csr(arrays, "adj"), _csr(arrays, "attr")
        labels = arrays.get("labels")
        if labels is not None and (labels.shape != values.shape[:1] or not _is_whole(labels)):
            raise InputError(f"'labels' must hold one whole number for each of the {values.shape[0]} nodes")
        dataset = prepare(edges.tocoo().T, values, choices)
    return replace(dataset, labels=None if labels is None else labels.astype(np.int64))


def _is_whole(values: Array) -> bool:
    if values.dtype.kind == "f":
        return bool(((values == np.floor(values)) & (np.abs(values) < 2**31)).all())
    return values.dtype.kind in "iu"


def _csr(arrays: dict[str, Array], name: str) -> sp.csr_array:
    for part in _CSR_PARTS:
        key = f"{name}_{part}"
        if key not in arrays:
            raise InputError(f"the array '{key}' is missing")
        if arrays[key].ndim != 1 or arrays[key].dtype.kind not in ("biuf" if part == "data" else "iu"):
            raise InputError(f"'{key}' is not a list of {'numbers' if part == 'data' else 'whole numbers'}")
    data, indices, indptr, shape = (arrays[f"{name}_{part}"] for part in _CSR_PARTS)
    if len(shape) != 2:
        raise InputError(f"'{name}_shape' must have two entries")
    check_shape(int(shape[0]), int(shape[1]) if name == "attr" else 0, [])
    try:
        matrix = sp.csr_array((data.astype(np.float64), indices, indptr), shape=tuple(shape))
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"'{name}_*' is not a valid CSR matrix ({one_line(error)})") from None
    return matrix


def _value(cell: str) -> float | None:
    return _WORDS[cell.lower()] if cell.lower() in _WORDS else parse_number(cell)


def _table(path: Path, row_holds: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The first row's cells, and all rows. Accents are composed, so that ids match however a system stored them."""
    rows = ((line, [unicodedata.normalize("NFC", cell) for cell in cells]) for line, cells in read_rows(path))
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path}: no row has {row_holds}")
    return list(first[1]), chain([first], rows)


def _read_features(path: Path) -> tuple[dict[str, int], sp.csr_array, Array | None]:
    head, rows = _table(path, "a node id and a feature")
    id_at, label_at = 0, None
    if head[0].lower() in _ID_HEADINGS or all(_value(cell) is None for cell in head[1:]):
        next(rows)
        id_at = next((at for at, cell in enumerate(head) if cell.lower() in _ID_HEADINGS), 0)
        label_at = next((at for at, cell in enumerate(head) if at != id_at and cell.lower() in _LABEL_HEADINGS), None)
    feature_at = [at for at in range(len(head)) if at not in (id_at, label_at)]
    numbers: dict[str, int] = {}
    labels, values, columns, starts = [], [], [], [0]
    for line, cells in rows:
        with located(f"{path}, line {line}"):
            if label_at == len(head) - 1 == len(cells):
                cells.append("")
            if len(cells) != len(head):
                raise InputError(f"{len(cells)} cells, but the first row has {len(head)}")
            name = cells[id_at]
            if name in numbers or not name:
                raise InputError(f"the node id {one_line(name)!r} is empty or was used before")
            numbers[name] = len(numbers)
            if label_at is not None:
                labels.append(unicodedata.normalize("NFKC", cells[label_at]).casefold())
            for column, at in enumerate(feature_at):
                value = _value(cells[at])
                if value is None:
                    raise InputError(f"feature {column} is {one_line(cells[at])!r}, not a number")
                if value:
                    values.append(value)
                    columns.append(column)
            starts.append(len(values))
    if not numbers or name.lower() in ("total", "sum", "grand total"):
        raise InputError(f"{path}: " + (f"the last row, {name!r}, looks like totals" if numbers else "it has no nodes"))
    return numbers, sp.csr_array((values, columns, starts), (len(numbers), len(feature_at))), _class_numbers(labels)


def _class_numbers(labels: list[str]) -> Array | None:
    """Whole numbers stand for themselves, and names are numbered in sorted order."""
    names = sorted(set(labels) - {""})
    numeric = all(name.isdecimal() and len(name) < 5 for name in names)
    number = {name: int(name) if numeric else at for at, name in enumerate(names)}
    return np.array([number.get(label, -1) for label in labels]) if labels else None


def _read_edges(path: Path, numbers: dict[str, int], features: Path) -> sp.coo_array:
    order, width = [0, 1, 2], 0
    sources: list[int] = []
    targets, weights = [], []
    for line, cells in _table(path, "a source and a target")[1]:
        with located(f"{path}, line {line}"):
            if not width:
                width = len(cells)
                if width > 3:
                    raise InputError(f"{width} cells, but an edge is source, target and an optional weight")
                roles = [next((r for r, names in _EDGE_HEADINGS.items() if c.lower() in names), "") for c in cells]
                if {"source", "target"} <= set(roles) and not all(cell in numbers for cell in cells[:2]):
                    if "" in roles or len(set(roles)) < width:
                        raise InputError("the only column allowed beside source and target is 'weight'")
                    order = [roles.index(role) for role in _EDGE_HEADINGS if role in roles]
                    continue
            if len(cells) != width:
                raise InputError(f"{len(cells)} cells, but the first row has {width}")
            source, target, *rest = (cells[at] for at in order[:width])
            for name in (source, target):
                if name not in numbers:
                    hint = "" if sources else "; a heading row must read source,target[,weight]"
                    raise InputError(f"node {one_line(name)!r} is not in {features}{hint}")
            weight = parse_number(rest[0]) if rest else 1.0
            if weight is None or weight < 0:
                raise InputError(f"the weight {one_line(rest[0])!r} is not a number of 0 or more")
            sources.append(numbers[source])
            targets.append(numbers[target])
            weights.append(weight)
    return sp.coo_array((weights, np.array([targets, sources], np.int64)), shape=(len(numbers),) * 2)


def _read_tables(edges_path: Path, features_path: Path, choices: Choices) -> Dataset:
    numbers, features, labels = _read_features(features_path)
    edges = _read_edges(edges_path, numbers, features_path)
    with located(f"{edges_path} with {features_path}"):
        dataset = prepare(edges, features, choices, required=("edge_weights", "binarise_above"))
    size = f"read {len(numbers):,} nodes, {features.shape[1]:,} features and {edges.nnz:,} edges"
    return replace(dataset, labels=labels, node_names=list(numbers), notes=[size, *dataset.notes])
