"""The verifier: several descents against each rival. It finds counterexamples, and proves nothing."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from gcnbench.adapter import Instance, Verifier
from gcnbench.baselines.pgd.flip_descent import descend_on_flips
from gcnbench.baselines.pgd.objective import Objective
from gcnbench.baselines.pgd.value_descent import descend_on_values
from gcnbench.core.model import ABILITIES
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.rounding import holds_in_float32
from gcnbench.core.threat import Witness
from gcnbench.threats.torch_module import to_torch

# A descent yields the changes at which it has seen the rival win. Without random numbers, it starts at the clean graph.
Descent = Callable[[Objective, int, np.random.Generator | None], Iterator[Witness]]
_DESCENTS: dict[str, Descent] = {"features": descend_on_flips, "edges": descend_on_flips, "values": descend_on_values}


@dataclass
class Pgd(Verifier):
    name = "pgd"
    understands = ABILITIES
    starts: int = 5  # for each rival. The first is the clean graph, and the others are random
    steps: int = 100  # of each descent

    def warm_up(self) -> None:
        torch.set_num_threads(1)  # each job has a process of its own

    def verify(self, instance: Instance) -> Outcome:
        deadline = time.perf_counter() + instance.timeout
        part = instance.cut()
        try:
            for witness in self._candidates(part, deadline):
                if holds_in_float32(part.model, part.property, witness):
                    return Outcome(Verdict.SAT, witness=part.restore(witness))
        except TimeoutError:
            return Outcome(Verdict.TIMEOUT)
        return Outcome(Verdict.UNKNOWN)

    def _candidates(self, part: Instance, deadline: float) -> Iterator[Witness]:
        item = part.property
        network = to_torch(part.model, nodes=[item.node])
        clean_scores = part.model.scores()[item.node]
        closest_first = sorted(item.rivals, key=lambda rival: -clean_scores[rival])
        descend = _DESCENTS[item.budget.perturb]
        random = np.random.default_rng(0)
        for start in range(self.starts):
            for rival in closest_first:
                objective = Objective(part.model, item, rival, network, deadline)
                yield from descend(objective, self.steps, random if start > 0 else None)
