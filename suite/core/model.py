"""A graph network on a fixed graph. Verdicts are about exact arithmetic on its float32 constants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.digest import network_digest
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Layer, Term, as_blocks, as_layers
from gcnbench.core.targets import checked_nodes
from gcnbench.core.threat import Perturb, Perturbed, Threat, Witness, threat_named
from gcnbench.core.topology import Topology

# What an instance may have beyond a plain GCN under flips of features, in the words of `Verifier.understands`.
BLOCKS = "blocks"
ROW_NORMALISED = "row-normalised"
EDGES = "edges"
REVERSED_FLOW = "reversed-flow"
REAL_FEATURES = "real-features"  # as constants, under flips of edges
VALUES = "values"
ABILITIES = (BLOCKS, ROW_NORMALISED, EDGES, REVERSED_FLOW, REAL_FEATURES, VALUES)


class Original(Protocol):
    """The user's own model, from which a network was imported."""

    def check(self, perturb: Perturb, codes: Array) -> None:
        """Raise InputError if it gives other scores than the imported network after this change."""


@dataclass(frozen=True)
class Provenance:
    """What an import has found out about a network, beyond its weights and its graph."""

    on_edges: "Model | None" = None  # the same network as a function of its edges,
    why_not_on_edges: str = (  # or why there is none
        "it holds its aggregation as a fixed matrix, so how that follows from the edges is not known; "
        "import the model with its graph, or generate its folder with --perturb edges"
    )
    why_not_on_values: str = ""  # empty if the network may be given any real values
    normalised_bits: sp.csr_array | None = None  # under changes of values: the bits, if it had them row-normalised
    original: Original | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The user's model stays in the process that imported it."""
        return vars(self) | {"original": None}


@dataclass(frozen=True, eq=False)
class Model:
    """Layers, with a ReLU after every one but the last, or blocks, on a graph.

    `blocks` is the network in its general form. `layers` has `Layer`s if it is a plain GCN, and else the blocks.
    """

    graph: Graph
    layers: Sequence[Any]
    blocks: tuple[Block, ...] = field(init=False, repr=False)
    # It is no argument, so that a copy with other weights does not keep it.
    provenance: Provenance = field(default_factory=Provenance, init=False, repr=False)

    def __post_init__(self) -> None:
        layers = tuple(self.layers)
        if not layers:
            raise InputError("the network has no layers")
        blocks = as_blocks(layers)
        if not all(isinstance(layer, Layer) for layer in layers):
            layers = as_layers(blocks) or blocks
        object.__setattr__(self, "blocks", blocks)
        object.__setattr__(self, "layers", layers)
        self._check_wiring()

    def _check_wiring(self) -> None:
        for index, block in enumerate(self.blocks):
            for term in block.terms:
                self._check_term(index, term)
            if block.bias.shape[:-1] not in ((), (self.graph.node_count,)):
                raise InputError(f"layer {index} has a bias for {len(block.bias)} nodes, not {self.graph.node_count}")
        read = {term.source for block in self.blocks for term in block.terms}
        unread = set(range(len(self.blocks) - 1)) - read
        if unread:
            raise InputError(f"no later layer reads layer {min(unread)}")
        if self.blocks[-1].relu:
            raise InputError("the last layer gives the scores, so it has no ReLU")

    def _check_term(self, index: int, term: Term) -> None:
        if term.source not in range(FEATURES, index) or term.operator not in (None, *range(len(self.graph.operators))):
            raise InputError(f"layer {index} reads a layer that is not before it, or an operator that the graph lacks")
        if term.source == FEATURES:
            width = self.graph.feature_count
            source = f"the graph has {width} features"
        else:
            width = self.blocks[term.source].width
            source = f"layer {term.source} has {width} outputs"
        if len(term.weight) != width:
            raise InputError(f"layer {index} takes {len(term.weight)} inputs, but {source}")

    @property
    def threat(self) -> Threat:
        return threat_named(self.graph.perturb)(self)

    @property
    def target_count(self) -> int:
        """A *target* is a row of the scores: what a property is about. A node classifier has one for each node."""
        return self.graph.node_count

    @property
    def class_count(self) -> int:
        return self.blocks[-1].width

    @property
    def needs(self) -> frozenset[str]:
        """What a verifier must understand beyond a plain GCN under flips of features."""
        needs = set(self.threat.needs)
        if isinstance(self.layers[0], Block):
            needs.add(BLOCKS)
        if self.graph.row_normalised:
            needs.add(ROW_NORMALISED)
        return frozenset(needs)

    @cached_property
    def depths(self) -> list[int]:
        """For each block, and last for the features, the most aggregations between it and the scores."""
        depths = [0] * (len(self.blocks) + 1)
        for index, block in reversed(list(enumerate(self.blocks))):
            for term in block.terms:
                hop = 0 if term.operator is None else 1
                depths[term.source] = max(depths[term.source], depths[index] + hop)
        return depths

    @property
    def hops(self) -> int:
        return self.depths[FEATURES]

    @cached_property
    def digest(self) -> str:
        """Identifies the function, whatever file it came from."""
        return network_digest(self.graph, self.blocks, is_plain_gcn=not self.needs)

    def scores(self, flips: Witness = ()) -> Array:
        """The float64 scores [nodes, classes] after the change that a witness states, or on the clean graph."""
        model = self._under_threat_of(flips)
        return model.scores_on(model.threat.perturbed_by(flips))

    def features_after(self, witness: Witness) -> sp.csr_array:
        """The features [nodes, features] after the change that a witness states."""
        return self._under_threat_of(witness).threat.perturbed_by(witness).features

    def _under_threat_of(self, witness: Witness) -> "Model":
        """One that gcnbench has handed out knows its threat. Any other is taken to be for this model's."""
        return self.under(getattr(witness, "perturb", self.graph.perturb))

    def scores_on(self, perturbed: Perturbed) -> Array:
        outputs = {FEATURES: self.graph.inputs(perturbed.features)}
        for index, block in enumerate(self.blocks):
            total = block.bias
            for term in block.terms:
                product = outputs[term.source] @ term.weight
                if term.operator is not None:
                    product = perturbed.operators[term.operator] @ product
                total = product + total
            outputs[index] = np.maximum(total, 0) if block.relu else total
        return total

    @cached_property
    def predictions(self) -> Array:
        """The class of every node on the clean graph; the first one where scores tie."""
        return self.scores().argmax(axis=1)

    def receptive_fields(self, nodes: ArrayLike) -> sp.csr_array:
        """A boolean matrix with a row for each of `nodes`, true at the nodes whose features reach it."""
        targets = checked_nodes(self.target_count, nodes)
        entries = np.ones(len(targets), bool), targets, np.arange(len(targets) + 1)
        needed = {len(self.blocks) - 1: sp.csr_array(entries, shape=(len(targets), self.graph.node_count))}
        for index, block in reversed(list(enumerate(self.blocks))):
            rows = needed.pop(index)
            for term in block.terms:
                read = rows if term.operator is None else (rows @ self.graph.operators[term.operator]).astype(bool)
                needed[term.source] = needed[term.source] + read if term.source in needed else read
        needed[FEATURES].sort_indices()
        return needed[FEATURES]

    def needed_nodes(self, targets: ArrayLike) -> dict[int, Array]:
        """For each block and for FEATURES, the nodes whose values can reach these targets, after any change.

        Those of the last block are the targets in their given order, and the others are in rising order.
        """
        needed = {len(self.blocks) - 1: checked_nodes(self.target_count, targets)}
        for index, block in reversed(list(enumerate(self.blocks))):
            for term in block.terms:
                read = needed[index]
                if term.operator is not None:
                    read = self.graph.possible_reads(term.operator)[read].indices
                needed[term.source] = np.union1d(needed.get(term.source, read), read).astype(np.int64)
        return needed

    def mixing(self, term: Term, rows: Array, sources: Array) -> sp.csr_array:
        """The weights [rows, sources] with which a term reads some nodes at some others, on the clean graph."""
        if term.operator is None:
            return sp.eye_array(self.graph.node_count, format="csr")[rows][:, sources]
        return self.graph.operators[term.operator][rows][:, sources]

    def bias_at(self, index: int, nodes: Array) -> Array:
        """A block's bias [nodes, out]."""
        block = self.blocks[index]
        return np.broadcast_to(block.bias, (self.graph.node_count, block.width))[nodes]

    def neighbourhood(self, node: int, most_hops: int | None = None) -> Array:
        """`node`, and then the nodes on the paths by which features can reach it, nearest first."""
        nodes = newest = np.array([node])
        for _ in range(self.hops if most_hops is None else min(most_hops, self.hops)):
            newest = np.setdiff1d(self.graph.links[newest].indices, nodes)
            nodes = np.concatenate([nodes, newest])
        return nodes

    # ---- Related models

    def with_provenance(self, provenance: Provenance) -> "Model":
        model = replace(self)
        object.__setattr__(model, "provenance", provenance)
        return model

    def with_blocks(self, change: Callable[[Block], Block], graph: Graph | None = None) -> "Model":
        return Model(graph or self.graph, [change(block) for block in self.blocks])

    def under(self, perturb: Perturb) -> "Model":
        """The same network under a threat: `features`, `edges` or `values`."""
        if perturb == self.graph.perturb:
            return self
        threat = threat_named(perturb)
        if perturb not in self._under:
            self._under[perturb] = threat.applied_to(self)
        return self._under[perturb]

    @cached_property
    def _under(self) -> dict[str, "Model"]:
        return {}

    def with_fragile(self, pairs: ArrayLike) -> "Model":
        """The model in which just these (source, target) pairs can change, by deletion or by addition."""
        given = np.asarray(plain_array(pairs))
        if given.size and (given.shape[1:] != (2,) or given.dtype.kind not in "iu"):
            raise InputError(
                f"the fragile pairs must be whole numbers of shape [pairs, 2], not {list(given.shape)}; "
                "transpose an edge_index"
            )
        model = self.under("edges")
        topology = cast(Topology, model.graph.topology).with_fragile(given.reshape(-1, 2).astype(np.int64))
        if original := self.provenance.original:  # with the largest degrees that these pairs allow, and the least
            original.check("edges", topology.fragile[~topology.deletable])
            original.check("edges", topology.fragile[topology.deletable])
        changed = Model(replace(model.graph, topology=topology), model.layers).with_provenance(model.provenance)
        return changed if model is self else self.with_provenance(replace(self.provenance, on_edges=changed))

    def among(self, nodes: Array, graph: Graph | None = None) -> "Model":
        """The same weights on the graph of some nodes."""
        graph = graph or self.graph.among(nodes)
        if BLOCKS not in self.needs:
            return Model(graph, self.layers)
        return self.with_blocks(lambda b: replace(b, bias=b.bias[nodes]) if b.bias.ndim > 1 else b, graph)

    def with_two_classes(self) -> "Model":
        """A model with one logit z as one with the scores 0 and z. Any other model as it is."""
        if self.class_count > 1:
            return self

        def after_zeros(values: Array) -> Array:
            return np.concatenate([np.zeros_like(values), values + 0.0], axis=-1)  # adding 0.0 turns -0.0 into 0.0

        *hidden, last = self.blocks
        terms = [replace(term, weight=after_zeros(term.weight)) for term in last.terms]
        provenance = self.provenance
        if provenance.on_edges is not None:
            provenance = replace(provenance, on_edges=provenance.on_edges.with_two_classes())
        return Model(self.graph, [*hidden, Block(terms, after_zeros(last.bias))]).with_provenance(provenance)
