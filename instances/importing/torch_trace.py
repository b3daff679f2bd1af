"""Follows the features through torch's primitive operations, while the model runs once."""

import inspect
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from gcnbench.core.arrays import plain_array
from gcnbench.instances.importing import operations as op
from gcnbench.instances.importing.assembly import Assembly
from gcnbench.instances.importing.flow import Flow, Unrepresentable
from gcnbench.instances.importing.operations import Value
from gcnbench.instances.importing.torch_origins import Origins, has_plain_memory, memory_of, tensors_in
from gcnbench.instances.importing.torch_rules import apply_operation

_BY_SHAPE = {f"new_{kind}" for kind in ("zeros", "ones", "full", "empty")} | {"sym_size", "is_same_size"}
_BY_SHAPE |= {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")}
_SPARSE_PARTS = {"values", "indices", "crow_indices", "col_indices", "ccol_indices", "row_indices"}
_BRANCH = "takes values that depend on the features out of torch, or branches on them; if it only asserts, remove that"


def _constant(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided:
        return plain_array(tensor)
    compact = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
    return np.broadcast_to(plain_array(compact).copy(), tensor.shape)  # the model may write into it later


def _place(tensor: Tensor) -> tuple[int, Any]:
    """Its memory, and its view of that. Views and writes in place are tracked by these."""
    if not has_plain_memory(tensor):
        return memory_of(tensor), None
    return memory_of(tensor), (tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype)


class Trace(TorchDispatchMode):
    """Keeps a value for each tensor that depends on the features.

    An operation that cannot be followed gets the reason as its value, which is raised only if the scores depend on it.
    The features *steer* Python if it can branch on them, or on a shape that depends on them. That is always refused,
    since another input could take another way through the code.
    """

    def __init__(self, assembly: Assembly, features: Tensor, model: torch.nn.Module) -> None:
        super().__init__()
        self.assembly = assembly
        self.origins = Origins(features)
        self._layer_names = {id(layer): name for name, layer in model.named_modules() if name}
        self._steered: Unrepresentable | None = None
        self._values: dict[int, dict[Any, Value | Unrepresentable]] = {}
        self._alive: list[Tensor] = []  # so that no other tensor gets their memory
        self._note(features, assembly.features)

    def _note(self, tensor: Tensor, value: Value | Unrepresentable, written: bool = False) -> None:
        memory, view = _place(tensor)
        self._values[memory] = ({} if written else self._values.get(memory, {})) | {view: value}
        self._alive.append(tensor)

    def _in_running_layer(self, cause: Unrepresentable) -> Unrepresentable:
        frame = inspect.currentframe()
        while frame is not None:
            layer = frame.f_locals.get("self")
            if id(layer) in self._layer_names:
                return Unrepresentable(f"{cause} (in its layer {self._layer_names[id(layer)]}, {type(layer).__name__})")
            frame = frame.f_back
        return cause

    def note_steering(self, how: str) -> None:
        self._steered = self._steered or self._in_running_layer(Unrepresentable(how))

    def scores_value(self, scores: Tensor) -> Value:
        if self._steered:
            raise self._steered
        if not self.follows(scores):
            raise Unrepresentable("gives scores that do not depend on the features that it is given, as with a cache")
        return self.value_of(scores)

    def is_linear(self, tensor: Tensor) -> bool:
        memory, view = _place(tensor)
        return isinstance(self._values.get(memory, {}).get(view), Flow)

    def follows(self, tensor: Tensor) -> bool:
        return _place(tensor)[0] in self._values

    def value_of(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return [self.value_of(item) for item in argument]
        if not isinstance(argument, Tensor):
            return argument
        if not self.follows(argument):
            return _constant(argument)
        memory, view = _place(argument)
        value = self._values[memory].get(view, Unrepresentable("writes into a part of a tensor"))
        if isinstance(value, Unrepresentable):
            raise value
        return value

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        schema = function._schema
        name = schema.name.removeprefix("aten::").removesuffix("_")
        random = torch.Tag.nondeterministic_seeded in function.tags
        inputs = [] if name in _BY_SHAPE else list(tensors_in([args, kwargs]))
        if not random and not any(map(self.follows, inputs)):
            result = function(*args, **kwargs)
            self.origins.record(inputs, tensors_in(result))
            return result
        shaping = inputs[1:] if name == "index" else inputs  # an index decides the shape, and not what it picks from
        has_dynamic_shape = torch.Tag.dynamic_output_shape in function.tags or name.lstrip("_") in _SPARSE_PARTS
        if has_dynamic_shape and any(map(self.follows, shaping)):
            self.note_steering(f"applies {name}, whose result has a shape that depends on the features")
        given = {item.name: item.default_value for item in schema.arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        try:
            values: Any = {key: self.value_of(item) for key, item in given.items() if key != "out"}
        except Unrepresentable as cause:
            values = cause
        if random:
            values = Unrepresentable("draws random numbers, as dropout does while training")
        result = function(*args, **kwargs)
        outputs = list(tensors_in(result))
        if not outputs and result is not None:
            self.note_steering(_BRANCH)
        if not outputs and schema.is_mutable:
            outputs = inputs[:1]
        self.origins.record(inputs, outputs)
        for number, output in enumerate(outputs):
            value = values
            if not isinstance(values, Unrepresentable):
                value = op.follow(name, partial(apply_operation, self.assembly, name, values, output, number))
                if isinstance(value, Unrepresentable):
                    value = self._in_running_layer(value)
            self._note(output, value, written=schema.is_mutable)
        return result


class Escapes(TorchFunctionMode):
    """Notices what leaves torch without an operation, which a Trace cannot see."""

    def __init__(self, trace: Trace) -> None:
        super().__init__()
        self.trace = trace

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self.trace.follows(args[0]):
            self.trace.note_steering(_BRANCH)
        if name in ("isnan", "isinf", "isfinite") and args and self.trace.is_linear(args[0]):
            return function(torch.zeros_like(args[0]))  # in exact arithmetic it is finite, whatever the features
        return function(*args, **kwargs or {})
