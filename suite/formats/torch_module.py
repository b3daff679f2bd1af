"""A model as a torch module."""

import numpy as np
import torch
from torch import Tensor, nn

from gcnbench.core.model import Model

_MOST_DENSE_NODES = 1024


class Network(nn.Module):
    """From features [..., nodes, features], which need not be binary, to scores [..., nodes, classes]."""

    adjacency: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        edges = model.graph.adjacency.tocoo()
        indices = torch.from_numpy(np.stack([edges.row, edges.col]).astype(np.int64))
        adjacency = torch.sparse_coo_tensor(
            indices, edges.data, edges.shape, dtype=torch.float32, check_invariants=True
        )
        # Tools that trace a module seldom know sparse products, and work on small graphs anyway.
        small = model.graph.node_count <= _MOST_DENSE_NODES
        self.register_buffer("adjacency", adjacency.to_dense() if small else adjacency.coalesce())
        self.weights = nn.ParameterList(torch.tensor(layer.weight, dtype=torch.float32) for layer in model.layers)
        self.biases = nn.ParameterList(torch.tensor(layer.bias, dtype=torch.float32) for layer in model.layers)
        self.convolve = [layer.convolve for layer in model.layers]

    def _aggregate(self, values: Tensor) -> Tensor:
        if not self.adjacency.is_sparse:
            return self.adjacency @ values
        by_node = values.movedim(-2, 0)
        return torch.sparse.mm(self.adjacency, by_node.flatten(1)).view(by_node.shape).movedim(0, -2)

    def forward(self, features: Tensor) -> Tensor:
        hidden = features
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = (hidden.relu() if index else hidden) @ weight
            hidden = (self._aggregate(hidden) if self.convolve[index] else hidden) + bias
        return hidden


def to_torch(model: Model) -> nn.Module:
    """The network on its graph as a frozen float32 module, from features [..., nodes, features] to scores."""
    return Network(model).requires_grad_(False).eval()
