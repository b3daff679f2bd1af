"""What a descent lowers: the margin over one rival, as a function of the torch module's input."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from gcnbench.core.model import Model
from gcnbench.core.property import Property


@dataclass(frozen=True)
class Objective:
    """Its methods raise TimeoutError after the deadline."""

    model: Model
    item: Property
    rival: int
    network: torch.nn.Module  # it gives the scores of the item's target alone
    deadline: float

    def margins(self, inputs: Tensor) -> Tensor:
        """One for each entry of any leading axes."""
        if time.perf_counter() > self.deadline:
            raise TimeoutError
        scores = self.network(inputs)[..., 0, :]
        return scores[..., self.item.label] - scores[..., self.rival]

    def margin_and_gradient(self, inputs: Tensor) -> tuple[float, Tensor]:
        inputs = inputs.detach().requires_grad_()
        margin = self.margins(inputs)
        if not margin.requires_grad:  # the scores do not depend on the input
            return float(margin), torch.zeros_like(inputs)
        (gradient,) = torch.autograd.grad(margin, inputs)
        return float(margin.detach()), gradient
