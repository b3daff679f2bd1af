"""Imports a torch module of any library. It is run as it is, in evaluation mode, and left as it was."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gcnbench.core.arrays import Array, canonical_csr, plain_array
from gcnbench.core.errors import InputError, describe
from gcnbench.core.model import Model
from gcnbench.instances.importing import checks
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.edge_rules import with_edge_rules
from gcnbench.instances.importing.flow import Unrepresentable
from gcnbench.instances.importing.operations import dense
from gcnbench.instances.importing.torch_edges import GivenEdges, in_arguments
from gcnbench.instances.importing.torch_trace import Escapes, Trace, scores_value, tensors_in

Call = Callable[[Tensor], Any]
_FEATURE_CACHES = ("_cached_x", "_cached_h")  # SGConv and its kin keep their propagated features


@contextmanager
def _evaluating(model: torch.nn.Module, keep_caches: bool) -> Iterator[None]:
    """A copy would be safer, but torch cannot copy a module that keeps an activation or a sparse tensor."""
    before = [(module, module.training, dict(vars(module))) for module in model.modules()]
    try:
        model.eval()
        for module, _, attributes in before:
            vars(module).update(dict.fromkeys(() if keep_caches else attributes.keys() & _FEATURE_CACHES))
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


def as_labels(labels: Any, nodes: int) -> Array | None:
    """None for anything but one class a node."""
    values = np.asarray(plain_array(labels))
    if values.dtype.kind not in "biuf" or values.shape not in ((nodes,), (nodes, 1)):
        return None
    values = np.nan_to_num(values.ravel().astype(float), nan=-1, posinf=0.5, neginf=0.5)
    return values.astype(np.int64) if (values == np.floor(values)).all() else None


def _scores_among(outputs: Sequence[Tensor], nodes: int, labels: Array | None) -> int:
    """Which output holds the scores."""
    fitting = [at for at, output in enumerate(outputs) if output.is_floating_point() and nodes in output.shape]
    widths = [outputs[at].numel() // nodes for at in fitting]
    if len(fitting) > 1:  # an embedding is taken to be wider than the scores, unless the labels say otherwise
        wanted = min(widths) if labels is None else 1 if 1 in widths and labels.max() == 1 else labels.max() + 1
        narrowest = [at for at, width in zip(fitting, widths, strict=True) if width == wanted]
        fitting = narrowest if labels is not None or narrowest == fitting[:1] else fitting
    if len(fitting) != 1 and len(outputs) != 1:
        raise InputError(
            f"the model gives {len(outputs)} tensors, and it is not clear which holds the scores; "
            "say so with call=, as in call=lambda x: model(x, edge_index)[0]"
        )
    return fitting[0] if fitting else 0


def import_call(
    model: torch.nn.Module,
    call: Call,
    features: Tensor,
    edges: GivenEdges | str,
    row_normalised: bool | None,
    labels: Array | None,
    notes: Sequence[str] = (),
    masks: Mapping[str, Array] | None = None,
) -> Model:
    bits, normalised = checks.bits_of(canonical_csr(features, "the feature matrix"), row_normalised)

    def tensor(values: Array) -> Tensor:
        return torch.as_tensor(values).to(features)

    if normalised and bool(((features == 0) | (features == 1)).all()):
        features = tensor(checks.as_input(bits.toarray(), True))
    outputs, assembly, traces = run(model, call, features), Assembly(bits, normalised), []
    at = _scores_among(outputs, len(features), labels)

    def traced(given: Tensor) -> Any:
        traces.append(Trace(assembly, given))
        with traces[0], Escapes(traces[0]):
            return call(given)

    try:
        scores = run(model, traced, features, keep_caches=False)[at]
        imported, _, functions = taken = assembly.finish(scores_value(traces.pop(), scores))
    except Unrepresentable as cause:
        raise checks.cannot_represent(cause) from None
    if not checks.agrees(imported.scores(), functions, plain_array(outputs[at])):
        raise checks.cannot_represent(
            "differs from the network that was read off it, on the clean features, as when it keeps a cache of other "
            "data or computes in less than float32"
        )
    checks.compare(imported, functions, normalised, lambda x: plain_array(run(model, call, tensor(x), False)[at]))

    def on_graph(given: GivenEdges, matrix: sp.csr_array) -> Array:
        # The clean graph comes first, to fill any cache that is still empty.
        return plain_array(run(model, lambda x: (call(x.clone()), given.call(matrix, x))[1], features)[at])

    if isinstance(edges, str):
        imported = imported.knowing(edges)
    else:
        imported = with_edge_rules(taken, edges.matrix, partial(on_graph, edges))
    chosen = [f"the scores are output {at} of its {len(outputs)}"] * (len(outputs) > 1)
    return checks.present(imported, labels, [*notes, *chosen], masks)


def from_torch(
    model: Any,
    features: Any,
    *arguments: Any,
    call: Call | None = None,
    row_normalised: bool | None = None,
    labels: Any = None,
) -> Model:
    """The network that `model(features, *arguments)` computes in evaluation mode, or that `call(features)` does.

    The features are bits, or bits divided by their number. `row_normalised=True` says that the model reads them so,
    where they cannot show it. The network is printed, with its accuracy if there are `labels`.
    """
    given = as_features(model, features)
    if given.dim() != 2 or (call is not None and (arguments or not callable(call))):
        raise InputError("give the features as [nodes, features], and either further arguments or a function as call=")
    classes = None if labels is None else as_labels(labels, len(given))
    if labels is not None and classes is None:
        raise InputError(f"the labels must be one whole number for each of the {len(given):,} nodes")
    edges = in_arguments(model, arguments, len(given))
    return import_call(model, call or (lambda x: model(x, *arguments)), given, edges, row_normalised, classes)
