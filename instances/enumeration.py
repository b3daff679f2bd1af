"""Ground truth for tiny instances: the plain dense network on every allowed set of flips."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Property

MAX_INPUTS = 18


class Enumeration:
    """Shares no code with the verifiers. Margins that float64 cannot tell from zero are redone in fractions."""

    def __init__(self, model: Model) -> None:
        self.model, self.clean = model, model.graph.features.toarray()
        if self.clean.size > MAX_INPUTS:
            raise ValueError(f"{self.clean.size} inputs are too many to enumerate")
        bits = np.arange(2**self.clean.size)[:, None] >> np.arange(self.clean.size) & 1
        self.flips = bits.reshape(-1, *self.clean.shape).astype(np.int8)
        self.scores = self._run(self.flips ^ self.clean, np.asarray)
        self.noise = 1e-13 * self._run(np.ones_like(self.clean), np.abs, worst=True).max()

    def _run(self, bits: Array, convert: Callable[[Array], Array], worst: bool = False) -> Array:
        graph = self.model.graph
        counts = np.maximum(bits.sum(axis=-1, keepdims=True), 1) if graph.row_normalised and not worst else 1
        operators, outputs = [convert(operator.toarray()) for operator in graph.operators], [convert(bits) / counts]
        for block in self.model.blocks:
            total = convert(block.bias)
            for term in block.terms:
                product = outputs[term.source + 1] @ convert(term.weight)
                total = total + (product if term.operator is None else operators[term.operator] @ product)
            outputs.append(np.maximum(total, 0) if block.relu else total)
        return outputs[-1]

    def margins(self, item: Property) -> tuple[Array, Array]:
        """Every allowed set of flips [set, node, feature], and the margin that it leaves."""
        budget, per_node = item.budget, self.flips.sum(axis=2)
        allowed = per_node.sum(axis=1) <= budget.total
        if budget.local is not None:
            allowed &= per_node.max(axis=1) <= budget.local
        if budget.flips != "both":
            allowed &= ~(self.flips & (self.clean == (budget.flips == "add"))).any(axis=(1, 2))
        scores = self.scores[allowed, item.node]
        return self.flips[allowed], scores[:, item.label] - scores[:, list(item.rivals)].max(axis=1, initial=-np.inf)

    def worst(self, item: Property) -> float:
        """The least margin. Its sign is exact."""
        flips, margins = self.margins(item)
        if abs(margins.min()) > self.noise:
            return float(margins.min())
        least = math.inf
        for candidate in flips[margins <= self.noise]:
            scores = self._run((candidate ^ self.clean).astype(object), np.frompyfunc(Fraction, 1, 1))[item.node]
            least = min(least, scores[item.label] - max(scores[list(item.rivals)]))
            if least == 0 and margins.min() == 0:
                break
        return float(least)
