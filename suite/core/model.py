"""A graph network on a fixed graph. Verdicts are about exact arithmetic on its float32 constants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array
from gcnbench.core.digest import network_digest
from gcnbench.core.errors import InputError
from gcnbench.core.fragile import extreme_flips, with_chosen_pairs
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Layer, Term, after_pooling, as_blocks, as_layers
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
POOLING = "pooling"
DIRECT = "direct"  # every pair at the target is fragile
BY_DEGREE = "by-degree"
ABILITIES = (BLOCKS, ROW_NORMALISED, EDGES, REVERSED_FLOW, REAL_FEATURES, VALUES, POOLING, DIRECT, BY_DEGREE)
_IN_FORMAT_2 = frozenset([BLOCKS, ROW_NORMALISED, EDGES])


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
        if after_pooling(self.blocks)[-1] != self.graph.is_pooled:
            raise InputError("the network does not pool, so it gives no scores for whole graphs")

    def _check_term(self, index: int, term: Term) -> None:
        operators = range(-len(self.graph.poolings), len(self.graph.aggregations))
        if term.source not in range(FEATURES, index) or term.operator not in (None, *operators):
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
        return threat_named(self.graph.perturb).on(self)

    @cached_property
    def score_nodes(self) -> Array:
        """A *target* is a node, or a graph if the network pools. For each, the node whose row has its scores."""
        return self.graph.first_nodes if self.graph.is_pooled else np.arange(self.graph.node_count)

    @property
    def target_count(self) -> int:
        return len(self.score_nodes)

    @property
    def target_noun(self) -> str:
        return "graph" if self.graph.is_pooled else "node"

    def checked_targets(self, targets: Any) -> Array:
        return checked_nodes(self.target_count, targets, self.target_noun)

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
        if self.graph.is_pooled:
            needs.add(POOLING)
        return frozenset(needs)

    @property
    def format_version(self) -> int:
        """The first version of the stored formats that can hold it."""
        if not self.needs:
            return 1
        return 2 if self.needs <= _IN_FORMAT_2 else 3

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
        """The float64 scores [targets, classes] after the change that a witness states, or on the clean graph."""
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
        return total[self.score_nodes]

    @cached_property
    def predictions(self) -> Array:
        """The class of every target on the clean graph; the first one where scores tie."""
        return self.scores().argmax(axis=1)

    def receptive_fields(self, nodes: ArrayLike) -> sp.csr_array:
        """A boolean matrix with a row for each of these targets, true at the nodes whose features reach it."""
        targets = self.score_nodes[self.checked_targets(nodes)]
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

        Those of the last block are in the order of the targets, and the others are in rising order.
        """
        needed = {len(self.blocks) - 1: self.score_nodes[self.checked_targets(targets)]}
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

    def field_sizes(self, targets: Array) -> Array:
        """For each, an upper bound on the number of nodes whose features can reach it."""
        return self.graph.most_nodes_within(self.hops)[self.score_nodes[targets]]

    def neighbourhood(self, target: int, most_hops: int | None = None) -> Array:
        """The target's node, and then the nodes on the paths by which features can reach it, nearest first."""
        nodes = newest = self.score_nodes[[target]]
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

    def _with_topology(self, topology: Topology) -> "Model":
        """Under its present threat, and with this topology under flips of edges."""
        model = self.under("edges")
        changed = Model(replace(model.graph, topology=topology), model.layers).with_provenance(model.provenance)
        return changed if model is self else self.with_provenance(replace(self.provenance, on_edges=changed))

    def with_fragile(self, pairs: Any, *more: Any) -> "Model":
        """The model in which just these pairs of nodes can change, by deletion or by addition.

        Each argument is a list of (source, target) pairs, or one of the words `present`, `all` and `target`.
        """
        graph = self.under("edges").graph
        topology = with_chosen_pairs(graph, cast(Topology, graph.topology), [pairs, *more])
        model = self._with_topology(topology)
        if original := self.provenance.original:
            for flips in extreme_flips(graph, topology):
                original.check("edges", flips)
        return model

    def with_budgets_by_degree(self) -> "Model":
        """The model in which a node's local budget is lower by how far its degree is below its graph's largest."""
        graph = self.under("edges").graph
        return self._with_topology(cast(Topology, graph.topology).with_budgets_by_degree(graph.graph_of_node))

    def for_target(self, target: int) -> "Model":
        """The same for one instance, with any fragile pairs that depend on its target listed like the others."""
        topology = self.graph.topology
        if topology is None or not topology.at_target:
            return self
        return self._with_topology(topology.for_target(target))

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
