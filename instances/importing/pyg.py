"""Imports a PyTorch Geometric model: works out how it is called on its `Data`, and asks where that is not clear."""

import copy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gcnbench.core.arrays import plain_array
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.instances.importing import pyg_graphs, summary
from gcnbench.instances.importing.checks import cannot_represent
from gcnbench.instances.importing.torch_edges import in_data
from gcnbench.instances.importing.torch_models import (
    Call,
    CalledModel,
    as_features,
    as_labels,
    import_called,
    parameter_names,
    run,
)

_NOT_WEIGHTS = ("batch", "size", "training", "mask")


def _edge_weights(data: Any) -> dict[str, Tensor]:
    found = {name: getattr(data, name, None) for name in ("edge_weight", "edge_attr")}
    return {name: w for name, w in found.items() if isinstance(w, Tensor) and w.shape[1:] in ((), (1,))}


def _on_shared_data(model: Any, data: Any, features: Tensor) -> Any:
    """For a forward that takes nothing, and reads `data.x` from its script."""
    before = data.x
    data.x = features
    try:
        return model()
    finally:
        data.x = before


def _candidates(model: Any, data: Any) -> dict[str, Call]:
    """The calls that its owner may have in mind, by how they are written."""
    names = parameter_names(model)
    weights = _edge_weights(data)
    if len(names) == 1:
        return {"model(data)": lambda x: model(copy.copy(data).update({"x": x})), "model(x)": model}

    on_batch = pyg_graphs.batch_arguments(names, data)
    rest = "".join(f", {name}=data.batch" for name in on_batch if isinstance(on_batch[name], Tensor))

    def bound(*arguments: str, **named: str) -> Call:
        """The entries are read at each call, so that the model can be tried on other graphs."""
        entry = partial(getattr, data)
        return lambda x: model(
            x, *map(entry, arguments), **{key: entry(name) for key, name in named.items()}, **on_batch
        )

    graphs = {name: getattr(data, name, None) for name in ("edge_index", "adj_t", "adj")}
    calls = {f"model(x, data.{name}{rest})": bound(name) for name, graph in graphs.items() if graph is not None}
    if on_batch and "edge_attr" in names and getattr(data, "edge_attr", None) is not None:
        calls[f"model(x, data.edge_index, edge_attr=data.edge_attr{rest})"] = bound("edge_index", edge_attr="edge_attr")
    calls |= {} if names else {"model()": partial(_on_shared_data, model, data)}
    weighted = {}
    for name in weights if graphs["edge_index"] is not None else ():
        if "edge_weight" in names:
            weighted[f"model(x, data.edge_index, edge_weight=data.{name}{rest})"] = bound(
                "edge_index", edge_weight=name
            )
        elif not names or (len(names) > 2 and names[2] not in (*_NOT_WEIGHTS, *on_batch)):
            weighted[f"model(x, data.edge_index, data.{name}{rest})"] = bound("edge_index", name)
    # Weights are surely meant if they have the parameter's own name, or if the layers leave the normalising to them.
    layers = [module for module in model.modules() if type(module).__name__ in ("GCNConv", "GCN2Conv", "APPNP")]
    bare = bool(layers) and not any(getattr(layer, "normalize", True) for layer in layers)
    if "edge_weight" in names and "edge_weight" in weights and weighted:
        return dict([next(iter(weighted.items()))])
    return weighted if weighted and bare else calls | weighted


def _same(first: list[Tensor], second: list[Tensor]) -> bool:
    pairs = zip(map(plain_array, first), map(plain_array, second), strict=True)
    return len(first) == len(second) and all(
        a.shape == b.shape and np.allclose(a, b, 1e-5, 1e-6 * min(1, np.abs(a).mean()), True) for a, b in pairs
    )


def _choose_call(model: Any, data: Any, features: Tensor) -> tuple[str, Call]:
    candidates = _candidates(model, data)
    outputs = {}
    failures = []
    for written, call in candidates.items():
        try:
            outputs[written] = run(model, call, features)
        except InputError as error:
            failures.append(f"called as {written}, {error}")
    advice = "say how it is called, as in from_pyg(model, data, call=lambda x: {})"
    if not outputs:
        cause = failures[0] if failures else "the data has neither edge_index nor adj_t"
        raise InputError(f"{cause}; {advice.format('model(x, adjacency)')}")
    first, *others = outputs
    for other in others:
        if not _same(outputs[first], outputs[other]):
            raise InputError(f"{first} and {other} give different scores; {advice.format(other)}")
    return first, candidates[first]


def from_pyg(model: Any, data: Any, *, call: Call | None = None, row_normalised: bool | None = None) -> Model:
    """The network that a model computes on its `Data`, in evaluation mode. It is printed, and the model is not changed.

    For a graph classifier, `data` is a list, a dataset or a `Batch` of graphs.
    `call` takes features and gives the scores, as in `lambda x: model(x, data.edge_index, data.edge_attr)`.
    `data.x` holds bits, bits divided by their number, or any real values. `row_normalised` says whether they are the
    second, where they cannot show it or only look like it.
    """
    if pyg_graphs.is_collection(data):
        if call is not None and len(data) != 1:
            raise InputError("call= has to read the graphs itself, so give it and from_pyg the same Batch of them")
        data = pyg_graphs.as_batch(data) if call is None else data[0]
    if not isinstance(getattr(data, "x", None), Tensor) or data.x.dim() != 2:
        raise InputError("the data needs its features as a tensor x of shape [nodes, features]")
    if call is not None and not callable(call):
        raise InputError("call= takes a function from the features to the scores")
    as_features(model, data.x)  # which checks the model
    try:
        return _import_on(model, data, call, row_normalised)
    except InputError:
        if part := pyg_graphs.part_beyond_reach(model, data):
            raise cannot_represent(f"uses {part}") from None
        raise


def _import_on(model: Any, data: Any, call: Call | None, row_normalised: bool | None) -> Model:
    with_edges = pyg_graphs.with_trial_edges(data) if call is None else None
    called, notes = _called_model(model, data if with_edges is None else with_edges, call)
    imported, own_notes = import_called(called, row_normalised)
    if with_edges is not None:
        imported = pyg_graphs.without_edges(imported)
    test = getattr(data, "test_mask", None)
    usable = isinstance(test, Tensor) and test.dtype == torch.bool and test.shape == (imported.target_count,)
    labels = as_labels(called.labels, imported.target_count)
    return summary.present(imported, labels, notes + own_notes, {"test": plain_array(test)} if usable else {})


def _called_model(model: Any, data: Any, call: Call | None) -> tuple[CalledModel, list[str]]:
    """With notes on how it is called."""
    features = as_features(model, data.x)
    notes = []
    if call is None:
        written, call = _choose_call(model, data, features)
        unused = [
            f"data.{name}"
            for name in _edge_weights(data)
            if name not in written and written not in ("model(data)", "model()")
        ]
        note = f"called as {written}"
        if unused:
            note += f", without {' or '.join(unused)}"
        notes = [note]
    entries = data.to_dict() if hasattr(data, "to_dict") else getattr(data, "__dict__", {})
    inputs = {f"data.{name}": value for name, value in entries.items()}
    labels = getattr(data, "y", None)
    return CalledModel(model, call, features, in_data(data, call), inputs, labels, pyg_graphs.batch_of(data)), notes
