"""Establishes how an imported model depends on its edges, by running it on other graphs."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.topology import Rule, Topology, split_loops
from gcnbench.instances.importing import checks
from gcnbench.instances.importing.assembly import Taken
from gcnbench.instances.network import WEIGHTED

# The shares of the edges that a trial deletes, and adds. A small graph shows little, so it gets them several times.
_TRIALS = ((0.1, 0.02), (0.6, 0.0), (0.3, 0.5))
_SMALL = 200


class NoRule(Exception):
    """Why the model cannot be verified under flips of edges."""


def _rules_for(operator: sp.csr_array, arcs: sp.csr_array, own_loops: Array) -> list[Rule]:
    """Those that give the operator. Libraries keep, drop, reset, complete, add to or double the self-loops."""
    ones = np.ones(len(own_loops))
    loops = (
        own_loops,
        0 * ones,
        ones,
        np.maximum(own_loops, 1),
        own_loops + 1,
        2 * ones,
        own_loops + 2 * (own_loops == 0),
    )
    powers = dict.fromkeys(rule[:2] for rule in AGGREGATIONS.values())
    rules = [Rule(*pair, weights) for pair in powers for weights in {x.tobytes(): x for x in loops}.values()]
    return [rule for rule in rules if not (abs(rule.apply(arcs) - operator) > 1e-5 * operator).nnz]


def _other_graphs(topology: Topology) -> Iterator[Array]:
    random, nodes, edges = np.random.default_rng(0), topology.width, topology.edges
    for deleted, added in _TRIALS * (4 if nodes < _SMALL else 1):
        pairs = random.integers(nodes, size=(int(np.ceil(added * (len(edges) + 4))), 2))
        pairs = (pairs if topology.directed else np.sort(pairs))[pairs[:, 0] != pairs[:, 1]]
        yield np.union1d(edges[random.random(len(edges)) >= deleted], pairs @ [nodes, 1])


def _establish(taken: Taken, given: sp.csr_array, run: Callable[[sp.csr_array], Array]) -> Model:
    _, model, functions = taken
    arcs, loops = split_loops(given)
    if (given.data != 1).any():
        raise NoRule(WEIGHTED)
    used = {term.operator for block in model.blocks for term in block.terms} - {None}
    choices = [_rules_for(operator, arcs, loops) for operator in model.graph.operators]
    if not used or not all(choices):
        raise NoRule(
            "its aggregation is not a sum, a mean or a GCN's normalisation of the plain edges, "
            "as with edge weights or a diffused adjacency"
        )
    topologies = [Topology.of(model.graph.features, arcs, rules) for rules in itertools.product(*choices)]
    for edges in _other_graphs(topologies[0]):
        try:
            theirs = run(sp.csr_array(topologies[0].matrix(edges) + sp.diags_array(loops)))
        except InputError as error:
            raise NoRule(f"it does not run on another graph: {one_line(error, 200)}") from None
        graphs = (Graph.of(replace(topology, edges=edges), model.graph.row_normalised) for topology in topologies)
        fitting = [checks.agrees(Model(graph, model.blocks).scores(), functions, theirs) for graph in graphs]
        topologies = list(itertools.compress(topologies, fitting))
        if not topologies and checks.agrees(model.scores(), functions, theirs):
            raise NoRule("its scores stay the same when its edges change, as with a cached adjacency (cached=True)")
        if not topologies:
            raise NoRule("on other graphs it does not follow its aggregation's rule, as when a part of it is cached")
    return Model(Graph.of(topologies[0], model.graph.row_normalised), model.blocks)


def with_edge_rules(taken: Taken, given: sp.csr_array, run: Callable[[sp.csr_array], Array]) -> Model:
    """The model, which knows itself as a function of its edges, or the reason why it does not.

    `given[u, k]` is an edge from k to u, and `run` gives the original's output on another such matrix.
    """
    try:
        return taken.model.knowing(_establish(taken, given, run))
    except NoRule as cause:
        return taken.model.knowing(str(cause))
