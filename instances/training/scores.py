"""A batch's scores as a differentiable function of the weights, computed on its receptive field alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.outcome import segments
from gcnbench.threats.features.field import Field, region_of
from gcnbench.threats.flat_network import flatten


def _edges_into(field: Field, operator: int, row_count: int) -> tuple[Array, Array, Array]:
    """The target row, source row and weight of an operator's edges into the field's first rows."""
    rows = np.arange(row_count)
    starts = field.start[operator, rows]
    degrees = field.start[operator, rows + 1] - starts
    edges = segments(starts, degrees)
    return np.repeat(rows, degrees), field.source[operator, edges], field.weight[operator, edges]


def _aggregated_features(graph: Graph, field: Field, operator: int, row_count: int) -> Array:
    targets, sources, weights = _edges_into(field, operator, row_count)
    nodes = field.nodes[sources].astype(np.int32)
    bits = graph.features
    if graph.row_normalised:
        weights = weights / np.maximum(bits.indptr[nodes + 1] - bits.indptr[nodes], 1)
    entries = weights.astype(np.float32), (targets.astype(np.int32), nodes)
    return (sp.csr_array(entries, shape=(row_count, graph.node_count)) @ bits).toarray()


def _aggregated(values: Tensor, field: Field, operator: int, row_count: int) -> Tensor:
    targets, sources, weights = _edges_into(field, operator, row_count)
    scale = torch.as_tensor(weights, dtype=values.dtype, device=values.device)
    messages = values.index_select(0, _indices(sources, values.device)) * scale[:, None]
    return values.new_zeros(row_count, values.shape[1]).index_add(0, _indices(targets, values.device), messages)


def _indices(array: Array, device: torch.device) -> Tensor:
    return torch.as_tensor(array, dtype=torch.int64, device=device)


def batch_scores(model: Model, weights: Sequence[Tensor], biases: Sequence[Tensor], nodes: Array) -> Tensor:
    """[nodes, classes], in float32. `model` gives the graph and the wiring, and `weights` has one for each term."""
    net, edges = flatten(model)
    field = region_of(net, edges, nodes).field
    row_counts = np.diff(field.base)  # each layer is needed at so many of the field's first rows
    device = weights[0].device
    outputs: list[Tensor] = []
    for layer, bias, row_count in zip(net.layers, biases, row_counts, strict=True):
        total = bias
        for index in range(layer.first_term, layer.end_term):
            term = net.terms[index]
            if term.source < 0:
                features = _aggregated_features(model.graph, field, term.operator, row_count)
                inputs = torch.as_tensor(features, dtype=torch.float32, device=device)
            else:
                inputs = _aggregated(outputs[term.source], field, term.operator, row_count)
            total = torch.addmm(total, inputs, weights[index])
        outputs.append(total.relu() if layer.relu else total)
    rows = field.number[nodes].astype(np.int64) - 1  # the field numbers its nodes from 1
    return outputs[-1][_indices(rows, device)]
