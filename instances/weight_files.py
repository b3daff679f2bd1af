"""Weights from files: our plain .npz, and torch state dicts."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Array, Layer, make_layers
from gcnbench.formats.files import check_shape, check_version, read_npz, write_npz
from gcnbench.formats.pickles import Call
from gcnbench.formats.torch_files import kind_of, read_torch_file

_VERSION = 1
Parts = list[tuple[Array, Array, bool]]


def write_weights(path: Path, layers: Sequence[Layer], training: str = "") -> None:
    arrays: dict[str, Any] = {"format": _VERSION, "convolve": [layer.convolve for layer in layers]}
    for index, layer in enumerate(layers):
        arrays |= {f"W{index}": layer.weight.astype(np.float32), f"b{index}": layer.bias.astype(np.float32)}
    write_npz(path, arrays | ({"training": training} if training else {}))


def read_weights(path: Path, convolve: Sequence[bool] | None = None) -> tuple[Layer, ...]:
    """`convolve` says which layers are graph convolutions, in place of what the file says or implies."""
    plain = path.suffix.lower() == ".npz"
    arrays = read_npz(path) if plain else _read_state_dict(path)
    if plain:
        check_version(path, arrays.pop("format", np.array(1)).tolist(), _VERSION)
    with located(path):
        parts = _plain_parts(arrays) if plain else _state_dict_parts(arrays, convolve)
        if convolve is not None:
            if len(convolve) != len(parts):
                raise InputError(f"it has {len(parts)} layers, but --layers names {len(convolve)}")
            parts = [(weight, bias, kind) for (weight, bias, _), kind in zip(parts, convolve, strict=True)]
        layers = make_layers(parts)
        check_shape(0, len(layers[0].weight), [len(layer.bias) for layer in layers])
    return layers


def _plain_parts(arrays: dict[str, Array]) -> Parts:
    count = 1 + max((int(key[1:]) for key in arrays if re.fullmatch(r"[Wb]\d{1,3}", key)), default=0)
    expected = [f"{kind}{index}" for index in range(count) for kind in "Wb"]
    for key in expected:
        if key not in arrays:
            raise InputError(f"the array '{key}' is missing; plain weights are W0,b0,W1,b1,...")
    for key in arrays.keys() - {*expected, "convolve", "training"}:
        raise InputError(f"the array {one_line(key)!r} is not part of a GCN that gcnbench can represent")
    convolve = arrays.get("convolve", np.ones(count, bool))
    if convolve.shape != (count,) or convolve.dtype.kind not in "biu":
        raise InputError(f"'convolve' must hold one true or false for each of the {count} layers")
    return [(arrays[f"W{index}"], arrays[f"b{index}"], bool(convolve[index])) for index in range(count)]


def _read_state_dict(path: Path) -> dict[str, Array]:
    saved = read_torch_file(path)
    state = saved.content
    for wrapper in ("state_dict", "model_state_dict"):
        if isinstance(state, dict) and wrapper in state:
            state = state[wrapper]
    if not isinstance(state, dict) or not state:
        found = f"it is {kind_of(state)}" if isinstance(state, Call) else "not a state dict"
        raise InputError(f"{path}: {found}; save model.state_dict()")
    arrays = {}
    for key, value in state.items():
        if (array := saved.array(value)) is None:
            raise InputError(f"{path}: the entry {one_line(key)!r} is {kind_of(value)}")
        arrays[str(key)] = array
    return arrays


def _state_dict_parts(arrays: dict[str, Array], convolve: Sequence[bool] | None) -> Parts:
    """`.weights` is the paper's convolution, `.lin.weight` is PyG's, and a bare `.weight` could be either kind."""
    modules: dict[str, dict[str, Array]] = {}
    for key, value in arrays.items():
        match = re.fullmatch(r"(.*?)\.?(lin\.weight|weights|weight|bias)", key)
        if not match or value.ndim != (1 if match[2] == "bias" else 2):
            raise InputError(f"the entry {one_line(key)!r} is not part of a GCN that gcnbench can represent")
        modules.setdefault(match[1], {})[match[2]] = value
    from_pyg = any("lin.weight" in module for module in modules.values())
    parts = []
    for index, (name, module) in enumerate(modules.items()):
        bias = module.pop("bias", None)
        if len(module) != 1:
            raise InputError(f"the module {one_line(name)!r} must have exactly one weight matrix")
        ((spelling, weight),) = module.items()
        if spelling == "weight" and convolve is None and not from_pyg:
            raise InputError(f"{one_line(name)!r} could be a convolution or a linear layer; give --layers")
        kind = spelling != "weight" or (convolve is not None and index < len(convolve) and convolve[index])
        if spelling == "lin.weight" or not kind:
            weight = weight.T
        parts.append((weight, np.zeros(weight.shape[1]) if bias is None else bias, kind))
    return parts
