"""The nodes' features, and the operators with which a network mixes nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array, canonical_csr, float32_values
from gcnbench.core.errors import InputError
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING
from gcnbench.core.pooling import checked_batch, first_nodes_of, pooling_operators
from gcnbench.core.threat import Perturb
from gcnbench.core.topology import Topology


def _checked_features(matrix: Any) -> sp.csr_array:
    features = canonical_csr(matrix, "the feature matrix")
    if 0 in features.shape:
        raise InputError(f"the feature matrix has shape {features.shape}: it needs a node and a feature")
    if (features.data != 1).any():
        features.data = float32_values(features.data, "the feature matrix")
        features.eliminate_zeros()
    return features if (features.data != 1).any() else features.astype(np.int8)


def _checked_operator(matrix: Any, nodes: int) -> sp.csr_array:
    operator = canonical_csr(matrix, "the adjacency")
    if operator.shape != (nodes, nodes):
        raise InputError(f"the adjacency has shape {operator.shape}, but there are features for {nodes} nodes")
    operator.data = float32_values(operator.data, "the adjacency")
    operator.eliminate_zeros()
    if (operator.data < 0).any():
        raise InputError("the adjacency has a negative weight")
    return operator


@dataclass(frozen=True, eq=False)
class Graph:
    """`adjacency[u, k]` is the normalised weight with which node u reads node k. `features` are bits, or any
    real values.

    With `row_normalised`, the network reads each node's features divided by their number, after any flips.
    `others` are further matrices like `adjacency`, for a network that aggregates in more than one way.
    With a `topology`, flips act on the edges, and the matrices follow from those. With `moves_values`, the attacker
    moves the features' values and flips nothing. That always holds for real features without a topology.
    With a `batch`, which has the number of each node's graph, it is a set of graphs that a network pools.
    """

    adjacency: sp.csr_array
    features: sp.csr_array
    row_normalised: bool = False
    others: Sequence[sp.csr_array] = ()
    topology: Topology | None = None
    moves_values: bool = False
    batch: Array | None = None
    _most_nodes_within: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        features = _checked_features(self.features)
        nodes = features.shape[0]
        if self.topology and self.topology.node_count != nodes:
            raise InputError("the graph's topology has other nodes than its features")
        object.__setattr__(self, "features", features)
        object.__setattr__(self, "adjacency", _checked_operator(self.adjacency, nodes))
        object.__setattr__(self, "others", tuple(_checked_operator(matrix, nodes) for matrix in self.others))
        object.__setattr__(self, "row_normalised", bool(self.row_normalised))
        object.__setattr__(self, "moves_values", not self.topology and bool(self.moves_values or not self.is_binary))
        if self.row_normalised and (self.moves_values or not self.is_binary):
            raise InputError("only bits can be read row-normalised; divide real values by their sums beforehand")
        if self.batch is not None:
            object.__setattr__(self, "batch", checked_batch(self.batch, nodes))
            self._check_graphs_apart()

    def _check_graphs_apart(self) -> None:
        ends = [matrix.nonzero() for matrix in self.aggregations]
        if self.topology:
            ends += [self.topology.ends(self.topology.edges), self.topology.ends(self.topology.fragile)]
        for first, second in ends:
            crosses = self.graph_of_node[first] != self.graph_of_node[second]
            if crosses.any():
                pair = f"{first[crosses][0]} and {second[crosses][0]}"
                raise InputError(
                    f"the nodes {pair} are in different graphs, which the network pools apart, so no edge can link them"
                )
        if self.topology and self.topology.at_target:
            raise InputError("a whole graph is no end of a pair of nodes")

    @classmethod
    def of(
        cls, topology: Topology, features: sp.csr_array, row_normalised: bool = False, batch: Array | None = None
    ) -> "Graph":
        """With the operators that the topology's rules give."""
        arcs = topology.matrix(topology.edges)
        first, *others = [rule.apply(arcs) for rule in topology.rules] or [arcs]
        return cls(first, features, row_normalised, others, topology, batch=batch)

    def with_topology(self, topology: Topology) -> "Graph":
        """The same nodes, with the operators that follow from another topology."""
        return self.of(topology, self.features, self.row_normalised, self.batch)

    @property
    def perturb(self) -> Perturb:
        """The name of the threat that it is under."""
        if self.topology:
            return "edges"
        return "values" if self.moves_values else "features"

    @property
    def is_binary(self) -> bool:
        return self.features.dtype == np.int8

    @cached_property
    def value_range(self) -> tuple[float, float]:
        return float(self.features.min()), float(self.features.max())

    @cached_property
    def largest_values(self) -> Array:
        """For each feature, its largest absolute value at any node."""
        largest = np.zeros(self.feature_count)
        np.maximum.at(largest, self.features.indices, np.abs(self.features.data).astype(float))
        return largest

    @property
    def node_count(self) -> int:
        return self.features.shape[0]

    @property
    def feature_count(self) -> int:
        return self.features.shape[1]

    @property
    def is_pooled(self) -> bool:
        return self.batch is not None

    @property
    def graph_of_node(self) -> Array:
        """The batch, or zeros if there is one graph."""
        return np.zeros(self.node_count, np.int64) if self.batch is None else self.batch

    @cached_property
    def first_nodes(self) -> Array:
        """Of each graph."""
        return first_nodes_of(self.graph_of_node)

    @property
    def aggregations(self) -> tuple[sp.csr_array, ...]:
        """The operators that read a node's neighbours."""
        return (self.adjacency, *self.others)

    @cached_property
    def poolings(self) -> tuple[sp.csr_array, ...]:
        return () if self.batch is None else pooling_operators(self.batch)

    @property
    def operators(self) -> tuple[sp.csr_array, ...]:
        return self.aggregations + self.poolings

    @cached_property
    def links(self) -> sp.csr_array:
        """Positive where any operator is, or can be after flips."""
        links = sum(self.operators[1:], self.adjacency)
        return links + self.topology.possible if self.topology else links

    def possible_reads(self, operator: int) -> sp.csr_array:
        """Positive where one operator is, or can be after flips."""
        clean = self.operators[operator]
        can_change = self.topology is not None and operator not in (SUM_POOLING, MEAN_POOLING)
        return clean + cast(Topology, self.topology).possible if can_change else clean

    @property
    def edge_count(self) -> int:
        """The pairs of different nodes that the clean graph links, in either direction."""
        links = self.topology.matrix(self.topology.edges) if self.topology else sum(self.others, self.adjacency)
        return sp.triu(links + links.T, 1).nnz

    @cached_property
    def ones(self) -> Array:
        """The features that are not 0, each as `node * feature_count + feature`, in rising order."""
        nodes = np.repeat(np.arange(self.node_count), np.diff(self.features.indptr))
        return nodes * self.feature_count + self.features.indices

    def inputs(self, bits: sp.csr_array | None = None) -> sp.csr_array:
        """What the network reads of the features, or of other bits."""
        if bits is None:
            bits = self.features
        if not self.row_normalised:
            return bits
        return sp.diags_array(1 / np.maximum(np.diff(bits.indptr), 1)) @ bits

    def among(self, nodes: Array) -> "Graph":
        """The graph on some nodes, numbered in their order. Edges keep their weights, and cannot change."""
        first, *others = (operator[nodes][:, nodes] for operator in self.aggregations)
        batch = self.batch_among(nodes)
        return Graph(first, self.features[nodes], self.row_normalised, others, None, self.moves_values, batch)

    def batch_among(self, nodes: Array) -> Array | None:
        """For the nodes of some whole graphs."""
        return None if self.batch is None else np.unique(self.batch[nodes], return_inverse=True)[1]

    def most_nodes_within(self, hops: int) -> Array:
        """Per node, an upper bound on how many nodes reach it within so many hops, itself included."""
        if hops not in self._most_nodes_within:
            neighbours = (sp.triu(self.links, 1) + sp.tril(self.links, -1)).astype(bool)
            count = np.ones(self.node_count, np.int64)
            size_of_own_graph = np.bincount(self.graph_of_node)[self.graph_of_node]
            for _ in range(hops):
                count = np.minimum(1 + neighbours @ count, size_of_own_graph)
            self._most_nodes_within[hops] = count
        return self._most_nodes_within[hops]
