"""The pairs of nodes that a user lists as fragile."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line, say
from gcnbench.core.fragile import PRESENT, WORDS
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.instances.graphs.edges import read_edges
from gcnbench.instances.prepare import node_ids


def _read_pairs(path: Path, names: Sequence[str]) -> Array:
    """As an array [pairs, 2] of positions."""
    numbers = {name: position for position, name in enumerate(names)}
    pairs, notes = read_edges(path, numbers, first_row=None, weighted=False)
    for note in notes:
        # That option is for the graph's own edges, and would not help here.
        reworded = re.sub("--first-row .*", "a first row source,target leaves no doubt", note)
        say(f"{path}: {reworded}")
    if not isinstance(pairs, list):
        if pairs.shape != (len(names), len(names)):
            raise InputError(f"{path}: it is a matrix of shape {pairs.shape}, but the graph has {len(names):,} nodes")
        return np.stack(pairs.nonzero(), axis=1)
    if not pairs:
        raise InputError(f"{path}: it lists no pair of nodes")
    for line, source, target, _ in pairs:
        for name in (source, target):
            if name not in numbers:
                raise InputError(f"{path}, line {line}: the graph has no node {one_line(name)!r}")
        if source == target:
            raise InputError(f"{path}, line {line}: it pairs a node with itself, but self-loops never change")
    return np.array([[numbers[pair.source], numbers[pair.target]] for pair in pairs], np.int64).reshape(-1, 2)


def _is_word(file: str) -> bool:
    """The words that came after `present` give way to a user's file of the same name."""
    return file == PRESENT or (file in WORDS and not Path(file).is_file())


def with_listed_pairs(model: Model, files: Sequence[str], names: Sequence[str] | None) -> Model:
    """Each is one of WORDS, or an edge list that names the nodes as the graph's own files do, or by their numbers."""
    names = node_ids(names, model.graph.node_count)
    model = model.with_fragile(*(file if _is_word(file) else _read_pairs(Path(file), names) for file in files))
    topology = cast(Topology, model.graph.topology)
    deletable = topology.deletable
    edge_count = len(topology.edges)
    summary = f"{deletable.sum():,} of the {edge_count:,} edges can be deleted, and {(~deletable).sum():,} added"
    if topology.at_target:
        summary = f"every pair at the target; beyond those, {summary}" if len(deletable) else "every pair at the target"
    summary = f"Fragile: {summary}."
    if deletable.sum() < edge_count:
        summary += f" To let every edge be deleted too, add --fragile {PRESENT}."
    say(summary)
    return model
