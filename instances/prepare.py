"""From raw edges and features to the graph that a GCN runs on, with every choice on the way reported."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.arrays import Array, canonical_csr
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model, Provenance
from gcnbench.core.network import Network
from gcnbench.core.topology import MOST_LOOPS, Rule, Topology, split_loops

WEIGHTED = "its edges are repeated or have weights, as in an adjacency that was normalised or diffused beforehand"

# The first of each is the paper's, and the default.
CHOICES = {
    "direction": ("symmetrise", "keep"),
    "edge_weights": ("ignore", "keep"),
    "duplicates": ("merge", "sum"),
    "self_loops": ("reset", "keep", "add"),
    "dangling": ("drop",),
    "first_row": ("heading", "edge"),
}
_DEFAULT_THRESHOLD = 0.0  # for binarising


@dataclass(frozen=True)
class Choices:
    """How to treat what a plain undirected graph with binary features does not have. None: not chosen."""

    direction: str | None = None
    edge_weights: str | None = None
    duplicates: str | None = None
    self_loops: str | None = None
    binarise_above: float | None = None
    dangling: str | None = None
    first_row: str | None = None  # of an edge list
    keep_values: bool = False

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{name} must be {' or '.join(allowed)}, not {getattr(self, name)!r}")
        if self.keep_values and self.binarise_above is not None:
            raise InputError(
                "give either --keep-values or --binarise-above (in Python: keep_values= or binarise_above=)"
            )
        if self.binarise_above is not None and not self.binarise_above >= 0:
            raise InputError(f"the threshold for binarising must be 0 or more, not {self.binarise_above}")


def node_ids(names: Sequence[str] | None, count: int) -> list[str]:
    """Nodes that have no names in the user's files go by their positions."""
    return list(names or map(str, range(count)))


@dataclass(frozen=True)
class Dataset:
    """A prepared graph, with what it takes to put any network on it."""

    graph: Graph  # with a GCN's adjacency
    edges: sp.csr_array  # [u, k] is an edge from k to u
    loops: Array  # what an aggregation with self-loops adds to them
    labels: Array | None = None  # of each target, and -1 where it has none
    node_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)  # what preparation found, and did about it
    came_normalised: bool = False  # the features were given as bits over their sum
    open_width: bool = False  # the file lists the features that are set, so there may be more
    other_features: Mapping[int, "Dataset"] = field(default_factory=dict)  # other readings of the files, by width

    @property
    def target_count(self) -> int:
        return len(self.graph.first_nodes) if self.graph.is_pooled else self.graph.node_count

    @property
    def node_ids(self) -> list[str]:
        """Of the targets."""
        return node_ids(self.node_names, self.target_count)

    def in_graphs(self, batch: Array) -> "Dataset":
        return replace(self, graph=replace(self.graph, batch=batch))

    def widened(self, width: int) -> "Dataset":
        """For a network that takes so many features, if the file leaves room for that."""
        if width in self.other_features:
            return self.other_features[width]
        bits = self.graph.features
        if not self.open_width or width <= bits.shape[1]:
            return self
        wider = sp.csr_array((bits.data, bits.indices, bits.indptr), (bits.shape[0], width))
        return replace(self, graph=Graph(self.graph.adjacency, wider, batch=self.graph.batch))

    def with_edges(self, edges: sp.csr_array) -> "Dataset":
        adjacency = AGGREGATIONS["symmetric"].apply(edges, self.loops)
        return replace(self, graph=replace(self.graph, adjacency=adjacency), edges=edges)

    def operator(self, aggregation: str) -> sp.csr_array:
        return AGGREGATIONS[aggregation].apply(self.edges, self.loops)

    def graph_for(self, aggregations: Sequence[str], row_normalised: bool) -> Graph:
        """With an operator for each of the aggregations."""
        if tuple(aggregations) == ("symmetric",) and not row_normalised:
            return self.graph
        first, *others = (self.operator(name) for name in aggregations)
        return Graph(first, self.graph.features, row_normalised, others, batch=self.graph.batch)

    def model_of(self, network: Network) -> Model:
        """The network on this graph. Unless the edges have weights, it can be put under flips of edges too."""
        graph = self.graph_for(network.aggregations, network.row_normalised)
        model = Model(graph, network.blocks)
        arcs, own_loops = split_loops(self.edges)
        if (arcs.data != 1).any() or not np.isin(own_loops, range(MOST_LOOPS)).all():
            return model.with_provenance(Provenance(why_not_on_edges=WEIGHTED))
        rules = []
        for name in network.aggregations:
            aggregation = AGGREGATIONS[name]
            loops = own_loops
            if aggregation.loops:
                loops = own_loops + self.loops
            rules.append(Rule(aggregation.target_power, aggregation.source_power, loops))
        on_edges = Model(replace(graph, topology=Topology.of(arcs, rules)), network.blocks)
        return model.with_provenance(Provenance(on_edges))


class _Decider:
    """Settles each choice, and notes those that made a difference."""

    def __init__(self, choices: Choices, required: Collection[str]) -> None:
        self.choices = choices
        self.required = required
        self.notes: list[str] = []

    def decide(self, name: str, count: int | np.integer, finding: str) -> Any:
        """The user's choice, or else the default. It affects `count` things, which `finding` describes."""
        chosen = getattr(self.choices, name)
        default = CHOICES[name][0] if name in CHOICES else _DEFAULT_THRESHOLD
        if not count:
            return default if chosen is None else chosen
        option = "--" + name.replace("_", "-")
        if chosen is not None:
            self.notes.append(f"{count:,} {finding}: {option} {chosen}")
            return chosen
        if name in self.required:
            raise InputError(f"{count:,} {finding}; choose {option} {'|'.join(CHOICES[name])} (in Python: {name}=)")
        self.notes.append(f"{count:,} {finding}: {option} {default} (the default)")
        return default


def _edge_matrix(edges: sp.coo_array, decider: _Decider) -> sp.csr_array:
    """With the choices on weights, duplicates and direction applied, in that order."""
    present = edges.data != 0
    weights = edges.data[present].astype(np.float64)
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise InputError("an edge weight is negative, NaN or infinite")
    if decider.decide("edge_weights", np.count_nonzero(weights != 1), "edges have a weight other than 1") == "ignore":
        weights = np.ones(len(weights))

    nodes = edges.shape[0]
    codes = edges.row[present].astype(np.int64) * nodes + edges.col[present]
    distinct, positions = np.unique(codes, return_inverse=True)
    merged = np.zeros(len(distinct))
    if decider.decide("duplicates", len(codes) - len(distinct), "edges repeat an earlier one") == "sum":
        np.add.at(merged, positions, weights)
    else:
        np.maximum.at(merged, positions, weights)
    matrix = sp.csr_array((merged, np.divmod(distinct, nodes)), shape=edges.shape)

    if decider.decide("direction", (matrix > matrix.T).nnz, "edges have no equal reverse edge") == "symmetrise":
        matrix = matrix.maximum(matrix.T)
    return matrix


def _settle_loops(matrix: sp.csr_array, decider: _Decider) -> tuple[sp.csr_array, Array]:
    """The edges with the self-loops that stay, and the loop that an aggregation adds at each node."""
    given = matrix.diagonal()
    choice = decider.decide("self_loops", np.count_nonzero(given), "nodes have a self-loop")
    removed = given if choice == "reset" else np.zeros_like(given)
    added = (given == 0).astype(np.float64) if choice == "keep" else np.ones(len(given))
    return sp.csr_array(matrix - sp.diags_array(removed)), added


def is_row_normalised(values: sp.csr_array) -> bool:
    """Whether each row is some bits divided by their number, and that makes a difference."""
    counts = np.diff(values.indptr)
    return counts.max() > 1 and np.allclose(values.data * np.repeat(counts, counts), 1, rtol=0, atol=1e-3)


def _settle_features(values: sp.csr_array, decider: _Decider, binarise: bool) -> tuple[sp.csr_array, bool]:
    """The bits or the real values, and whether the given values are taken as those bits over their sum."""
    looks_normalised = bool(values.nnz and is_row_normalised(values))
    real_count = np.count_nonzero(values.data != 1)
    by_default = not binarise and not looks_normalised and decider.choices.binarise_above is None
    if decider.choices.keep_values or by_default:
        if real_count:
            decider.notes.append(f"{real_count:,} feature values are not 0 or 1, and are kept as they are")
        return values, False
    if looks_normalised and decider.choices.binarise_above is None:
        decider.notes.append(
            "the features are row-normalised bits: flips act on the bits, and --binarise-above 0 reads them raw"
        )
        return values > _DEFAULT_THRESHOLD, True
    threshold = decider.decide("binarise_above", real_count, "feature values are not 0 or 1")
    if looks_normalised:
        decider.notes.append("the features were row-normalised; if the network reads them so, give --row-normalise")
    return values > threshold, False


def prepare(
    edges: sp.coo_array, features: Any, choices: Choices, required: Collection[str] = (), binarise: bool = True
) -> Dataset:
    """`edges[u, k]` is an edge from k to u. A finding is an error if its choice is `required` but not made.

    `binarise` says what happens to real-valued features where the user has not chosen.
    """
    values = canonical_csr(features, "the feature matrix")
    nodes = values.shape[0]
    if edges.shape != (nodes, nodes):
        raise InputError(f"the adjacency has shape {edges.shape}, but there are features for {nodes} nodes")
    if not np.isfinite(values.data).all():
        raise InputError("a feature value is NaN or infinite")
    decider = _Decider(choices, required)
    matrix, loops = _settle_loops(_edge_matrix(edges, decider), decider)
    values, came_normalised = _settle_features(values, decider, binarise)
    graph = Graph(AGGREGATIONS["symmetric"].apply(matrix, loops), values)
    return Dataset(graph, matrix, loops, notes=decider.notes, came_normalised=came_normalised)
