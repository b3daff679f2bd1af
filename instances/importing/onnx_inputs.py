"""Tells the inputs of a foreign ONNX file apart by their shapes and names, and gives each its value."""

import re
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from onnx import GraphProto, ValueInfoProto, helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.instances.prepare import Dataset


class Input(NamedTuple):
    name: str
    dtype: np.dtype
    shape: list[int | None]  # None where the size is not fixed
    batched: bool  # it has one more axis in front, for a batch of one graph

    def given(self, values: Array) -> dict[str, Array]:
        return {self.name: (values[None] if self.batched else values).astype(self.dtype)}

    def is_matrix(self, rows: int, columns: int) -> bool:
        fits = len(self.shape) == 2 and self.shape[0] in (None, rows) and self.shape[1] in (None, columns)
        return fits and self.dtype.kind == "f"


class Feed(NamedTuple):
    features: Input
    graph: dict[str, Array]  # the values of the other inputs
    assumed: list[str]


def _describe(value: ValueInfoProto) -> Input:
    tensor = value.type.tensor_type
    if tensor.elem_type not in helper.get_all_tensor_dtypes():
        raise InputError(f"its input {one_line(value.name)!r} is not a tensor of a known type")
    shape = [size.dim_value or None for size in tensor.shape.dim]
    batched = len(shape) == 3 and shape[0] in (None, 1)
    return Input(
        value.name, helper.tensor_dtype_to_np_dtype(tensor.elem_type), shape[1:] if batched else shape, batched
    )


def inputs_of(graph: GraphProto) -> list[Input]:
    constants = {tensor.name for tensor in graph.initializer}
    return [_describe(value) for value in graph.input if value.name not in constants]


def _adjacency(entry: Input, dataset: Dataset, aggregation: str | None) -> tuple[Array, str]:
    """Row s and column t is an edge from s to t, as in a graph file. An `adj_t` is the transpose."""
    name = one_line(entry.name)
    if aggregation is None:
        raise InputError(f"its input {name!r} is an adjacency matrix; say how it is made, with --aggregation")
    is_transposed = bool(re.match(r"adj_t\b", name.lower()))  # an exporter may add ":0" or ".1"
    if not is_transposed:
        dataset = dataset.with_edges(dataset.edges.T.tocsr())
    place = f"{name}[t, s]" if is_transposed else f"{name}[s, t]"
    assumed = f"its input {name!r} is the {aggregation} adjacency (--aggregation), with the edge (s, t) at {place}"
    return dataset.operator(aggregation).toarray(), assumed


def _edge_list(entry: Input, dataset: Dataset, aggregation: str | None) -> tuple[Array, str]:
    """The edges' ends for an input of whole numbers, and otherwise their weights."""
    name = one_line(entry.name)
    matrix = dataset.edges if aggregation is None else dataset.operator(aggregation)
    edges = sp.coo_array(matrix.T.tocsr())
    if entry.shape[-1] not in (None, edges.nnz):
        raise InputError(
            f"its input {name!r} is for {entry.shape[-1]:,} edges, but the graph has {edges.nnz:,}; see --direction, "
            "--self-loops and --aggregation, or export it with a dynamic number of edges"
        )
    made = "the graph's own edges" if aggregation is None else f"the {aggregation} adjacency"
    values = np.stack(edges.coords) if entry.dtype.kind == "i" else edges.data
    return values, f"its input {name!r} is given {made} (--aggregation)"


def feed_for(graph: GraphProto, dataset: Dataset, aggregation: str | None) -> Feed:
    nodes, width = dataset.graph.features.shape
    features = None
    values: dict[str, Array] = {}
    assumed = []
    for entry in inputs_of(graph):
        if features is None and entry.is_matrix(nodes, width) and not entry.name.lower().startswith("adj"):
            features = entry
            continue
        is_ends = entry.dtype.kind == "i" and len(entry.shape) == 2 and entry.shape[0] in (None, 2)
        is_weights = entry.dtype.kind == "f" and len(entry.shape) == 1
        if entry.is_matrix(nodes, nodes):
            value, assumption = _adjacency(entry, dataset, aggregation)
        elif entry.dtype.kind == "i" and len(entry.shape) == 1 and dataset.graph.batch is not None:
            value = dataset.graph.batch
            assumption = f"its input {one_line(entry.name)!r} is given the number of each node's graph"
        elif entry.dtype.kind == "i" and not entry.shape and dataset.graph.is_pooled:
            value = np.array(dataset.target_count)
            assumption = f"its input {one_line(entry.name)!r} is given the number of graphs"
        elif is_ends or is_weights:
            value, assumption = _edge_list(entry, dataset, aggregation)
        else:
            raise InputError(
                f"its input {one_line(entry.name)!r} of shape {entry.shape} is neither features [{nodes}, {width}] "
                "nor edges; what is computed from those must be computed inside the model"
            )
        values |= entry.given(value)
        assumed.append(assumption)
    if features is None:
        raise InputError(f"it has no input for features of shape [{nodes}, {width}]")
    return Feed(features, values, assumed or ["its edges are those in the file, with the nodes in the table's order"])
