"""A GCN on a fixed graph.

Every constant is a float32, as in the ONNX file. Verdicts are about exact arithmetic on those constants.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from gcnbench.core.errors import InputError, located

Array = NDArray[Any]


def _float32_values(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {array.dtype} values, not real numbers")
    with np.errstate(over="ignore"):
        rounded = array.astype(np.float32)
    if not np.isfinite(rounded).all():
        place = np.argwhere(~np.isfinite(rounded))[0].tolist()
        raise InputError(f"{what} has a NaN or infinite value at {place}")
    return np.array(rounded, dtype=np.float64, order="C")


def canonical_csr(matrix: Any, what: str) -> sp.csr_array:
    """A copy with sorted 32-bit indices, and neither duplicate nor zero entries."""
    try:
        result = sp.csr_array(matrix, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a matrix of numbers ({error})") from None
    if result.ndim != 2:
        raise InputError(f"{what} has shape {result.shape}, but must be a matrix")
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(result.nnz, *result.shape) >= 2**31:
        raise InputError(f"{what} has 2**31 entries, rows or columns, or more")
    result.indptr, result.indices = (part.astype(np.int32, copy=False) for part in (result.indptr, result.indices))
    return result


@dataclass(frozen=True, eq=False)
class Graph:
    """`adjacency[u, k]` is the normalised weight with which node u reads node k. `features` is binary."""

    adjacency: sp.csr_array
    features: sp.csr_array
    _reach: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        adjacency = canonical_csr(self.adjacency, "the adjacency")
        features = canonical_csr(self.features, "the feature matrix")
        nodes, width = features.shape
        if nodes == 0 or width == 0:
            raise InputError(f"the feature matrix has shape {features.shape}: it needs a node and a feature")
        if adjacency.shape != (nodes, nodes):
            raise InputError(f"the adjacency has shape {adjacency.shape}, but there are features for {nodes} nodes")
        adjacency.data = _float32_values(adjacency.data, "the adjacency")
        adjacency.eliminate_zeros()
        if (adjacency.data < 0).any():
            raise InputError("the adjacency has a negative weight")
        if (features.data != 1).any():
            raise InputError(f"features must be 0 or 1, but one is {features.data[features.data != 1][0]}")
        object.__setattr__(self, "adjacency", adjacency)
        object.__setattr__(self, "features", features.astype(np.int8))

    @property
    def node_count(self) -> int:
        return self.features.shape[0]

    @property
    def feature_count(self) -> int:
        return self.features.shape[1]

    @cached_property
    def ones(self) -> Array:
        """The features that are set, as sorted flat indices `node * feature_count + feature`."""
        rows = np.repeat(np.arange(self.node_count), np.diff(self.features.indptr))
        return rows * self.feature_count + self.features.indices

    def among(self, nodes: Array) -> "Graph":
        """The graph on some nodes, numbered in their order. Edges keep their weights."""
        return Graph(self.adjacency[nodes][:, nodes], self.features[nodes])

    def reach(self, hops: int) -> tuple[Array, Array]:
        """Per node, upper bounds on how many nodes lie within `hops`, and on how much aggregation magnifies."""
        if hops not in self._reach:
            others = (sp.triu(self.adjacency, 1) + sp.tril(self.adjacency, -1)).astype(bool)
            size, gain = np.ones(self.node_count, np.int64), np.ones(self.node_count)
            for _ in range(hops):
                size = np.minimum(1 + others @ size, self.node_count)
                gain = np.maximum(self.adjacency @ gain, gain)
            self._reach[hops] = size, gain
        return self._reach[hops]


@dataclass(frozen=True, eq=False)
class Layer:
    """`adjacency @ h @ weight + bias`, or `h @ weight + bias` when `convolve` is false. `weight` is [in, out]."""

    weight: Array
    bias: Array
    convolve: bool = True

    def __post_init__(self) -> None:
        weight, bias = _float32_values(self.weight, "the weight"), _float32_values(self.bias, "the bias")
        if weight.ndim != 2 or weight.size == 0:
            raise InputError(f"the weight has shape {weight.shape}, but must be [in, out]")
        if bias.shape != weight.shape[1:]:
            raise InputError(f"the bias has shape {bias.shape}, but the weight has {weight.shape[1]} outputs")
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "bias", bias)
        object.__setattr__(self, "convolve", bool(self.convolve))


def make_layers(parts: Sequence[tuple[Any, Any, bool]]) -> tuple[Layer, ...]:
    """Layers from (weight, bias, convolve) triples, with errors that say which layer is wrong."""
    layers = []
    for index, part in enumerate(parts):
        with located(f"layer {index}"):
            layers.append(Layer(*part))
    return tuple(layers)


@dataclass(frozen=True, eq=False)
class Model:
    """Layers on a graph, with a ReLU after every layer but the last."""

    graph: Graph
    layers: Sequence[Layer]

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))
        if not self.layers:
            raise InputError("the network has no layers")
        width = self.graph.feature_count
        for index, layer in enumerate(self.layers):
            if layer.weight.shape[0] != width:
                source = f"layer {index - 1} has {width} outputs" if index else f"the graph has {width} features"
                raise InputError(f"layer {index} takes {layer.weight.shape[0]} inputs, but {source}")
            width = layer.weight.shape[1]

    @property
    def class_count(self) -> int:
        return len(self.layers[-1].bias)

    @property
    def hops(self) -> int:
        return sum(layer.convolve for layer in self.layers)

    def scores(self, flips: ArrayLike = ()) -> Array:
        """The float64 scores [nodes, classes] after flipping the given (node, feature) pairs."""
        hidden = self.graph.features
        pairs = np.asarray(flips, dtype=np.int64).reshape(-1, 2)
        if len(pairs):
            hidden = hidden != sp.csr_array((np.ones(len(pairs), bool), pairs.T), shape=hidden.shape)
        for index, layer in enumerate(self.layers):
            hidden = (np.maximum(hidden, 0) if index else hidden) @ layer.weight
            hidden = (self.graph.adjacency @ hidden if layer.convolve else hidden) + layer.bias
        return hidden

    @cached_property
    def predictions(self) -> Array:
        """The class of every node on the clean features; the first one where scores tie."""
        return self.scores().argmax(axis=1)

    def handicapped(self, label: int, amount: float) -> "Model":
        """The model with `label`'s score lowered by `amount`, or by the little more that float32 calls for."""
        last = self.layers[-1]
        bias, wanted = last.bias.copy(), last.bias[label] - amount
        rounded = np.float32(wanted)
        bias[label] = rounded if float(rounded) <= wanted else np.nextafter(rounded, np.float32(-np.inf))
        return Model(self.graph, [*self.layers[:-1], replace(last, bias=bias)])

    def receptive_fields(self, nodes: ArrayLike) -> sp.csr_array:
        """A boolean matrix with a row for each of `nodes`, true at the nodes whose features reach it."""
        targets = np.atleast_1d(nodes)
        entries = np.ones(len(targets), bool), targets, np.arange(len(targets) + 1)
        fields = sp.csr_array(entries, shape=(len(targets), self.graph.node_count))
        for _ in range(self.hops):
            fields = (fields @ self.graph.adjacency).astype(bool)
        fields.sort_indices()
        return fields

    def neighbourhood(self, node: int) -> Array:
        """`node`, and then the nodes on the paths by which features reach it, nearest first."""
        nodes = newest = np.array([node])
        for _ in range(self.hops):
            newest = np.setdiff1d(self.graph.adjacency[newest].indices, nodes)
            nodes = np.concatenate([nodes, newest])
        return nodes

    @cached_property
    def digest(self) -> str:
        """Identifies the function, whatever file it came from."""
        adjacency = self.graph.adjacency[: None if self.hops else 0]  # linear layers alone do not see it
        whole = [self.graph.features.shape, self.graph.ones, adjacency.indptr, adjacency.indices]
        real = [adjacency.data]
        for layer in self.layers:
            whole.append([*layer.weight.shape, layer.convolve])
            real += [layer.weight, layer.bias]
        digest = hashlib.sha256()
        for part in [*(np.asarray(w, "<i8") for w in whole), *(np.asarray(r, "<f4") for r in real)]:
            digest.update(part.tobytes())
        return digest.hexdigest()
