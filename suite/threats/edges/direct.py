"""The direct attack on a node: flips of edges in which every pair with the target at one end is fragile too.

Those pairs differ from one instance to the next. `model.for_target` lists them for one, which gives an ordinary model.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.clauses import Limit
from gcnbench.core.errors import InputError
from gcnbench.core.model import DIRECT, Model
from gcnbench.core.outcome import segments
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.threats.edges.threat import EdgeFlips
from gcnbench.threats.flips import Pairs, whole_limits

# The network's output `used` tells a property what an input spends. Here it has two more entries: the target that the
# input names, and its negative. An upper limit on each then fixes the target.
_TARGET_ENTRY, _MINUS_TARGET_ENTRY = 4, 5
_MOST_NODES = 2**24  # the network's input names the target in float32


class DirectAttack(EdgeFlips):
    used_names = (*EdgeFlips.used_names, "as the target", "as the target, negated")

    @property
    def needs(self) -> frozenset[str]:
        return super().needs | {DIRECT}

    def around(self, target: int) -> tuple[Array, Model]:
        return self.model.for_target(target).threat.around(target)

    # ---- Budgets

    def check_usable(self, budget: Budget) -> None:
        super().check_usable(budget)
        if self.graph.node_count > _MOST_NODES:
            raise InputError(f"the pairs at the target can be fragile only in a graph of up to {_MOST_NODES:,} nodes")

    def limits(self, item: Property) -> list[Limit]:
        on_target = [Limit((_TARGET_ENTRY,), item.node), Limit((_MINUS_TARGET_ENTRY,), -item.node)]
        return [*super().limits(item), *on_target]

    def check_limit(self, limit: Limit) -> None:
        if limit.entries != (_MINUS_TARGET_ENTRY,):
            super().check_limit(limit)

    def budget_within(self, limits: Sequence[Limit], target: int) -> Budget:
        most = whole_limits(limits)
        if (most.get((_TARGET_ENTRY,)), most.get((_MINUS_TARGET_ENTRY,))) != (target, -target):
            raise InputError(f"the scores are those of node {target}, so used[4] and used[5] must make it the target")
        return super().budget_within(limits, target)

    def unaffected(self, budget: Budget) -> None:
        return None

    def question_in_words(self, item: Property) -> str:
        return f"{super().question_in_words(item)} It may gain or lose an edge to any node."

    # ---- Witnesses and their replay

    def _codes(self, pairs: Array) -> Array:
        """Whether a pair is at the target is for the replay to say."""
        is_loop = pairs[:, 0] == pairs[:, 1]
        if is_loop.any():
            raise ValueError(f"the pair {tuple(pairs[is_loop][0].tolist())} is not fragile")
        return self.topology.codes(pairs)

    def replay(self, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
        topology = self.topology
        codes = witnesses.codes[segments(witnesses.starts, witnesses.lengths)]
        listing = replace(topology, fragile=np.unique(codes), at_target=False)
        model = Model(replace(self.graph, topology=listing), self.model.layers)
        result, errors = model.threat.replay(properties, witnesses, jobs)

        row = np.repeat(np.arange(len(properties)), witnesses.lengths)
        is_at_target = (np.stack(topology.ends(codes)) == properties.node[row]).any(axis=0)
        is_forbidden = ~is_at_target & ~np.isin(codes, topology.fragile)
        result.strays[row[is_forbidden]] = 1
        return result, errors

    @property
    def _largest_degrees(self) -> Array:
        return np.full(self.graph.node_count, self.graph.node_count - 1)

    # ---- The network's input, which `onnx_target.py` describes

    def _code_of_entries(self, target: int) -> Array:
        """Of all but the last, or -1 for one that the network ignores."""
        listed = self.topology.fragile
        own = self.topology.pairs_at(target)
        self_loop = target * self.graph.node_count + target
        is_ignored = np.isin(own, listed) | (own == self_loop)
        return np.append(listed, np.where(is_ignored, -1, own))

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (len(self.topology.fragile) + len(self.topology.pairs_at(0)) + 1,)

    def input_entries(self, codes: Array, target: int) -> tuple[Array, Array]:
        positions = np.flatnonzero(np.isin(self._code_of_entries(target), codes))
        return np.append(positions, self.input_shape[0] - 1), np.append(np.ones(len(positions)), target)

    def witness_at(self, values: Array) -> Pairs:
        target = int(np.clip(np.nan_to_num(values[-1]), 0, self.graph.node_count - 1))
        codes = self._code_of_entries(target)[values[:-1] > 0.5]
        return self.decode(np.sort(codes[codes >= 0]))

    def used(self, codes: Array, target: int) -> list[float]:
        return [*super().used(codes, target), target, -target]

    def torch_module(self, targets: Array | None) -> Any:
        if targets is None or len(targets) != 1:
            raise InputError("the fragile pairs depend on the target, so give one node, or take instance.cut().model")
        return self.model.for_target(int(targets[0])).threat.torch_module(targets)
