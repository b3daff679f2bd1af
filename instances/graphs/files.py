"""A dataset from an .npz graph, from a file of edges and one of features, or from a folder of graphs."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.kinds import GZIP, MATRIX_MARKET, NPY, NPZ, kind_of_file
from gcnbench.instances.graphs.edges import Edge, read_edges
from gcnbench.instances.graphs.feature_tables import from_table
from gcnbench.instances.graphs.features import Features, from_json
from gcnbench.instances.graphs.matrices import matrix_or_text, read_bundle, read_npy
from gcnbench.instances.graphs.node_tables import read_classes
from gcnbench.instances.graphs.tables import rows_of
from gcnbench.instances.graphs.tu_folders import read_tu_folder
from gcnbench.instances.prepare import Choices, Dataset, prepare

_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*[][])')


def read_graph(path: Path, features: Path | None, choices: Choices, labels: Path | None = None) -> Dataset:
    if path.is_dir():
        if features or labels:
            raise InputError(
                f"{path}: a TU folder holds its own features and labels; leave out --features and --labels"
            )
        return read_tu_folder(path, choices)
    if features is None and path.suffix == ".cites" and path.with_suffix(".content").is_file():
        features = path.with_suffix(".content")
    dataset = _read_bundle(path, choices) if features is None else _read_pair(path, features, choices)
    return dataset if labels is None else _with_labels(dataset, labels)


def _checked_labels(labels: Array, nodes: int, what: str) -> Array:
    whole = labels.dtype.kind in "iu"
    if labels.dtype.kind == "f":
        whole = bool(((labels % 1 == 0) & (abs(labels) < 2**31)).all())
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
        if labels is not None:
            labels = _checked_labels(labels, values.shape[0], "'labels'")
        return replace(prepare(edges.tocoo().T, values, choices), labels=labels)


def _with_labels(dataset: Dataset, path: Path) -> Dataset:
    if kind_of_file(path) == NPY:
        values = np.nan_to_num(read_npy(path), nan=-1)
        return replace(dataset, labels=_checked_labels(values, dataset.graph.node_count, f"{path}: it"))
    labels, notes = read_classes(path, dataset.node_ids)
    return replace(dataset, labels=labels, notes=[*dataset.notes, *notes])


def _read_features(path: Path) -> Features:
    content = matrix_or_text(path)
    if not isinstance(content, str):
        return Features([str(node) for node in range(content.shape[0])], content.tocsr())
    if _JSON_START.match(content):
        return from_json(content, path)
    return from_table(rows_of(content, path, "a node id and a feature"), path)


def _by_ids(
    edges: list[Edge], names: list[str], drop_dangling: bool, edges_path: Path, features_path: Path
) -> tuple[sp.coo_array, list[str]]:
    """The edges as a matrix [source, target] over the nodes with these ids, and a note on any that were dropped."""
    positions = {name: position for position, name in enumerate(names)}
    kept = []
    dangling = []
    for edge in edges:
        if edge.source in positions and edge.target in positions:
            kept.append(edge)
        else:
            dangling.append(edge)
    notes = []
    if dangling:
        finding = f"{len(dangling):,} of {len(edges):,} edges end at a node that has no features"
        if not (drop_dangling and kept):
            first = dangling[0]
            name = first.target if first.source in positions else first.source
            advice = "choose --dangling drop" if kept else "do the two files use the same ids?"
            place = f"{edges_path}, line {first.line}"
            raise InputError(f"{place}: node {one_line(name)!r} is not in {features_path}. {finding}; {advice}")
        notes.append(f"{finding}: --dangling drop")
    sources = np.array([positions[edge.source] for edge in kept], np.int64)
    targets = np.array([positions[edge.target] for edge in kept], np.int64)
    weights = [edge.weight for edge in kept]
    return sp.coo_array((weights, (sources, targets)), shape=(len(positions), len(positions))), notes


def _by_position(matrix: sp.coo_array, names: list[str]) -> sp.coo_array:
    """A matrix counts its nodes. If the table's ids count them too, from 0 or from 1, they go by those."""
    count = len(names)
    if matrix.shape != (count, count):
        return matrix
    for first in (0, 1):
        if set(names) == set(map(str, range(first, first + count))):
            positions = np.argsort(list(map(int, names)))
            return sp.coo_array((matrix.data, (positions[matrix.row], positions[matrix.col])), matrix.shape)
    return matrix


def _ends_of(edges: list[Edge] | sp.coo_array) -> list[str]:
    """The ids of the nodes that the edges mention."""
    if isinstance(edges, list):
        return [name for edge in edges for name in (edge.source, edge.target)]
    return [str(node) for node in range(edges.shape[0])]


def _last_column_looks_like_classes(values: sp.csr_array) -> bool:
    others = values[:, :-1]
    return bool(others.nnz and (others.data == 1).all() and values.data.max() > 1)


def _read_pair(edges_path: Path, features_path: Path, choices: Choices) -> Dataset:
    features = _read_features(features_path)
    notes = [f"{features_path.name}: {note}" for note in features.notes]
    edges, edge_notes = read_edges(edges_path, set(features.names), choices.first_row)
    notes += edge_notes
    if features.open_nodes:
        listed = len(features.names)
        features = features.with_nodes(_ends_of(edges))
        added = len(features.names) - listed
        if added > 0:
            notes.append(f"{added:,} nodes have no row in {features_path.name}, and so no features")
    if isinstance(edges, list):
        drop_dangling = choices.dangling == "drop"
        matrix, dropped = _by_ids(edges, features.names, drop_dangling, edges_path, features_path)
        notes += dropped
    else:
        matrix = _by_position(edges, features.names)

    values = features.values
    with located(f"{edges_path} with {features_path}"):
        has_chosen = choices.binarise_above is not None or choices.keep_values
        if not has_chosen and features.labels is None and _last_column_looks_like_classes(values):
            raise InputError(
                "only the last column has values other than 0 and 1. If it holds the classes, add a heading row "
                "that calls it label, or call it so in the heading; otherwise choose --binarise-above THRESHOLD "
                "or --keep-values"
            )
        dataset = prepare(matrix.T, values, choices, required=("edge_weights",), binarise=False)
    size = f"read {values.shape[0]:,} nodes, {values.shape[1]:,} features and {matrix.nnz:,} edges"
    return replace(
        dataset,
        labels=features.labels,
        node_names=features.names,
        notes=[size, *notes, *dataset.notes],
        open_width=features.open_width,
    )
