"""A greedy attack in torch: make the flips that the gradient rates as most harmful, a few at a time."""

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
        asked, budget = part.property, part.property.budget
        if not asked.rivals:
            return Outcome(Verdict.UNSAT)
        network = to_torch(part.model).to(self.device)
        clean = torch.tensor(part.model.graph.features.toarray(), dtype=torch.float32, device=self.device)
        change = (1 - clean) * (budget.flips != "delete") - clean * (budget.flips != "add")  # of each allowed flip
        flipped = torch.zeros_like(clean)
        for step in range(self.steps + 1):
            features = (clean + change * flipped).requires_grad_()
            scores = network(features)[0]
            margin = scores[asked.label] - scores[list(asked.rivals)].max()
            if margin < -1e-4:  # clear of float32's rounding, since the harness replays it exactly
                return Outcome(Verdict.SAT, witness=part.restore(flipped.nonzero().tolist()))
            harm = -torch.autograd.grad(margin, features)[0] * change * (1 - flipped)
            spent = int(flipped.sum())
            for _ in range(min(budget.total, -(-budget.total * (step + 1) // self.steps)) - spent):
                if budget.local is not None:
                    harm[flipped.sum(dim=1) >= budget.local] = 0
                best = divmod(int(harm.argmax()), harm.shape[1])
                if harm[best] <= 0:
                    break
                flipped[best], harm[best] = 1, 0
        return Outcome(Verdict.UNKNOWN)
