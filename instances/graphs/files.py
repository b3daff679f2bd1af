"""A dataset from an .npz graph, or from a file of edges and one of features."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.kinds import GZIP, MATRIX_MARKET, NPY, NPZ, kind_of_file
from gcnbench.instances.graphs.edges import Edge, read_edges
from gcnbench.instances.graphs.features import Features, read_features
from gcnbench.instances.graphs.matrices import read_bundle, read_npy
from gcnbench.instances.graphs.node_tables import read_classes
from gcnbench.instances.prepare import Choices, Dataset, prepare


def read_graph(path: Path, features: Path | None, choices: Choices, labels: Path | None = None) -> Dataset:
    if features is None and path.suffix == ".cites" and path.with_suffix(".content").is_file():
        features = path.with_suffix(".content")
    dataset = _read_bundle(path, choices) if features is None else _read_pair(path, features, choices)
    return dataset if labels is None else _with_labels(dataset, labels)


def _checked_labels(labels: Array, nodes: int, what: str) -> Array:
    whole = labels.dtype.kind in "iu" or (
        labels.dtype.kind == "f" and ((labels % 1 == 0) & (abs(labels) < 2**31)).all()
    )
    if labels.shape not in ((nodes,), (nodes, 1)) or not whole:
        raise InputError(f"{what} must hold one whole number for each of the {nodes} nodes")
    return labels.ravel().astype(np.int64)


def _read_bundle(path: Path, choices: Choices) -> Dataset:
    kind = kind_of_file(path)
    if kind in (GZIP, MATRIX_MARKET, NPY) or (not kind and path.suffix.lower() != ".npz"):
        raise InputError(f"{path}: an edge list needs its feature table too; give --features")
    if kind not in (NPZ, ""):
        raise InputError(f"{path}: it is {kind}; gcnbench reads an .npz graph, or edges with --features")
    edges, values, labels = read_bundle(path)
    with located(path):
        labels = None if labels is None else _checked_labels(labels, values.shape[0], "'labels'")
        return replace(prepare(edges.tocoo().T, values, choices), labels=labels)


def _with_labels(dataset: Dataset, path: Path) -> Dataset:
    if kind_of_file(path) == NPY:
        values = np.nan_to_num(read_npy(path), nan=-1)
        return replace(dataset, labels=_checked_labels(values, dataset.graph.node_count, f"{path}: it"))
    labels, notes = read_classes(path, dataset.node_ids)
    return replace(dataset, labels=labels, notes=[*dataset.notes, *notes])


def _by_ids(
    edges: list[Edge], features: Features, drop: bool, place: Path, table: Path
) -> tuple[sp.coo_array, list[str]]:
    numbers = {name: at for at, name in enumerate(features.names)}
    kept = [edge for edge in edges if edge.source in numbers and edge.target in numbers]
    finding = f"{len(edges) - len(kept):,} of {len(edges):,} edges end at a node that has no features"
    if len(kept) < len(edges) and not (drop and kept):
        first = next(edge for edge in edges if edge.source not in numbers or edge.target not in numbers)
        name = first.target if first.source in numbers else first.source
        advice = "choose --dangling drop" if kept else "do the two files use the same ids?"
        raise InputError(f"{place}, line {first.line}: node {one_line(name)!r} is not in {table}. {finding}; {advice}")
    ends = np.array([[numbers[edge.source] for edge in kept], [numbers[edge.target] for edge in kept]], np.int64)
    matrix = sp.coo_array(([edge.weight for edge in kept], ends), shape=(len(numbers),) * 2)
    return matrix, [f"{finding}: --dangling drop"] * (len(kept) < len(edges))


def _by_position(matrix: sp.coo_array, names: list[str]) -> sp.coo_array:
    """A matrix counts its nodes. If the table's ids count them too, from 0 or from 1, they go by those."""
    for first in (0, 1):
        if matrix.shape == (len(names),) * 2 and set(names) == set(map(str, range(first, first + len(names)))):
            place = np.argsort(list(map(int, names)))
            return sp.coo_array((matrix.data, (place[matrix.row], place[matrix.col])), matrix.shape)
    return matrix


def _read_pair(edges_path: Path, features_path: Path, choices: Choices) -> Dataset:
    features = read_features(features_path)
    edges, notes = read_edges(edges_path, set(features.names), choices.first_row)
    if features.open_nodes:
        listed, ends = (
            len(features.names),
            (name for e in edges for name in e[1:3]) if isinstance(edges, list) else map(str, range(edges.shape[0])),
        )
        features = features.with_nodes(ends)
        notes += [f"{len(features.names) - listed:,} nodes have no row in {features_path.name}, and so no features"] * (
            len(features.names) > listed
        )
    if isinstance(edges, list):
        matrix, dropped = _by_ids(edges, features, choices.dangling == "drop", edges_path, features_path)
    else:
        matrix, dropped = _by_position(edges, features.names), []
    values = features.values
    with located(f"{edges_path} with {features_path}"):
        only_last = values[:, :-1].nnz and (values[:, :-1].data == 1).all() and values.data.max() > 1
        if only_last and choices.binarise_above is None and features.labels is None:
            raise InputError(
                "only the last column has values other than 0 and 1. If it holds the classes, add a heading row "
                "that calls it label, or call it so in the heading; otherwise choose --binarise-above THRESHOLD"
            )
        dataset = prepare(matrix.T, values, choices, required=("edge_weights", "binarise_above"))
    size = f"read {values.shape[0]:,} nodes, {values.shape[1]:,} features and {matrix.nnz:,} edges"
    notes = [size, *(f"{features_path.name}: {note}" for note in features.notes), *notes, *dropped, *dataset.notes]
    return replace(
        dataset, labels=features.labels, node_names=features.names, notes=notes, open_width=features.open_width
    )
