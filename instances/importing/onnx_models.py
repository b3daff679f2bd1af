"""Imports an ONNX file that another program wrote. onnxruntime works out all that does not depend on the features."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, helper

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line, say
from gcnbench.core.model import Model
from gcnbench.formats.files import MAX_FEATURES
from gcnbench.formats.foreign_onnx import nested_nodes, subgraphs
from gcnbench.formats.onnx_process import OnnxProcess, RunFailed
from gcnbench.instances.importing import checks, summary
from gcnbench.instances.importing.agreement import disagreement
from gcnbench.instances.importing.assembly import Assembly, Traced
from gcnbench.instances.importing.edge_rules import GivenGraph, with_edge_rules
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.onnx_inputs import Feed, feed_for, inputs_of
from gcnbench.instances.importing.onnx_rules import apply_node
from gcnbench.instances.importing.operations import follow
from gcnbench.instances.importing.score_output import Output, choose_scores, score_rows
from gcnbench.instances.prepare import Dataset

_BY_SHAPE = ("Shape", "Size")
_RANDOM = ("Random", "Bernoulli", "Multinomial")


class Imported(NamedTuple):
    model: Model
    assumed: list[str]
    warnings: list[str]


def _run(process: OnnxProcess, proto: ModelProto, wanted: Sequence[str], inputs: dict[str, Array]) -> list[Any]:
    """The values of any tensors of the graph."""
    copy = ModelProto()
    copy.CopyFrom(proto)
    del copy.graph.output[:]
    copy.graph.output.extend(ValueInfoProto(name=name) for name in dict.fromkeys(wanted))
    try:
        return process.run(copy.SerializeToString(), wanted, inputs)
    except RunFailed as cause:
        raise InputError(f"onnxruntime cannot run it on this graph: {one_line(cause, 300)}") from None


def _read_by(node: NodeProto) -> set[str]:
    """Its inputs, and what its branches and loops read."""
    names = set()
    for inner in nested_nodes([node]):
        names.update(inner.input)
        names.update(output.name for graph in subgraphs(inner) for output in graph.output)
    return names - {""}


def _needed_for(graph: GraphProto, name: str) -> set[str]:
    """The tensors that this one depends on, and itself."""
    needed = {name}
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed |= _read_by(node)
    return needed


def _followed(nodes: Iterable[NodeProto], features: str) -> set[str]:
    """The tensors that depend on the features' values, or on chance."""
    followed = {features}
    for node in nodes:
        reads_values = node.op_type not in _BY_SHAPE and followed & _read_by(node)
        if reads_values or any(inner.op_type.startswith(_RANDOM) for inner in nested_nodes([node])):
            followed.update(filter(None, node.output))
    return followed


def _without_fixed_branches(
    process: OnnxProcess, proto: ModelProto, feed: Feed, inputs: dict[str, Array]
) -> ModelProto:
    """Exporters branch on shapes. Each such branch is replaced by the side that it takes."""
    followed = _followed(proto.graph.node, feed.features.name)
    branches = [node for node in proto.graph.node if node.op_type == "If" and followed.intersection(node.output)]
    conditions = list({node.input[0] for node in branches} - followed)
    if not conditions:
        return proto
    holds = dict(zip(conditions, _run(process, proto, conditions, inputs), strict=True))
    result = ModelProto()
    result.CopyFrom(proto)
    del result.graph.node[:]
    for node in proto.graph.node:
        if node.op_type != "If" or node.input[0] not in holds:
            result.graph.node.append(node)
            continue
        side = helper.get_node_attr_value(node, "then_branch" if holds[node.input[0]].all() else "else_branch")
        result.graph.initializer.extend(side.initializer)
        result.graph.node.extend(side.node)
        for inner, outer in zip(side.output, node.output, strict=True):
            result.graph.node.append(helper.make_node("Identity", [inner.name], [outer]))
    return _without_fixed_branches(process, result, feed, inputs)


def _scores_among(graph: GraphProto, outputs: dict[str, Any], dataset: Dataset, stated: str | None) -> str:
    """The name of the output that holds the scores."""
    names = list(outputs)
    nodes = score_rows([np.shape(values) for values in outputs.values()], dataset.graph.node_count, dataset.graph.batch)
    weights = {tensor.name for tensor in graph.initializer if tensor.data_type != TensorProto.INT64 and tensor.dims}
    candidates = {
        number: Output(values.reshape(nodes, -1), weights & _needed_for(graph, name))
        for number, (name, values) in enumerate(outputs.items())
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and nodes in values.shape
    }
    chosen = 0 if len(names) == 1 else choose_scores(candidates, dataset.labels)
    name = stated or (None if chosen is None else names[chosen])
    if name not in names:
        raise InputError(f"say which output holds the scores, with --output and one of: {one_line(', '.join(names))}")
    return name


def _follow_features(nodes: Sequence[NodeProto], values: dict[str, Any], assembly: Assembly, scores: str) -> Traced:
    """`values` has the features and the constants. Every node is needed for the scores, if only for its shape."""
    try:
        for node in nodes:
            given = [values.get(name) for name in node.input]
            operator = one_line(node.op_type)
            results = follow(operator, partial(apply_node, assembly, node, given))
            if isinstance(results, Unrepresentable):
                raise Unrepresentable(f"{results} (at {one_line(node.name or node.output[0], 80)!r})")
            values |= {name: result for name, result in zip(node.output, results, strict=False) if name}
        return assembly.finish(values[scores])
    except Unrepresentable as cause:
        raise checks.cannot_represent(cause) from None


def _held_fixed(
    graph: GraphProto, nodes: Sequence[NodeProto], constants: dict[str, Any], feed: Feed, count: int
) -> list[str]:
    """The constants that have a row for each of `count` nodes, apart from weights and what follows from the inputs."""
    factors = {name for node in nodes if node.op_type in ("MatMul", "Gemm") for name in node.input[:2]}
    held = []
    for name, values in constants.items():
        varies = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.size and np.ptp(values)
        if varies and count in values.shape[:-1] and name not in factors:
            needed = _needed_for(graph, name)
            stored = [x.name for x in graph.initializer if x.name in needed and count in x.dims[:-1]]
            if stored or not needed.intersection(feed.graph):
                held += [f"its constant {one_line(x, 60)!r}" for x in stored or [name]]
    return list(dict.fromkeys(held))


def import_onnx(
    proto: ModelProto, dataset: Dataset, row_normalised: bool, aggregation: str | None, output: str | None
) -> Imported:
    """`output` names the one that holds the scores, if the user has said."""
    if not proto.graph.output:
        raise InputError("not an ONNX file, or a truncated one: it has no output")
    inputs = inputs_of(proto.graph)
    if inputs and len(inputs[0].shape) == 2:  # the features, as a rule
        width = min(inputs[0].shape[1] or 0, MAX_FEATURES)
        if width in dataset.other_features:
            say(f"The network takes {width:,} features, so {dataset.other_features[width].notes[1]}.")
        dataset = dataset.widened(width)
    feed = feed_for(proto.graph, dataset, aggregation)
    process = OnnxProcess()

    def inputs_with(values: Array) -> dict[str, Array]:
        return feed.graph | feed.features.given(values)

    clean = inputs_with(checks.as_input(dataset.graph.features.toarray(), row_normalised))
    names = [value.name for value in proto.graph.output]
    try:
        outputs = dict(zip(names, _run(process, proto, names, clean), strict=True))
    except InputError as error:
        advice = (
            "; export it on one Batch of all the graphs, which fixes their number" if dataset.graph.is_pooled else ""
        )
        raise InputError(f"{error}{advice}") from None
    scores = _scores_among(proto.graph, outputs, dataset, output)

    straight = _without_fixed_branches(process, proto, feed, clean)
    followed = _followed(straight.graph.node, feed.features.name)
    needed = _needed_for(straight.graph, scores)
    if scores not in followed:
        raise checks.cannot_represent("gives scores that do not depend on the features, as when a cache was exported")
    steps = followed & needed
    nodes = [node for node in straight.graph.node if steps.intersection(node.output)]
    names = list(dict.fromkeys(name for node in nodes for name in node.input if name and name not in followed))
    constants = dict(zip(names, _run(process, straight, names, clean), strict=True)) if names else {}
    assembly = Assembly(dataset.graph.features, row_normalised, dataset.graph.batch)
    start = assembly.features.reshape(clean[feed.features.name].shape)
    traced = _follow_features(nodes, constants | {feed.features.name: start}, assembly, scores)
    if fault := disagreement(traced.model.scores(), traced.functions, outputs[scores]):
        raise checks.cannot_represent(f"differs from the network that was read off it on the clean features: {fault}")

    def on_features(values: Array) -> Array:
        return _run(process, proto, [scores], inputs_with(values))[0]

    def on_edges(edges: sp.csr_array) -> Array:
        other = feed_for(proto.graph, dataset.with_edges(edges), aggregation)
        return _run(process, proto, [scores], clean | other.graph)[0]

    comparison = checks.FeatureComparison(traced.model, traced.functions, on_features, row_normalised)
    held = _held_fixed(straight.graph, nodes, constants, feed, dataset.graph.node_count)
    given = GivenGraph(dataset.edges, on_edges, held) if feed.graph else "its ONNX file holds its edges as constants"
    assumed = list(feed.assumed)
    if len(outputs) > 1 and not output:
        assumed.append(f"the scores are its output {one_line(scores)!r} (--output)")
    warnings = [*summary.held_fixed_notes(held), *summary.sigmoid_notes(traced.model, traced.functions)]
    assumed += summary.normalising_notes(comparison.normalises_itself)
    return Imported(with_edge_rules(traced, given, comparison), assumed, warnings)
