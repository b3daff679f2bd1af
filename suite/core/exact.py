"""A margin in integer arithmetic, for when floating point cannot tell its sign."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Property

_SCALE_BITS = 149  # every float32 is a whole multiple of 2**-149


def _whole(values: Array) -> Array:
    return np.asarray(np.frompyfunc(int, 1, 1)(np.ldexp(values, _SCALE_BITS)))


def exact_margin(model: Model, item: Property, flips: Sequence[int]) -> tuple[Fraction, int]:
    """The least margin over the rivals after `flips` (flat indices), and its rival."""
    graph, present = model.graph, {}
    for node in model.neighbourhood(item.node).tolist():
        present[node] = set(
            graph.features.indices[graph.features.indptr[node] : graph.features.indptr[node + 1]].tolist()
        )
    for node, feature in (divmod(flip, graph.feature_count) for flip in set(flips)):
        present.get(node, set()).symmetric_difference_update([feature])
    # A block's values are whole numbers over `common * 2**bits[block]`.
    divisors = {node: max(1, len(ones) * graph.row_normalised) for node, ones in present.items()}
    common, bits = math.lcm(*divisors.values()), {FEATURES: 0}
    for index, block in enumerate(model.blocks):
        bits[index] = max(bits[term.source] for term in block.terms) + 2 * _SCALE_BITS

    @cache
    def weight(index: int, number: int) -> Array:
        return _whole(model.blocks[index].terms[number].weight)

    @cache
    def product(index: int, number: int, node: int) -> Array:
        term = model.blocks[index].terms[number]
        if term.source == FEATURES:
            return _whole(term.weight[sorted(present[node])]).sum(axis=0) * (common // divisors[node])
        return output(term.source, node) @ weight(index, number)

    @cache
    def output(index: int, node: int) -> Array:
        block = model.blocks[index]
        total = _whole(block.bias[node] if block.bias.ndim > 1 else block.bias) * (
            common << (bits[index] - _SCALE_BITS)
        )
        for number, term in enumerate(block.terms):
            sources, weights = [node], np.ones(1)
            if term.operator is not None:
                operator = graph.operators[term.operator]
                edges = slice(operator.indptr[node], operator.indptr[node + 1])
                sources, weights = operator.indices[edges].tolist(), operator.data[edges]
            shift = bits[index] - bits[term.source] - 2 * _SCALE_BITS
            for source, factor in zip(sources, _whole(weights), strict=True):
                total = total + product(index, number, source) * (factor << shift)
        return np.maximum(total, 0) if block.relu else total

    scores = output(len(model.blocks) - 1, item.node)
    rival = max(item.rivals, key=lambda candidate: scores[candidate])
    return Fraction(scores[item.label] - scores[rival], common << bits[len(model.blocks) - 1]), rival
