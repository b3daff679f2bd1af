"""Writes a benchmark in the portable form, for general-purpose verifiers. Its networks come from the model's threat."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

from gcnbench.core.errors import InputError, Unsupported
from gcnbench.core.onnx_graph import MAX_ONNX_BYTES
from gcnbench.formats.benchmark import Benchmark, file_stem, property_stem
from gcnbench.formats.files import replacing, write_text
from gcnbench.formats.folder import finish_folder, start_folder
from gcnbench.formats.listing import ListedInstance

VERSIONS = ("1.0", "2.0")
_BYTES_PER_INPUT = 162 + 130  # of a property, in the two versions
_SHARE_IF_FIXED = 0.55  # of those bytes, for an input that cannot flip


def estimate_bytes(benchmark: Benchmark, free: int | None) -> int:
    """Of the whole folder, if at most `free` inputs of each instance can flip."""
    total = 0
    nodes, instance_counts = np.unique(benchmark.properties.node, return_counts=True)
    for node, instances in zip(nodes, instance_counts, strict=True):
        try:
            network = benchmark.model.threat.portable(node)
        except Unsupported as cause:
            raise InputError(str(cause)) from None
        if network.network_bytes > MAX_ONNX_BYTES:
            raise InputError(
                f"node {node}'s portable network would take {network.network_bytes:,} bytes, too many for ONNX"
            )
        free_share = 1 if free is None else min(1, free / network.inputs)
        bytes_per_input = _BYTES_PER_INPUT * (_SHARE_IF_FIXED + (1 - _SHARE_IF_FIXED) * free_share)
        total += len(VERSIONS) * network.network_bytes + int(instances * network.inputs * bytes_per_input)
    return total


def write_portable(folder: Path, benchmark: Benchmark, free: int | None) -> None:
    """`1.0/` and `2.0/` are each a whole benchmark folder. `fields.csv` says which nodes each network's inputs are."""
    start_folder(folder, [benchmark], form="portable", free=free)
    instances = []
    nodes_by_file: dict[str, str] = {}
    for row in tqdm(range(len(benchmark.properties)), f"writing {benchmark.name}", leave=False, disable=None):
        item = benchmark.properties[row]
        network = benchmark.model.threat.portable(item.node)
        network_file = f"onnx/{file_stem(benchmark.name)}_node{item.node}.onnx"
        property_file = f"vnnlib/{property_stem(benchmark.name, item)}.vnnlib"
        free_inputs = network.free_inputs(item, free)
        for version in VERSIONS:
            if network_file not in nodes_by_file:
                with replacing(folder / version / network_file) as partial:
                    partial.write_bytes(network.onnx())
            write_text(folder / version / property_file, network.text(item, version, free_inputs))
        nodes_by_file[network_file] = " ".join(map(str, network.nodes))
        instances.append(ListedInstance(network_file, property_file, benchmark.timeouts[row]))
    lines = "".join(f"{file},{nodes}\n" for file, nodes in nodes_by_file.items())
    write_text(folder / "fields.csv", f"onnx,nodes\n{lines}")
    for version in VERSIONS:
        finish_folder(folder / version, instances, [benchmark])
