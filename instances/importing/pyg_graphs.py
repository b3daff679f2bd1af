"""What a PyTorch Geometric model needs beyond a node classifier's, if it is given several graphs."""

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe, located
from gcnbench.core.model import Model
from gcnbench.core.pooling import checked_batch
from gcnbench.core.topology import Topology

_LEARNT_READOUTS = (
    "AttentionalAggregation",
    "GlobalAttention",
    "Set2Set",
    "SortAggregation",
    "GraphMultisetTransformer",
)


def is_collection(data: Any) -> bool:
    return isinstance(data, list | tuple | torch.utils.data.Dataset)


def as_batch(graphs: Any) -> Any:
    from torch_geometric.data import Batch

    try:
        return Batch.from_data_list([graphs[number] for number in range(len(graphs))])
    except Exception as error:
        raise InputError(f"the graphs must be one or more Data that can form a Batch: {describe(error)}") from error


def batch_of(data: Any) -> Array | None:
    """The number of each node's graph, if the data has that."""
    try:
        return checked_batch(getattr(data, "batch", None), len(data.x))
    except InputError:
        return None


def batch_arguments(parameters: list[str], data: Any) -> dict[str, Any]:
    """For those of a forward's parameters that ask for the batch, or for the number of graphs."""
    batch = batch_of(data)
    if batch is None:
        return {}
    arguments = {}
    for name in parameters[2:]:
        if name in ("batch_size", "num_graphs"):
            arguments[name] = int(batch[-1]) + 1
        elif name.startswith("batch"):
            arguments[name] = data.batch
    return arguments


def part_beyond_reach(model: torch.nn.Module, data: Any) -> str:
    """For a model that could not be imported: the name of a part that explains it, or else empty."""
    has_edge_features = isinstance(getattr(data, "edge_attr", None), Tensor)
    for name, layer in model.named_modules():
        kind = type(layer)
        where = f"(in its layer {name}, {kind.__name__})"
        if kind.__module__.startswith("torch_geometric.nn.pool.") or kind.__name__ in _LEARNT_READOUTS:
            return f"learnt pooling {where}"
        if has_edge_features and (
            kind.__name__ in ("GINEConv", "NNConv", "CGConv") or getattr(layer, "edge_dim", None)
        ):
            return f"edge features {where}"
    return ""


def with_trial_edges(data: Any) -> Any | None:
    """Graphs without any edge would not show how a model aggregates. A copy with a path through each, or None."""
    batch = batch_of(data)
    if batch is None or getattr(data, "edge_index", None) is None or data.edge_index.numel() > 0:
        return None
    first = torch.as_tensor(np.flatnonzero(np.diff(batch) == 0))
    if len(first) == 0:
        return None
    trial = copy.copy(data)
    trial.edge_index = torch.stack([torch.cat([first, first + 1]), torch.cat([first + 1, first])]).to(data.edge_index)
    for name in ("edge_weight", "edge_attr"):
        if isinstance(weights := getattr(data, name, None), Tensor):
            setattr(trial, name, weights.new_ones((2 * len(first), *weights.shape[1:])))
    return trial


def without_edges(model: Model) -> Model:
    """What was imported on the trial edges, on the graphs as they are."""
    with located("these graphs have no edge, so the model was run on trial edges"):
        on_edges = model.under("edges")
    graph = on_edges.graph
    if not cast(Topology, graph.topology).may_isolate:
        raise InputError("these graphs have no edge, and the model gives NaN at a node without one")
    no_pairs = np.empty(0, np.int64)
    topology = replace(cast(Topology, graph.topology), edges=no_pairs, fragile=no_pairs)
    bare = Model(graph.with_topology(topology), on_edges.blocks)
    provenance = replace(on_edges.provenance, original=None)  # which holds the trial edges
    return bare.with_provenance(provenance).under(model.graph.perturb)
