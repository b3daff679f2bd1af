"""A model as a torch module."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model

_MOST_DENSE_NODES = 1024


def as_tensor(operator: sp.csr_array, dense: bool) -> Tensor:
    edges = operator.tocoo()
    indices = torch.from_numpy(np.stack([edges.row, edges.col]).astype(np.int64))
    matrix = torch.sparse_coo_tensor(indices, edges.data, edges.shape, dtype=torch.float32, check_invariants=True)
    return matrix.to_dense() if dense else matrix.coalesce()


class Network(nn.Module):
    """From features [..., nodes, features], which need not be binary, to scores [..., nodes, classes]."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        # Tools that trace a module seldom know sparse products, and work on small graphs anyway.
        for number, operator in enumerate(model.graph.operators):
            self.register_buffer(f"operator{number}", as_tensor(operator, model.graph.node_count <= _MOST_DENSE_NODES))
        terms = [term for block in model.blocks for term in block.terms]
        self.weights = nn.ParameterList(torch.tensor(term.weight, dtype=torch.float32) for term in terms)
        self.biases = nn.ParameterList(torch.tensor(block.bias, dtype=torch.float32) for block in model.blocks)
        self.wiring = [([(term.source, term.operator) for term in block.terms], block.relu) for block in model.blocks]
        self.row_normalised = model.graph.row_normalised

    def _aggregate(self, number: int, values: Tensor) -> Tensor:
        operator = self.get_buffer(f"operator{number}")
        if not operator.is_sparse:
            return operator @ values
        by_node = values.movedim(-2, 0)
        return torch.sparse.mm(operator, by_node.flatten(1)).view(by_node.shape).movedim(0, -2)

    def forward(self, features: Tensor) -> Tensor:
        outputs = {
            FEATURES: features / features.sum(-1, keepdim=True).clamp(min=1) if self.row_normalised else features
        }
        weights = iter(self.weights)
        for index, ((terms, relu), total) in enumerate(zip(self.wiring, self.biases, strict=True)):
            for source, operator in terms:
                product = outputs[source] @ next(weights)
                total = (product if operator is None else self._aggregate(operator, product)) + total
            outputs[index] = total.relu() if relu else total
        return total


def to_torch(model: Model) -> nn.Module:
    """The network on its graph as a frozen float32 module, from the features' bits [..., nodes, features] to scores.

    Under flips of edges, that is the clean graph.
    """
    return Network(model).requires_grad_(False).eval()
