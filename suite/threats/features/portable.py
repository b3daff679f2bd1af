"""The portable form, for general-purpose verifiers: a small dense network per node, and every input spelled out."""

from dataclasses import dataclass

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.clauses import FlatSyntax
from gcnbench.core.errors import BadWitness, Unsupported
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.onnx_graph import MAX_ONNX_BYTES, GraphBuilder
from gcnbench.core.property import Property
from gcnbench.threats.flips import Pairs

_INPUT_TOLERANCE = 1e-4  # for a solver's own rounding
_MOST_BLOCK_DIAGONAL = 2**25  # entries of a weight that is repeated for each node


@dataclass(frozen=True)
class PortableNetwork:
    """A node's receptive field. Input i is feature `i % features` of node `nodes[i // features]`."""

    model: Model
    needed_at: list[Array]  # for each block the nodes at which it is needed, and last the same for the features

    @classmethod
    def of(cls, model: Model, node: int) -> "PortableNetwork":
        within = [model.score_nodes[[node]]]
        for _ in range(model.hops):
            within.append(np.union1d(within[-1], model.graph.links[within[-1]].indices).astype(np.int64))
        return cls(model, [within[depth] for depth in model.depths])

    @property
    def nodes(self) -> Array:
        return self.needed_at[FEATURES]

    @property
    def inputs(self) -> int:
        return len(self.nodes) * self.model.graph.feature_count

    @property
    def network_bytes(self) -> int:
        floats = 0
        for index, block in enumerate(self.model.blocks):
            neurons = len(self.needed_at[index]) * block.width
            floats += neurons
            for term in block.terms:
                floats += term.weight.size * (
                    len(self.needed_at[term.source]) ** 2 if self._is_block_diagonal(term) else 1
                )
                if self._mixes_nodes(index, term):
                    floats += len(self.needed_at[term.source]) * block.width * neurons
        return 4 * floats

    def check_size(self, max_inputs: int) -> None:
        if self.inputs > max_inputs or self.network_bytes > MAX_ONNX_BYTES:
            size = f"{self.inputs:,} inputs ({len(self.nodes)} nodes) and a network of {self.network_bytes:,} bytes"
            raise Unsupported(
                f"too large to write out: the portable form has {size}; the limit is {max_inputs:,} inputs"
            )

    def _is_block_diagonal(self, term: Term) -> bool:
        return len(self.needed_at[term.source]) ** 2 * term.weight.size <= _MOST_BLOCK_DIAGONAL

    def _mixes_nodes(self, index: int, term: Term) -> bool:
        return term.operator is not None or len(self.needed_at[index]) != len(self.needed_at[term.source])

    def _dense_operator(self, index: int, term: Term) -> Array:
        return self.model.mixing(term, self.needed_at[index], self.needed_at[term.source]).toarray()

    def _bias(self, index: int) -> Array:
        return self.model.bias_at(index, self.needed_at[index])

    def clean(self) -> Array:
        """The inputs' values without flips."""
        return self.model.graph.features[self.nodes].toarray().ravel()

    def witness(self, values: Array) -> Pairs:
        """The flips that an assignment to the inputs stands for."""
        is_bit = np.minimum(np.abs(values), np.abs(values - 1)) <= _INPUT_TOLERANCE
        if not is_bit.all():
            at = is_bit.argmin()
            raise BadWitness(f"input {at} is {values[at]:g}, but the property allows only 0 and 1")
        return self.flips_at(np.flatnonzero((values > 0.5) != self.clean()))

    def flips_at(self, inputs: Array) -> Pairs:
        place, feature = np.divmod(inputs, self.model.graph.feature_count)
        return list(zip(self.nodes[place].tolist(), feature.tolist(), strict=True))

    def onnx(self) -> bytes:
        """Values are [1, nodes · neurons], and every constant is on the right of its product, as most tools need."""
        model = self.model
        builder = GraphBuilder(model.format_version)

        def reshape(values: str, name: str, *shape: int) -> str:
            """It keeps the batch axis, which a tool may widen."""
            return builder.add("Reshape", [values, builder.integers(f"{name}_shape", [-1, *shape])], name)

        def add_term(index: int, term: Term, source: str, tag: str) -> str:
            nodes = len(self.needed_at[term.source])
            width = model.blocks[index].width
            if self._is_block_diagonal(term):  # Marabou multiplies nothing but matrices
                values = builder.add_product(source, np.kron(np.eye(nodes), term.weight), tag)
            else:
                by_node = reshape(source, f"by_node{tag}", nodes, len(term.weight))
                values = reshape(builder.add_product(by_node, term.weight, tag), f"row{tag}", nodes * width)
            if not self._mixes_nodes(index, term):
                return values
            operator = self._dense_operator(index, term).astype(np.float32)
            for_each_neuron = np.kron(operator.T, np.eye(width, dtype=np.float32))
            return builder.add("MatMul", [values, builder.constant(f"A{tag}", for_each_neuron)], f"sum{tag}")

        features = "X"
        if model.graph.row_normalised:
            features = reshape(features, "features", len(self.nodes), model.graph.feature_count)
            features = reshape(builder.add_row_normalisation(features, feature_axis=2), "row", self.inputs)
        builder.add_blocks(model.blocks, features, add_term, lambda index: self._bias(index).ravel(), "Y")
        proto = builder.finish({"X": [1, self.inputs]}, {"Y": [1, model.class_count]}, opset=13, ir=7)
        return proto.SerializeToString()

    def free_inputs(self, item: Property, limit: int | None = None) -> Array:
        """The inputs that may flip. Of more than `limit`, those that the gradient shows to be most harmful.

        The property is then weaker: its `sat` carries over to the instance, but its `unsat` does not.
        """
        clean, budget = self.clean(), item.budget
        free = np.flatnonzero({"both": clean >= 0, "add": clean == 0, "delete": clean == 1}[budget.flips])
        if budget.total == 0 or budget.local == 0:
            return free[:0]
        if limit is None or len(free) <= limit:
            return free
        change_of_margin = self._gradient(item).ravel() * (1 - 2 * clean)
        return np.sort(free[np.argsort(change_of_margin[free], kind="stable")[:limit]])

    def _gradient(self, item: Property) -> Array:
        """Of the margin over the closest rival, by the bits, at the clean features."""
        blocks, normalised = self.model.blocks, self.model.graph.row_normalised
        bits = self.clean().reshape(len(self.nodes), -1)
        counts = np.maximum(bits.sum(axis=1, keepdims=True), 1) if normalised else 1
        outputs = {FEATURES: bits / counts}
        for index, block in enumerate(blocks):
            total = self._bias(index)
            for term in block.terms:
                total = total + self._dense_operator(index, term) @ (outputs[term.source] @ term.weight)
            outputs[index] = np.maximum(total, 0) if block.relu else total

        last = len(blocks) - 1
        closest = max(item.rivals, key=lambda rival: outputs[last][0, rival], default=item.label)
        gradients = {index: np.zeros_like(output) for index, output in outputs.items()}
        gradients[last][0, closest] -= 1
        gradients[last][0, item.label] += 1
        for index, block in reversed(list(enumerate(blocks))):
            gradient = gradients[index] * (outputs[index] > 0) if block.relu else gradients[index]
            for term in block.terms:
                gradients[term.source] += self._dense_operator(index, term).T @ gradient @ term.weight.T
        if not normalised:
            return gradients[FEATURES]
        mean = (gradients[FEATURES] * outputs[FEATURES]).sum(axis=1, keepdims=True)
        return (gradients[FEATURES] - mean) / counts

    def intervals(self, free: Array) -> tuple[Array, Array]:
        """The lowest and the highest value of each input, if only the inputs `free` may flip."""
        low = self.clean().astype(float)
        high = low.copy()
        low[free] = 0
        high[free] = 1
        return low, high

    def text(self, item: Property, version: str, free: Array) -> str:
        """The property with only the inputs `free` left free. Each sum is on one line, as Marabou needs."""
        syntax = FlatSyntax(version)
        clean = self.clean().tolist()
        inputs = [syntax.variable("X", index) for index in range(self.inputs)]
        assertions = []
        for index, (name, low, high) in enumerate(zip(inputs, *self.intervals(free), strict=True)):
            assertions += syntax.interval(index, low, high)
            if low < high:
                assertions.append(syntax.either([f"(<= {name} 0.0)", f"(>= {name} 1.0)"]))

        by_node = np.split(free, np.flatnonzero(np.diff(free // self.model.graph.feature_count)) + 1)
        for group, limit in [(free, item.budget.total), *((group, item.budget.local) for group in by_node)]:
            if limit is not None and len(group) > limit:  # so it has two terms or more
                # A clean one counts as 1 - x, and those ones move to the right side.
                terms = " ".join(f"(- {inputs[index]})" if clean[index] else inputs[index] for index in group.tolist())
                clean_ones = sum(clean[index] for index in group.tolist())
                assertions.append(f"(<= (+ {terms}) {limit - clean_ones}.0)")

        assertions += syntax.violation(item.label, item.rivals)
        return syntax.text(self.inputs, self.model.class_count, assertions)
