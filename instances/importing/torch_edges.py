"""A graph as a torch model is given it, and other graphs in the same form.

An edge (s, t) is a column of an `edge_index`, the entry `adj[s, t]` of a matrix, and `adj_t[t, s]` of its transpose.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import canonical_csr, plain_array

_NAMES = ("edge_index", "adj_t", "adj")
_TRANSPOSED = ("edge_index", "adj_t")  # PyG's layers take an adj_t in the place of their edge_index
_WEIGHTS = ("edge_weight", "edge_attr")


class TorchGraph(NamedTuple):
    edges: sp.csr_array  # [t, s] is an edge from s to t
    call: Callable[[sp.csr_array, Tensor], Any]  # the model on another such matrix, and some features
    tensors: Mapping[str, Tensor]  # those that hold the edges, by name

    def orientation_notes(self) -> list[str]:
        """Which entry of a matrix a pair means, where that matters."""
        if not (self.edges != self.edges.T).nnz:
            return []
        matrices = [name for name, tensor in self.tensors.items() if not is_edge_list(tensor)]
        return [f"the edge (s, t) is {name}[{'t, s' if name in _TRANSPOSED else 's, t'}]" for name in matrices]


def is_edge_list(value: Any) -> bool:
    is_matrix = isinstance(value, Tensor) and value.dim() == 2 and value.layout == torch.strided
    return is_matrix and len(value) == 2 and value.dtype in (torch.int64, torch.int32)


def _read_edges(name: str, value: Any, nodes: int) -> sp.csr_array | None:
    """None for anything but an `edge_index` or a square matrix."""
    if is_edge_list(value):
        ends = plain_array(value.as_subclass(Tensor))
        if ((ends < 0) | (ends >= nodes)).any():
            return None
        return sp.csr_array((np.ones(ends.shape[1]), (ends[1], ends[0])), shape=(nodes, nodes))
    if not isinstance(value, Tensor) or value.shape != (nodes, nodes):
        return None
    matrix = canonical_csr(value, "the adjacency").astype(float)
    return matrix if name in _TRANSPOSED else matrix.T.tocsr()


def _in_form_of(name: str, value: Tensor, edges: sp.csr_array) -> Tensor:
    target, source = (torch.as_tensor(ends.astype(np.int64), device=value.device) for ends in edges.nonzero())
    if is_edge_list(value):
        return torch.stack([source, target]).to(value.dtype)
    entries = torch.stack([target, source] if name in _TRANSPOSED else [source, target])
    ones = torch.ones(len(source), dtype=value.dtype, device=value.device)
    sparse = torch.sparse_coo_tensor(entries, ones, value.shape, check_invariants=True).coalesce()
    return sparse.to_dense() if value.layout == torch.strided else sparse.to_sparse(layout=value.layout)


def _replacements(graphs: Mapping[str, Tensor], weights: Mapping[str, Tensor], edges: sp.csr_array) -> dict[str, Any]:
    """The tensors of another graph. Its edges have the weight 1; other weights show in the model's operators."""
    tensors = {name: _in_form_of(name, value, edges) for name, value in graphs.items()}
    return tensors | {
        name: value.new_ones((edges.count_nonzero(), *value.shape[1:])) for name, value in weights.items()
    }


@contextmanager
def _with_entries(data: Any, entries: dict[str, Tensor]) -> Iterator[None]:
    """In the user's own object, since their `call` reads that."""
    before = {name: getattr(data, name) for name in entries}
    try:
        for name, value in entries.items():
            setattr(data, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(data, name, value)


def in_data(data: Any, call: Callable[[Tensor], Any]) -> TorchGraph | str:
    """For a call that reads its graph from `data` each time. A string says why there is none."""
    found = {name: _read_edges(name, getattr(data, name, None), len(data.x)) for name in _NAMES}
    graphs = {name: getattr(data, name) for name, edges in found.items() if edges is not None}
    weights = {name: getattr(data, name) for name in _WEIGHTS if isinstance(getattr(data, name, None), Tensor)}
    if not graphs:
        return "its data has no edge_index, and no adj_t that is a torch tensor"

    def call_on(edges: sp.csr_array, features: Tensor) -> Any:
        with _with_entries(data, _replacements(graphs, weights, edges)):
            return call(features)

    return TorchGraph(found[next(iter(graphs))], call_on, graphs)


def in_arguments(model: Any, arguments: Mapping[str, Any], nodes: int) -> TorchGraph | str:
    """For a model that takes its graph among `arguments`, which follow the features. A string says why it does not."""
    found = {name: _read_edges(name, value, nodes) for name, value in arguments.items()}
    graphs = {name: arguments[name] for name, edges in found.items() if edges is not None}
    if len(graphs) != 1:
        return "no single argument of it is an edge_index or an adjacency matrix, so it cannot be run on other graphs"
    ((name, graph),) = graphs.items()
    weight_shapes = [(graph.shape[1],), (graph.shape[1], 1)] if is_edge_list(graph) else []
    floats = {key: value for key, value in arguments.items() if isinstance(value, Tensor) and value.is_floating_point()}
    weights = {key: value for key, value in floats.items() if value.shape in weight_shapes}

    def call_on(edges: sp.csr_array, features: Tensor) -> Any:
        return model(features, *{**arguments, **_replacements(graphs, weights, edges)}.values())

    return TorchGraph(found[name], call_on, graphs)
