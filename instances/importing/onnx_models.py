"""Imports an ONNX file that another program wrote. onnxruntime works out all that does not depend on the features."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import scipy.sparse as sp
from onnx import GraphProto, ModelProto, NodeProto, helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe, one_line
from gcnbench.core.model import Model
from gcnbench.formats.files import MAX_FEATURES
from gcnbench.instances.importing import checks
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.edge_rules import with_edge_rules
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.onnx_rules import apply_node
from gcnbench.instances.importing.operations import Value, follow
from gcnbench.instances.prepare import Dataset

_BY_SHAPE = ("Shape", "Size")
_RANDOM = ("Random", "Bernoulli", "Multinomial")


def load(path: Path) -> ModelProto:
    try:
        proto = onnx.load(path, format="protobuf")  # external data is read only from the file's own folder
        return onnx.inliner.inline_local_functions(proto) if proto.functions else proto
    except Exception as error:
        raise InputError(f"not a whole ONNX file ({describe(error)})") from None


def _runner(proto: ModelProto, wanted: list[str]) -> Callable[[dict[str, Array]], list[Array]]:
    import onnxruntime

    copy, options = ModelProto(), onnxruntime.SessionOptions()
    copy.CopyFrom(proto)
    del copy.graph.output[:]
    copy.graph.output.extend(onnx.ValueInfoProto(name=name) for name in wanted)
    options.log_severity_level, options.graph_optimization_level = 4, onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    sessions: list[Any] = []

    def run(feed: dict[str, Array]) -> list[Array]:
        try:
            if not sessions:
                sessions.append(
                    onnxruntime.InferenceSession(copy.SerializeToString(), options, ["CPUExecutionProvider"])
                )
            return sessions[0].run(wanted, feed)
        except Exception as error:
            raise InputError(f"onnxruntime cannot run it on this graph: {one_line(error, 300)}") from None

    return run


def _read_by(node: NodeProto) -> Iterator[str]:
    """Its inputs, and what its branches and loops read."""
    yield from node.input
    for graph in (graph for item in node.attribute for graph in [item.g, *item.graphs]):
        yield from (name for inner in graph.node for name in _read_by(inner))
        yield from (output.name for output in graph.output)


def _following(graph: GraphProto, features: str) -> tuple[set[str], list[NodeProto]]:
    """The tensors that depend on the features' values or on chance, and the nodes that give them."""
    followed, nodes = {features}, []
    for node in graph.node:
        reads = node.op_type not in _BY_SHAPE and followed.intersection(_read_by(node))
        if reads or node.op_type.startswith(_RANDOM):
            followed.update(node.output)
            nodes.append(node)
    return followed, nodes


def _without_fixed_branches(proto: ModelProto, features: str, inputs: dict[str, Array]) -> ModelProto:
    """Exporters branch on shapes. Such a branch is replaced by the side that it takes."""
    followed, nodes = _following(proto.graph, features)
    fixed = [node for node in nodes if node.op_type == "If" and node.input and node.input[0] not in followed]
    if not fixed:
        return proto
    side = "then_branch" if _runner(proto, [fixed[0].input[0]])(inputs)[0].all() else "else_branch"
    branch, at = (
        next(item.g for item in fixed[0].attribute if item.name == side),
        list(proto.graph.node).index(fixed[0]),
    )
    ends = [helper.make_node("Identity", [a.name], [b]) for a, b in zip(branch.output, fixed[0].output, strict=True)]
    result = ModelProto()
    result.CopyFrom(proto)
    del result.graph.node[at:]
    result.graph.node.extend([*branch.node, *ends, *proto.graph.node[at + 1 :]])
    result.graph.initializer.extend(branch.initializer)
    return _without_fixed_branches(result, features, inputs)


def _feed(graph: GraphProto, dataset: Dataset, aggregation: str | None) -> tuple[str, Any, dict[str, Array], list[str]]:
    """The name and type of the features' input, the values of the other inputs, and what was assumed of them."""
    (nodes, width), constants = dataset.graph.features.shape, {tensor.name for tensor in graph.initializer}
    edges = sp.coo_array((dataset.edges if aggregation is None else dataset.operator(aggregation)).T.tocsr())
    made = "the graph's own edges" if aggregation is None else f"the {aggregation} adjacency"
    features, feed, assumed = list[Any](), {}, []
    for value in (value for value in graph.input if value.name not in constants):
        name, kind = one_line(value.name), value.type.tensor_type
        shape = [size.dim_value or None for size in kind.shape.dim]
        dtype = helper.tensor_dtype_to_np_dtype(kind.elem_type) if kind.elem_type else np.dtype(object)
        matrix = dtype.kind == "f" and len(shape) == 2 and shape[0] in (None, nodes)
        if matrix and not features and shape[1] in (None, width) and not name.lower().startswith("adj"):
            features = [value.name, dtype]
        elif matrix and shape[1] in (None, nodes):
            if aggregation is None:
                raise InputError(f"its input {name!r} is an adjacency matrix; say how it is made, with --aggregation")
            feed[value.name] = edges.T.toarray().astype(dtype)
        elif (dtype.kind, shape[:-1]) in (("i", [2]), ("i", [None]), ("f", [])) and shape:
            if shape[-1] not in (None, edges.nnz):
                raise InputError(
                    f"its input {name!r} is for {shape[-1]:,} edges, but the graph has {edges.nnz:,}; see --direction, "
                    "--self-loops and --aggregation, or export it with a dynamic number of edges"
                )
            feed[value.name] = (np.stack(edges.coords) if dtype.kind == "i" else edges.data).astype(dtype)
            assumed.append(f"its input {name!r} is given {made} (--aggregation)")
        else:
            raise InputError(f"its input {name!r} of shape {shape} is neither features [{nodes}, {width}] nor edges")
    if not features:
        raise InputError(f"it has no input for features of shape [{nodes}, {width}]")
    return (
        features[0],
        features[1],
        feed,
        assumed if feed else ["its edges are those in the file, with the nodes in the table's order"],
    )


def import_onnx(
    proto: ModelProto, dataset: Dataset, row_normalised: bool, aggregation: str | None
) -> tuple[Model, list[str]]:
    """The network behind its first output, and what was assumed."""
    if not proto.graph.output:
        raise InputError("not an ONNX file, or a truncated one: it has no output")
    sizes = [size.dim_value for value in proto.graph.input[:1] for size in value.type.tensor_type.shape.dim]
    dataset = dataset.widened(min(sizes[1], MAX_FEATURES) if len(sizes) == 2 else 0)
    features, dtype, feed, assumed = _feed(proto.graph, dataset, aggregation)
    clean, scores = checks.as_input(dataset.graph.features.toarray() > 0, row_normalised), proto.graph.output[0].name
    original, inputs = _runner(proto, [scores]), feed | {features: clean.astype(dtype)}
    proto = _without_fixed_branches(proto, features, inputs)
    followed, nodes = _following(proto.graph, features)
    if scores not in followed:
        raise checks.cannot_represent("gives scores that do not depend on the features, as when a cache was exported")
    assumed += [f"the scores are its first output, {one_line(scores)!r}"] * (len(proto.graph.output) > 1)
    constants = list(dict.fromkeys(name for node in nodes for name in node.input if name and name not in followed))
    theirs, *found = _runner(proto, [scores, *constants])(inputs)
    assembly = Assembly(dataset.graph.features, row_normalised)
    values: dict[str, Value | Unrepresentable | None] = {"": None, features: assembly.features}
    values |= dict(zip(constants, found, strict=True))
    for node in nodes:
        given = [values.get(name) for name in node.input]
        causes = [value for value in given if isinstance(value, Unrepresentable)]
        made = causes[0] if causes else follow(one_line(node.op_type), partial(apply_node, assembly, node, given))
        results: list[Any] = [made] * len(node.output) if isinstance(made, Unrepresentable) else made
        values |= {name: result for name, result in zip(node.output, results, strict=False) if name}
    try:
        if isinstance(result := values[scores], Unrepresentable):
            raise result
        model, _, functions = taken = assembly.finish(result)
    except Unrepresentable as cause:
        raise checks.cannot_represent(cause) from None
    if not checks.agrees(model.scores(), functions, theirs):
        raise checks.cannot_represent("differs from the network that was read off it, on the clean features")
    checks.compare(model, functions, row_normalised, lambda x: original(feed | {features: x.astype(dtype)})[0])
    if not feed:
        return model.knowing("its ONNX file holds its edges as constants"), assumed

    def on_graph(edges: sp.csr_array) -> Array:
        return original(inputs | _feed(proto.graph, dataset.with_edges(edges), aggregation)[2])[0]

    return with_edge_rules(taken, dataset.edges, on_graph), assumed
