"""At each node, a sum of items that flips switch on and off: its set features, or the messages along its edges."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gcnbench.baselines.milp.program import MixedProgram, Summand, Variables, on_rows
from gcnbench.core.arrays import Array

Factor = Callable[[int, Array], Array]  # for a node, and each number of its items that may be on


def membership(owners: Array, nodes: Array) -> sp.csr_array:
    """[nodes, items], with a 1 where the node owns the item. `nodes` is in rising order, and has all the owners."""
    return sp.csr_array(
        (np.ones(len(owners)), (nodes.searchsorted(owners), np.arange(len(owners)))), (len(nodes), len(owners))
    )


def running_totals(values: Array, most: int) -> Array:
    """Row k has the sum of the k largest in each column, for k from 0 to `most`."""
    largest = -np.sort(-values, axis=0)[:most]
    return np.vstack([np.zeros(values.shape[1]), np.cumsum(largest, axis=0)])


class SwitchedSums:
    """Item i belongs to the node `owner[i]`, and is on if `switch[i]` is 1. At most `most` of a node's items change.

    `always_on` counts, for every node of the graph, its items that have no switch.
    """

    def __init__(
        self, program: MixedProgram, owner: Array, switch: Variables, clean: Array, always_on: Array, most: int
    ) -> None:
        self.program = program
        self.owner = owner
        self.switch = switch
        self.clean = clean
        self.always_on = always_on
        self.most = most
        self._indicators: dict[int, Variables] = {}

    def _count_changes(self, node: int) -> Array:
        """By how much the number of its items that are on can change."""
        clean = self.clean[self.owner == node]
        return np.arange(-min(self.most, clean.sum()), min(self.most, (~clean).sum()) + 1)

    def _indicator(self, node: int) -> Array:
        """The columns of its binaries, one for each of its `_count_changes`. The one for the actual change is 1."""
        if node not in self._indicators:
            own = self.owner == node
            changes = self._count_changes(node)
            indicator = self.program.binaries(len(changes))
            self.program.constrain([(_row(np.ones(len(changes))), indicator)], low=1, high=1)
            count = [(_row(np.ones(own.sum())), self.switch.at(own)), (_row(-changes), indicator)]
            self.program.constrain(count, low=self.clean[own].sum(), high=self.clean[own].sum())
            self._indicators[node] = indicator
        return self._indicators[node].column

    def _largest_sums(self, node: int, values: Array) -> Array:
        """For each of its `_count_changes`, the largest sum of the values [its items, width] of those that are on."""
        clean = self.clean[self.owner == node]
        by_adding = running_totals(values[~clean], self.most)
        by_deleting = running_totals(-values[clean], self.most)
        largest = np.full((len(by_adding) + len(by_deleting) - 1, values.shape[1]), -np.inf)
        for deleted, gain in enumerate(by_deleting):
            totals = gain + by_adding[: self.most - deleted + 1]
            changes = len(by_deleting) - 1 - deleted + np.arange(len(totals))
            largest[changes] = np.maximum(largest[changes], totals)
        return values[clean].sum(axis=0) + largest

    def sum(self, nodes: Array, fixed: Variables, values: Variables | Array, factor: Factor | None) -> Variables:
        """[nodes, width]: `fixed` plus the `values` of the items that are on, and all that times a factor.

        `values` has a row for each item of these nodes.
        """
        items = np.isin(self.owner, nodes)
        owners = self.owner[items]
        width = fixed.column.shape[1]
        switched: Summand
        if isinstance(values, Variables) and (values.low < values.high).any():
            low, high = values.low, values.high
            switched = on_rows(membership(owners, nodes), width), self.program.product(self.switch.at(items), values)
        else:  # a constant times a switch is linear
            low = high = values.low if isinstance(values, Variables) else values
            rows = nodes.searchsorted(owners)[:, None] * width + np.arange(width)
            entries = low.ravel(), (rows.ravel(), np.repeat(np.arange(len(owners)), width))
            switched = sp.csr_array(entries, (len(nodes) * width, len(owners))), self.switch.at(items)
        lows = [fixed.low[row] - self._largest_sums(node, -low[owners == node]) for row, node in enumerate(nodes)]
        highs = [fixed.high[row] + self._largest_sums(node, high[owners == node]) for row, node in enumerate(nodes)]
        total = self.program.define([(1, fixed), switched], 0, *_hull(lows, highs, width))
        return total if factor is None else self._scaled(nodes, total, factor, lows, highs)

    def scaled(self, nodes: Array, values: Variables, factor: Factor) -> Variables:
        """Each node's row of values times a factor."""
        counts = [len(self._count_changes(node)) for node in nodes]
        lows = [np.tile(row, (count, 1)) for row, count in zip(values.low, counts, strict=True)]
        highs = [np.tile(row, (count, 1)) for row, count in zip(values.high, counts, strict=True)]
        return self._scaled(nodes, values, factor, lows, highs)

    def _scaled(
        self, nodes: Array, values: Variables, factor: Factor, lows: list[Array], highs: list[Array]
    ) -> Variables:
        """A row is split into a share for each of its node's `_count_changes`. Only the actual one's is not 0.

        `lows` and `highs` have each row's box for each of those changes.
        """
        if len(nodes) == 0:
            return values
        width = values.column.shape[1]
        factors = []
        for node in nodes:
            clean_count = self.always_on[node] + self.clean[self.owner == node].sum()
            factors.append(factor(node, clean_count + self._count_changes(node))[:, None])
        low = np.vstack(lows)
        high = np.vstack(highs)
        numbers = np.concatenate([self._indicator(node) for node in nodes])
        is_actual = Variables(np.repeat(numbers[:, None], width, axis=1), np.zeros_like(low), np.ones_like(low))
        shares = self.program.variables(np.minimum(low, 0), np.maximum(high, 0))
        self.program.constrain([(1, shares), (-low, is_actual)], low=0)
        self.program.constrain([(1, shares), (-high, is_actual)], high=0)
        by_node = membership(np.repeat(nodes, [len(part) for part in lows]), nodes)
        self.program.constrain([(on_rows(by_node, width), shares), (-1, values)], low=0, high=0)
        scaled_lows = [part * scale for part, scale in zip(lows, factors, strict=True)]
        scaled_highs = [part * scale for part, scale in zip(highs, factors, strict=True)]
        weighted = by_node @ sp.diags_array(np.concatenate(factors).ravel())
        return self.program.define([(on_rows(weighted, width), shares)], 0, *_hull(scaled_lows, scaled_highs, width))


def _row(coefficients: Array) -> sp.csr_array:
    return sp.csr_array(coefficients[None].astype(float))


def _hull(lows: list[Array], highs: list[Array], width: int) -> tuple[Array, Array]:
    """For each node, the box around its boxes."""
    low = np.reshape([part.min(axis=0) for part in lows], (-1, width))
    high = np.reshape([part.max(axis=0) for part in highs], (-1, width))
    return low, high
