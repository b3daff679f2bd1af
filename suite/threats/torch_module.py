"""A model as a torch module. Each threat says what the module's input is."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model

_MOST_DENSE_NODES = 1024


def as_tensor(operator: sp.csr_array, dense: bool) -> Tensor:
    entries = operator.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
    matrix = torch.sparse_coo_tensor(indices, entries.data, entries.shape, dtype=torch.float32, check_invariants=True)
    return matrix.to_dense() if dense else matrix.coalesce()


class TorchNetwork(nn.Module):
    """From features [..., nodes, features], which need not be binary, to scores [..., nodes, classes]."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        # Tools that trace a module seldom know sparse products, and work on small graphs anyway.
        dense = model.graph.node_count <= _MOST_DENSE_NODES
        for number, operator in enumerate(model.graph.operators):
            self.register_buffer(f"operator{number}", as_tensor(operator, dense))
        terms = [term for block in model.blocks for term in block.terms]
        self.weights = nn.ParameterList(torch.tensor(term.weight, dtype=torch.float32) for term in terms)
        self.biases = nn.ParameterList(torch.tensor(block.bias, dtype=torch.float32) for block in model.blocks)
        self.wiring = [[(term.source, term.operator) for term in block.terms] for block in model.blocks]
        self.relus = [block.relu for block in model.blocks]
        self.row_normalised = model.graph.row_normalised

    def _aggregate(self, number: int, values: Tensor) -> Tensor:
        operator = self.get_buffer(f"operator{number}")
        if not operator.is_sparse:
            return operator @ values
        by_node = values.movedim(-2, 0)
        return torch.sparse.mm(operator, by_node.flatten(1)).view(by_node.shape).movedim(0, -2)

    def forward(self, features: Tensor, /) -> Tensor:
        return self.scores(features, self._aggregate)

    def scores(self, features: Tensor, aggregate: Callable[[int, Tensor], Tensor]) -> Tensor:
        """`aggregate(number, values)` applies an operator."""
        if self.row_normalised:
            features = features / features.sum(-1, keepdim=True).clamp(min=1)
        outputs = {FEATURES: features}
        weights = iter(self.weights)
        for index, total in enumerate(self.biases):
            for source, operator in self.wiring[index]:
                product = outputs[source] @ next(weights)
                if operator is not None:
                    product = aggregate(operator, product)
                total = product + total
            outputs[index] = total.relu() if self.relus[index] else total
        return total


def to_torch(model: Model) -> nn.Module:
    """The network as a frozen float32 module, from the features' bits [..., nodes, features] to scores.

    Under flips of edges, it takes the flips [..., fragile pairs] in their place.
    """
    return model.threat.torch_module().requires_grad_(False).eval()
