"""Establishes how an imported model depends on its edges, by running it on other graphs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model, Provenance
from gcnbench.core.topology import Rule, Topology, split_loops
from gcnbench.instances.importing.agreement import disagreement
from gcnbench.instances.importing.assembly import Traced
from gcnbench.instances.importing.checks import EdgeComparison, FeatureComparison, UsersModel
from gcnbench.instances.prepare import WEIGHTED

# The shares of the edges that a trial deletes, and adds. A small graph shows little, so it gets them several times.
_TRIALS = ((0.1, 0.02), (0.6, 0.0), (0.3, 0.5))
_SMALL = 200


class NoRule(Exception):
    """Why the model cannot be verified under flips of edges."""


@dataclass(frozen=True)
class GivenGraph:
    """The graph that the user's model was given, and the means to give it another."""

    edges: sp.csr_array  # [t, s] is an edge from s to t
    run: Callable[[sp.csr_array], Array]  # the model's output on another such matrix
    held_fixed: Sequence[str] = ()  # tensors that it reads, and that do not follow the edges
    has_cache: bool = False


def _rules_for(operator: sp.csr_array, arcs: sp.csr_array, own_loops: Array) -> list[Rule]:
    """Those that give the operator. `own_loops` are the graph's, which libraries treat in many ways."""
    ones = np.ones(len(own_loops))
    treatments = [
        own_loops,  # kept
        0 * ones,  # dropped
        ones,  # reset to 1
        np.maximum(own_loops, 1),  # added where one is missing
        own_loops + 1,  # added everywhere
        2 * ones,  # reset to 2, as in the "improved" GCN
        own_loops + 2 * (own_loops == 0),  # or 2 where one is missing
    ]
    distinct = {loops.tobytes(): loops for loops in treatments}.values()
    powers = dict.fromkeys((rule.target_power, rule.source_power) for rule in AGGREGATIONS.values())
    rules = [Rule(*pair, loops) for pair in powers for loops in distinct]
    return [rule for rule in rules if not (abs(rule.apply(arcs) - operator) > 1e-5 * operator).nnz]


def _fitting_topologies(model: Model, given: GivenGraph) -> list[Topology]:
    """Every way in which the model's operators could follow from the edges, as far as the clean graph shows."""
    if (given.edges.data != 1).any():
        raise NoRule(WEIGHTED)
    if all(term.aggregation is None for block in model.blocks for term in block.terms):
        raise NoRule("no layer of it reads a node's neighbours")
    edges, loops = split_loops(given.edges)
    along = [_rules_for(operator, edges, loops) for operator in model.graph.aggregations]
    against = [_rules_for(operator, edges.T.tocsr(), loops) for operator in model.graph.aggregations]
    if all(along) or all(against):
        bare = replace(Topology.of(edges, ()), reversed_flow=not all(along))
        return [replace(bare, rules=rules) for rules in itertools.product(*(along if all(along) else against))]
    if all(forward or backward for forward, backward in zip(along, against, strict=True)):
        raise NoRule("it sends messages both along and against the edges, as Dir-GNN does")
    cause = "its aggregation is not a sum, a mean or a GCN's normalisation of the plain edges"
    if given.held_fixed:
        cause += f"; it reads {', '.join(given.held_fixed)}, such as edge weights or a diffused adjacency"
    raise NoRule(cause)


def _trial_flips(topology: Topology, graph: Graph) -> Iterator[Array]:
    sizes = np.bincount(graph.graph_of_node)
    random = np.random.default_rng(0)
    nodes = topology.node_count
    edges = topology.edges
    for deleted, added in _TRIALS * (4 if nodes < _SMALL else 1):
        pairs = random.integers(nodes, size=(int(np.ceil(added * (len(edges) + 4))), 2))
        own_graph = graph.graph_of_node[pairs[:, 0]]
        pairs[:, 1] = graph.first_nodes[own_graph] + pairs[:, 1] % sizes[own_graph]
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        if not topology.directed:
            pairs = np.sort(pairs)
        yield np.union1d(edges[random.random(len(edges)) < deleted], pairs @ [nodes, 1])


def _why_it_differs(given: GivenGraph, scores_stay: bool) -> str:
    if given.has_cache:
        return "a layer of it keeps the graph cached; build the model with cached=False, and load the same weights"
    if given.held_fixed:
        return f"it reads {', '.join(given.held_fixed)} as computed beforehand; compute that inside the model"
    if scores_stay:
        return "its scores stay the same when its edges change, so it reads a copy of them that it keeps"
    return "on other graphs it gives other scores than its aggregation explains, so some further step reads the edges"


def _establish(traced: Traced, given: GivenGraph) -> EdgeComparison:
    model = traced.for_any_graph
    topologies = _fitting_topologies(model, given)
    as_given = replace(topologies[0], reversed_flow=False)
    loops = given.edges.diagonal()

    def run_on(edges: Array) -> Array:
        return given.run(sp.csr_array(as_given.matrix(edges) + sp.diags_array(loops)))

    candidates = [EdgeComparison(model, topology, traced.functions, run_on) for topology in topologies]
    for flips in _trial_flips(as_given, model.graph):
        edges = candidates[0].edges_after(flips)
        theirs = run_on(edges)
        # On a directed graph, a node that keeps an edge may still have none to read.
        if np.isnan(theirs).any() and not as_given.directed:
            candidates = [replace(x, topology=replace(x.topology, may_isolate=False)) for x in candidates]
            edges = candidates[0].edges_after(flips)
            theirs = run_on(edges)
        if np.isnan(theirs).any():
            raise NoRule("it gives NaN on other graphs, as when it divides by a degree of 0; clamp that at 1")
        candidates = [x for x in candidates if not disagreement(x.scores_on(edges), traced.functions, theirs)]
        if not candidates:
            scores_stay = not disagreement(model.scores(), traced.functions, theirs)
            raise NoRule(_why_it_differs(given, scores_stay))
    return candidates[0]


def with_edge_rules(traced: Traced, given: GivenGraph | str, features: FeatureComparison | None = None) -> Model:
    """The model, with its provenance. `given` is a reason if the user's model cannot be run on other graphs.

    With `features`, it is checked on other features first, and keeps the user's model as its `original`.
    """
    why_not_on_values = features.check() if features else ""
    edges = None
    try:
        if isinstance(given, str):
            raise NoRule(given)
        edges = _establish(traced, given)
    except NoRule as cause:
        reason = str(cause)
    except InputError as error:
        reason = f"it does not run on another graph: {one_line(error, 200)}"
    provenance = Provenance(
        why_not_on_values=why_not_on_values, original=UsersModel(features, edges) if features else None
    )
    if edges is None:
        return traced.model.with_provenance(replace(provenance, why_not_on_edges=reason))
    graph = traced.model.graph.with_topology(edges.topology)
    on_edges = Model(graph, traced.for_any_graph.blocks).with_provenance(provenance)
    return traced.model.with_provenance(replace(provenance, on_edges=on_edges))
