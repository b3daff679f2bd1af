"""Ground truth for tiny instances: the plain dense network on every allowed set of flips."""

import decimal
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Property

MAX_INPUTS = 18
_DIGITS = 120  # of a square root
_TIE = Fraction(1, 10**80)  # a margin with square roots that is nearer to zero is taken for a tie


def _precise_power(degree: Fraction, power: float) -> Fraction:
    with decimal.localcontext(prec=_DIGITS):
        return 1 / (Fraction(decimal.Decimal(int(degree)).sqrt()) if power == 0.5 else Fraction(degree) ** int(power))


class Enumeration:
    """Shares no code with the verifiers. Margins that float64 cannot tell from zero are redone in fractions."""

    def __init__(self, model: Model) -> None:
        self.model, self.topology, self.bits = model, model.graph.topology, model.graph.features.toarray()
        self.clean = self.topology.deletable.astype(np.int8) if self.topology else self.bits
        if self.clean.size > MAX_INPUTS:
            raise ValueError(f"{self.clean.size} inputs are too many to enumerate")
        bits = np.arange(2**self.clean.size)[:, None] >> np.arange(self.clean.size) & 1
        self.flips = bits.reshape(len(bits), *self.clean.shape).astype(np.int8)
        self.scores = self._run(self.flips ^ self.clean, np.asarray)
        self.noise = 1e-13 * self._run(np.ones_like(self.clean), np.abs, worst=True).max()

    def _arcs(self, present: Array) -> Array:
        """[..., receiver, sender], from which of the fragile pairs are edges."""
        assert self.topology
        nodes, edges, fragile = self.topology.node_count, self.topology.edges, self.topology.fragile
        arcs = np.zeros((*present.shape[:-1], nodes, nodes), present.dtype)
        arcs[..., edges % nodes, edges // nodes] = 1
        arcs[..., fragile % nodes, fragile // nodes] = present
        if self.topology.reversed_flow:
            return arcs.swapaxes(-1, -2)
        return arcs if self.topology.directed else arcs + arcs.swapaxes(-1, -2)

    def _operators(self, inputs: Array, convert: Callable[[Array], Array], worst: bool) -> list[Array]:
        if not self.topology:
            return [convert(operator.toarray()) for operator in self.model.graph.operators]
        operators, raise_to = [], np.frompyfunc(_precise_power, 2, 1) if inputs.dtype == object else lambda d, p: d**-p
        for *powers, loops in self.topology.rules:
            matrix = convert(self._arcs(inputs) + np.diag(loops.astype(float)))
            degree = matrix.sum(axis=-1)
            left, right = (raise_to(np.maximum(degree, 1), p) * ((degree > 0) | (p == 0)) for p in powers)
            operators.append(matrix if worst else left[..., :, None] * matrix * right[..., None, :])
        return operators

    def _run(self, inputs: Array, convert: Callable[[Array], Array], worst: bool = False) -> Array:
        bits = self.bits.astype(inputs.dtype) if self.topology else inputs
        counts = np.maximum(bits.sum(axis=-1, keepdims=True), 1) if self.model.graph.row_normalised and not worst else 1
        operators, outputs = self._operators(inputs, convert, worst), [convert(bits) / counts]
        for block in self.model.blocks:
            total = convert(block.bias)
            for term in block.terms:
                product = outputs[term.source + 1] @ convert(term.weight)
                total = total + (product if term.operator is None else operators[term.operator] @ product)
            outputs.append(np.maximum(total, 0) if block.relu else total)
        return np.broadcast_to(outputs[-1], (*inputs.shape[: inputs.ndim - self.clean.ndim], *outputs[-1].shape[-2:]))

    def _at_nodes(self, inputs: Array) -> Array:
        """[set, node]: how many of its features, or of its edges in either direction, are set."""
        if not self.topology:
            return inputs.sum(axis=-1)
        arcs = self._arcs(inputs)
        return arcs.sum(axis=-1) + arcs.sum(axis=-2) * self.topology.directed

    def margins(self, item: Property) -> tuple[Array, Array]:
        """Every allowed set of flips [set, the input's shape], and the margin that it leaves."""
        budget, flat = item.budget, self.flips.reshape(len(self.flips), -1)
        allowed = flat.sum(axis=1) <= budget.total
        if budget.local is not None:
            allowed &= (self._at_nodes(self.flips) - self._at_nodes(0 * self.clean)).max(axis=1) <= budget.local
        if budget.flips != "both":
            allowed &= ~(flat & (self.clean.ravel() == (budget.flips == "add"))).any(axis=1)
        if self.topology and not budget.isolate:
            allowed &= ((self._at_nodes(self.flips ^ self.clean) > 0) >= (self._at_nodes(self.clean) > 0)).all(axis=1)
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
            margin = scores[item.label] - max(scores[list(item.rivals)])
            least = min(least, 0 if self.topology and abs(margin) < _TIE else margin)
            if least == 0 and margins.min() == 0:
                break
        return float(least)
