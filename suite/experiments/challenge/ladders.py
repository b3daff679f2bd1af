"""Finds candidates for a challenge. For each target, it bisects a ladder of budgets for where `poly-jensen` stops."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np

from gcnbench.core.errors import Unsupported
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.topology import Topology
from gcnbench.experiments.challenge.attempts import Attempt, Attempts, Candidate
from gcnbench.experiments.challenge.sources import Source
from gcnbench.formats.box import BoxInstance

FEWEST_EDGES = 20  # as `edges_that_matter` counts them. With few, one could just try every set
_MOST_BOX_BYTES = 20 * 2**20  # of the ONNX file, which the outside tools must read within the time limit
_MOST_TARGETS_LOOKED_AT = 3000  # ends the draw where hardly any target suits
_BOUND_SECONDS = 5.0  # less than the challenge's limit, since thousands of budgets are tried


@dataclass
class Ladder:
    """One target's instances, from the smallest budget up, with what `poly-jensen` has said on some of them."""

    source: Source
    rungs: list[Candidate]
    attempts: dict[int, Attempt]  # by position in `rungs`

    def _positions(self, verdict: Verdict) -> list[int]:
        return [position for position, attempt in self.attempts.items() if attempt.verdict is verdict]

    @property
    def last_unsat(self) -> int:
        return max(self._positions(Verdict.UNSAT), default=-1)

    @property
    def first_sat(self) -> int:
        return min(self._positions(Verdict.SAT), default=len(self.rungs))

    @property
    def gap(self) -> list[Candidate]:
        """The rungs between those two, which `poly-jensen` does not decide."""
        return self.rungs[self.last_unsat + 1 : self.first_sat]

    def next_position(self) -> int | None:
        """One that narrows down an end of the gap, or None if both are known."""
        undecided = [position for position in self.attempts if self.last_unsat < position < self.first_sat]
        lowest_undecided = min(undecided, default=self.first_sat)
        if lowest_undecided - self.last_unsat > 1:
            return (self.last_unsat + lowest_undecided) // 2
        highest_undecided = max(undecided, default=self.last_unsat)
        if self.first_sat - highest_undecided > 1:
            return (highest_undecided + self.first_sat) // 2
        return None


def edges_that_matter(model: Model, node: int) -> int:
    """The edges that carry a message towards the node, and whose deletion isolates no node."""
    topology = cast(Topology, model.graph.topology)
    receives = np.arange(topology.node_count) == node
    for _ in range(model.hops - 1):
        one_hop_further = (receives @ model.graph.links) > 0
        receives |= one_hop_further
    tail, head = topology.ends(topology.edges)
    can_go = (topology.incident[tail] > 1) & (topology.incident[head] > 1)
    return int(np.count_nonzero(can_go & (receives[tail] | receives[head])))


def _suits(source: Source, model: Model, item: Property) -> bool:
    if source.box_inputs is not None:
        try:
            box = BoxInstance(model, item)
        except Unsupported:
            return False
        return box.inputs in source.box_inputs and box.network_bytes <= _MOST_BOX_BYTES
    only_deletes_edges = source.network.perturb == "edges" and not source.network.fragile
    return not only_deletes_edges or edges_that_matter(model, item.node) >= FEWEST_EDGES


def _drawn(source: Source, model: Model, seed: int) -> Iterator[Ladder]:
    for target in np.random.default_rng(seed).permutation(model.target_count)[:_MOST_TARGETS_LOOKED_AT].tolist():
        if _suits(source, model, Properties.sweep(model, source.ladder[-1:], [target])[0]):
            properties = Properties.sweep(model, source.ladder, [target])
            rungs = [Candidate(source.network, properties[row]) for row in range(len(properties))]
            yield Ladder(source, rungs, attempts={})


def climbed_ladders(attempts: Attempts, source: Source, seed: int) -> list[Ladder]:
    """For random targets of a source, each with both ends of its gap known."""
    ladders = list(islice(_drawn(source, attempts.benchmark(source.network).model, seed), source.targets))
    while True:
        steps = [(ladder, position) for ladder in ladders if (position := ladder.next_position()) is not None]
        if not steps:
            return ladders
        found = attempts.ask("poly-jensen", [ladder.rungs[position] for ladder, position in steps], _BOUND_SECONDS)
        for ladder, position in steps:
            ladder.attempts[position] = found[ladder.rungs[position]]
