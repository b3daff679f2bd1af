"""A graph of eight nodes, and helpers, for the tests of what an import follows, refuses or asks about."""

from pathlib import Path

import numpy as np
import torch
import zoo
from torch import nn
from zoo import gnn, pyg

X = (torch.rand(8, 5, generator=torch.Generator().manual_seed(0)) < 0.5).float()
ARCS = torch.tensor([[0, 1, 2, 3, 4, 5, 6, 0, 1], [1, 2, 3, 4, 5, 6, 7, 5, 7]])
EDGES = pyg.utils.to_undirected(ARCS)
SOURCE, TARGET = ARCS
NEIGHBOURS = torch.stack([torch.arange(8), torch.arange(8).roll(1), torch.zeros(8, dtype=torch.long)], 1)

gnn.SAGEConv(1, 1)  # PyG builds a layer class's code for its first instance, and other tests need the usual one


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs.detach().reshape(ours.shape), atol=1e-4)


def from_onnx(net, inputs, *options, names=("x", "edge_index"), **export):
    """The command that imports the exported file, for the directed graph ARCS."""
    torch.onnx.export(net.eval(), inputs, "m.onnx", input_names=list(names), dynamo=False, **export)
    graph = zoo.write_graph(Path(), pyg.data.Data(X, ARCS))
    return "generate", *graph, "--weights", "m.onnx", "--budgets", 1, "--out", "out", *options


class Lambda(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def dense(arcs):
    return pyg.utils.to_dense_adj(arcs, max_num_nodes=8)[0]
