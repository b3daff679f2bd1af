"""The portable form, for general-purpose verifiers: a small dense network per node, and every input spelled out."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gcnbench.core.arrays import Array
from gcnbench.core.errors import BadWitness, InputError, Unsupported
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threats import as_pairs
from gcnbench.formats.files import MAX_BINARY_BYTES, replacing, write_text
from gcnbench.formats.folder import Benchmark, file_stem, property_stem, start_folder, write_instances
from gcnbench.formats.onnx_parts import Builder, add_blocks, add_normalisation
from gcnbench.formats.onnx_write import format_version
from gcnbench.formats.properties import any_of

VERSIONS = ("1.0", "2.0")
NOT_PORTABLE = "the portable form is for flips of features only: a network that reads its edges is not piecewise linear"
_INPUT_TOLERANCE = 1e-4  # for a solver's own rounding
_BYTES_PER_INPUT = {"1.0": 162, "2.0": 130}


@dataclass(frozen=True)
class Cut:
    """A node's receptive field. Input i is feature `i % features` of node `nodes[i // features]`."""

    model: Model
    levels: list[Array]  # the nodes that each block is needed at; last, those of the features

    @classmethod
    def of(cls, model: Model, node: int) -> "Cut":
        if model.graph.topology:
            raise Unsupported(NOT_PORTABLE)
        near = [np.array([node])]
        for _ in range(model.hops):
            near.append(np.union1d(near[-1], model.graph.links[near[-1]].indices).astype(np.int64))
        return cls(model, [near[depth] for depth in model.depths])

    @property
    def nodes(self) -> Array:
        return self.levels[FEATURES]

    @property
    def inputs(self) -> int:
        return len(self.nodes) * self.model.graph.feature_count

    @property
    def network_bytes(self) -> int:
        return 4 * sum(
            term.weight.size + len(self.levels[index]) * (len(self.levels[term.source]) + block.width)
            for index, block in enumerate(self.model.blocks)
            for term in block.terms
        )

    def mixing(self, index: int, term: Term) -> Array:
        rows, columns = self.levels[index], self.levels[term.source]
        if term.operator is None:
            return (rows[:, None] == columns).astype(float)
        return self.model.graph.operators[term.operator][rows][:, columns].toarray()

    def bias(self, index: int) -> Array:
        """Spelled out per row, as not every verifier broadcasts."""
        block = self.model.blocks[index]
        return np.broadcast_to(block.bias, (self.model.graph.node_count, block.width))[self.levels[index]]

    def clean(self) -> Array:
        return self.model.graph.features[self.nodes].toarray().ravel()

    def flat(self, inputs: Array) -> Array:
        """Inputs as flat indices into the whole graph's features."""
        width = self.model.graph.feature_count
        return self.nodes[inputs // width] * width + inputs % width

    def witness(self, values: Array) -> list[tuple[int, int]]:
        """The flips that an assignment to the inputs stands for."""
        for at in np.flatnonzero(~(np.minimum(np.abs(values), np.abs(values - 1)) <= _INPUT_TOLERANCE))[:1]:
            raise BadWitness(f"input {at} is {values[at]:g}, but the property allows only 0 and 1")
        return as_pairs(self.flat(np.flatnonzero((values > 0.5) != self.clean())), self.model.graph.feature_count)

    def onnx(self) -> bytes:
        model, graph = self.model, Builder(format_version(self.model))
        shape = graph.constant("shape", [len(self.nodes), model.graph.feature_count], np.int64)
        features = graph.add("Reshape", ["X", shape], "features")
        if model.graph.row_normalised:
            features = add_normalisation(graph, features)

        def aggregate(index: int, term: Term, values: str, tag: str) -> str:
            if term.operator is None and len(self.levels[index]) == len(self.levels[term.source]):
                return values
            return graph.add("MatMul", [graph.constant(f"A{tag}", self.mixing(index, term)), values], f"sum{tag}")

        add_blocks(graph, model.blocks, features, aggregate, self.bias, "Y")
        return graph.finish({"X": [1, self.inputs]}, {"Y": [1, model.class_count]}, 13, 7).SerializeToString()

    def free_inputs(self, item: Property, limit: int | None = None) -> Array:
        """The inputs that may flip; of more than `limit`, those that harm the closest rival's margin most at first."""
        clean, budget = self.clean(), item.budget
        free = np.flatnonzero({"both": clean >= 0, "add": clean == 0, "delete": clean == 1}[budget.flips])
        if budget.total == 0 or budget.local == 0:
            return free[:0]
        if limit is None or len(free) <= limit:
            return free
        harm = self._gradient(item).ravel() * (1 - 2 * clean)
        return np.sort(free[np.argsort(harm[free], kind="stable")[:limit]])

    def _gradient(self, item: Property) -> Array:
        """Of the margin by the bits, at the clean features."""
        blocks, bits = self.model.blocks, self.clean().reshape(len(self.nodes), -1)
        counts = np.maximum(bits.sum(axis=1, keepdims=True), 1) if self.model.graph.row_normalised else 1
        outputs = {FEATURES: bits / counts}
        for index, block in enumerate(blocks):
            total = sum((self.mixing(index, t) @ (outputs[t.source] @ t.weight) for t in block.terms), self.bias(index))
            outputs[index] = np.maximum(total, 0) if block.relu else total
        gradients = {index: np.zeros_like(output) for index, output in outputs.items()}
        gradients[len(blocks) - 1][0, max(item.rivals, key=lambda rival: total[0, rival], default=item.label)] = -1
        gradients[len(blocks) - 1][0, item.label] += 1
        for index, block in reversed(list(enumerate(blocks))):
            gradient = gradients[index] * (outputs[index] > 0) if block.relu else gradients[index]
            for term in block.terms:
                gradients[term.source] += self.mixing(index, term).T @ gradient @ term.weight.T
        mean = (gradients[FEATURES] * outputs[FEATURES]).sum(axis=1, keepdims=True) * self.model.graph.row_normalised
        return (gradients[FEATURES] - mean) / counts

    def text(self, item: Property, version: str, free: Array) -> str:
        """The property with only the inputs `free` left free. Each sum is on one line, as Marabou needs."""
        clean, classes, budget = self.clean().tolist(), self.model.class_count, item.budget
        x, y = ("X_{}".format, "Y_{}".format) if version == "1.0" else ("X[0,{}]".format, "Y[0,{}]".format)
        if version == "1.0":
            lines = [f"(declare-const {name} Real)" for name in [*map(x, range(self.inputs)), *map(y, range(classes))]]
        else:
            ends = f"(declare-input X real [1,{self.inputs}]) (declare-output Y real [1,{classes}])"
            lines = ["(vnnlib-version <2.0>)", f"(declare-network gcn {ends})"]

        def either(cases: list[str]) -> str:
            """The readers of 1.0 expect each case of an `or` to be an `and`."""
            return any_of([f"(and {case})" for case in cases] if version == "1.0" and len(cases) > 1 else cases)

        is_free = set(free.tolist())
        assertions = []
        for index, value in enumerate(clean):
            low, high = (0, 1) if index in is_free else (value, value)
            assertions += [f"(>= {x(index)} {low}.0)", f"(<= {x(index)} {high}.0)"]
            if index in is_free:
                assertions.append(either([f"(<= {x(index)} 0.0)", f"(>= {x(index)} 1.0)"]))
        by_node = np.split(free, np.flatnonzero(np.diff(free // self.model.graph.feature_count)) + 1)
        for group, limit in [(free, budget.total), *((group, budget.local) for group in by_node)]:
            if limit is not None and len(group) > limit:  # so it has two terms or more
                terms = " ".join(f"(- {x(index)})" if clean[index] else x(index) for index in group.tolist())
                assertions.append(f"(<= (+ {terms}) {limit - sum(clean[index] for index in group.tolist())}.0)")
        never = f"(> {y(0)} {y(0)})" if version == "2.0" else f"(<= {x(0)} -1.0)"
        assertions.append(either([f"(>= {y(rival)} {y(item.label)})" for rival in item.rivals] or [never]))
        return "\n".join([*lines, *(f"(assert {assertion})" for assertion in assertions)]) + "\n"

    def check_size(self, max_inputs: int) -> None:
        if self.inputs > max_inputs or self.network_bytes > MAX_BINARY_BYTES:
            size = f"{self.inputs:,} inputs ({len(self.nodes)} nodes) and a network of {self.network_bytes:,} bytes"
            raise Unsupported(
                f"too large to write out: the portable form has {size}; the limit is {max_inputs:,} inputs"
            )


def estimate_bytes(benchmark: Benchmark, free: int | None) -> int:
    total, model = 0, benchmark.model
    if model.graph.topology:
        raise InputError(NOT_PORTABLE)
    for node, count in zip(*np.unique(benchmark.properties.node, return_counts=True), strict=True):
        cut = Cut.of(model, node)
        if cut.network_bytes > MAX_BINARY_BYTES:
            raise InputError(
                f"node {node}'s portable network would take {cut.network_bytes:,} bytes, too many for ONNX"
            )
        share = 1 if free is None else 0.55 + 0.45 * min(1, free / cut.inputs)
        total += len(VERSIONS) * cut.network_bytes + int(count * cut.inputs * share * sum(_BYTES_PER_INPUT.values()))
    return total


def write_portable(folder: Path, benchmark: Benchmark, free: int | None) -> None:
    """`1.0/` and `2.0/` are each a whole benchmark folder. `fields.csv` says which nodes each network's inputs are."""
    start_folder(folder, [benchmark], form="portable", free=free)
    rows, fields = [], {}
    for row in tqdm(range(len(benchmark.properties)), f"writing {benchmark.name}", leave=False, disable=None):
        item = benchmark.properties[row]
        cut, network = Cut.of(benchmark.model, item.node), f"onnx/{file_stem(benchmark.name)}_node{item.node}.onnx"
        query, inputs = f"vnnlib/{property_stem(benchmark.name, item)}.vnnlib", cut.free_inputs(item, free)
        for version in VERSIONS:
            if network not in fields:
                with replacing(folder / version / network) as partial:
                    partial.write_bytes(cut.onnx())
            write_text(folder / version / query, cut.text(item, version, inputs))
        fields[network] = " ".join(map(str, cut.nodes))
        rows.append((network, query, benchmark.timeouts[row]))
    write_text(folder / "fields.csv", "onnx,nodes\n" + "".join(f"{name},{nodes}\n" for name, nodes in fields.items()))
    for version in VERSIONS:
        write_instances(folder / version, rows, [benchmark])
