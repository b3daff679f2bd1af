"""A graph network on a fixed graph. Verdicts are about exact arithmetic on its float32 constants."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Layer, Term, as_blocks, as_layers
from gcnbench.core.threats import Perturb
from gcnbench.core.topology import Topology

# What an instance may have beyond a plain GCN under flips of features, in the words of `Verifier.understands`.
BLOCKS, ROW_NORMALISED, EDGES, REVERSED_FLOW = ABILITIES = "blocks", "row-normalised", "edges", "reversed-flow"
_NO_RULE = (
    "it holds its aggregation as a fixed matrix, so how that follows from the edges is not known; "
    "import the model with its graph, or generate its folder with --perturb edges"
)


def checked_nodes(node_count: int, nodes: Any) -> Array:
    """Nodes given as numbers or as a mask, in any kind of sequence or tensor, as an array. None is every node."""
    if nodes is None:
        return np.arange(node_count)
    given = plain_array(nodes)
    if not isinstance(given, np.ndarray):
        given = [plain_array(node) for node in given] if hasattr(given, "__iter__") else [given]
    chosen = np.atleast_1d(given)
    if chosen.dtype == bool:
        if chosen.shape != (node_count,):
            raise InputError(f"a mask of nodes must have shape [{node_count}], not {list(chosen.shape)}")
        return np.flatnonzero(chosen)
    if chosen.shape[1:] not in ((), (1,)):
        raise InputError(f"nodes must be a list of numbers or a mask, but have shape {list(chosen.shape)}")
    for node in chosen.ravel().tolist():
        if not isinstance(node, int):
            raise InputError(f"node {node!r} is not a whole number")
        if not 0 <= node < node_count:
            raise InputError(f"node {node} is out of range: the graph has nodes 0 to {node_count - 1}")
    return chosen.ravel().astype(np.int64)


class Original(Protocol):
    """The user's own model, from which a network was imported."""

    def check(self, perturb: Perturb, flips: Array) -> None:
        """Raise InputError if it gives other scores than the imported network after these flat flips."""


@dataclass(frozen=True, eq=False)
class Model:
    """Layers, with a ReLU after every one but the last, or blocks, on a graph.

    `blocks` is the network in its general form. `layers` has `Layer`s if it is a plain GCN, and else the blocks.
    `on_edges` is the same network as a function of its edges, or the reason why there is none.
    """

    graph: Graph
    layers: Sequence[Any]
    on_edges: "Model | str" = field(default=_NO_RULE, init=False, repr=False)  # no changed copy may keep it
    original: Original | None = field(default=None, init=False, repr=False)  # nor this
    blocks: tuple[Block, ...] = field(init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """The user's model stays in the process that imported it."""
        return vars(self) | {"original": None}

    def __post_init__(self) -> None:
        given = tuple(self.layers)
        if not given:
            raise InputError("the network has no layers")
        blocks = as_blocks(given)
        object.__setattr__(self, "blocks", blocks)
        object.__setattr__(
            self, "layers", given if all(isinstance(x, Layer) for x in given) else as_layers(blocks) or blocks
        )
        for index, block in enumerate(blocks):
            for term in block.terms:
                self._check(index, term)
            if block.bias.shape[:-1] not in ((), (self.graph.node_count,)):
                raise InputError(f"layer {index} has a bias for {len(block.bias)} nodes, not {self.graph.node_count}")
        for index in set(range(len(blocks) - 1)) - {term.source for block in blocks for term in block.terms}:
            raise InputError(f"no later layer reads layer {index}")
        if blocks[-1].relu:
            raise InputError("the last layer gives the scores, so it has no ReLU")

    def _check(self, index: int, term: Term) -> None:
        if term.source not in range(FEATURES, index) or term.operator not in (None, *range(len(self.graph.operators))):
            raise InputError(f"layer {index} reads a layer that is not before it, or an operator that the graph lacks")
        first = term.source == FEATURES
        width = self.graph.feature_count if first else self.blocks[term.source].width
        if len(term.weight) != width:
            source = f"the graph has {width} features" if first else f"layer {term.source} has {width} outputs"
            raise InputError(f"layer {index} takes {len(term.weight)} inputs, but {source}")

    @property
    def class_count(self) -> int:
        return self.blocks[-1].width

    @property
    def needs(self) -> frozenset[str]:
        """What a verifier must understand beyond a plain GCN."""
        has = {BLOCKS: isinstance(self.layers[0], Block), ROW_NORMALISED: self.graph.row_normalised}
        has[EDGES] = self.graph.topology is not None
        has[REVERSED_FLOW] = self.graph.topology is not None and self.graph.topology.reversed_flow
        return frozenset(word for word, present in has.items() if present)

    @cached_property
    def depths(self) -> list[int]:
        """For each block, and last for the features, the most aggregations between it and the scores."""
        depths = [0] * (len(self.blocks) + 1)
        for index, block in reversed(list(enumerate(self.blocks))):
            for term in block.terms:
                depths[term.source] = max(depths[term.source], depths[index] + (term.operator is not None))
        return depths

    @property
    def hops(self) -> int:
        return self.depths[FEATURES]

    def with_blocks(self, change: Callable[[Block], Block], graph: Graph | None = None) -> "Model":
        return Model(graph or self.graph, [change(block) for block in self.blocks])

    def knowing(self, on_edges: "Model | str", original: Original | None = None) -> "Model":
        """A copy that has these two fields set."""
        model = replace(self)
        object.__setattr__(model, "on_edges", on_edges)
        object.__setattr__(model, "original", original)
        return model

    def under(self, perturb: Perturb) -> "Model":
        """The same network, with flips that act on its features or on its edges."""
        if perturb == self.graph.threat.perturb:
            return self
        if perturb == "features":
            return Model(replace(self.graph, topology=None), self.layers).knowing(self, self.original)
        if isinstance(self.on_edges, str):
            raise InputError(f"this network cannot be verified under flips of edges: {self.on_edges}")
        return self.on_edges

    def with_fragile(self, pairs: ArrayLike) -> "Model":
        """The model in which just these (source, target) pairs can change, by deletion or by addition."""
        given, model = np.asarray(plain_array(pairs)), self.under("edges")
        if given.size and (given.shape[1:] != (2,) or given.dtype.kind not in "iu"):
            raise InputError(
                f"the fragile pairs must be whole numbers of shape [pairs, 2], not {list(given.shape)}; "
                "transpose an edge_index"
            )
        topology = cast(Topology, model.graph.topology).with_fragile(given.reshape(-1, 2).astype(np.int64))
        if self.original is not None:  # with the largest degrees that these pairs allow, and with the least
            self.original.check("edges", topology.fragile[~topology.deletable])
            self.original.check("edges", topology.fragile[topology.deletable])
        changed = Model(replace(model.graph, topology=topology), model.layers).knowing(_NO_RULE, self.original)
        return changed if model is self else self.knowing(changed, self.original)

    def among(self, nodes: Array, graph: Graph | None = None) -> "Model":
        """The same weights on the graph of some nodes."""
        graph = graph or self.graph.among(nodes)
        if BLOCKS not in self.needs:
            return Model(graph, self.layers)
        return self.with_blocks(lambda b: replace(b, bias=b.bias[nodes]) if b.bias.ndim > 1 else b, graph)

    def around(self, node: int) -> tuple[Array, "Model"]:
        """The nodes that matter to `node`, which comes first, and the model on them."""
        nodes = self.neighbourhood(node)
        if self.graph.topology is None:
            return nodes, self.among(nodes)
        nodes, topology = self.graph.topology.around(nodes)
        return nodes, self.among(nodes, Graph.of(topology, self.graph.row_normalised))

    def scores(self, flips: ArrayLike = ()) -> Array:
        """The float64 scores [nodes, classes] after some flips: (node, feature) pairs, or pairs of nodes."""
        threat = self.graph.threat
        bits, operators, _ = threat.after(threat.flat(np.asarray(flips, np.int64).reshape(-1, 2)))
        outputs = {FEATURES: self.graph.inputs(bits)}
        for index, block in enumerate(self.blocks):
            total = block.bias
            for term in block.terms:
                product = outputs[term.source] @ term.weight
                total = (product if term.operator is None else operators[term.operator] @ product) + total
            outputs[index] = np.maximum(total, 0) if block.relu else total
        return total

    @cached_property
    def predictions(self) -> Array:
        """The class of every node on the clean features; the first one where scores tie."""
        return self.scores().argmax(axis=1)

    def with_two_classes(self) -> "Model":
        """A model with one logit z as one with the scores 0 and z. Any other model as it is."""
        if self.class_count > 1:
            return self
        last = self.blocks[-1]
        terms = [replace(term, weight=term.weight * [0, 1] + 0.0) for term in last.terms]
        on_edges = self.on_edges if isinstance(self.on_edges, str) else self.on_edges.with_two_classes()
        model = Model(self.graph, [*self.blocks[:-1], Block(terms, last.bias * [0, 1] + 0.0)])
        return model.knowing(on_edges, self.original)

    def receptive_fields(self, nodes: ArrayLike) -> sp.csr_array:
        """A boolean matrix with a row for each of `nodes`, true at the nodes whose features reach it."""
        targets = checked_nodes(self.graph.node_count, nodes)
        entries = np.ones(len(targets), bool), targets, np.arange(len(targets) + 1)
        fields = {len(self.blocks) - 1: sp.csr_array(entries, shape=(len(targets), self.graph.node_count))}
        for index, block in reversed(list(enumerate(self.blocks))):
            rows = fields.pop(index)
            for term in block.terms:
                read = rows if term.operator is None else (rows @ self.graph.operators[term.operator]).astype(bool)
                fields[term.source] = fields[term.source] + read if term.source in fields else read
        fields[FEATURES].sort_indices()
        return fields[FEATURES]

    def neighbourhood(self, node: int) -> Array:
        """`node`, and then the nodes on the paths by which features reach it, nearest first."""
        nodes = newest = np.array([node])
        for _ in range(self.hops):
            newest = np.setdiff1d(self.graph.links[newest].indices, nodes)
            nodes = np.concatenate([nodes, newest])
        return nodes

    @cached_property
    def digest(self) -> str:
        """Identifies the function, whatever file it came from. That of a plain GCN is as the first release had it."""
        used = [term.operator for block in self.blocks for term in block.terms if term.operator is not None]
        used = list(dict.fromkeys(used))
        whole: list[Any] = [self.graph.features.shape, self.graph.ones]
        real = []
        for operator in [self.graph.operators[number] for number in used] or [self.graph.adjacency[:0]]:
            whole += [operator.indptr, operator.indices]
            real.append(operator.data)
        for block in self.blocks:
            for term in block.terms:
                whole.append([*term.weight.shape, 0 if term.operator is None else 1 + used.index(term.operator)])
                whole += [[term.source, block.relu, block.bias.ndim, self.graph.row_normalised]] * bool(self.needs)
                real.append(term.weight)
            whole += [[len(block.terms)]] * bool(self.needs)
            real.append(block.bias)
        if topology := self.graph.topology:
            whole += [[len(topology.edges), len(topology.fragile), topology.directed], topology.edges, topology.fragile]
            real += [np.append(topology.rules[number][:2], topology.rules[number].loops) for number in used]
            if topology.reversed_flow:
                whole.append([-1])
        digest = hashlib.sha256()
        for part in [*(np.asarray(w, "<i8") for w in whole), *(np.asarray(r, "<f4") for r in real)]:
            digest.update(part.tobytes())
        return digest.hexdigest()
