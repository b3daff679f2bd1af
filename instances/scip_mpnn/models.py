"""The two datasets, each with its network: three GraphSAGE layers with sums, a sum pooling, and a linear layer."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, SUM_POOLING, Block, Term
from gcnbench.core.network import Network
from gcnbench.formats.torch_files import torch_file_of
from gcnbench.instances.prepare import Choices, Dataset, prepare
from gcnbench.instances.scip_mpnn.archive import GRAPHS

NAMES = ("mutag", "enzymes")
_CREDITS = {
    "mutag": "MUTAG is by Debnath, Lopez de Compadre, Debnath, Shusterman and Hansch (1991)",
    "enzymes": "ENZYMES is by Borgwardt, Ong, Schönauer, Vishwanathan, Smola and Kriegel (2005)",
}
_SHARED_CREDIT = (
    "the graphs are as in TUDataset (Morris, Kriege, Bause, Kersting, Mutzel and Neumann, 2020), "
    "and they and the model come from SCIP-MPNN (Hojny, Zhang, Campos and Misener, 2024; Apache-2.0)"
)


class StoredGraph(NamedTuple):
    edges: sp.coo_array
    features: Array
    prediction: int


def stored_graphs(members: dict[str, bytes], name: str) -> list[StoredGraph]:
    """A file starts with the counts of nodes, arcs, features and classes, and the predicted class.

    Then come the arcs' sources, their targets, and for each node the number of its one feature.
    """
    graphs: list[StoredGraph] = []
    while (file := f"{GRAPHS}graph_{name.upper()}_{len(graphs)}.gcinfo") in members:
        numbers = np.array(members[file].split(), np.int64)
        nodes, arcs, feature_count, _, prediction = numbers[:5].tolist()
        sources, targets, feature = np.split(numbers[5:], [arcs, 2 * arcs])
        edges = sp.coo_array((np.ones(arcs), (targets, sources)), (nodes, nodes))
        graphs.append(StoredGraph(edges, np.eye(feature_count, dtype=bool)[feature], prediction))
    return graphs


def dataset_of(members: dict[str, bytes], name: str) -> Dataset:
    """It has no labels, since SCIP-MPNN's files have none."""
    graphs = stored_graphs(members, name)
    edges = sp.coo_array(sp.block_diag([graph.edges for graph in graphs]))
    dataset = prepare(edges, np.vstack([graph.features for graph in graphs]), Choices())
    batch = np.repeat(np.arange(len(graphs)), [len(graph.features) for graph in graphs])
    return replace(dataset.in_graphs(batch), notes=[_CREDITS[name], _SHARED_CREDIT, *dataset.notes])


def network_of(members: dict[str, bytes], name: str) -> Network:
    """The third layer has no ReLU, so the last layer's weight is multiplied into it, as an import would do."""
    saved = torch_file_of(members[f"data_experiments/trained_models/model_{name.upper()}.pt"])

    def stored(key: str) -> Array:
        return cast(Array, saved.array(saved.content[key])).T.astype(float)

    def sage(number: int, source: int, next_weight: Array, relu: bool) -> Block:
        neighbours = Term(source, stored(f"conv{number}.lin_l.weight") @ next_weight, operator=0)
        own = Term(source, stored(f"conv{number}.lin_r.weight") @ next_weight)
        return Block([neighbours, own], stored(f"conv{number}.lin_l.bias") @ next_weight, relu)

    last_weight = stored("lin.weight")
    width, class_count = last_weight.shape
    blocks = [
        sage(1, FEATURES, np.eye(width), relu=True),
        sage(2, 0, np.eye(width), relu=True),
        sage(3, 1, last_weight, relu=False),
        Block([Term(2, np.eye(class_count), SUM_POOLING)], stored("lin.bias")),
    ]
    return Network(blocks, ["sum"])
