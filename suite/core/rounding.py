"""How far float64 can be from exact arithmetic, and exact arithmetic for when that is too far."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gcnbench.core.model import Array, Layer, Model
from gcnbench.core.outcome import Witness
from gcnbench.core.property import Properties, Property

UNIT_ROUNDOFF = 2.0**-53
_UNDERFLOW = 1e-120  # covers terms whose squares round to zero
_SCALE_BITS = 149  # every float32 is a whole multiple of 2**-149


def magnitudes(model: Model) -> list[Array]:
    """Per layer and neuron, the sum of the absolute values of all its terms, for any input, before aggregation."""
    sizes = [np.ones(model.graph.feature_count)]
    for layer in model.layers:
        sizes.append(sizes[-1] @ np.abs(layer.weight) + np.abs(layer.bias))
    return sizes[1:]


def relative_allowance(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the float64 rounding error of a neuron or a relaxation of it, per unit of its magnitude.

    A sum whose terms each pass through at most n operations errs by at most about n·u times the sum of their
    absolute values, in any order of summation. The factor 4 covers two scores, each with a clean part and a flipped
    one. Every layer doubles it, as an error travels on both in the values and in the activation bounds.
    """
    field_size, gain = (column[properties.node] for column in model.graph.reach(model.hops))
    widths = model.graph.feature_count + sum(len(layer.bias) + 8 for layer in model.layers)
    operations = widths + len(model.layers) * field_size + properties.usable_flips(model)
    return 4 * 2.0 ** len(model.layers) * UNIT_ROUNDOFF * operations * gain


def allowance(model: Model, properties: Properties) -> Array:
    """Per row, a bound on the rounding error of its margin, or of a bound on that."""
    return relative_allowance(model, properties) * magnitudes(model)[-1].max() + _UNDERFLOW


def float32_noise(model: Model, node: int, flips: Witness) -> float:
    """How far a float32 implementation may move a margin of `node`: some rounding errors of the terms that it sums."""
    absolute = Model(model.graph, [Layer(abs(x.weight), abs(x.bias), x.convolve) for x in model.layers])
    return float(2.0**-24 * (256 + model.graph.reach(1)[0].max()) * absolute.scores(flips)[node].max())


def plain_margin(model: Model, item: Property, witness: Witness) -> float:
    scores = model.scores(witness)[item.node]
    return float(scores[item.label] - scores[list(item.rivals)].max())


def is_clear(model: Model, item: Property, witness: Witness) -> bool:
    """Whether a witness holds in float32 too, in which other checkers replay it."""
    return plain_margin(model, item, witness) < -float32_noise(model, item.node, witness)


def _whole(values: Array) -> Array:
    return np.asarray(np.frompyfunc(int, 1, 1)(np.ldexp(values, _SCALE_BITS)))


def exact_margin(model: Model, item: Property, flips: Sequence[int]) -> tuple[Fraction, int]:
    """The least margin over the rivals after `flips` (flat indices), and its rival, in integer arithmetic."""
    graph = model.graph
    flipped: dict[int, set[int]] = {}
    for flip in flips:
        flipped.setdefault(flip // graph.feature_count, set()).add(flip % graph.feature_count)
    bits = np.cumsum([_SCALE_BITS * (1 + layer.convolve) for layer in model.layers]).tolist()
    deeper = [_whole(layer.weight) for layer in model.layers[1:]]
    products: dict[tuple[int, int], Array] = {}

    def product(depth: int, node: int) -> Array:
        if (depth, node) not in products:
            if depth:
                products[depth, node] = np.maximum(output(depth - 1, node), 0) @ deeper[depth - 1]
            else:
                ones = graph.features.indices[graph.features.indptr[node] : graph.features.indptr[node + 1]]
                present = sorted(set(ones.tolist()) ^ flipped.get(node, set()))
                products[depth, node] = _whole(model.layers[0].weight[present]).sum(axis=0)
        return products[depth, node]

    def output(depth: int, node: int) -> Array:
        layer = model.layers[depth]
        bias = _whole(layer.bias) * (1 << (bits[depth] - _SCALE_BITS))
        if not layer.convolve:
            return product(depth, node) + bias
        edges = slice(graph.adjacency.indptr[node], graph.adjacency.indptr[node + 1])
        sources = zip(graph.adjacency.indices[edges].tolist(), _whole(graph.adjacency.data[edges]), strict=True)
        return sum((product(depth, source) * weight for source, weight in sources), bias)

    scores = output(len(model.layers) - 1, item.node)
    rival = max(item.rivals, key=lambda candidate: scores[candidate])
    return Fraction(scores[item.label] - scores[rival], 1 << bits[-1]), rival
