"""The flips that an instance offers, numbered from 0, and which sets of them its budget allows."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology


class FlipChoices(ABC):
    """Each entry of the torch module's input belongs to one flip."""

    clean: Tensor  # the input without any flip
    change: Tensor  # [flip], what it adds to its entry: 1, -1, or 0 where the budget forbids that direction

    def __init__(self, budget: Budget, degree_gaps: Array) -> None:
        """With budgets by degree, each node's local budget is lower by its entry of `degree_gaps`."""
        self.budget = budget
        local = np.inf if budget.local is None else budget.local
        self.room = np.maximum(local - degree_gaps, 0)  # [node], its local budget

    @abstractmethod
    def nodes_of(self, flips: Array) -> Array:
        """[flip, 1 or 2]: the nodes at which each counts."""

    @abstractmethod
    def pairs_of(self, flips: Array) -> list[tuple[int, int]]:
        """As a witness lists them."""

    def input_for(self, flips: Array, amounts: Array | float = 1.0) -> Tensor:
        """With each of these flips made by an amount between 0 and 1."""
        entries = self.clean.flatten().clone()
        entries[flips] += self.change[flips] * torch.as_tensor(amounts, dtype=torch.float32)
        return entries.view(self.clean.shape)

    def allows(self, flips: Array) -> bool:
        nodes, counts = np.unique(self.nodes_of(flips), return_counts=True)
        return len(flips) <= self.budget.total and bool((counts <= self.room[nodes]).all())


def _has_direction(budget: Budget, is_deletion: Array) -> Array:
    return np.where(is_deletion, budget.flips != "add", budget.flips != "delete")


class FeatureChoices(FlipChoices):
    def __init__(self, model: Model, budget: Budget) -> None:
        super().__init__(budget, degree_gaps=np.zeros(model.graph.node_count))
        bits = model.graph.features.toarray().astype(np.float32)
        self.clean = torch.from_numpy(bits)
        self.change = torch.from_numpy((1 - 2 * bits) * _has_direction(budget, bits == 1)).flatten()
        self._feature_count = model.graph.feature_count

    def nodes_of(self, flips: Array) -> Array:
        return flips[:, None] // self._feature_count

    def pairs_of(self, flips: Array) -> list[tuple[int, int]]:
        return [divmod(flip, self._feature_count) for flip in flips.tolist()]


class EdgeChoices(FlipChoices):
    """Here the module's input is the flips themselves."""

    def __init__(self, model: Model, budget: Budget) -> None:
        self._topology = cast(Topology, model.graph.topology)
        super().__init__(budget, self._topology.gaps)
        self.clean = torch.zeros(len(self._topology.fragile))
        self.change = torch.from_numpy(_has_direction(budget, self._topology.deletable)).float()

    def nodes_of(self, flips: Array) -> Array:
        return np.stack(self._topology.ends(self._topology.fragile[flips]), axis=1)

    def pairs_of(self, flips: Array) -> list[tuple[int, int]]:
        return self._topology.pairs(self._topology.fragile[flips])

    def _isolates(self, flips: Array) -> bool:
        ends = self.nodes_of(flips)
        degrees = self._topology.incident.copy()
        np.add.at(degrees, ends, np.where(self._topology.deletable[flips], -1, 1)[:, None])
        return bool((degrees[ends] == 0).any())

    def allows(self, flips: Array) -> bool:
        return super().allows(flips) and (self.budget.isolate or not self._isolates(flips))
