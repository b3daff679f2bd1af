"""Writes benchmarks for other tools, in the box form or the portable form.

Such a folder has `1.0/` and `2.0/`, each a whole benchmark folder in that version of VNN-LIB, with the same rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from gcnbench.core.clauses import VNNLIB_VERSIONS
from gcnbench.core.errors import InputError, Unsupported
from gcnbench.core.onnx_graph import MAX_ONNX_BYTES
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Property
from gcnbench.formats.benchmark import Benchmark, property_stem, target_stem
from gcnbench.formats.box import BoxInstance
from gcnbench.formats.files import replacing, write_text
from gcnbench.formats.folder import finish_folder, start_folder
from gcnbench.formats.known_answers import HeldAnswers, KnownAnswer
from gcnbench.formats.listing import ListedInstance
from gcnbench.formats.text import csv_text

BOX_INPUTS = "inputs.csv"
_PORTABLE_FIELDS = "fields.csv"
# What a property takes for each input, in the two versions together.
_PORTABLE_BYTES_PER_INPUT = 162 + 130
_SHARE_IF_FIXED = 0.55  # of those bytes, for an input that cannot flip
_BOX_BYTES_PER_INPUT = 78 + 56


class _Contents(NamedTuple):
    """The two files of an instance."""

    network_file: str  # instances with the same file name share one network
    onnx: Callable[[], bytes]
    text: Callable[[str], str]  # by the version of VNN-LIB
    inputs_in_words: str


@contextmanager
def _refusing(benchmark: Benchmark, node: int) -> Iterator[None]:
    try:
        yield
    except Unsupported as cause:
        raise InputError(f"{benchmark.name}, {benchmark.model.target_noun} {node}: {cause}") from None


def _write_both_versions(
    folder: Path,
    benchmarks: list[Benchmark],
    contents_of: Callable[[Benchmark, Property], _Contents],
    inputs_file: str,
    inputs_column: str,
) -> None:
    """`inputs_file` gets a row for each network, which says what its inputs are."""
    instances = []
    inputs_by_network: dict[str, str] = {}
    for benchmark in benchmarks:
        for row in tqdm(range(len(benchmark.properties)), f"writing {benchmark.name}", leave=False, disable=None):
            item = benchmark.properties[row]
            contents = contents_of(benchmark, item)
            if contents.network_file not in inputs_by_network:
                inputs_by_network[contents.network_file] = contents.inputs_in_words
                with _refusing(benchmark, item.node):
                    network = contents.onnx()
                for version in VNNLIB_VERSIONS:
                    with replacing(folder / version / contents.network_file) as unfinished:
                        unfinished.write_bytes(network)
            property_file = f"vnnlib/{property_stem(benchmark, item)}.vnnlib"
            for version in VNNLIB_VERSIONS:
                write_text(folder / version / property_file, contents.text(version))
            instances.append(ListedInstance(contents.network_file, property_file, benchmark.timeouts[row]))
    write_text(folder / inputs_file, csv_text([("onnx", inputs_column), *inputs_by_network.items()]))
    for version in VNNLIB_VERSIONS:
        finish_folder(folder / version, instances, benchmarks)


# ---- The box form


def box_bytes(benchmarks: list[Benchmark]) -> int:
    """An estimate for the whole folder. Raises InputError if some instance has no box form, or too large a one."""
    total = 0
    for benchmark in benchmarks:
        for row in range(len(benchmark.properties)):
            item = benchmark.properties[row]
            with _refusing(benchmark, item.node):
                instance = BoxInstance(benchmark.model, item)
                try:
                    instance.check_size()
                except Unsupported as cause:
                    raise Unsupported(f"{cause}; choose other --nodes, or --flips delete") from None
            total += len(VNNLIB_VERSIONS) * instance.network_bytes + instance.inputs * _BOX_BYTES_PER_INPUT
    return total


def _box_contents(benchmark: Benchmark, item: Property) -> _Contents:
    instance = BoxInstance(benchmark.model, item)
    moved = instance.box_inputs.moved
    pairs = " ".join(f"({node} {feature})" for node, feature in zip(moved.node, moved.feature, strict=True))
    return _Contents(f"onnx/{property_stem(benchmark, item)}.onnx", instance.onnx, instance.text, pairs)


def write_box(folder: Path, benchmarks: list[Benchmark]) -> None:
    start_folder(folder, benchmarks, [BOX_INPUTS], form="box")
    _write_both_versions(folder, benchmarks, _box_contents, BOX_INPUTS, "inputs")


# ---- The portable form


def portable_bytes(benchmark: Benchmark, free: int | None) -> int:
    """An estimate for the whole folder, if at most `free` inputs of each instance can flip."""
    total = 0
    nodes, instance_counts = np.unique(benchmark.properties.node, return_counts=True)
    for node, instances in zip(nodes, instance_counts, strict=True):
        with _refusing(benchmark, node):
            network = benchmark.model.threat.portable(node)
        if network.network_bytes > MAX_ONNX_BYTES:
            with _refusing(benchmark, node):
                raise Unsupported(f"its portable network would take {network.network_bytes:,} bytes, too many for ONNX")
        free_share = 1 if free is None else min(1, free / network.inputs)
        bytes_per_input = _PORTABLE_BYTES_PER_INPUT * (_SHARE_IF_FIXED + (1 - _SHARE_IF_FIXED) * free_share)
        total += len(VNNLIB_VERSIONS) * network.network_bytes + int(instances * network.inputs * bytes_per_input)
    return total


def _portable_contents(free: int | None, benchmark: Benchmark, item: Property) -> _Contents:
    network = benchmark.model.threat.portable(item.node)
    return _Contents(
        network_file=f"onnx/{target_stem(benchmark, item)}.onnx",
        onnx=network.onnx,
        text=partial(network.text, item, free=network.free_inputs(item, free)),
        inputs_in_words=" ".join(map(str, network.nodes)),
    )


def _with_answers_for_fewer_inputs(benchmark: Benchmark, path: Path, free: int) -> Benchmark:
    """A known `sat` stays known only if its witness is among the inputs that are left free."""
    known = {}
    for row, answer in enumerate(benchmark.known_answers()):
        item = benchmark.properties[row]
        network = benchmark.model.threat.portable(item.node)
        free_flips = network.flips_at(network.free_inputs(item, free))
        if answer.verdict is Verdict.SAT and (answer.witness is None or not set(answer.witness) <= set(free_flips)):
            answer = KnownAnswer(Verdict.UNKNOWN, tier=answer.tier)
        known[item] = answer
    return replace(benchmark, answers=HeldAnswers(path, known))


def write_portable(folder: Path, benchmark: Benchmark, free: int | None) -> None:
    if free is not None and benchmark.answers:
        benchmark = _with_answers_for_fewer_inputs(benchmark, benchmark.answers.path, free)
    start_folder(folder, [benchmark], [_PORTABLE_FIELDS], form="portable", free=free)
    _write_both_versions(folder, [benchmark], partial(_portable_contents, free), _PORTABLE_FIELDS, "nodes")
