"""The native ONNX graph: it applies `flip` to the clean graph, runs the network, and counts the flips."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from onnx import ModelProto, TensorProto

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.layers import Block, Term
from gcnbench.core.model import REVERSED_FLOW, Model
from gcnbench.core.topology import Topology
from gcnbench.formats.files import MAX_BINARY_BYTES, check_shape
from gcnbench.formats.onnx_edges import flip_edges
from gcnbench.formats.onnx_parts import Builder, Input, Operator, add_blocks, add_normalisation

OPSET = 17


def format_version(model: Model) -> int:
    """Of every file that holds the model: the first version that could, so that earlier releases read what they can."""
    if REVERSED_FLOW in model.needs:
        return 3
    return 2 if model.needs else 1


class EdgeList(NamedTuple):
    source: Array
    target: Array
    weight: Array


@dataclass(frozen=True)
class Parts:
    """The constants of a native graph."""

    nodes: int
    features: int
    ones: Array
    row_normalised: bool
    operators: Sequence[EdgeList] | Topology
    blocks: Sequence[Block]


def _flip_features(graph: Builder, flipped: str, parts: Parts, operators: Sequence[EdgeList]) -> Input:
    add, constant = graph.add, graph.constant
    flat = add("Reshape", [flipped, constant("flat_shape", [-1], np.int64)], "flat")
    ones = constant("ones", parts.ones, np.int64)
    removed = add("Gather", [flat, ones], "removed", axis=0)
    kept = add("Sub", [constant("one", 1), removed], "kept")
    perturbed = add("ScatterElements", [flat, ones, kept], "perturbed", axis=0)
    bits = add("Reshape", [perturbed, constant("shape", [parts.nodes, parts.features], np.int64)], "features")

    def operator(number: int) -> Operator:
        edges, own = operators[number], number or ""
        source = constant(f"edge_source{own}", edges.source, np.int64)
        weight = constant(f"edge_weight{own}", edges.weight.reshape(-1, 1))
        target = partial(constant, f"edge_target{own}", edges.target.reshape(-1, 1), np.int64)
        return Operator(source, target, weight, len(edges.source))

    def add_used() -> None:
        per_node = add("ReduceSum", [flipped, constant("feature_axis", [1], np.int64)], "per_node", keepdims=0)
        deleted = add("ReduceSum", [removed], "deleted", keepdims=1)
        added = add("Sub", [add("ReduceSum", [per_node], "flips", keepdims=1), deleted], "added")
        add("Concat", [added, deleted, add("ReduceMax", [per_node], "peak", keepdims=1)], "used", axis=0)

    return Input(bits, operator, add_used)


def build(parts: Parts, version: int = 1) -> ModelProto:
    graph = Builder(version)
    above = graph.add("Greater", ["flip", graph.constant("half", 0.5)], "above")
    flipped = graph.add("Cast", [above], "flipped", to=TensorProto.FLOAT)
    if isinstance(parts.operators, Topology):
        made, shape = flip_edges(graph, flipped, parts.ones, parts.operators), list(parts.operators.input_shape)
    else:
        made, shape = _flip_features(graph, flipped, parts, parts.operators), [parts.nodes, parts.features]
    features = add_normalisation(graph, made.bits) if parts.row_normalised else made.bits
    aggregate = partial(_aggregate, graph, parts, made._replace(operator=cache(made.operator)))
    add_blocks(graph, parts.blocks, features, aggregate, lambda index: parts.blocks[index].bias, "score")
    made.add_used()
    outputs = {"score": [parts.nodes, parts.blocks[-1].width], "used": [len(graph.nodes[-1].input)]}
    return graph.finish({"flip": shape}, outputs, OPSET, 8)


def _aggregate(graph: Builder, parts: Parts, made: Input, index: int, term: Term, values: str, tag: str) -> str:
    if term.operator is None:
        return values
    add, constant, width, operator = graph.add, graph.constant, parts.blocks[index].width, made.operator(term.operator)
    gathered = add("Gather", [values, operator.source], f"gathered{tag}", axis=0)
    messages = add("Mul", [gathered, operator.weight], f"messages{tag}")
    spread = constant(f"message_shape{tag}", [operator.arcs, width], np.int64)
    targets = add("Expand", [operator.target(), spread], f"targets{tag}")
    zeros = add("ConstantOfShape", [constant(f"sum_shape{tag}", [parts.nodes, width], np.int64)], f"zeros{tag}")
    return add("ScatterElements", [zeros, targets, messages], f"sum{tag}", axis=0, reduction="add")


def to_onnx(model: Model) -> bytes:
    graph, operators = model.graph, [operator.tocoo() for operator in model.graph.operators]
    check_shape(graph.node_count, graph.feature_count, [block.width for block in model.blocks])
    size = 8 * graph.features.nnz + sum(20 * edges.nnz for edges in operators)
    size += 64 * graph.links.nnz * (graph.topology is not None)
    size += sum(
        4 * block.bias.size + sum(4 * term.weight.size + 2**16 for term in block.terms) for block in model.blocks
    )
    if size > MAX_BINARY_BYTES:
        raise InputError(f"the ONNX file would take {size:,} bytes, over the format's limit of {MAX_BINARY_BYTES:,}")
    if graph.topology and not (len(graph.topology.fragile) and model.hops):
        raise InputError(
            "no flip of an edge is possible: no pair of nodes is fragile, or no layer reads its neighbours"
        )
    lists = graph.topology or [EdgeList(edges.col, edges.row, edges.data) for edges in operators]
    parts = Parts(graph.node_count, graph.feature_count, graph.ones, graph.row_normalised, lists, model.blocks)
    return build(parts, format_version(model)).SerializeToString()
