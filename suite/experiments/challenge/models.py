"""Trains the challenge's models, as people train theirs: with PyTorch Geometric and the recipe of its GCN example.

Training is not the same bit for bit on every machine, so the package ships the results.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch_geometric import nn as gnn
from torch_geometric.data import Data
from torch_geometric.transforms import ToSparseTensor

from gcnbench.core.network import Network
from gcnbench.instances.builtin import load_dataset
from gcnbench.instances.importing.pyg import from_pyg
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.weight_files import write_weights

_EPOCHS = 200
_WIDTH = 32
_DROPOUT = 0.5


def _graph_conv(features: int, classes: int) -> nn.Module:
    first = gnn.GraphConv(features, _WIDTH)
    second = gnn.GraphConv(_WIDTH, classes)
    steps = [(first, "x, edge_index -> x"), nn.ReLU(), nn.Dropout(_DROPOUT), (second, "x, edge_index -> x")]
    return gnn.Sequential("x, edge_index", steps)


def _appnp(features: int, classes: int) -> nn.Module:
    head = gnn.MLP([features, _WIDTH, classes], dropout=_DROPOUT, norm=None)
    return gnn.Sequential("x, edge_index", [(head, "x -> x"), (gnn.APPNP(K=10, alpha=0.1), "x, edge_index -> x")])


def _stock(kind: Callable[..., nn.Module], layers: int, width: int = _WIDTH, **more: str) -> Callable[..., nn.Module]:
    """One of PyG's ready-made models."""

    def make(features: int, classes: int) -> nn.Module:
        return kind(features, hidden_channels=width, num_layers=layers, out_channels=classes, dropout=_DROPOUT, **more)

    return make


# A name is a graph, an architecture, and its number of graph layers. Each model is made from the features and classes.
MODELS: dict[str, Callable[[int, int], nn.Module]] = {
    "citeseer-gcn2": _stock(gnn.GCN, layers=2, width=16),
    "citeseer-gcn4": _stock(gnn.GCN, layers=4),
    "citeseer-graphconv2": _graph_conv,
    "citeseer-sage3": _stock(gnn.GraphSAGE, layers=3),
    "cora_ml-appnp10": _appnp,
    "cora_ml-gcn4": _stock(gnn.GCN, layers=4),
    "cora_ml-jk3": _stock(gnn.GCN, layers=3, jk="cat"),
    "cora_ml-kipf2": _stock(gnn.GCN, layers=2, width=16),
    "cora_ml-sage4": _stock(gnn.GraphSAGE, layers=4),
    "cora_ml-tfidf": _stock(gnn.GCN, layers=2),  # on the graph's real values, and only in the second challenge
    "pubmed-gcn3": _stock(gnn.GCN, layers=3),
    "pubmed-gin2": _stock(gnn.GIN, layers=2, norm="batch_norm"),
    "pubmed-sage4": _stock(gnn.GraphSAGE, layers=4),
}
_ROW_NORMALISED = {"cora_ml-appnp10", "cora_ml-kipf2"}


def fit(net: nn.Module, dataset: Dataset, row_normalised: bool, epochs: int) -> Data:
    """Train on a tenth of the nodes. Returns the graph, with the other nodes as its `test_mask`."""
    x = torch.tensor(dataset.graph.features.toarray()).float()
    if row_normalised:
        x = x / x.sum(1, keepdim=True).clamp(min=1)
    labels = torch.tensor(dataset.labels)
    data = Data(x, torch.tensor(np.stack(dataset.edges.nonzero())).long(), y=labels)
    seen = torch.randperm(len(x))[: len(x) // 10]
    adjacency = ToSparseTensor()(data).adj_t
    data.test_mask = torch.ones(len(x), dtype=torch.bool).index_fill(0, seen, False)
    adam = torch.optim.Adam(net.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(epochs):
        adam.zero_grad()
        functional.cross_entropy(net(x, adjacency)[seen], labels[seen]).backward()
        adam.step()
    return data


def trained(name: str, dataset: Dataset) -> Network:
    torch.manual_seed(0)
    classes = int(np.max(np.asarray(dataset.labels))) + 1
    net = MODELS[name](dataset.graph.feature_count, classes)
    data = fit(net, dataset, row_normalised=name in _ROW_NORMALISED, epochs=_EPOCHS)
    return Network.of(from_pyg(net, data))


def write_model(path: Path, name: str, data: Path | None) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weight decay leaves many tiny weights, which would slow every epoch down
    write_weights(path, trained(name, load_dataset(name, data)))
