"""Imports a PyTorch Geometric model by watching it run, and refuses whatever else it computes from the features."""

import copy
import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gcnbench.core.errors import InputError, describe
from gcnbench.core.model import Array, Graph, Model, make_layers

_RELUS = {"relu", "relu_"}
_MONOTONE = {"softmax", "log_softmax"}  # at the end they keep the order of the classes
_COPIES = {"clone", "contiguous", "detach", "float", "double"}
_METADATA = {"size", "dim", "numel", "__get__", "__len__", "is_floating_point"}
_PERTURBED_SHARES = (0.0, 0.001, 0.02, 0.3)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def _refusal(cause: str) -> InputError:
    return InputError(
        f"cannot represent this model: {cause}. gcnbench verifies GCNConv and Linear layers joined by ReLU"
    )


class _Trace(TorchFunctionMode):
    """Follows the one tensor that carries the features through the model."""

    def __init__(self, features: Tensor) -> None:
        super().__init__()
        self.chain = [features]  # every tensor computed from the features; only the last may be used
        self.steps: list[Any] = []  # layers, and the names of the functions between them
        self.edges: list[tuple[Any, Any]] = []
        self.depth = 0

    def _derived(self, arguments: Any) -> list[Tensor]:
        return [tensor for tensor in _tensors(arguments) if any(tensor is known for known in self.chain)]

    def _advance(self, what: str, arguments: Any) -> None:
        used = self._derived(arguments)
        if len(used) != 1 or used[0] is not self.chain[-1]:
            raise _refusal(f"{what} does not take just the previous step's output, as in a skip connection")

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(function, "__name__", str(function))
        result = function(*args, **kwargs)
        if self.depth or not self._derived([args, kwargs]) or (name in _METADATA and not isinstance(result, Tensor)):
            return result
        self._advance(name, [args, kwargs])
        idle_dropout = name == "dropout" and result is self.chain[-1] and not kwargs.get("training", True)
        over_classes = name in _MONOTONE and kwargs.get("dim", args[1] if len(args) > 1 else None) in (1, -1, None)
        if name in _RELUS or over_classes:
            self.steps.append("relu" if name in _RELUS else name)
        elif not idle_dropout and name not in _COPIES:
            raise _refusal(f"it applies {name}")
        self.chain.append(result)
        return result

    def enter(self, layer: Any, args: Any, kwargs: Any) -> None:
        if not self.depth:
            self._advance(type(layer).__name__, [args, kwargs])
            self.steps.append(layer)
        self.depth += 1

    def leave(self, layer: Any, args: Any, output: Tensor) -> None:
        self.depth -= 1
        if not self.depth:
            self.chain.append(output)

    def propagate(self, layer: Any, inputs: Any) -> None:
        index = inputs[0]
        if not isinstance(index, Tensor) or index.layout != torch.strided or layer.aggr not in ("add", "sum"):
            raise _refusal("a GCNConv takes a sparse adjacency in place of edge_index, or does not sum its messages")
        self.edges.append((index if layer.flow == "target_to_source" else index.flip(0), inputs[2].get("edge_weight")))


def _array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def _caller(model: Any, data: Any) -> Callable[[Tensor], Any]:
    parameters = inspect.signature(model.forward).parameters
    if len(parameters) == 1 and next(iter(parameters.values())).kind != inspect.Parameter.VAR_POSITIONAL:
        return lambda x: model(copy.copy(data).update({"x": x}))
    weight = getattr(data, "edge_weight", None)
    if weight is not None and "edge_weight" not in parameters:
        logging.getLogger("gcnbench").warning("the model's forward takes no edge_weight, so the data's is not used")
    extra = {"edge_weight": weight} if weight is not None and "edge_weight" in parameters else {}
    return lambda x: model(x, data.edge_index, **extra)


def _adjacency(trace: _Trace, nodes: int) -> sp.csr_array:
    """What the layers really aggregate with, so that direction, weights, duplicates and self-loops are PyG's own."""
    matrices = [
        sp.csr_array(
            (np.ones(index.shape[1]) if weight is None else _array(weight), index.cpu().numpy()), (nodes, nodes)
        )
        for index, weight in trace.edges
    ] or [sp.eye_array(nodes, format="csr")]
    if any((matrix != matrices[0]).nnz for matrix in matrices):
        raise _refusal("its layers use different edges or normalisations")
    return matrices[0]


def _read(model: Any, call: Callable[[Tensor], Any], features: Tensor) -> tuple[Model, list[str]]:
    """The model, and the functions that follow its last layer."""
    from torch_geometric.nn import GCNConv, Linear, MessagePassing

    trace, hooks = _Trace(features.clone()), []
    for module in model.modules():
        if type(module) in (GCNConv, Linear, torch.nn.Linear):
            hooks.append(module.register_forward_pre_hook(trace.enter, with_kwargs=True))
            hooks.append(module.register_forward_hook(trace.leave, prepend=True))
            if type(module) is GCNConv:
                hooks.append(module.register_propagate_forward_pre_hook(trace.propagate))
        elif isinstance(module, MessagePassing):
            raise _refusal(f"it has a {type(module).__name__} layer")
    with trace:
        output = call(trace.chain[0])
    for hook in hooks:
        hook.remove()
    if output is not trace.chain[-1]:
        raise _refusal("its output is not the one tensor that its last step gives")
    tail: list[str] = []
    while trace.steps and trace.steps[-1] in _MONOTONE:
        tail.insert(0, trace.steps.pop())
    layers, joints = trace.steps[::2], trace.steps[1::2]
    if len(layers) != len(joints) + 1 or any(isinstance(step, str) for step in layers) or set(joints) - {"relu"}:
        found = ", ".join(step if isinstance(step, str) else type(step).__name__ for step in trace.steps)
        raise _refusal(f"its steps are {found or 'none'}, without exactly one ReLU between layers and none at the end")
    parts = []
    for layer in layers:
        weight = _array((layer.lin if type(layer) is GCNConv else layer).weight).T
        parts.append(
            (weight, np.zeros(weight.shape[1]) if layer.bias is None else _array(layer.bias), type(layer) is GCNConv)
        )
    return Model(Graph(_adjacency(trace, len(features)), features.cpu().numpy()), make_layers(parts)), tail


def from_pyg(model: Any, data: Any) -> Model:
    """A stack of `GCNConv` and `Linear` layers with ReLUs between them, on its `Data`, in evaluation mode.

    The model is called as `model(x, edge_index)`, with `edge_weight=` if both have it, or as `model(data)`. It is not
    changed. The result is checked against it on perturbed features.
    """
    if getattr(data, "x", None) is None or data.x.layout != torch.strided or not data.x.is_floating_point():
        raise InputError("the data needs its features as a dense floating-point tensor x")
    if not ((data.x == 0) | (data.x == 1)).all():
        raise InputError("data.x is not binary: flips have no meaning for normalised or real-valued features")
    model = copy.deepcopy(model).eval()
    call, random = _caller(model, data), np.random.default_rng(0)
    with torch.no_grad():
        try:
            imported, tail = _read(model, call, data.x)
        except (TypeError, RuntimeError) as error:
            raise InputError(f"the model does not run on this data: {describe(error)}") from error
        for share in _PERTURBED_SHARES:
            flips = random.random(data.x.shape, np.float32) < share
            theirs = call((data.x - torch.as_tensor(flips).to(data.x)).abs()).cpu().double()
            ours = torch.from_numpy(imported.scores(np.argwhere(flips)))
            tolerance = 1e-4 * ours.abs().max().item() + 1e-6 * bool(tail)
            for name in tail:
                ours = getattr(ours, name)(-1)
            if ours.shape != theirs.shape or not (ours - theirs).abs().max() <= tolerance:
                raise _refusal(
                    f"with {share:.1%} of the features flipped, its output differs from the imported network's"
                )
    return imported
