"""Our own weight files: an .npz of plain arrays."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.aggregation import AGGREGATIONS
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.layers import Block, Term, as_blocks, as_layers, make_layers
from gcnbench.core.network import Network
from gcnbench.formats.files import check_version, read_npz, write_npz


def write_weights(path: Path, network: Network, training: str = "") -> None:
    """A plain GCN is written as version 1, which the first release reads."""
    layers, arrays = as_layers(network.blocks), dict[str, Any]()
    for index, block in enumerate(network.blocks):
        arrays |= {_key(index, at): term.weight.astype(np.float32) for at, term in enumerate(block.terms)}
        arrays[f"b{index}"] = block.bias.astype(np.float32)
    if layers and tuple(network.aggregations) == ("symmetric",) and not network.row_normalised:
        head = {"format": 1, "convolve": [layer.convolve for layer in layers]}
    else:
        wiring = [{"relu": b.relu, "terms": [[t.source, t.operator] for t in b.terms]} for b in network.blocks]
        about = {"row_normalised": network.row_normalised, "aggregations": network.aggregations, "blocks": wiring}
        head = {"format": 2, "network": json.dumps(about)}
    write_npz(path, head | arrays | ({"training": training} if training else {}))


def _key(block: int, term: int) -> str:
    return f"W{block}_{term}" if term else f"W{block}"


def read_weights(path: Path) -> tuple[Network, bool]:
    """The network, and whether the file says all there is to know of it. Bare arrays do not."""
    arrays = read_npz(path)
    version, trained = arrays.pop("format", np.array(1)).tolist(), arrays.pop("training", None) is not None
    check_version(path, version, 2)
    with located(path):
        network = _plain(arrays) if version == 1 else _general(arrays)
        for key in arrays:
            raise InputError(f"the array {one_line(key)!r} is not part of a network that gcnbench can represent")
    return network, trained or version > 1


def _take(arrays: dict[str, Array], key: str) -> Array:
    if key not in arrays:
        raise InputError(f"the array '{key}' is missing; plain weights are W0,b0,W1,b1,...")
    return arrays.pop(key)


def _plain(arrays: dict[str, Array]) -> Network:
    count = 1 + max((int(key[1:]) for key in arrays if re.fullmatch(r"[Wb]\d{1,3}", key)), default=0)
    pairs = [(_take(arrays, f"W{index}"), _take(arrays, f"b{index}")) for index in range(count)]
    convolve = arrays.pop("convolve", np.ones(count, bool))
    if convolve.shape != (count,) or convolve.dtype.kind not in "biu":
        raise InputError(f"'convolve' must hold one true or false for each of the {count} layers")
    return Network(as_blocks(make_layers([(*pair, kind) for pair, kind in zip(pairs, convolve, strict=True)])))


def _general(arrays: dict[str, Array]) -> Network:
    try:
        about = json.loads(str(_take(arrays, "network")))
        wiring = [(list(map(tuple, block["terms"])), block["relu"]) for block in about["blocks"]]
        sound = all(
            type(source) is int and type(op) in (int, type(None)) for terms, _ in wiring for source, op in terms
        )
        names, normalised = [name for name in about["aggregations"] if name in AGGREGATIONS], about["row_normalised"]
        flags = {type(flag) for flag in [normalised, *(relu for _, relu in wiring)]}
        if not (sound and wiring and names and names == about["aggregations"] and flags == {bool}):
            raise ValueError
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError("'network' is missing, or does not describe blocks and their aggregations") from None
    blocks = []
    for index, (terms, relu) in enumerate(wiring):
        with located(f"layer {index}"):
            made = [Term(source, _take(arrays, _key(index, at)), op) for at, (source, op) in enumerate(terms)]
            blocks.append(Block(made, _take(arrays, f"b{index}"), relu))
    return Network(blocks, names, normalised)
