"""A graph as a torch model is given it, and other graphs in the same form."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import canonical_csr, plain_array

_NAMES = ("edge_index", "adj_t", "adj")
_WEIGHTS = ("edge_weight", "edge_attr")


class GivenEdges(NamedTuple):
    matrix: sp.csr_array  # [u, k] is an edge from k to u
    call: Callable[[sp.csr_array, Tensor], Any]  # the model on another such matrix, and some features


def _is_list(value: Any) -> bool:
    return (
        isinstance(value, Tensor) and value.dim() == 2 and len(value) == 2 and value.dtype in (torch.int64, torch.int32)
    )


def as_matrix(value: Any, nodes: int) -> sp.csr_array | None:
    """None for anything but an `edge_index` or a square matrix."""
    if _is_list(value) and value.layout == torch.strided:
        source, target = plain_array(value.as_subclass(Tensor))
        inside = not len(source) or (min(source.min(), target.min()) >= 0 and max(source.max(), target.max()) < nodes)
        return sp.csr_array((np.ones(len(source)), (target, source)), shape=(nodes, nodes)) if inside else None
    square = isinstance(value, Tensor) and value.shape == (nodes, nodes)
    return canonical_csr(value, "the adjacency").astype(float) if square else None


def like(value: Tensor, matrix: sp.csr_array) -> Tensor:
    """The graph `matrix`, in the form of `value`."""
    ends = torch.as_tensor(np.stack(matrix.nonzero()).astype(np.int64), device=value.device)
    if _is_list(value):
        return ends.flip(0).to(value.dtype)
    ones = torch.ones(ends.shape[1], dtype=value.dtype, device=value.device)
    sparse = torch.sparse_coo_tensor(ends, ones, value.shape, check_invariants=True).coalesce()
    return sparse.to_dense() if value.layout == torch.strided else sparse.to_sparse(layout=value.layout)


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


def in_data(data: Any, call: Callable[[Tensor], Any]) -> GivenEdges | str:
    """For a call that reads its graph from `data` each time. Weights that it does read show in its operators."""
    graphs = {
        name: getattr(data, name) for name in _NAMES if as_matrix(getattr(data, name, None), len(data.x)) is not None
    }
    weights = {name: value for name in _WEIGHTS if isinstance(value := getattr(data, name, None), Tensor)}
    if not graphs:
        return "its data has no edge_index, and no adj_t that is a torch tensor"

    def on(matrix: sp.csr_array, features: Tensor) -> Any:
        entries = {name: like(value, matrix) for name, value in graphs.items()}
        entries |= {name: value.new_ones((matrix.count_nonzero(), *value.shape[1:])) for name, value in weights.items()}
        with _with_entries(data, entries):
            return call(features)

    return GivenEdges(as_matrix(next(iter(graphs.values())), len(data.x)), on)


def in_arguments(model: Any, arguments: tuple[Any, ...], nodes: int) -> GivenEdges | str:
    matrices = {at: matrix for at, value in enumerate(arguments) if (matrix := as_matrix(value, nodes)) is not None}
    if len(matrices) != 1:
        return "no single argument of it is an edge_index or an adjacency matrix, so it cannot be run on other graphs"
    ((place, matrix),) = matrices.items()
    return GivenEdges(
        matrix, lambda other, x: model(x, *arguments[:place], like(arguments[place], other), *arguments[place + 1 :])
    )
