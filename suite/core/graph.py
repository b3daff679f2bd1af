"""The nodes' binary features, and the fixed operators with which a network mixes nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array, canonical_csr, float32_values
from gcnbench.core.errors import InputError
from gcnbench.core.threats import FeatureFlips, Threat
from gcnbench.core.topology import Topology


def _operator(matrix: Any, nodes: int) -> sp.csr_array:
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
    """`adjacency[u, k]` is the normalised weight with which node u reads node k. `features` is binary.

    With `row_normalised`, the network reads each node's features divided by their number, after any flips.
    `others` are further matrices like `adjacency`, for a network that aggregates in more than one way.
    With a `topology`, flips act on the edges, and the matrices follow from those.
    """

    adjacency: sp.csr_array
    features: sp.csr_array
    row_normalised: bool = False
    others: Sequence[sp.csr_array] = ()
    topology: Topology | None = None
    _reach: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        features = canonical_csr(self.features, "the feature matrix")
        nodes, width = features.shape
        if nodes == 0 or width == 0:
            raise InputError(f"the feature matrix has shape {features.shape}: it needs a node and a feature")
        object.__setattr__(self, "adjacency", _operator(self.adjacency, nodes))
        if (features.data != 1).any():
            raise InputError(f"features must be 0 or 1, but one is {features.data[features.data != 1][0]}")
        object.__setattr__(self, "features", features.astype(np.int8))
        bits = self.topology.bits if self.topology else features
        if bits is not features and (bits.shape != features.shape or (bits != features).nnz):
            raise InputError("the graph's topology has other features than the graph")
        object.__setattr__(self, "others", tuple(_operator(matrix, nodes) for matrix in self.others))
        object.__setattr__(self, "row_normalised", bool(self.row_normalised))

    @classmethod
    def of(cls, topology: Topology, row_normalised: bool) -> "Graph":
        arcs = topology.matrix(topology.edges)
        first, *others = [rule.apply(arcs) for rule in topology.rules] or [arcs]
        return cls(first, topology.bits, row_normalised, others, topology)

    @cached_property
    def threat(self) -> Threat:
        return self.topology or FeatureFlips(self.features, self.operators)

    @property
    def node_count(self) -> int:
        return self.features.shape[0]

    @property
    def feature_count(self) -> int:
        return self.features.shape[1]

    @property
    def operators(self) -> tuple[sp.csr_array, ...]:
        return (self.adjacency, *self.others)

    @cached_property
    def links(self) -> sp.csr_array:
        """Positive where any operator is, or can be after flips."""
        return sum([*self.others, *([self.topology.possible] if self.topology else [])], self.adjacency)

    @cached_property
    def ones(self) -> Array:
        """The features that are set, as sorted flat indices `node * feature_count + feature`."""
        return FeatureFlips(self.features, ()).ones

    def inputs(self, bits: sp.csr_array | None = None) -> sp.csr_array:
        """What the network reads of the features, or of other bits."""
        bits = self.features if bits is None else bits
        return sp.diags_array(1 / np.maximum(np.diff(bits.indptr), 1)) @ bits if self.row_normalised else bits

    def among(self, nodes: Array) -> "Graph":
        """The graph on some nodes, numbered in their order. Edges keep their weights, and flips act on features."""
        first, *others = (operator[nodes][:, nodes] for operator in self.operators)
        return Graph(first, self.features[nodes], self.row_normalised, others)

    def reach(self, hops: int) -> tuple[Array, Array]:
        """Per node, upper bounds on how many nodes lie within `hops`, and on how much aggregation magnifies."""
        if hops not in self._reach:
            others = (sp.triu(self.links, 1) + sp.tril(self.links, -1)).astype(bool)
            size, gain = np.ones(self.node_count, np.int64), np.ones(self.node_count)
            for _ in range(hops):
                size = np.minimum(1 + others @ size, self.node_count)
                gain = np.maximum(self.links @ gain, gain)
            self._reach[hops] = size, gain
        return self._reach[hops]
