"""Establishes how an imported model depends on its edges, by running it on other graphs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.topology import Rule, Topology, split_loops
from gcnbench.instances.importing.agreement import disagreement
from gcnbench.instances.importing.assembly import Taken
from gcnbench.instances.importing.checks import EdgeComparison, FeatureComparison, UsersModel
from gcnbench.instances.network import WEIGHTED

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
    """Those that give the operator. Libraries keep, drop, reset, complete, add to or double the self-loops."""
    ones = np.ones(len(own_loops))
    doubled = own_loops + 2 * (own_loops == 0)
    treatments = [own_loops, 0 * ones, ones, np.maximum(own_loops, 1), own_loops + 1, 2 * ones, doubled]
    distinct = {loops.tobytes(): loops for loops in treatments}.values()
    powers = dict.fromkeys(rule[:2] for rule in AGGREGATIONS.values())
    rules = [Rule(*pair, loops) for pair in powers for loops in distinct]
    return [rule for rule in rules if not (abs(rule.apply(arcs) - operator) > 1e-5 * operator).nnz]


def _fitting_topologies(model: Model, given: GivenGraph) -> list[Topology]:
    """Every way in which the model's operators could follow from the edges, as far as the clean graph shows."""
    if (given.edges.data != 1).any():
        raise NoRule(WEIGHTED)
    if not model.hops:
        raise NoRule("no layer of it reads a node's neighbours")
    edges, loops = split_loops(given.edges)
    along = [_rules_for(operator, edges, loops) for operator in model.graph.operators]
    against = [_rules_for(operator, edges.T.tocsr(), loops) for operator in model.graph.operators]
    if all(along) or all(against):
        bare = replace(Topology.of(model.graph.features, edges, ()), reversed_flow=not all(along))
        return [replace(bare, rules=rules) for rules in itertools.product(*(along if all(along) else against))]
    if all(forward or backward for forward, backward in zip(along, against, strict=True)):
        raise NoRule("it sends messages both along and against the edges, as Dir-GNN does")
    cause = "its aggregation is not a sum, a mean or a GCN's normalisation of the plain edges"
    if given.held_fixed:
        cause += f"; it reads {', '.join(given.held_fixed)}, such as edge weights or a diffused adjacency"
    raise NoRule(cause)


def _trial_flips(topology: Topology) -> Iterator[Array]:
    random, nodes, edges = np.random.default_rng(0), topology.width, topology.edges
    for deleted, added in _TRIALS * (4 if nodes < _SMALL else 1):
        pairs = random.integers(nodes, size=(int(np.ceil(added * (len(edges) + 4))), 2))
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
    return "on other graphs its aggregation follows another rule than on this one"


def _establish(taken: Taken, given: GivenGraph) -> EdgeComparison:
    model = taken.unfolded
    topologies = _fitting_topologies(model, given)
    as_given, loops = replace(topologies[0], reversed_flow=False), given.edges.diagonal()

    @lru_cache(maxsize=1)  # all the candidates ask for the same graph in turn
    def run_once(edges: bytes) -> Array:
        return run(np.frombuffer(edges, np.int64))

    def run(edges: Array) -> Array:
        return given.run(sp.csr_array(as_given.matrix(edges) + sp.diags_array(loops)))

    candidates = [EdgeComparison(model, x, taken.functions, lambda e: run_once(e.tobytes())) for x in topologies]
    for flips in _trial_flips(as_given):
        theirs = candidates[0].run(candidates[0].edges_after(flips))
        # On a directed graph, a node that keeps an edge may still have none to read.
        if np.isnan(theirs).any() and not as_given.directed:
            candidates = [replace(x, topology=replace(x.topology, may_isolate=False)) for x in candidates]
            theirs = candidates[0].run(candidates[0].edges_after(flips))
        if np.isnan(theirs).any():
            raise NoRule("it gives NaN on other graphs, as when it divides by a degree of 0; clamp that at 1")
        candidates = [candidate for candidate in candidates if not candidate.disagreement_after(flips)]
        if not candidates:
            raise NoRule(_why_it_differs(given, not disagreement(model.scores(), taken.functions, theirs)))
    return replace(candidates[0], run=run)


def with_edge_rules(taken: Taken, given: GivenGraph | str, features: FeatureComparison | None = None) -> Model:
    """The model, with its `on_edges` set. `given` is a reason if the user's model cannot be run on other graphs.

    With `features`, it keeps the user's model as its `original`.
    """
    edges = None
    try:
        if isinstance(given, str):
            raise NoRule(given)
        edges = _establish(taken, given)
    except NoRule as cause:
        reason = str(cause)
    except InputError as error:
        reason = f"it does not run on another graph: {one_line(error, 200)}"
    original = UsersModel(features, edges) if features else None
    if edges is None:
        return taken.model.knowing(reason, original)
    on_edges = Model(Graph.of(edges.topology, taken.model.graph.row_normalised), taken.unfolded.blocks)
    return taken.model.knowing(on_edges.knowing(on_edges.on_edges, original), original)
