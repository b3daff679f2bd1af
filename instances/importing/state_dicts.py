"""Torch state dicts. They hold weights and names, so the layers are read off the names and the rest is assumed."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import Block, Term
from gcnbench.formats.pickles import Call
from gcnbench.formats.torch_files import TorchFile, kind_of, read_torch_file
from gcnbench.instances.network import Network

_ADVICE = "save it with torch.save(model.state_dict(), path)"
_WRAPPERS = ("state_dict", "model_state_dict")
# PyG's layers with a term on the neighbours and one on the node itself, and the aggregation that each has by default.
_PAIRS = {("lin_l", "lin_r"): "mean", ("lin_rel", "lin_root"): "sum"}
_KEY = re.compile(r"(?:(.*?)\.)??(?:(lin|lin_l|lin_r|lin_rel|lin_root)\.)?(weights|weight|bias)")
Module = dict[str, Array]  # by the end of the key, such as lin.weight


def _nested(saved: TorchFile) -> dict[str, dict[Any, Any]]:
    """Every dict, below a checkpoint's top, that holds tensors alone with a matrix among them."""
    found, waiting, seen = dict[str, Any](), [("", saved.content)], set()
    while waiting:
        name, value = waiting.pop()
        if not isinstance(value, dict | list | tuple) or id(value) in seen or name == "state":  # an optimiser's
            continue
        seen.add(id(value))
        arrays = list(map(saved.array, value.values())) if isinstance(value, dict) and name else []
        if all(array is not None for array in arrays) and any(getattr(array, "ndim", 0) == 2 for array in arrays):
            found[name + "'" * (name in found)] = dict(value)
        else:
            waiting += [
                (str(key), item) for key, item in (value.items() if isinstance(value, dict) else enumerate(value))
            ]
    return found


def _read_arrays(path: Path) -> dict[str, Array]:
    saved = read_torch_file(path)
    state, nested = saved.content, _nested(saved)
    named = [state[key] for key in _WRAPPERS if isinstance(state, dict) and key in state]
    if not named and len(nested) > 1:
        raise InputError(f"{path}: it holds several state dicts ({one_line(', '.join(nested))}); {_ADVICE}")
    state = next(iter([*named, *nested.values()]), state)
    if not isinstance(state, dict) or not state:
        raise InputError(
            f"{path}: it is {kind_of(state) if isinstance(state, Call) else 'not a state dict'}; {_ADVICE}"
        )
    arrays = {}
    for key, value in state.items():
        if (array := saved.array(value)) is None:
            raise InputError(f"{path}: the entry {one_line(key)!r} is {kind_of(value)}; {_ADVICE}")
        arrays[str(key)] = array
    return arrays


def _modules(arrays: dict[str, Array]) -> dict[str, Module]:
    modules: dict[str, Module] = {}
    for key, value in arrays.items():
        match = _KEY.fullmatch(key)
        if not match or value.ndim != (1 if match[3] == "bias" else 2):
            raise InputError(
                f"the entry {one_line(key)!r} is not part of a layer that can be told from its name; "
                "import the model itself, with gcnbench.from_pyg or as an ONNX file"
            )
        name, part = match[1] or "", match[2]
        own = f"{name}.lin".lstrip(".")
        # A GCNConv's `lin` has no bias, and is its only child. Any other `lin` is a layer of its own.
        siblings = (other for other in arrays if other.startswith(f"{name}.".lstrip(".")) and other != f"{own}.weight")
        if part == "lin" and set(siblings) - {f"{name}.bias".lstrip(".")}:
            name, part = own, None
        modules.setdefault(name, {})[f"{part}.{match[3]}" if part else match[3]] = value
    return modules


def _upright(weight: Array, inputs: int | None, bias: Array | None) -> Array:
    """A convolution's bare weight as [in, out]. One that is built on nn.Linear stores the transpose."""

    def fits(shape: tuple[int, ...]) -> bool:
        return inputs in (None, shape[0]) and (bias is None or len(bias) == shape[1])

    return weight.T if fits(weight.shape[::-1]) and not fits(weight.shape) else weight


def read_state_dict(path: Path, convolve: Sequence[bool] | None = None, features: int | None = None) -> Network:
    """`convolve` says which layers are graph convolutions. `features` tells a weight from its transpose."""
    arrays = _read_arrays(path)
    with located(path):
        modules, aggregations, blocks, assumed = _modules(arrays), list[str](), list[Block](), list[str]()
        if convolve is not None and len(convolve) != len(modules):
            raise InputError(f"it has {len(modules)} layers, but --layers names {len(convolve)}")
        from_pyg, turned = any("." in key for module in modules.values() for key in module), list[bool]()
        for index, (name, module) in enumerate(modules.items()):
            biases = [module.pop(key) for key in list(module) if key.endswith("bias")]
            pair = next((pair for pair in _PAIRS if {f"{part}.weight" for part in pair} == module.keys()), None)
            if len(biases) > 1 or (not pair and list(module) not in (["weight"], ["weights"], ["lin.weight"])):
                raise InputError(f"the module {one_line(name)!r} must have exactly one weight matrix")
            spelling, bias = next(iter(module)), next(iter(biases), None)
            if spelling == "weight" and convolve is None and not from_pyg:
                raise InputError(f"{one_line(name)!r} could be a convolution or a linear layer; give --layers")
            kind = spelling != "weight" if convolve is None else convolve[index]
            weights = [module[f"{part}.weight"].T for part in pair] if pair else [module[spelling].T]
            if spelling == "weights" or (spelling == "weight" and kind):
                stored = module[spelling]
                weights = [_upright(stored, blocks[-1].width if blocks else features, bias)]
                if stored.shape[0] != stored.shape[1]:
                    turned.append(weights[0] is not stored)
                elif spelling == "weight":  # its shape cannot tell, so it goes with the layers before it
                    weights = [stored.T if any(turned) else stored]
                    assumed.append(f"{one_line(name)!r} is stored as {'[out, in]' if any(turned) else '[in, out]'}")
                if spelling == "weight" and bias is not None:
                    assumed.append(f"{one_line(name)!r} adds its bias after it aggregates")
            rule = _PAIRS[pair] if pair else "symmetric"
            aggregations += [rule] * (kind and rule not in aggregations)
            operators = [aggregations.index(rule) if kind else None, None]
            with located(f"layer {index}"):
                terms = [
                    Term(index - 1, weight, operator) for weight, operator in zip(weights, operators, strict=False)
                ]
                blocks.append(
                    Block(terms, np.zeros(weights[0].shape[1]) if bias is None else bias, index < len(modules) - 1)
                )
    order = f"the layers run in the file's order: {one_line(', '.join(modules), 150)}"
    return Network(blocks, aggregations or ["symmetric"], assumed=[order, *assumed])
