"""A model as a torch module."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology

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

    def forward(self, features: Tensor, /) -> Tensor:
        return self._run(features, self._aggregate)

    def _run(self, features: Tensor, aggregate: Callable[[int, Tensor], Tensor]) -> Tensor:
        outputs = {
            FEATURES: features / features.sum(-1, keepdim=True).clamp(min=1) if self.row_normalised else features
        }
        weights = iter(self.weights)
        for index, ((terms, relu), total) in enumerate(zip(self.wiring, self.biases, strict=True)):
            for source, operator in terms:
                product = outputs[source] @ next(weights)
                total = (product if operator is None else aggregate(operator, product)) + total
            outputs[index] = total.relu() if relu else total
        return total


class EdgeNetwork(Network):
    """From flips [..., fragile pairs], which need not be binary, to scores [..., nodes, classes]."""

    def __init__(self, model: Model, topology: Topology) -> None:
        super().__init__(model)
        fixed = topology.fixed_arcs
        arcs = np.concatenate([topology.arcs_of(topology.fragile), fixed])
        self.register_buffer("ends", torch.from_numpy(np.stack(np.divmod(arcs, topology.width))))
        self.register_buffer("deletable", torch.tensor(topology.deletable, dtype=torch.float32))
        self.register_buffer("loops", torch.tensor(np.array([r.loops for r in topology.rules]), dtype=torch.float32))
        self.register_buffer("bits", torch.tensor(topology.bits.toarray(), dtype=torch.float32))
        self.powers, self.copies, self.fixed = [rule[:2] for rule in topology.rules], 2 - topology.directed, len(fixed)

    def _along(self, arcs: Tensor, number: int, values: Tensor) -> Tensor:
        (source, target), loops = self.get_buffer("ends"), self.get_buffer("loops")[number]
        degree = loops.expand(*arcs.shape[:-1], -1).index_add(-1, target, arcs).unsqueeze(-1)
        left, right = (
            degree.clamp(min=1) ** -power * (degree > 0) if power else degree**0 for power in self.powers[number]
        )
        sent = right * values
        return left * (loops[:, None] * sent).index_add(-2, target, arcs.unsqueeze(-1) * sent[..., source, :])

    def forward(self, flips: Tensor, /) -> Tensor:
        present = self.get_buffer("deletable") + flips * (1 - 2 * self.get_buffer("deletable"))
        arcs = torch.cat([*[present] * self.copies, flips.new_ones(*flips.shape[:-1], self.fixed)], -1)
        return self._run(self.get_buffer("bits"), partial(self._along, arcs))


def to_torch(model: Model) -> nn.Module:
    """The network as a frozen float32 module, from the features' bits [..., nodes, features] to scores.

    Under flips of edges, it takes the flips [..., fragile pairs] in their place.
    """
    topology = model.graph.topology
    return (EdgeNetwork(model, topology) if topology else Network(model)).requires_grad_(False).eval()
