"""Writes and reads benchmark folders in VNN-COMP's layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import check_range
from gcnbench.formats.benchmark import Benchmark, file_stem, property_stem
from gcnbench.formats.files import (
    LATEST_VERSION,
    claim_folder,
    read_json,
    refuse_foreign,
    replacing,
    write_json,
    write_text,
    writing,
)
from gcnbench.formats.known_answers import ANSWERS, AnswerFile, KnownAnswer, NetworkAnswers, answers_text, path_key
from gcnbench.formats.listing import LISTING, FolderPaths, ListedInstance, listing_text, read_listing
from gcnbench.formats.onnx_read import load_model
from gcnbench.formats.packed import unpacked_name
from gcnbench.formats.properties import property_text, read_query
from gcnbench.formats.text import as_cell, csv_text, from_cell, read_rows

MANIFEST = "benchmark.json"
_NODE_NAMES = "nodes.csv"
_NOTE_TYPES: dict[str, Any] = {"builtin": str, "synthetic": bool, "accuracy": (int, float), "preparation": list}

# ---- Writing


def _settings(benchmarks: list[Benchmark], options: dict[str, Any]) -> dict[str, Any]:
    return {"networks": {benchmark.name: benchmark.identity() for benchmark in benchmarks}, **options}


def start_folder(folder: Path, benchmarks: list[Benchmark], other_files: Sequence[str] = (), **options: Any) -> None:
    """Write the manifest, unless the folder holds other benchmarks, or the same with other `options`."""
    outputs = [LISTING, "onnx", "vnnlib", "1.0", "2.0", *other_files]
    if any(benchmark.answers for benchmark in benchmarks):
        outputs.append(ANSWERS)
    claim_folder(folder, MANIFEST, _settings(benchmarks, options), outputs)
    write_manifest(folder, benchmarks, **options)


def write_manifest(folder: Path, benchmarks: list[Benchmark], **options: Any) -> None:
    notes = {file_stem(benchmark.name): benchmark.about for benchmark in benchmarks}
    version = max(benchmark.model.format_version for benchmark in benchmarks)
    write_json(folder / MANIFEST, {"format": version, "settings": _settings(benchmarks, options), "about": notes})


def finish_folder(folder: Path, instances: list[ListedInstance], benchmarks: list[Benchmark]) -> None:
    """`instances` are those of the benchmarks, in order. The listing comes last, so a folder that has it is whole."""
    if any(benchmark.answers for benchmark in benchmarks):
        files = [instance.vnnlib for instance in instances]
        properties: list[Property] = []
        known: list[KnownAnswer] = []
        for benchmark in benchmarks:
            properties += [benchmark.properties[row] for row in range(len(benchmark.properties))]
            known += benchmark.known_answers()
        write_text(folder / ANSWERS, answers_text(zip(files, properties, known, strict=True)))
    write_text(folder / LISTING, listing_text(instances))


def write_folder(folder: Path, benchmarks: list[Benchmark]) -> None:
    start_folder(folder, benchmarks, form="native")
    (folder / "vnnlib").mkdir(exist_ok=True)
    instances = []
    for benchmark in benchmarks:
        network_file = f"onnx/{file_stem(benchmark.name)}.onnx"
        with replacing(folder / network_file) as partial:
            partial.write_bytes(benchmark.onnx_bytes())
        for row in tqdm(range(len(benchmark.properties)), f"writing {benchmark.name}", leave=False, disable=None):
            item = benchmark.properties[row]
            property_file = f"vnnlib/{property_stem(benchmark, item)}.vnnlib"
            with writing(folder / property_file):
                (folder / property_file).write_text(property_text(benchmark.model, item), newline="\n")
            instances.append(ListedInstance(network_file, property_file, benchmark.timeouts[row]))
    finish_folder(folder, instances, benchmarks)


def remove_instances(folder: Path) -> None:
    """Remove a folder's listing, the files that it lists and their answers, and nothing else."""
    listed_files: set[str] = set()
    for _, instance in read_listing(folder / LISTING):
        listed_files |= {instance.onnx, instance.vnnlib}
    for file in listed_files:
        FolderPaths(folder).resolve(file).unlink(missing_ok=True)
    for name in (LISTING, ANSWERS):
        (folder / name).unlink()
    for name in ("onnx", "vnnlib"):
        if (folder / name).is_dir() and not any((folder / name).iterdir()):
            (folder / name).rmdir()


# ---- Reading


@dataclass
class _Network:
    """One ONNX file of a folder, and its instances as columns."""

    path: Path
    key: str  # its `path_key`
    model: Model
    property_keys: list[str] = field(default_factory=list)
    properties: list[Property] = field(default_factory=list)
    timeouts: list[float] = field(default_factory=list)


def _load_network(folder: Path, path: Path) -> _Network:
    model = load_model(path)
    with located(path):
        check_range(model)
    return _Network(path, path_key(path.relative_to(folder).as_posix()), model)


def _read_networks(paths: FolderPaths, listing: Path) -> list[_Network]:
    """Each file is loaded once, however the listing spells it."""
    networks: dict[Path, _Network] = {}
    path_of_spelling: dict[str, Path] = {}
    for line, instance in tqdm(list(read_listing(listing)), f"reading {paths.folder}", leave=False, disable=None):
        with located(f"{listing}, line {line}"):
            if instance.onnx not in path_of_spelling:
                path_of_spelling[instance.onnx] = paths.resolve(instance.onnx)
            path = path_of_spelling[instance.onnx]
            if path not in networks:
                networks[path] = _load_network(paths.folder, path)
            network = networks[path]
            query = read_query(paths.resolve(instance.vnnlib), network.model)
        network.property_keys.append(path_key(instance.vnnlib))
        network.properties.append(query.property)
        network.timeouts.append(instance.timeout)
    if not networks:
        raise InputError(f"{listing}: it lists no instance; each row is onnx,vnnlib,timeout")
    return list(networks.values())


def _read_notes(path: Path) -> dict[str, dict[str, Any]]:
    """By network."""
    notes_by_network = read_json(path, LATEST_VERSION).get("about", {})
    if not isinstance(notes_by_network, dict) or not all(
        isinstance(notes, dict) for notes in notes_by_network.values()
    ):
        raise InputError(f"{path}: 'about' must hold a table for each network")
    for notes in notes_by_network.values():
        for key, value in notes.items():
            if key not in _NOTE_TYPES or not isinstance(value, _NOTE_TYPES[key]):
                raise InputError(f"{path}: {one_line(key)!r} is not a known note, or has the wrong type")
    return notes_by_network


def _answers_by_network(path: Path, networks: list[_Network]) -> dict[Path, NetworkAnswers]:
    """Empty if there is no such file."""
    if not path.exists():
        return {}
    file = AnswerFile(path, [(network.key, key) for network in networks for key in network.property_keys])
    network_counts = Counter(key for network in networks for key in set(network.property_keys))
    shared = frozenset(key for key, count in network_counts.items() if count > 1)
    answers = {}
    for network in networks:
        listed = dict(zip(network.property_keys, network.properties, strict=True))
        answers[network.path] = NetworkAnswers(file, network.key, listed, shared)
    return answers


def read_folder(folder: Path) -> list[Benchmark]:
    """One for each network, in the order of the listing."""
    paths = FolderPaths(folder)
    listing = paths.resolve(LISTING)
    if not listing.exists() and (folder / "2.0").is_dir():
        raise InputError(f"{folder} is a folder for other tools; to run it, generate it without --box or --portable")
    notes = _read_notes(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    networks = _read_networks(paths, listing)
    answers = _answers_by_network(folder / ANSWERS, networks)
    benchmarks = []
    for network in networks:
        name = unpacked_name(network.path).stem
        benchmark = Benchmark(
            name=name,
            onnx=network.path,
            model=network.model,
            properties=Properties.of(network.model, network.properties),
            timeouts=np.array(network.timeouts),
            about=notes.get(name, {}),
            answers=answers.get(network.path),
            folder=folder,
        )
        benchmarks.append(benchmark)
    return benchmarks


# ---- The ids that the nodes had in the user's files


def refuse_other_node_names(folder: Path) -> None:
    """A user's own table of nodes may well have that name."""
    refuse_foreign(folder, MANIFEST, [_NODE_NAMES])


def write_node_names(folder: Path, names: list[str]) -> None:
    write_text(folder / _NODE_NAMES, csv_text([("node", "id"), *enumerate(map(as_cell, names))]))


def read_node_names(folder: Path, count: int) -> list[str] | None:
    """None if the folder does not have them."""
    if not (folder / _NODE_NAMES).is_file():
        return None
    names = {cells[0]: from_cell(cells[-1]) for _, cells in read_rows(folder / _NODE_NAMES)}
    return [names.get(str(node), "") for node in range(count)]
