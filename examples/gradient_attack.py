"""A greedy attack in torch: make the flips that the gradient rates as most harmful, a few at a time."""

import math
from dataclasses import dataclass

import torch

from gcnbench import Instance, Outcome, Verdict, Verifier, to_torch


@dataclass
class GradientAttack(Verifier):
    name = "gradient"
    understands = ("blocks", "row-normalised")  # to_torch gives any network
    steps: int = 10  # how often the gradient is worked out; an option, as in gradient_attack.py:steps=3

    def warm_up(self) -> None:
        gpus = torch.cuda.device_count()
        self.device = f"cuda:{self.worker % gpus}" if gpus else "cpu"
        torch.set_num_threads(1)  # each job has a process of its own

    def verify(self, instance: Instance) -> Outcome:
        part = instance.cut()  # only the nodes that matter, with ours as node 0
        asked = part.property
        budget = asked.budget
        if not asked.rivals:
            return Outcome(Verdict.UNSAT)
        network = to_torch(part.model).to(self.device)
        clean = torch.tensor(part.model.graph.features.toarray(), dtype=torch.float32, device=self.device)
        # What flipping each feature adds to it: 1, -1, or 0 where the budget forbids that direction.
        change = {"both": 1 - 2 * clean, "add": 1 - clean, "delete": -clean}[budget.flips]
        flipped = torch.zeros_like(clean)
        for step in range(self.steps + 1):
            features = (clean + change * flipped).requires_grad_()
            scores = network(features)[0]
            margin = scores[asked.label] - scores[list(asked.rivals)].max()
            if margin < -1e-4:  # clear of float32's rounding, since the harness replays it exactly
                return Outcome(Verdict.SAT, witness=part.restore(flipped.nonzero().tolist()))
            (gradient,) = torch.autograd.grad(margin, features)
            harm = -gradient * change * (1 - flipped)
            # The budget is spread evenly over the steps.
            due = min(budget.total, math.ceil(budget.total * (step + 1) / self.steps))
            flip_most_harmful(flipped, harm, due - int(flipped.sum()), budget.local)
        return Outcome(Verdict.UNKNOWN)


def flip_most_harmful(flipped: torch.Tensor, harm: torch.Tensor, count: int, local: int | None) -> None:
    """Set up to `count` more entries of `flipped`, within the local budget."""
    for _ in range(count):
        if local is not None:
            harm[flipped.sum(dim=1) >= local] = 0
        node, feature = divmod(int(harm.argmax()), harm.shape[1])
        if harm[node, feature] <= 0:
            break
        flipped[node, feature] = 1
        harm[node, feature] = 0
