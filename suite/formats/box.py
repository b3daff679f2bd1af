"""The box form: one instance as a plain ReLU network, with an interval for each input and no other constraint.

The budget moves into the network, as a penalty that is added to the label's score. The threat supplies a *distance*
from any point of the box to a change that the budget allows. The penalty is that distance times a Lipschitz constant
of the margin. So no point has a lower margin than its allowed change, and the allowed changes keep theirs.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.clauses import FlatSyntax
from gcnbench.core.errors import BadWitness, Unsupported
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import GraphBuilder
from gcnbench.core.property import Property
from gcnbench.core.rounding import FLOAT32_MAX, UNIT_ROUNDOFF, magnitudes_for
from gcnbench.core.threat import Witness
from gcnbench.formats.unrolling import ChainLayer, Unrolling

MAX_BOX_BYTES = 2**30  # of one network. It takes several times as much to write it
_INPUT_TOLERANCE = 1e-4  # for a solver's own rounding
_LIPSCHITZ_SLACK = 1 + 2.0**-8  # far more than rounding the penalty's weights to float32 can take away


class BoxInstance:
    """Raises Unsupported if the threat has no box form for this model. Nothing large is built until it is asked for."""

    def __init__(self, model: Model, item: Property) -> None:
        self.model = model
        self.item = item
        self.box_inputs = model.threat.box_inputs(item)
        # Where nothing can change, there is one input that nothing reads, since a tensor cannot be empty.
        self.inputs = max(1, self.box_inputs.count)
        self.has_penalty = self.box_inputs.distance_neurons > 0
        self.unrolling = Unrolling(model, item.node, self.inputs, least_depth=1 if self.has_penalty else 0)

    # ---- Its size

    @property
    def network_bytes(self) -> int:
        widths = self.unrolling.widths
        if self.has_penalty:
            widths[1] += self.box_inputs.distance_neurons
            for level in range(2, len(widths) - 1):
                widths[level] += 1
        return 4 * sum((before + 1) * after for before, after in pairwise(widths))

    def check_size(self, max_inputs: int | None = None) -> None:
        if max_inputs is not None and self.inputs > max_inputs:
            raise Unsupported(
                f"too large to write out: the box form has {self.inputs:,} inputs; the limit is {max_inputs:,}"
            )
        size = max(self.network_bytes, 4 * self.unrolling.largest_intermediate_entries)
        if size > MAX_BOX_BYTES:
            raise Unsupported(
                f"too large to write out: the box form has {self.inputs:,} inputs, and its matrices take "
                f"{size / 1e6:,.0f} MB; the limit is {MAX_BOX_BYTES / 1e6:,.0f} MB"
            )

    # ---- The network

    @cached_property
    def _unrolled(self) -> list[ChainLayer]:
        """Before the penalty, and before rounding."""
        return self.unrolling.layers(self.box_inputs.moved)

    @cached_property
    def rounding_error(self) -> float:
        """A bound on how far the rounding of the chain's constants to float32 moves a margin, at any allowed change."""
        first, *later = self._unrolled
        rounded = _rounded(first)
        size = self.box_inputs.largest_sums(first.weight) + abs(first.bias)  # bounds the values of each layer in turn
        error = self.box_inputs.largest_sums(rounded.weight - first.weight) + abs(rounded.bias - first.bias)
        for layer in later:
            rounded = _rounded(layer)
            own_error = size @ abs(rounded.weight - layer.weight) + abs(rounded.bias - layer.bias)
            error = error @ abs(rounded.weight) + own_error
            size = size @ abs(layer.weight) + abs(layer.bias)
        return 2 * (float(error.max()) + self._float64_error())

    def _float64_error(self) -> float:
        """Of a score, from multiplying the constants out."""
        nodes = self.unrolling.nodes
        terms = [term for block in self.model.blocks for term in block.terms]
        operations = sum(len(term.weight) + len(nodes[term.source]) + 2 for term in terms)
        return 4 * UNIT_ROUNDOFF * operations * self._magnitude

    @cached_property
    def _magnitude(self) -> float:
        """A score with every term taken as positive."""
        sizes = np.maximum(self.model.graph.largest_values, 1) + self.box_inputs.largest_move
        size, gain = magnitudes_for(self.model, sizes)[-1]
        return float(size.max() * gain[self.model.score_nodes[self.item.node]])

    def _lipschitz_constant(self, layers: list[ChainLayer]) -> float:
        """Bounds the slope of the margin over any rival, along any input, by intervals from the scores backwards."""
        classes = np.eye(self.model.class_count)
        margins = classes[:, [self.item.label]] - classes[:, list(self.item.rivals)]
        low = high = layers[-1].weight @ margins
        for layer in reversed(layers[:-1]):
            low = np.minimum(low, 0)  # a ReLU's slope is 0 or 1
            high = np.maximum(high, 0)
            centre = layer.weight @ ((high + low) / 2)
            radius = abs(layer.weight) @ ((high - low) / 2)
            low = centre - radius
            high = centre + radius
        return _LIPSCHITZ_SLACK * float(np.maximum(-low, high).max(initial=0))

    def _with_penalty(self, layers: list[ChainLayer]) -> list[ChainLayer]:
        """The distance's ReLUs join the first layer. Each later one has their sum as one more neuron."""
        first, *middle, last = layers
        distance = self.box_inputs.distance()
        weight = sp.hstack([first.weight, distance.weight], format="csr")
        widened = [ChainLayer(weight, np.concatenate([first.bias, distance.bias]))]
        to_distance = sp.csr_array(distance.coefficients[:, None])  # from the extra neurons of the layer before
        for layer in middle:
            widened.append(ChainLayer(sp.block_diag([layer.weight, to_distance], "csr"), np.append(layer.bias, 0.0)))
            to_distance = sp.csr_array(np.ones((1, 1)))
        to_label = np.zeros((1, self.model.class_count))
        to_label[0, self.item.label] = self._lipschitz_constant(layers)
        return [*widened, ChainLayer(sp.vstack([last.weight, to_distance @ sp.csr_array(to_label)], "csr"), last.bias)]

    @cached_property
    def _label_bias(self) -> float:
        """Lowered by the rounding error, so that `unsat` holds for the exact network too."""
        wanted = _rounded(self._unrolled[-1]).bias[self.item.label] - self.rounding_error
        nearest = np.float32(wanted)
        return float(nearest if float(nearest) <= wanted else np.nextafter(nearest, np.float32(-np.inf)))

    @property
    def tie_width(self) -> float:
        """The least margin over the box is at most the true one. A point's witness has at most this much more."""
        lowered_by = _rounded(self._unrolled[-1]).bias[self.item.label] - self._label_bias
        return float(lowered_by + self.rounding_error + 2 * self.box_inputs.witness_rounding * self._magnitude)

    def onnx(self) -> bytes:
        layers = [_rounded(layer) for layer in self._unrolled]
        layers[-1].bias[self.item.label] = self._label_bias
        if self.has_penalty:
            layers = self._with_penalty(layers)
        builder = GraphBuilder(self.model.format_version)
        values = "X"
        for index, layer in enumerate(map(_in_float32, layers)):
            values = builder.add_product(values, layer.weight.toarray(), str(index))
            bias = builder.constant(f"b{index}", layer.bias)
            if index == len(layers) - 1:
                builder.add("Add", [values, bias], "Y")
            else:
                values = builder.add("Relu", [builder.add("Add", [values, bias], f"layer{index}")], f"relu{index + 1}")
        proto = builder.finish({"X": [1, self.inputs]}, {"Y": [1, self.model.class_count]}, opset=13, ir=7)
        return proto.SerializeToString()

    # ---- The property, and witnesses

    def intervals(self) -> tuple[Array, Array]:
        if self.box_inputs.count == 0:
            return np.zeros(1), np.ones(1)
        return self.box_inputs.moved.low, self.box_inputs.moved.high

    def text(self, version: str) -> str:
        syntax = FlatSyntax(version)
        assertions = []
        for index, (low, high) in enumerate(zip(*self.intervals(), strict=True)):
            assertions += syntax.interval(index, low, high)
        assertions += syntax.violation(self.item.label, self.item.rivals)
        return syntax.text(self.inputs, self.model.class_count, assertions)

    def witness(self, values: Array) -> Witness:
        low, high = self.intervals()
        inside = (low - _INPUT_TOLERANCE <= values) & (values <= high + _INPUT_TOLERANCE)
        if not inside.all():
            at = inside.argmin()
            raise BadWitness(f"input {at} is {values[at]:g}, but the property allows {low[at]:g} to {high[at]:g}")
        return self.box_inputs.witness(values[: self.box_inputs.count])


def _in_float32(layer: ChainLayer) -> ChainLayer:
    if max(abs(layer.weight).max(), abs(layer.bias).max()) > FLOAT32_MAX:
        raise Unsupported("a constant of the box form would be too large for float32")
    return ChainLayer(layer.weight.astype(np.float32), layer.bias.astype(np.float32))


def _rounded(layer: ChainLayer) -> ChainLayer:
    """To the nearest float32 numbers, held in float64."""
    weight, bias = _in_float32(layer)
    return ChainLayer(weight.astype(float), bias.astype(float))
