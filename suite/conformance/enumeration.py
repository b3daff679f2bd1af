"""Ground truth for tiny instances: the plain dense network on every allowed set of flips.

It shares no code with the verifiers or with `threats/`, so that a mistake there cannot hide here too. A threat's
*inputs* are the bits that may flip. Arrays of them may have leading axes, with an entry for each set of flips.
"""

import decimal
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.graph import Graph
from gcnbench.core.model import Model
from gcnbench.core.property import Property

MAX_INPUTS = 18
_DIGITS = 120  # of a square root
_RELATIVE_NOISE = 1e-13  # of float64, against the largest size that a score's terms can add up to

Convert = Callable[[Array], Array]  # is applied to every constant of the network
_as_fractions: Convert = np.frompyfunc(Fraction, 1, 1)


def _precise_inverse_power(degree: Fraction, power: float) -> Fraction:
    if power != 0.5:
        return 1 / Fraction(degree) ** int(power)
    with decimal.localcontext(prec=_DIGITS):
        return 1 / Fraction(decimal.Decimal(int(degree)).sqrt())


def _inverse_powers(degrees: Array, power: float) -> Array:
    """`degrees ** -power`, in fractions if they are. A node of degree 0 gets 0, unless the power is 0."""
    positive = np.maximum(degrees, 1)
    powers: Any
    if degrees.dtype == object:
        powers = np.frompyfunc(_precise_inverse_power, 2, 1)(positive, power)
    else:
        powers = positive**-power
    return powers if power == 0 else powers * (degrees > 0)


class _FeatureInputs:
    """The inputs are the features [node, feature]. The operators are fixed."""

    tie_width = Fraction(0)  # fractions are exact here

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.clean = graph.features.toarray()

    def features(self, inputs: Array) -> Array:
        return inputs

    def operators(self, inputs: Array, convert: Convert, normalise: bool) -> list[Array]:
        return [convert(operator.toarray()) for operator in self.graph.operators]

    def flips_at_nodes(self, flips: Array) -> Array:
        return flips.sum(axis=-1)

    def obeys_own_rules(self, flips: Array, budget: Budget) -> Array:
        return np.ones(len(flips), bool)


class _EdgeInputs:
    """The inputs say which of the fragile pairs are edges. The operators follow from them, and features are fixed."""

    tie_width = Fraction(1, 10**80)  # square roots are rounded, so a margin nearer to zero is taken for a tie

    def __init__(self, graph: Graph) -> None:
        assert graph.topology is not None
        self.topology = graph.topology
        self.fixed_features = graph.features.toarray()
        self.poolings = [operator.toarray() for operator in graph.poolings]
        self.clean = self.topology.deletable.astype(np.int8)

    def features(self, inputs: Array) -> Array:
        return self.fixed_features.astype(object if inputs.dtype == object else float)

    def operators(self, inputs: Array, convert: Convert, normalise: bool) -> list[Array]:
        operators = []
        for rule in self.topology.rules:
            matrix = convert(self._arcs(inputs) + np.diag(rule.loops.astype(float)))
            if normalise:
                degrees = matrix.sum(axis=-1)
                at_receiver = _inverse_powers(degrees, rule.target_power)
                at_sender = _inverse_powers(degrees, rule.source_power)
                matrix = at_receiver[..., :, None] * matrix * at_sender[..., None, :]
            operators.append(matrix)
        return operators + [convert(operator) for operator in self.poolings]

    def flips_at_nodes(self, flips: Array) -> Array:
        """Read as a graph, the flips come with the edges that are not fragile, which are taken off again."""
        counts = self._degrees(flips) - self._degrees(np.zeros_like(self.clean))
        return counts + (counts > 0) * self.topology.gaps

    def obeys_own_rules(self, flips: Array, budget: Budget) -> Array:
        """No node may lose its last edge, unless the budget allows that."""
        if budget.isolate:
            return np.ones(len(flips), bool)
        isolated = (self._degrees(self.clean) > 0) & (self._degrees(flips ^ self.clean) == 0)
        return ~isolated.any(axis=1)

    def _arcs(self, inputs: Array) -> Array:
        """[..., receiver, sender]"""
        topology = self.topology
        nodes = topology.node_count
        arcs = np.zeros((*inputs.shape[:-1], nodes, nodes), inputs.dtype)
        arcs[..., topology.edges % nodes, topology.edges // nodes] = 1
        arcs[..., topology.fragile % nodes, topology.fragile // nodes] = inputs
        if topology.reversed_flow:
            return arcs.swapaxes(-1, -2)
        if topology.directed:
            return arcs
        return arcs + arcs.swapaxes(-1, -2)

    def _degrees(self, inputs: Array) -> Array:
        """[..., node]: its edges in either direction."""
        arcs = self._arcs(inputs)
        if self.topology.directed:
            return arcs.sum(axis=-1) + arcs.sum(axis=-2)
        return arcs.sum(axis=-1)


_INPUTS: dict[str, Callable[[Graph], _FeatureInputs | _EdgeInputs]] = {"features": _FeatureInputs, "edges": _EdgeInputs}


def _every_subset(shape: tuple[int, ...]) -> Array:
    """[set, *shape], in which set i is the binary digits of i."""
    size = math.prod(shape)
    digits = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    return digits.reshape(len(digits), *shape).astype(np.int8)


class Enumeration:
    """`flips` has every set of flips, and `scores` the scores after each. `noise` bounds their rounding error."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._inputs = _INPUTS[model.graph.perturb](model.graph)
        self.clean = self._inputs.clean
        if self.clean.size > MAX_INPUTS:
            raise ValueError(f"{self.clean.size} inputs are too many to enumerate")
        self.flips = _every_subset(self.clean.shape)
        self.scores = self._forward(self.flips ^ self.clean, np.asarray)
        # With every input on, every constant positive and nothing divided, no sum can be larger.
        largest = self._forward(np.ones_like(self.clean), np.abs, normalise=False).max()
        self.noise = _RELATIVE_NOISE * largest

    def _forward(self, inputs: Array, convert: Convert, normalise: bool = True) -> Array:
        """The scores [..., target, class]."""
        features = self._inputs.features(inputs)
        row_sums = 1
        if normalise and self.model.graph.row_normalised:
            row_sums = np.maximum(features.sum(axis=-1, keepdims=True), 1)
        operators = self._inputs.operators(inputs, convert, normalise)
        outputs = [convert(features) / row_sums]  # and then those of each block
        for block in self.model.blocks:
            total = convert(block.bias)
            for term in block.terms:
                product = outputs[term.source + 1] @ convert(term.weight)
                if term.operator is not None:
                    product = operators[term.operator] @ product
                total = total + product
            outputs.append(np.maximum(total, 0) if block.relu else total)
        scores = outputs[-1][..., self.model.score_nodes, :]
        # Scores that do not depend on the inputs lack their leading axes.
        leading_axes = inputs.shape[: inputs.ndim - self.clean.ndim]
        return np.broadcast_to(scores, (*leading_axes, *scores.shape[-2:]))

    def _allowed(self, budget: Budget) -> Array:
        """A mask of the sets of flips."""
        flat = self.flips.reshape(len(self.flips), -1)
        allowed = flat.sum(axis=1) <= budget.total
        if budget.local is not None:
            allowed &= self._inputs.flips_at_nodes(self.flips).max(axis=1) <= budget.local
        if budget.flips == "add":
            allowed &= ~flat[:, self.clean.ravel() == 1].any(axis=1)
        if budget.flips == "delete":
            allowed &= ~flat[:, self.clean.ravel() == 0].any(axis=1)
        return allowed & self._inputs.obeys_own_rules(self.flips, budget)

    def margins(self, item: Property) -> tuple[Array, Array]:
        """Every allowed set of flips [set, the input's shape], and the margin that it leaves."""
        allowed = self._allowed(item.budget)
        scores = self.scores[allowed, item.node]
        best_rival = scores[:, list(item.rivals)].max(axis=1, initial=-np.inf)
        return self.flips[allowed], scores[:, item.label] - best_rival

    def worst(self, item: Property) -> float:
        """The least margin. Its sign is exact: those that float64 cannot tell from zero are redone in fractions."""
        flips, margins = self.margins(item)
        if abs(margins.min()) > self.noise:
            return float(margins.min())
        least: float | Fraction = math.inf
        for candidate in flips[margins <= self.noise]:
            least = min(least, self._precise_margin(item, candidate))
            if least == 0 and margins.min() == 0:  # a tie in both arithmetics, of which there can be thousands
                break
        return float(least)

    def _precise_margin(self, item: Property, flips: Array) -> Fraction:
        scores = self._forward((flips ^ self.clean).astype(object), _as_fractions)[item.node]
        margin = scores[item.label] - max(scores[list(item.rivals)])
        return Fraction(0) if abs(margin) < self._inputs.tie_width else margin
