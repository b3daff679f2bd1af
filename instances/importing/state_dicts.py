"""Torch state dicts. They hold weights and names, so the layers are read off the names and the rest is assumed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import Block, Term
from gcnbench.core.network import Network
from gcnbench.formats.files import MAX_LAYERS, MAX_UNPACKED_BYTES, check_shape
from gcnbench.formats.pickles import Call
from gcnbench.formats.torch_files import TorchFile, describe_entry, read_torch_file

_ADVICE = "save it with torch.save(model.state_dict(), path)"
_IMPORT_THE_MODEL = "import the model itself, with gcnbench.from_pyg or as an ONNX file"
_WRAPPERS = ("state_dict", "model_state_dict")
_MOST_ENTRIES = 4 * MAX_LAYERS  # two weights and two biases in each layer
# The layers that the names of their weights give away, with their default aggregations. The first weight is on the
# neighbours, and any second is on the node itself.
_KNOWN_LAYERS = {
    ("lin",): "symmetric",  # PyG's GCNConv
    ("lin_l", "lin_r"): "mean",  # PyG's SAGEConv
    ("lin_rel", "lin_root"): "sum",  # PyG's GraphConv
    ("fc_neigh", "fc_self"): "mean",  # DGL's SAGEConv
    ("fc_neigh",): "mean-with-loops",  # the same with the aggregator "gcn"
}
_PARTS = "|".join({part for parts in _KNOWN_LAYERS for part in parts})
# As in conv1.lin_l.weight, conv1.bias, or the paper's conv:0.weights.
_KEY = re.compile(rf"(?:(?P<layer>.*?)\.)??(?:(?P<part>{_PARTS})\.)?(?P<role>weights|weight|bias)")


@dataclass
class _StoredLayer:
    weights: dict[str, Array] = field(default_factory=dict)  # by their part, or else as "weight" or "weights"
    biases: dict[str | None, Array] = field(default_factory=dict)  # by part: DGL's SAGEConv has had one in each


def _is_state_dict(saved: TorchFile, entries: dict[Any, Any]) -> bool:
    """Whether it holds tensors alone, with a matrix among them."""
    dimensions = {getattr(saved.array(value), "ndim", None) for value in entries.values()}
    return 2 in dimensions and None not in dimensions


def _nested(saved: TorchFile) -> dict[str, dict[Any, Any]]:
    """The state dicts below a checkpoint's top, by their keys."""
    found: dict[str, Any] = {}
    waiting = [("", saved.content)]
    seen = set()
    while waiting:
        name, value = waiting.pop()
        if not isinstance(value, dict | list) or id(value) in seen:
            continue
        seen.add(id(value))
        entries = value if isinstance(value, dict) else dict(enumerate(value))
        if name and isinstance(value, dict) and _is_state_dict(saved, value):
            found[f"{name} ({len(found)})" if name in found else name] = entries
        else:
            is_optimiser = "param_groups" in entries
            waiting += [(str(key), item) for key, item in entries.items() if not (is_optimiser and key == "state")]
    return found


def _read_arrays(saved: TorchFile) -> dict[str, Array]:
    """Views into the file, whose sizes are within the limits."""
    state = saved.content
    nested = _nested(saved)
    named = [state[key] for key in _WRAPPERS if isinstance(state, dict) and key in state]
    if not named and len(nested) > 1:
        raise InputError(f"it holds several state dicts ({one_line(', '.join(nested))}); {_ADVICE}")
    state = next(iter([*named, *nested.values()]), state)
    if not isinstance(state, dict) or not state:
        raise InputError(f"it is {describe_entry(state) if isinstance(state, Call) else 'not a state dict'}; {_ADVICE}")
    if len(state) > _MOST_ENTRIES:
        raise InputError(f"its {len(state):,} entries are too many for the limit of {MAX_LAYERS} layers")
    arrays = {}
    for key, value in state.items():
        array = saved.array(value)
        if array is None:
            raise InputError(f"the entry {one_line(key)!r} is {describe_entry(value)}; {_ADVICE}")
        if array.ndim == 2:  # the longer side may be for the features
            check_shape(0, max(array.shape), [min(array.shape)])
        arrays[str(key)] = array
    if 8 * sum(array.size for array in arrays.values()) > MAX_UNPACKED_BYTES:
        raise InputError(f"its weights would take more than the limit of {MAX_UNPACKED_BYTES:,} bytes")
    return arrays


def _is_gcn_conv(name: str, arrays: dict[str, Array]) -> bool:
    """A GCNConv's `lin` has no bias, and is its only child. Any other `lin` is a layer of its own."""
    prefix = f"{name}." if name else ""
    return {key for key in arrays if key.startswith(prefix)} <= {f"{prefix}lin.weight", f"{prefix}bias"}


def _layers(arrays: dict[str, Array]) -> dict[str, _StoredLayer]:
    layers: dict[str, _StoredLayer] = {}
    for key, array in arrays.items():
        if "fc_pool." in key:
            raise InputError(f"the entry {one_line(key)!r} is part of DGL's aggregator pool, which takes a maximum")
        match = _KEY.fullmatch(key)
        if not match or array.ndim != (1 if match["role"] == "bias" else 2):
            raise InputError(
                f"the entry {one_line(key)!r} belongs to no layer that can be told from its name; {_IMPORT_THE_MODEL}"
            )
        name = match["layer"] or ""
        part = match["part"]
        if part == "lin" and key.replace("lin.weight", "lin_l.weight") in arrays.keys() - {key}:
            raise InputError(f"the entry {one_line(key)!r} is the projection of a SAGEConv; {_IMPORT_THE_MODEL}")
        if part == "lin" and not _is_gcn_conv(name, arrays):
            name = key.rpartition(".")[0]
            part = None
        layer = layers.setdefault(name, _StoredLayer())
        if match["role"] == "bias":
            layer.biases[part] = array
        else:
            layer.weights[part or match["role"]] = array
    return layers


def _is_transposed(weight: Array, inputs: int | None, bias: Array | None) -> bool:
    """A convolution's bare weight is [in, out], unless only its transpose fits: one built on nn.Linear stores that."""

    def fits(shape: tuple[int, ...]) -> bool:
        return inputs in (None, shape[0]) and (bias is None or len(bias) == shape[1])

    return fits(weight.shape[::-1]) and not fits(weight.shape)


def _network(layers: dict[str, _StoredLayer], convolve: Sequence[bool] | None, features: int | None) -> Network:
    if convolve is not None and len(convolve) != len(layers):
        raise InputError(f"it has {len(layers)} layers, but --layers names {len(convolve)}")
    has_known_layer = any(layer.weights.keys() - {"weight", "weights"} for layer in layers.values())
    aggregations: list[str] = []
    blocks: list[Block] = []
    assumed = [f"the layers run in the file's order: {one_line(', '.join(layers), 150)}"]
    any_transposed = False
    for index, (name, layer) in enumerate(layers.items()):
        shown = repr(one_line(name))
        parts = next((parts for parts in _KNOWN_LAYERS if set(parts) == layer.weights.keys()), None)
        is_bare = list(layer.weights) == ["weight"]
        if not (parts or is_bare or list(layer.weights) == ["weights"]) or len({*map(len, layer.biases.values())}) > 1:
            raise InputError(f"the module {shown} must have exactly one weight matrix, and biases of one size")
        if is_bare and convolve is None and not has_known_layer:
            raise InputError(
                f"{shown} could be a convolution, such as DGL's GraphConv, or a linear layer; give --layers"
            )
        convolves = not is_bare if convolve is None else convolve[index]
        bias = np.sum(list(layer.biases.values()), axis=0, dtype=float) if layer.biases else None
        if parts:
            weights = [layer.weights[part].T for part in parts]
        elif is_bare and not convolves:
            weights = [layer.weights["weight"].T]
            if convolve is None:
                assumed.append(f"{shown} is a linear layer, which reads no neighbours (--layers)")
        else:
            (stored,) = layer.weights.values()
            transposed = _is_transposed(stored, blocks[-1].width if blocks else features, bias)
            any_transposed |= transposed
            if is_bare and stored.shape[0] == stored.shape[1]:  # its shape cannot tell, so it goes with those before
                transposed = any_transposed
                assumed.append(f"{shown} is stored as {'[out, in]' if transposed else '[in, out]'}")
            if is_bare and bias is not None:
                assumed.append(f"{shown} adds its bias after it aggregates")
            weights = [stored.T if transposed else stored]
        aggregation = _KNOWN_LAYERS[parts] if parts else "symmetric"
        if "lin_root" in layer.biases:  # DenseSAGEConv has GraphConv's names, but its bias in the other part
            aggregation = "mean"
        if convolves and aggregation not in aggregations:
            aggregations.append(aggregation)
        with located(f"layer {index}"):
            terms = [Term(index - 1, weights[0], aggregations.index(aggregation) if convolves else None)]
            terms += [Term(index - 1, weight) for weight in weights[1:]]
            is_hidden = index < len(layers) - 1
            blocks.append(Block(terms, np.zeros(weights[0].shape[1]) if bias is None else bias, relu=is_hidden))
    return Network(blocks, aggregations or ["symmetric"], assumed=assumed)


def read_state_dict(path: Path, convolve: Sequence[bool] | None = None, features: int | None = None) -> Network:
    """`convolve` says which layers are graph convolutions. `features` tells a weight from its transpose."""
    saved = read_torch_file(path)
    with located(path):
        return _network(_layers(_read_arrays(saved)), convolve, features)
