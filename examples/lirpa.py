"""CROWN's bounds from auto_LiRPA, for flips of features and for changes of values. It finds no counterexamples."""

import importlib.util
from dataclasses import dataclass
from typing import Any

import torch

from gcnbench import Budget, Instance, Outcome, Unsupported, Verdict, Verifier, to_torch


@dataclass
class Lirpa(Verifier):
    name = "lirpa"
    understands = ("blocks", "values")
    method: str = "CROWN"  # or any other of its methods, such as alpha-CROWN
    # auto_LiRPA computes in float32, and does not bound its rounding. So this share of the scores' size is a guess,
    # and an `unsat` very near a tie may be wrong. The referee checks it.
    tolerance: float = 1e-4

    def missing(self) -> str | None:
        return None if importlib.util.find_spec("auto_LiRPA") else "auto_LiRPA is not installed"

    def warm_up(self) -> None:
        self.library = importlib.import_module("auto_LiRPA")
        torch.set_num_threads(1)

    def verify(self, instance: Instance) -> Outcome:
        part = instance.cut()
        asked = part.property
        if not asked.rivals:
            return Outcome(Verdict.UNSAT)
        network = to_torch(part.model, nodes=[0])  # each layer only at the nodes that node 0 needs
        network = torch.nn.Sequential(network, torch.nn.Flatten())
        clean = torch.tensor(part.model.graph.features.toarray(), dtype=torch.float32)[None]
        classes = torch.eye(part.model.class_count)
        leads = classes[asked.label] - classes[list(asked.rivals)]
        bounded = self.library.BoundedModule(network, clean)
        perturbation = values_within if asked.budget.perturb == "values" else flips_within
        features = self.library.BoundedTensor(clean, perturbation(asked.budget, clean))
        lower, _ = bounded.compute_bounds((features,), C=leads[None], method=self.method, bound_upper=False)
        bound = float(lower.detach().min())
        bound -= self.tolerance * (1 + abs(bound) + float(network(clean).abs().max()))
        return Outcome(Verdict.UNSAT if bound > 0 else Verdict.UNKNOWN, bound)


def values_within(budget: Budget, clean: torch.Tensor) -> Any:
    from auto_LiRPA.perturbations import PerturbationLpNorm  # type: ignore[import-not-found, unused-ignore]

    if budget.reach is not None:
        raise Unsupported("this example lets the values of all nodes move")
    lowest, highest = budget.clip or (-torch.inf, torch.inf)
    return PerturbationLpNorm(
        x_L=(clean - budget.total).clamp(min=lowest), x_U=(clean + budget.total).clamp(max=highest)
    )


def flips_within(budget: Budget, clean: torch.Tensor) -> Any:
    """auto_LiRPA asks a perturbation for a box around it, and for the extremes of linear functions over it."""
    from auto_LiRPA.perturbations import PerturbationLpNorm

    # What flipping each feature adds to it: 1, -1, or 0 where the budget forbids that direction.
    change = {"both": 1 - 2 * clean, "add": 1 - clean, "delete": -clean}[budget.flips]
    features = clean.shape[-1]
    most_at_node = min(features, budget.total, features if budget.local is None else budget.local)

    class Flips(PerturbationLpNorm):
        def concretize(self, x: torch.Tensor, rows: torch.Tensor, sign: int = -1, **_: Any) -> torch.Tensor:
            """The least (sign -1) or largest (+1) of each of the `rows` [1, functions, inputs] times the features."""
            gains = (sign * rows.unflatten(-1, clean.shape[1:]) * change).clamp(min=0)
            at_nodes = gains.topk(most_at_node).values.flatten(-2)
            best = at_nodes.topk(min(budget.total, at_nodes.shape[-1])).values.sum(-1)
            return rows @ clean.flatten() + sign * best

    return Flips(x_L=clean + change.clamp(max=0), x_U=clean + change.clamp(min=0))
