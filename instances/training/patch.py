"""The part of a graph that a batch of nodes sees, as torch needs it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.compiled.field import Field
from gcnbench.core.model import Array, Graph
from gcnbench.core.outcome import segments


class Patch:
    """Tensors come out on the device, and in the precision, of `like`."""

    def __init__(self, graph: Graph, field: Field, like: Tensor) -> None:
        self.graph, self.field, self.like = graph, field, like

    def real(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=self.like.dtype, device=self.like.device)

    def whole(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=torch.int64, device=self.like.device)

    def rows_of(self, nodes: Array) -> Array:
        return self.field.number[nodes].astype(np.int64) - 1

    def edges(self, layer: int, rows: Array) -> tuple[Array, Array, Array]:
        """The edges into `rows` at a layer: position in `rows`, source and weight."""
        start = self.field.start[layer]
        degrees = start[rows + 1] - start[rows]
        edges = segments(start[rows], degrees)
        return np.repeat(np.arange(len(rows)), degrees), self.field.source[edges], self.field.weight[edges]

    def aggregate(self, layer: int, values: Tensor) -> Tensor:
        count = int(self.field.size[layer + 1])
        row, source, weight = self.edges(layer, np.arange(count))
        messages = values.index_select(0, self.whole(source)) * self.real(weight)[:, None]
        return values.new_zeros(count, values.shape[1]).index_add(0, self.whole(row), messages)

    def first_layer(self, weight: Tensor, bias: Tensor) -> Tensor:
        count = self.field.size[1]
        row, source, scale = self.edges(0, np.arange(count))
        shape = count, self.graph.node_count
        indices = row.astype(np.int32), self.field.nodes[source].astype(np.int32)
        mixing = sp.csr_array((scale.astype(np.float32 if weight.dtype == torch.float32 else float), indices), shape)
        return torch.addmm(bias, self.real((mixing @ self.graph.features).toarray()), weight)

    def scores(self, weights: Sequence[Tensor], biases: Sequence[Tensor], nodes: Array) -> Tensor:
        hidden = self.first_layer(weights[0], biases[0])
        for layer in range(1, len(weights)):
            hidden = torch.addmm(biases[layer], self.aggregate(layer, hidden.relu()), weights[layer])
        return hidden[self.whole(self.rows_of(nodes))]
