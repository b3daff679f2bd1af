"""Building an ONNX graph, looking things up in one, and the part of the native graph that each threat supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, Block, Term
from gcnbench.core.model import Model

MAX_ONNX_BYTES = 2**31 - 1  # the limit of the file's encoding
NOT_NATIVE = "this is not a native gcnbench network (one in the box or the portable form is for other tools)"


class GraphBuilder:
    """Its methods return the name of the tensor that they add."""

    def __init__(self, version: int) -> None:
        self.version = version
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def constant(self, name: str, values: Any, dtype: type = np.float32) -> str:
        """A name that is there already keeps its values."""
        if all(constant.name != name for constant in self.constants):
            self.constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def integers(self, name: str, values: Any) -> str:
        return self.constant(name, values, np.int64)

    def add(self, operator: str, inputs: list[str], output: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [output], name=output, **attributes))
        return output

    def add_product(self, values: str, weight: Array, tag: str) -> str:
        return self.add("MatMul", [values, self.constant(f"W{tag}", weight)], f"product{tag}")

    def add_row_normalisation(self, features: str, feature_axis: int = 1) -> str:
        counts = self.add("ReduceSum", [features, self.integers("feature_axis", [feature_axis])], "counts", keepdims=1)
        divisors = self.add("Max", [counts, self.constant("one", 1)], "divisors")
        return self.add("Div", [features, divisors], "normalised")

    def add_blocks(
        self,
        blocks: Sequence[Block],
        features: str,
        add_term: Callable[[int, Term, str, str], str],
        bias_of: Callable[[int], Array],
        result: str,
    ) -> None:
        """`add_term(block number, term, its source, tag)` applies a term's weight and operator."""
        outputs = {FEATURES: features}
        for index, block in enumerate(blocks):
            total = ""
            for number, term in enumerate(block.terms):
                tag = f"{index}_{number}" if number else str(index)
                product = add_term(index, term, outputs[term.source], tag)
                total = self.add("Add", [total, product], f"total{tag}") if number else product
            name = result if index == len(blocks) - 1 else f"layer{index}"
            total = self.add("Add", [total, self.constant(f"b{index}", bias_of(index))], name)
            outputs[index] = self.add("Relu", [total], f"relu{index + 1}") if block.relu else total

    def finish(self, inputs: dict[str, list[int]], outputs: dict[str, list[int]], opset: int, ir: int) -> ModelProto:
        """`inputs` and `outputs` have the shapes by name."""

        def declared(shapes: dict[str, list[int]]) -> list[Any]:
            return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]

        return helper.make_model(
            helper.make_graph(self.nodes, "gcn", declared(inputs), declared(outputs), self.constants),
            opset_imports=[helper.make_opsetid("", opset)],
            ir_version=ir,
            producer_name="gcnbench",
            model_version=self.version,
        )


class GraphIndex:
    """Looks up the tensors of a graph that should be native. Whatever is not as expected raises InputError."""

    def __init__(self, graph: GraphProto) -> None:
        self.graph = graph
        self.constants = {tensor.name: tensor for tensor in graph.initializer}
        self.producers = {name: node for node in graph.node for name in node.output}
        for tensor in graph.initializer:
            if tensor.data_location == TensorProto.EXTERNAL or tensor.external_data:
                raise InputError(f"the tensor {one_line(tensor.name)!r} is external data, which is never read")
        names = {*self.constants, *self.producers, *(value.name for value in graph.input)}
        if len(names) != len(graph.initializer) + sum(len(node.output) for node in graph.node) + len(graph.input):
            raise InputError("a tensor is defined twice, or is both an input and a constant")

    @property
    def input_shape(self) -> list[int]:
        return [dimension.dim_value for dimension in self.graph.input[0].type.tensor_type.shape.dim]

    def node(self, name: str, operator: str, inputs: int) -> NodeProto:
        """The node that gives this tensor, which must be this operator with so many inputs."""
        node = self.producers.get(name)
        if node is None or node.op_type != operator or len(node.input) != inputs or node.domain:
            raise InputError(f"{self.describe(name)} stands where {operator} belongs; {NOT_NATIVE}")
        return node

    def input_is_read_by(self, operator: str) -> bool:
        return any(node.op_type == operator and self.graph.input[0].name in node.input for node in self.graph.node)

    def is_from(self, name: str, operator: str) -> bool:
        return name in self.producers and self.producers[name].op_type == operator

    def describe(self, name: str) -> str:
        if name in self.producers:
            return f"the operator {one_line(self.producers[name].op_type)} at {one_line(name)!r}"
        return f"the tensor {one_line(name)!r}"

    def constant(self, name: str, data_type: int | None = None) -> Array:
        tensor = self.constants.get(name)
        allowed = [data_type] if data_type else [TensorProto.FLOAT, TensorProto.INT64]
        if tensor is None or tensor.data_type not in allowed:
            raise InputError(f"{self.describe(name)} is not a float32 or int64 constant as expected; {NOT_NATIVE}")
        try:
            return numpy_helper.to_array(tensor)
        except ValueError:
            raise InputError(f"the data of {self.describe(name)} do not fill its shape {list(tensor.dims)}") from None


def matrix_of_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int], what: str) -> sp.csr_array:
    """From lists that a file holds, and that `what` names."""
    try:
        matrix = sp.coo_array((values, (rows, columns)), shape=shape).tocsr()
    except ValueError:
        raise InputError(f"the {what} have an index out of range, or lists of unequal length") from None
    if matrix.nnz != len(values):
        raise InputError(f"the {what} list an entry twice")
    return matrix


class OperatorNames(NamedTuple):
    """The tensors of one operator in a file that is read."""

    source: str
    target: str
    weight: str


class OperatorTensors(NamedTuple):
    """The same in a graph that is built. `source` is [arcs], and the other two are [arcs, 1]."""

    source: str
    target: Callable[[], str]  # added on first use, which keeps the constants of format 1 in their order
    weight: str
    arc_count: int


class OnnxInput(ABC):
    """The part of a native graph that applies a change to the clean graph, and measures it. It holds its constants."""

    node_count: int
    feature_count: int

    @classmethod
    @abstractmethod
    def of(cls, model: Model) -> Self: ...

    @classmethod
    @abstractmethod
    def is_in(cls, found: GraphIndex) -> bool:
        """Whether a file's input is this threat's."""

    @classmethod
    @abstractmethod
    def read(cls, found: GraphIndex, features: str, operators: Sequence[OperatorNames]) -> Self:
        """Pick out the constants behind the tensors that the layers read. Nothing large may be built from them yet."""

    @abstractmethod
    def graph(self, row_normalised: bool) -> Graph:
        """Without any batch."""

    @property
    @abstractmethod
    def shape(self) -> list[int]: ...

    @property
    @abstractmethod
    def used_size(self) -> int:
        """The length of the output `used`."""

    @property
    @abstractmethod
    def most_bytes(self) -> int:
        """What its constants take in the file."""

    @abstractmethod
    def add_features(self, builder: GraphBuilder) -> str:
        """The features after the change. This is called first, and `add_used` last."""

    @abstractmethod
    def add_operator(self, builder: GraphBuilder, number: int) -> OperatorTensors:
        """An operator after the change."""

    @abstractmethod
    def add_used(self, builder: GraphBuilder) -> None:
        """The output `used`."""
