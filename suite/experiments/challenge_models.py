"""Trains the challenge's models, as people train theirs: with PyTorch Geometric and the recipe of its GCN example.

Run it as `python -m gcnbench.experiments.challenge_models --out DIR`. Training is not the same bit for bit on every
machine, so the package ships the results.
"""

from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch_geometric import nn as gnn
from torch_geometric.data import Data
from torch_geometric.transforms import ToSparseTensor

from gcnbench.cli import options
from gcnbench.core.network import Network
from gcnbench.instances.builtin import graph_of, load_dataset
from gcnbench.instances.importing.pyg import from_pyg
from gcnbench.instances.prepare import Dataset
from gcnbench.instances.weight_files import write_weights

_EPOCHS = 200
_WIDTH = 32
_DROPOUT = 0.5


def _graph_conv(features: int, classes: int) -> nn.Module:
    first, second = gnn.GraphConv(features, _WIDTH), gnn.GraphConv(_WIDTH, classes)
    steps = [(first, "x, edge_index -> x"), nn.ReLU(), nn.Dropout(_DROPOUT), (second, "x, edge_index -> x")]
    return gnn.Sequential("x, edge_index", steps)


def _appnp(features: int, classes: int) -> nn.Module:
    head = gnn.MLP([features, _WIDTH, classes], dropout=_DROPOUT, norm=None)
    return gnn.Sequential("x, edge_index", [(head, "x -> x"), (gnn.APPNP(10, 0.1), "x, edge_index -> x")])


def _stock(kind: Callable[..., nn.Module], layers: int, width: int = _WIDTH, **more: str) -> Callable[..., nn.Module]:
    return lambda features, classes: kind(features, width, layers, classes, dropout=_DROPOUT, **more)


# A name is a graph, an architecture, and its number of graph layers. Each model is made from the features and classes.
MODELS: dict[str, Callable[[int, int], nn.Module]] = {
    "citeseer-gcn2": _stock(gnn.GCN, 2, 16),
    "citeseer-gcn4": _stock(gnn.GCN, 4),
    "citeseer-graphconv2": _graph_conv,
    "citeseer-sage3": _stock(gnn.GraphSAGE, 3),
    "cora_ml-appnp10": _appnp,
    "cora_ml-gcn4": _stock(gnn.GCN, 4),
    "cora_ml-jk3": _stock(gnn.GCN, 3, jk="cat"),
    "cora_ml-kipf2": _stock(gnn.GCN, 2, 16),
    "cora_ml-sage4": _stock(gnn.GraphSAGE, 4),
    "pubmed-gcn3": _stock(gnn.GCN, 3),
    "pubmed-gin2": _stock(gnn.GIN, 2, norm="batch_norm"),
    "pubmed-sage4": _stock(gnn.GraphSAGE, 4),
}
_ROW_NORMALISED = {"cora_ml-appnp10", "cora_ml-kipf2"}


def fit(net: nn.Module, dataset: Dataset, row_normalised: bool, epochs: int) -> Data:
    """Train on a tenth of the nodes. Returns the graph, with the other nodes as its `test_mask`."""
    x, labels = torch.tensor(dataset.graph.features.toarray()).float(), torch.tensor(dataset.labels)
    x = x / x.sum(1, keepdim=True).clamp(min=1) if row_normalised else x
    data = Data(x, torch.tensor(np.stack(dataset.edges.nonzero())).long(), y=labels)
    seen, adjacency = torch.randperm(len(x))[: len(x) // 10], ToSparseTensor()(data).adj_t
    data.test_mask = torch.ones(len(x), dtype=torch.bool).index_fill(0, seen, False)
    adam = torch.optim.Adam(net.parameters(), 0.01, weight_decay=5e-4)
    for _ in range(epochs):
        adam.zero_grad()
        functional.cross_entropy(net(x, adjacency)[seen], labels[seen]).backward()
        adam.step()
    return data


def trained(name: str, dataset: Dataset) -> Network:
    torch.manual_seed(0)
    net = MODELS[name](dataset.graph.feature_count, int(np.max(np.asarray(dataset.labels))) + 1)
    return Network.of(from_pyg(net, fit(net, dataset, name in _ROW_NORMALISED, _EPOCHS)))


@click.command(help="Train the challenge's models, or those NAMES, unless the folder has them.")
@click.argument("names", nargs=-1, type=click.Choice(list(MODELS)), metavar="[NAMES]...")
@options.together(options.data, options.out)
def main(names: tuple[str, ...], data: Path | None, out: Path) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weight decay leaves many tiny weights, which would slow every epoch down
    for name in names or MODELS:
        if not (path := out / f"{name}.npz").exists():
            click.echo(f"Training {name}")
            write_weights(path, trained(name, load_dataset(graph_of(name), data)))


if __name__ == "__main__":
    main()
