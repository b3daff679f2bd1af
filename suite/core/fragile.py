"""Reads a user's choice of the pairs of nodes that can change."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.core.pooling import pairs_within_graphs
from gcnbench.core.topology import Topology

PRESENT = "present"  # every edge
ALL = "all"  # every pair of nodes within a graph
TARGET = "target"  # every pair that has the instance's own node at one end
WORDS = (PRESENT, ALL, TARGET)
_MOST_PAIRS = 5_000_000


def _all_pairs(graph: Graph, topology: Topology) -> Array:
    sizes = np.bincount(graph.graph_of_node)
    count = int(sizes @ (sizes - 1)) // (1 if topology.directed else 2)
    if count > _MOST_PAIRS:
        advice = "take fewer graphs" if graph.is_pooled else f"{TARGET!r} allows those at the target node"
        raise InputError(f"there are {count:,} pairs of nodes, over the limit of {_MOST_PAIRS:,}; {advice}")
    pairs = pairs_within_graphs(graph.graph_of_node)
    return np.vstack([pairs, pairs[:, ::-1]]) if topology.directed else pairs


def _listed_pairs(pairs: Any) -> Array:
    given = np.asarray(plain_array(pairs))
    if given.size and (given.shape[1:] != (2,) or given.dtype.kind not in "iu"):
        raise InputError(
            f"the fragile pairs must be whole numbers of shape [pairs, 2], not {list(given.shape)}; "
            "transpose an edge_index"
        )
    return given.reshape(-1, 2).astype(np.int64)


def _is_list_of_words(choice: Any) -> bool:
    return isinstance(choice, list | tuple) and len(choice) > 0 and all(isinstance(item, str) for item in choice)


def with_chosen_pairs(graph: Graph, topology: Topology, choices: Sequence[Any]) -> Topology:
    """Each choice is one of WORDS, a list of those, or an array [pairs, 2]."""
    pairs = [np.empty((0, 2), np.int64)]
    words = []
    for choice in choices:
        if isinstance(choice, str):
            words.append(choice)
        elif _is_list_of_words(choice):
            words.extend(choice)
        else:
            pairs.append(_listed_pairs(choice))
    for word in words:
        if word not in WORDS:
            raise InputError(f"the fragile pairs are a list of pairs, or one of {', '.join(WORDS)}, not {word!r}")
    if PRESENT in words:
        pairs.append(np.stack(topology.ends(topology.edges), axis=1))
    if ALL in words:
        pairs.append(_all_pairs(graph, topology))
    if TARGET in words and graph.is_pooled:
        raise InputError(f"the targets of this network are whole graphs, so choose {ALL!r} in place of {TARGET!r}")
    return replace(topology.with_fragile(np.vstack(pairs)), at_target=TARGET in words and ALL not in words)


def extreme_flips(graph: Graph, topology: Topology) -> list[Array]:
    """Two sets of flips on which to check an imported model: one that gives large degrees, and one that gives small.

    Under the direct attack, node 0 stands for every target.
    """
    if topology.at_target:
        topology = topology.for_target(0)
    additions = topology.fragile[~topology.deletable]
    sizes = np.bincount(graph.graph_of_node)
    # On nearly complete graphs, the user's float32 sums would differ from ours by rounding alone. So there only each
    # graph's first node gets all its new edges.
    if 4 * len(additions) > sizes @ sizes:
        is_first = np.diff(graph.graph_of_node, prepend=-1) > 0
        source, target = topology.ends(additions)
        additions = additions[is_first[source] | is_first[target]]
    return [additions, topology.fragile[topology.deletable]]
