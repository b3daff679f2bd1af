"""The receptive field of a batch of nodes, as torch needs it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.graph import Graph
from gcnbench.core.outcome import segments
from gcnbench.threats.features.field import ReceptiveField, reader_count
from gcnbench.threats.flat_network import Net


class TorchField:
    """Tensors come out on the device, and in the precision, of `like`. Terms are numbered as in `net`."""

    def __init__(self, graph: Graph, net: Net, field: ReceptiveField, like: Tensor) -> None:
        self.graph = graph
        self.net = net
        self.field = field
        self.like = like

    def real(self, array: Array) -> Tensor:
        return torch.as_tensor(array, dtype=self.like.dtype, device=self.like.device)

    def indices(self, array: Array) -> Tensor:
        """As integers, for indexing."""
        return torch.as_tensor(array, dtype=torch.int64, device=self.like.device)

    def rows_of(self, nodes: Array) -> Array:
        return self.field.number[nodes].astype(np.int64) - 1

    def edges(self, term: int, rows: Array) -> tuple[Array, Array, Array]:
        """A term's edges into `rows`: position in `rows`, source and weight."""
        field = self.field
        operator = self.net.terms[term].operator
        degrees = field.start[operator, rows + 1] - field.start[operator, rows]
        edges = segments(field.start[operator, rows], degrees)
        return np.repeat(np.arange(len(rows)), degrees), field.source[operator, edges], field.weight[operator, edges]

    def _readers(self, term: int) -> Array:
        return np.arange(reader_count(self.field, self.net.terms[term].layer))

    def aggregate(self, term: int, values: Tensor) -> Tensor:
        readers = self._readers(term)
        row, source, weight = self.edges(term, readers)
        messages = values.index_select(0, self.indices(source)) * self.real(weight)[:, None]
        return values.new_zeros(len(readers), values.shape[1]).index_add(0, self.indices(row), messages)

    def features(self, term: int) -> Tensor:
        """What a term on the features multiplies by its weight."""
        readers = self._readers(term)
        bits = self.graph.features
        row, source, scale = self.edges(term, readers)
        nodes = self.field.nodes[source].astype(np.int32)
        if self.graph.row_normalised:
            scale = scale / np.maximum(bits.indptr[nodes + 1] - bits.indptr[nodes], 1)
        scale = scale.astype(np.float32 if self.like.dtype == torch.float32 else float)
        mixing = sp.csr_array((scale, (row.astype(np.int32), nodes)), (len(readers), self.graph.node_count))
        return self.real((mixing @ bits).toarray())

    def scores(self, weights: Sequence[Tensor], biases: Sequence[Tensor], nodes: Array) -> Tensor:
        """`weights` has one for each term."""
        outputs: list[Tensor] = []
        for layer, bias in zip(self.net.layers, biases, strict=True):
            total = bias
            for term in range(layer.first_term, layer.end_term):
                source = self.net.terms[term].source
                inputs = self.features(term) if source < 0 else self.aggregate(term, outputs[source])
                total = torch.addmm(total, inputs, weights[term])
            outputs.append(total.relu() if layer.relu else total)
        return outputs[-1][self.indices(self.rows_of(nodes))]
