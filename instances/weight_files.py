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
    """`training` identifies the run that made the network, if gcnbench trained it."""
    arrays = _description(network)
    for index, block in enumerate(network.blocks):
        for position, term in enumerate(block.terms):
            arrays[_key(index, position)] = term.weight.astype(np.float32)
        arrays[f"b{index}"] = block.bias.astype(np.float32)
    if training:
        arrays["training"] = training
    write_npz(path, arrays)


def _description(network: Network) -> dict[str, Any]:
    """All but the weights. A plain GCN is written as version 1, which the first release reads."""
    layers = as_layers(network.blocks)
    if layers and tuple(network.aggregations) == ("symmetric",) and not network.row_normalised:
        return {"format": 1, "convolve": [layer.convolve for layer in layers]}
    blocks = []
    for block in network.blocks:
        blocks.append({"relu": block.relu, "terms": [[term.source, term.operator] for term in block.terms]})
    structure = {"row_normalised": network.row_normalised, "aggregations": network.aggregations, "blocks": blocks}
    return {"format": 2, "network": json.dumps(structure)}


def _key(block: int, term: int) -> str:
    return f"W{block}_{term}" if term else f"W{block}"


def read_weights(path: Path) -> tuple[Network, bool]:
    """The network, and whether the file says all there is to know of it. Bare arrays do not."""
    arrays = read_npz(path)
    version = arrays.pop("format", np.array(1)).tolist()
    trained_here = arrays.pop("training", None) is not None
    check_version(path, version, 2)
    with located(path):
        network = _plain(arrays) if version == 1 else _general(arrays)
        if arrays:  # the readers take out what they use
            unused = next(iter(arrays))
            raise InputError(f"the array {one_line(unused)!r} is not part of a network that gcnbench can represent")
    return network, trained_here or version > 1


def _take(arrays: dict[str, Array], key: str) -> Array:
    if key not in arrays:
        raise InputError(f"the array '{key}' is missing; plain weights are W0,b0,W1,b1,...")
    return arrays.pop(key)


def _plain(arrays: dict[str, Array]) -> Network:
    """Version 1: a chain of layers."""
    indices = [int(key[1:]) for key in arrays if re.fullmatch(r"[Wb]\d{1,3}", key)]
    count = 1 + max(indices, default=0)
    pairs = [(_take(arrays, f"W{index}"), _take(arrays, f"b{index}")) for index in range(count)]
    convolve = arrays.pop("convolve", np.ones(count, bool))
    if convolve.shape != (count,) or convolve.dtype.kind not in "biu":
        raise InputError(f"'convolve' must hold one true or false for each of the {count} layers")
    layers = [(weight, bias, convolves) for (weight, bias), convolves in zip(pairs, convolve, strict=True)]
    return Network(as_blocks(make_layers(layers)))


def _is_well_formed(structure: Any) -> bool:
    """JSON of quite another shape raises ValueError, TypeError or KeyError instead."""
    for block in structure["blocks"]:
        if type(block["relu"]) is not bool:
            return False
        for source, operator in block["terms"]:
            if type(source) is not int or type(operator) not in (int, type(None)):
                return False
    aggregations = structure["aggregations"]
    if not (structure["blocks"] and aggregations and isinstance(aggregations, list)):
        return False
    return all(name in AGGREGATIONS for name in aggregations) and type(structure["row_normalised"]) is bool


def _general(arrays: dict[str, Array]) -> Network:
    """Version 2: blocks, wired as the JSON in the array `network` says."""
    try:
        structure = json.loads(str(_take(arrays, "network")))
        well_formed = _is_well_formed(structure)
    except (ValueError, TypeError, KeyError, RecursionError):
        well_formed = False
    if not well_formed:
        raise InputError("'network' is missing, or does not describe blocks and their aggregations")
    blocks = []
    for index, block in enumerate(structure["blocks"]):
        with located(f"layer {index}"):
            terms = []
            for position, (source, operator) in enumerate(block["terms"]):
                terms.append(Term(source, _take(arrays, _key(index, position)), operator))
            blocks.append(Block(terms, _take(arrays, f"b{index}"), block["relu"]))
    return Network(blocks, structure["aggregations"], structure["row_normalised"])
