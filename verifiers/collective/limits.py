"""Each node's maximum robust limit, by doubling and then bisection.

A proof for one budget holds for all smaller ones, so this finds at least the limit that counting up from 0 would.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array

_FIRST_PROBE = 4


@dataclass
class LimitSearch:
    certified: Array  # per node, the largest budget proven so far; -1 for none
    failed: Array  # the smallest found not to be, or one past `cap`
    cap: int

    @classmethod
    def start(cls, nodes: int, cap: int) -> "LimitSearch":
        return cls(certified=np.full(nodes, -1), failed=np.full(nodes, cap + 1), cap=cap)

    @property
    def waiting(self) -> Array:
        return np.flatnonzero(self.failed - self.certified > 1)

    def step(self, certifies: Callable[[Array, Array], Array]) -> None:
        """Ask `certifies(nodes, budgets)` once about every node whose limit is not known yet."""
        nodes = self.waiting
        certified = self.certified[nodes]
        failed = self.failed[nodes]
        doubled = np.minimum(np.maximum(2 * certified, _FIRST_PROBE), self.cap)
        midpoint = (certified + failed) // 2
        has_failed = failed <= self.cap
        budgets = np.where(has_failed, midpoint, doubled)
        proven = certifies(nodes, budgets)
        self.certified[nodes[proven]] = budgets[proven]
        self.failed[nodes[~proven]] = budgets[~proven]
