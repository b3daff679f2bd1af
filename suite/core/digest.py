"""A digest that identifies a network's function. Stored runs and known answers hold it, so it must never change."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gcnbench.core.graph import Graph
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING, Block


def network_digest(graph: Graph, blocks: Sequence[Block], is_plain_gcn: bool) -> str:
    """A plain GCN under flips of features leaves out the wiring that format version 1 did not have."""
    used = list(dict.fromkeys(term.operator for block in blocks for term in block.terms if term.operator is not None))
    integers: list[Any] = [graph.features.shape, graph.ones]
    reals = []
    no_operator = graph.adjacency[:0]
    for operator in [graph.operators[number] for number in used] or [no_operator]:
        integers += [operator.indptr, operator.indices]
        reals.append(operator.data)
    for block in blocks:
        for term in block.terms:
            integers.append([*term.weight.shape, 0 if term.operator is None else 1 + used.index(term.operator)])
            if not is_plain_gcn:
                integers.append([term.source, block.relu, block.bias.ndim, graph.row_normalised])
            reals.append(term.weight)
        if not is_plain_gcn:
            integers.append([len(block.terms)])
        reals.append(block.bias)
    if topology := graph.topology:
        integers += [[len(topology.edges), len(topology.fragile), topology.directed], topology.edges, topology.fragile]
        if topology.reversed_flow:
            integers.append([-1])
        if topology.at_target:
            integers.append([-3])
        if topology.degree_gaps is not None:
            integers += [[-4], topology.degree_gaps]
        for number in used:
            if number in (SUM_POOLING, MEAN_POOLING):
                continue
            rule = topology.rules[number]
            reals.append(np.append([rule.target_power, rule.source_power], rule.loops))
    if graph.moves_values:
        integers.append([-2])
    if graph.batch is not None:
        integers += [[-5], graph.batch]
    if not graph.is_binary:
        reals.append(graph.features.data)
    digest = hashlib.sha256()
    for part in integers:
        digest.update(np.asarray(part, "<i8").tobytes())
    for part in reals:
        digest.update(np.asarray(part, "<f4").tobytes())
    return digest.hexdigest()
