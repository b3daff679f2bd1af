"""A model as a torch module. Each threat says what the module's input is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Term, after_pooling
from gcnbench.core.model import Model

_MOST_DENSE_NODES = 1024


def as_tensor(operator: sp.csr_array) -> Tensor:
    entries = operator.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    matrix = torch.sparse_coo_tensor(indices, entries.data, entries.shape, dtype=torch.float32, check_invariants=True)
    # Tools that trace a module seldom know sparse products, and work on small graphs anyway.
    return matrix.to_dense() if math.prod(entries.shape) <= _MOST_DENSE_NODES**2 else matrix.coalesce()


class Wire(NamedTuple):
    """What a term reads, and how."""

    source: int
    operator: int | None
    mixing: str | None  # the name of the buffer with its weights [rows, rows of the source]. None is the identity


class TorchNetwork(nn.Module):
    """From features [..., nodes, features], which need not be binary, to scores [..., targets, classes]."""

    def __init__(self, model: Model, targets: Array | None) -> None:
        super().__init__()
        every_node = np.arange(model.graph.node_count)
        # The nodes that have a row in the output of each block.
        self.nodes = {
            index: model.score_nodes if is_pooled else every_node
            for index, is_pooled in enumerate(after_pooling(model.blocks))
        }
        if targets is not None:
            self.nodes = model.needed_nodes(targets)
        self.nodes[FEATURES] = every_node
        self.wiring = [
            [self._wire(model, index, term) for term in block.terms] for index, block in enumerate(model.blocks)
        ]
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for index, block in enumerate(model.blocks):
            self.weights.extend(torch.tensor(term.weight, dtype=torch.float32) for term in block.terms)
            bias = block.bias if block.bias.ndim == 1 else model.bias_at(index, self.nodes[index])
            self.biases.append(torch.tensor(bias, dtype=torch.float32))
        self.relus = [block.relu for block in model.blocks]
        self.row_normalised = model.graph.row_normalised

    def _wire(self, model: Model, index: int, term: Term) -> Wire:
        rows = self.nodes[index]
        sources = self.nodes[term.source]
        if term.operator is None and np.array_equal(rows, sources):
            return Wire(term.source, None, None)
        name = f"mixing{index}_{term.source - FEATURES}_{term.operator}"
        if rows is sources and not term.pools:  # the whole operator, which the blocks share
            name = f"operator{term.operator}"
        if not hasattr(self, name):
            self.register_buffer(name, as_tensor(model.mixing(term, rows, sources)))
        return Wire(term.source, term.operator, name)

    def mix(self, index: int, wire: Wire, values: Tensor) -> Tensor:
        """With the clean graph's weights."""
        if wire.mixing is None:
            return values
        matrix = self.get_buffer(wire.mixing)
        if not matrix.is_sparse:
            return matrix @ values
        by_node = values.movedim(-2, 0)
        mixed = torch.sparse.mm(matrix, by_node.flatten(1))
        return mixed.view(len(matrix), *by_node.shape[1:]).movedim(0, -2)

    def forward(self, features: Tensor, /) -> Tensor:
        return self.scores(features, self.mix)

    def scores(self, features: Tensor, mix: Callable[[int, Wire, Tensor], Tensor]) -> Tensor:
        """`mix(block number, wire, values)` takes a term from the rows of its source to those of its block."""
        if self.row_normalised:
            features = features / features.sum(-1, keepdim=True).clamp(min=1)
        outputs = {FEATURES: features}
        weights = iter(self.weights)
        for index, total in enumerate(self.biases):
            for wire in self.wiring[index]:
                total = mix(index, wire, outputs[wire.source] @ next(weights)) + total
            outputs[index] = total.relu() if self.relus[index] else total
        return total


def to_torch(model: Model, nodes: Any = None) -> nn.Module:
    """The network as a frozen float32 module, from the features' bits [..., nodes, features] to scores.

    Under flips of edges, it takes the flips [..., fragile pairs] in their place. With `nodes`, it gives the scores of
    just those, and computes each layer only where they need it.
    """
    targets = None if nodes is None else model.checked_targets(nodes)
    return model.threat.torch_module(targets).requires_grad_(False).eval()
