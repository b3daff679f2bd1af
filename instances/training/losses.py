"""Robust losses on margin bounds [nodes, rivals]. Each returns one value a node."""

import torch

from gcnbench.instances.training.settings import LABELLED_MARGIN


def hinge_loss(bounds: torch.Tensor, margin: float = LABELLED_MARGIN) -> torch.Tensor:
    """How far each bound falls short of `margin`, averaged over the rival classes."""
    return torch.relu(margin - bounds).mean(dim=-1)


def bce_loss(bounds: torch.Tensor) -> torch.Tensor:
    """`-log sigmoid(bound)`, averaged over the rival classes."""
    return -torch.nn.functional.logsigmoid(bounds).mean(dim=-1)
