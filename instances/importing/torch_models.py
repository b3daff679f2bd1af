"""Imports a torch module of any library. It is run as it is, in evaluation mode, and left as it was."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import Array, canonical_csr, plain_array
from gcnbench.core.errors import InputError, describe
from gcnbench.core.layers import after_pooling
from gcnbench.core.model import Model
from gcnbench.instances.importing import checks, summary
from gcnbench.instances.importing.agreement import disagreement
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.edge_rules import GivenGraph, with_edge_rules
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.operations import dense
from gcnbench.instances.importing.score_output import Output, choose_scores, score_rows
from gcnbench.instances.importing.torch_edges import TorchGraph, in_arguments
from gcnbench.instances.importing.torch_origins import held_fixed, memory_of, tensors_in
from gcnbench.instances.importing.torch_trace import Escapes, Trace

Call = Callable[[Tensor], Any]
_DGL_ADVICE = (
    "DGL aggregates outside torch, where the import cannot follow. For its GraphConv and SAGEConv, save "
    "model.state_dict() and give that to gcnbench generate --weights"
)
_FEATURE_CACHES = ("_cached_x", "_cached_h")  # SGConv and its kin keep their propagated features


@contextmanager
def _evaluating(model: torch.nn.Module, keep_caches: bool) -> Iterator[None]:
    """A copy would be safer, but torch cannot copy a module that keeps an activation or a sparse tensor."""
    before = [(module, module.training, dict(vars(module))) for module in model.modules()]
    try:
        model.eval()
        if not keep_caches:
            for module, _, attributes in before:
                for name in attributes.keys() & _FEATURE_CACHES:
                    vars(module)[name] = None
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.random.fork_rng([]),
            torch.compiler.set_stance("force_eager"),
            torch.jit.optimized_execution(False),
        ):
            yield
    finally:
        for module, training, attributes in before:
            vars(module).clear()
            vars(module).update(attributes)
            module.training = training


def run(model: torch.nn.Module, call: Call, features: Tensor, keep_caches: bool = True) -> list[Tensor]:
    """The tensors that the call gives."""
    with _evaluating(model, keep_caches):
        try:
            return list(tensors_in(call(features.clone())))
        except Exception as error:
            raise InputError(f"the model does not run on this data: {describe(error)}") from error


def as_features(model: Any, features: Any) -> Tensor:
    if not isinstance(model, torch.nn.Module):
        advice = "; load the state dict into its model first" if isinstance(model, Mapping) else ""
        raise InputError(f"the model must be a torch.nn.Module, not a {type(model).__name__}{advice}")
    if isinstance(features, Tensor) and features.is_floating_point():
        return features.detach().to_dense()
    like = next((tensor for tensor in model.parameters() if tensor.is_floating_point()), torch.empty(0))
    return torch.as_tensor(dense(canonical_csr(features, "the feature matrix"))).to(like)


def _is_label_matrix(values: Array, nodes: int) -> bool:
    """Whether it has a column of 0 and 1 for each label."""
    return values.ndim == 2 and len(values) == nodes and values.shape[1] > 1 and bool(np.isin(values, (0, 1)).all())


def as_labels(labels: Any, nodes: int) -> Array | None:
    """None for anything but one class a node, as a number or as a one-hot row."""
    values = np.asarray(plain_array(labels))
    if _is_label_matrix(values, nodes) and (values.sum(axis=1) <= 1).all():
        return np.where(values.any(axis=1), values.argmax(axis=1), -1)
    if values.dtype.kind not in "biuf" or values.shape not in ((nodes,), (nodes, 1)):
        return None
    values = np.nan_to_num(values.ravel().astype(float), nan=-1, posinf=0.5, neginf=0.5)
    return values.astype(np.int64) if (values == np.floor(values)).all() else None


def parameter_names(model: Any) -> list[str]:
    """Of its forward; empty if that takes anything."""
    forward = getattr(model, "_orig_mod", model).forward
    if hasattr(forward, "schema"):
        return [argument.name for argument in forward.schema.arguments[1:]]
    parameters = inspect.signature(forward).parameters.values()
    return [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]


@dataclass(frozen=True)
class CalledModel:
    """A module, and all that the user gave with it."""

    module: torch.nn.Module
    call: Call
    features: Tensor
    graph: TorchGraph | str  # or why the module cannot be run on other graphs
    inputs: Mapping[str, Any]  # what else the call can read, by name
    labels: Any = None
    batch: Array | None = None  # the number of each node's graph, if there are several to pool


def _trace(called: CalledModel, assembly: Assembly, features: Tensor) -> tuple[Trace, list[Tensor]]:
    traces = []

    def traced(given: Tensor) -> Any:
        traces.append(Trace(assembly, given, called.module))
        with traces[0], Escapes(traces[0]):
            return called.call(given)

    outputs = run(called.module, traced, features, keep_caches=False)
    return traces[0], outputs


def _scores_among(outputs: Sequence[Tensor], trace: Trace, called: CalledModel) -> int:
    """Which output holds the scores."""
    rows = score_rows([tuple(output.shape) for output in outputs], len(called.features), called.batch)
    parameters = set(map(memory_of, called.module.parameters()))
    candidates = {
        number: Output(dense(plain_array(output)).reshape(rows, -1), trace.origins.of(output).keys() & parameters)
        for number, output in enumerate(outputs)
        if output.is_floating_point() and rows in output.shape
    }
    chosen = 0 if len(outputs) == 1 else choose_scores(candidates, as_labels(called.labels, rows))
    if chosen is None:
        raise InputError(
            f"the model gives tensors of shapes {[list(output.shape) for output in outputs]}, and it is not clear "
            "which holds the scores; say so with call=, as in call=lambda x: model(x, edge_index)[0]"
        )
    return chosen


def _refuse_multi_label(model: Model, labels: Any) -> None:
    values = np.asarray(plain_array(labels))
    is_matrix = _is_label_matrix(values, model.target_count)
    if is_matrix and values.shape[1] == model.class_count and (values.sum(axis=1) > 1).any():
        raise InputError(
            "some nodes have several labels, and gcnbench verifies one class a node. To verify whether label k stays "
            "on its side of 0.5, give call=lambda x: model(x, edge_index)[:, k]. To verify which label has the "
            "highest score, leave the labels out"
        )


def _held_fixed(called: CalledModel, trace: Trace, scores: Tensor, model: Model) -> list[str]:
    graph = {} if isinstance(called.graph, str) else called.graph.tensors
    origins = dict(trace.origins.of(scores))
    on_batch = [called.inputs.get(name) for name in ("data.batch", "data.ptr")]  # no attacker changes these
    for tensor in [*graph.values(), *tensors_in(on_batch)]:
        origins.pop(memory_of(tensor), None)
    levels = zip(model.blocks, after_pooling(model.blocks), strict=True)
    bias_by_node = any(block.bias.ndim > 1 and not is_pooled for block, is_pooled in levels)
    return held_fixed(origins, called.module, called.inputs, model.graph.node_count, bias_by_node)


def _import_called(called: CalledModel, row_normalised: bool | None) -> tuple[Model, list[str]]:
    module = called.module
    call = called.call
    features = called.features
    graph = called.graph
    clean, normalised = checks.features_of(canonical_csr(features, "the feature matrix"), row_normalised)

    def as_tensor(values: Array) -> Tensor:
        return torch.as_tensor(values).to(called.features)

    if normalised and bool(((features == 0) | (features == 1)).all()):
        features = as_tensor(checks.as_input(clean.toarray(), row_normalised=True))
    clean_outputs = run(module, call, features)
    assembly = Assembly(clean, normalised, called.batch)
    trace, outputs = _trace(called, assembly, features)
    chosen = _scores_among(outputs, trace, called)
    try:
        traced = assembly.finish(trace.scores_value(outputs[chosen]))
    except Unrepresentable as cause:
        raise checks.cannot_represent(cause) from None
    _refuse_multi_label(traced.model, called.labels)
    if fault := disagreement(traced.model.scores(), traced.functions, plain_array(clean_outputs[chosen])):
        raise checks.cannot_represent(
            f"differs from the network that was read off it on the clean features ({fault}), as when it keeps a "
            "cache of other data or computes in less than float32"
        )

    def on_features(values: Array) -> Array:
        return plain_array(run(module, call, as_tensor(values), keep_caches=False)[chosen])

    def on_edges(edges: sp.csr_array) -> Array:
        def after_clean_graph(given: Tensor) -> Any:
            assert isinstance(graph, TorchGraph)
            call(given.clone())  # fills any cache that is still empty
            return graph.call(edges, given)

        return plain_array(run(module, after_clean_graph, features)[chosen])

    comparison = checks.FeatureComparison(traced.model, traced.functions, on_features, normalised)
    held = _held_fixed(called, trace, outputs[chosen], traced.for_any_graph)
    notes = [*summary.held_fixed_notes(held), *summary.sigmoid_notes(traced.model, traced.functions)]
    notes += summary.normalising_notes(comparison.normalises_itself)
    if len(outputs) > 1:
        notes.append(f"the scores are output {chosen} of its {len(outputs)}; call= can choose another")
    if isinstance(graph, str):
        return with_edge_rules(traced, graph, comparison), notes
    has_cache = any(getattr(layer, "cached", False) is True for layer in module.modules())
    model = with_edge_rules(traced, GivenGraph(graph.edges, on_edges, held, has_cache), comparison)
    return model, notes + graph.orientation_notes()


def import_called(called: CalledModel, row_normalised: bool | None) -> tuple[Model, list[str]]:
    """With notes for its owner."""
    try:
        return _import_called(called, row_normalised)
    except InputError as error:
        if any(type(layer).__module__.startswith("dgl.") for layer in called.module.modules()):
            raise InputError(f"cannot represent this model. {_DGL_ADVICE}") from None
        if "dgl" in sys.modules:
            raise InputError(f"{error}. If the model uses DGL, that may be why. {_DGL_ADVICE}") from None
        raise


def from_torch(
    model: Any,
    features: Any,
    *arguments: Any,
    call: Call | None = None,
    row_normalised: bool | None = None,
    labels: Any = None,
) -> Model:
    """The network that `model(features, *arguments)` computes in evaluation mode, or that `call(features)` does.

    The features are bits, bits divided by their number, or any real values. `row_normalised` says whether they are the
    second, where they cannot show it or only look like it.
    The network is printed, with its accuracy if there are `labels`.
    """
    given = as_features(model, features)
    if given.dim() != 2 or (call is not None and (arguments or not callable(call))):
        raise InputError("give the features as [nodes, features], and either further arguments or a function as call=")
    is_label_matrix = _is_label_matrix(np.asarray(plain_array(labels)), len(given))
    if labels is not None and as_labels(labels, len(given)) is None and not is_label_matrix:
        raise InputError(f"the labels must be one whole number for each of the {len(given):,} nodes")
    names = dict(enumerate(parameter_names(model)))
    named = {names.get(number, f"argument {number}"): value for number, value in enumerate(arguments, 1)}
    graph = in_arguments(model, named, len(given))
    called = CalledModel(model, call or (lambda x: model(x, *arguments)), given, graph, named, labels)
    imported, notes = import_called(called, row_normalised)
    return summary.present(imported, as_labels(labels, len(given)), notes)
