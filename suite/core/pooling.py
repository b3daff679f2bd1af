"""Several graphs as one, and the operators that pool each graph's nodes.

A *batch* has the number of each node's graph, as in PyTorch Geometric. Like every operator, a pooling goes from nodes
to nodes: it puts a graph's sum or mean in the row of the graph's first node. Nothing reads the other rows after that.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError


def checked_batch(given: Any, node_count: int) -> Array:
    batch = np.asarray(plain_array(given))
    if batch.shape != (node_count,) or batch.dtype.kind not in "iu":
        raise InputError(f"the batch must give the number of the graph of each of the {node_count:,} nodes")
    batch = batch.astype(np.int64)
    steps = np.diff(batch, prepend=-1)
    is_wrong = (steps < 0) | (steps > 1) | (batch < 0)
    if is_wrong.any():
        node = is_wrong.argmax()
        raise InputError(
            f"node {node} is in graph {batch[node]}, but the graphs must count from 0, each with a node, "
            "and their nodes must be listed graph by graph"
        )
    return batch


def first_nodes_of(batch: Array) -> Array:
    return np.flatnonzero(np.diff(batch, prepend=-1))


def pooling_operators(batch: Array) -> tuple[sp.csr_array, sp.csr_array]:
    """The sum and the mean. The weights of the mean are rounded to float32, like all of a network's constants."""
    nodes = np.arange(len(batch))
    places = first_nodes_of(batch)[batch], nodes
    shape = len(nodes), len(nodes)
    shares = (1 / np.bincount(batch)).astype(np.float32).astype(float)
    return sp.csr_array((np.ones(len(nodes)), places), shape), sp.csr_array((shares[batch], places), shape)


def pairs_within_graphs(batch: Array) -> Array:
    """[pairs, 2], each with the lower node first."""
    nodes = np.arange(len(batch))
    later_nodes = np.cumsum(np.bincount(batch))[batch] - nodes - 1  # in its own graph
    lower = np.repeat(nodes, later_nodes)
    position = np.arange(len(lower)) - np.repeat(np.cumsum(later_nodes) - later_nodes, later_nodes)
    return np.stack([lower, lower + 1 + position], axis=1)
