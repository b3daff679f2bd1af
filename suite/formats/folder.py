"""Benchmark folders in VNN-COMP's layout, and the same thing held in memory."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import check_range
from gcnbench.formats.files import LATEST_VERSION, claim_folder, read_json, replacing, write_json, write_text, writing
from gcnbench.formats.known_answers import ANSWERS, AnswerFile, Answers, Known, NetworkAnswers, answers_text, path_key
from gcnbench.formats.onnx_read import from_onnx, load_model
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.packed import read_unpacked, stored_path, unpacked_name
from gcnbench.formats.properties import property_text, read_query
from gcnbench.formats.text import as_cell, csv_text, from_cell, parse_number, read_rows

MANIFEST = "benchmark.json"
_ABOUT: dict[str, Any] = {"builtin": str, "synthetic": bool, "accuracy": (int, float), "preparation": list}


@dataclass(frozen=True)
class Benchmark:
    """One network with its properties. `model` is what was read from `onnx`, which is a path or the file's bytes."""

    name: str
    onnx: Path | bytes
    model: Model
    properties: Properties
    timeouts: Array
    about: Mapping[str, Any] = field(default_factory=dict)  # for reports only; no verdict depends on it
    answers: Answers | None = None
    folder: Path | None = None  # that it was read from

    @classmethod
    def in_memory(cls, name: str, model: Model, properties: Properties, timeout: float, **about: Any) -> "Benchmark":
        check_range(model)
        onnx = to_onnx(model)
        return cls(name, onnx, from_onnx(onnx), properties, np.full(len(properties), float(timeout)), about)

    def with_timeout(self, seconds: float) -> "Benchmark":
        return replace(self, timeouts=np.full(len(self.properties), float(seconds)))

    def take(self, rows: Array) -> "Benchmark":
        return replace(self, properties=self.properties.take(rows), timeouts=self.timeouts[rows])

    def known(self) -> list[Known]:
        """For each instance."""
        known, nothing = self.answers.read() if self.answers else {}, Known(Verdict.UNKNOWN)
        return [known.get(self.properties[row], nothing) if known else nothing for row in range(len(self.properties))]

    def onnx_bytes(self) -> bytes:
        return self.onnx if isinstance(self.onnx, bytes) else read_unpacked(self.onnx)

    def identity(self) -> dict[str, Any]:
        limits = [float(self.timeouts.min()), float(self.timeouts.max())]
        return {"network": self.model.digest, "timeout": limits, "instances": self.properties.digest(self.timeouts)}


def file_stem(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name, flags=re.ASCII).lstrip(".-") or "network"


def property_stem(name: str, item: Property) -> str:
    budget = item.budget
    return f"{file_stem(name)}_node{item.node}_global{budget.total}_local{budget.local}_{budget.word}"


def write_instances(folder: Path, rows: list[tuple[str, str, float]], benchmarks: list[Benchmark]) -> None:
    """`rows` lists the benchmarks' instances in order. `instances.csv` comes last, so a folder that has it is whole."""
    if any(benchmark.answers for benchmark in benchmarks):
        known = chain.from_iterable(benchmark.known() for benchmark in benchmarks)
        files = (file for _, file, _ in rows)
        items = (benchmark.properties[row] for benchmark in benchmarks for row in range(len(benchmark.properties)))
        write_text(folder / ANSWERS, answers_text(zip(files, items, known, strict=True)))
    write_text(folder / "instances.csv", csv_text((onnx, query, f"{seconds:.12g}") for onnx, query, seconds in rows))


def start_folder(folder: Path, benchmarks: list[Benchmark], **options: Any) -> None:
    settings = {"networks": {benchmark.name: benchmark.identity() for benchmark in benchmarks}, **options}
    answers = [ANSWERS] * any(benchmark.answers for benchmark in benchmarks)
    claim_folder(folder, MANIFEST, settings, ["instances.csv", "onnx", "vnnlib", "1.0", "2.0", *answers])
    about = {file_stem(benchmark.name): benchmark.about for benchmark in benchmarks}
    version = max(benchmark.model.threat.format_version for benchmark in benchmarks)
    write_json(folder / MANIFEST, {"format": version, "settings": settings, "about": about})


def write_folder(folder: Path, benchmarks: list[Benchmark]) -> None:
    start_folder(folder, benchmarks, form="native")
    (folder / "vnnlib").mkdir(exist_ok=True)
    rows = []
    for benchmark in benchmarks:
        network = f"onnx/{file_stem(benchmark.name)}.onnx"
        with replacing(folder / network) as partial:
            partial.write_bytes(benchmark.onnx_bytes())
        for row in tqdm(range(len(benchmark.properties)), f"writing {benchmark.name}", leave=False, disable=None):
            item = benchmark.properties[row]
            query = f"vnnlib/{property_stem(benchmark.name, item)}.vnnlib"
            with writing(folder / query):
                (folder / query).write_text(property_text(benchmark.model, item), newline="\n")
            rows.append((network, query, benchmark.timeouts[row]))
    write_instances(folder, rows, benchmarks)


def _entries_by_lower_name(folder: Path) -> dict[str, list[Path]]:
    entries = defaultdict(list)
    for entry in folder.iterdir() if folder.is_dir() else []:
        entries[entry.name.lower()].append(entry)
    return entries


def _inside(
    folder: Path, cell: str, entries_of: Callable[[Path], dict[str, list[Path]]] = _entries_by_lower_name
) -> Path:
    """Resolve a listed path as Windows would, with either slash and in any letter case, but only within the folder."""
    relative = Path(cell.replace("\\", "/"))
    if relative.is_absolute() or ".." in relative.parts or re.match(r"\w:", cell):
        raise InputError(f"{one_line(cell)!r} must be a relative path inside the benchmark folder")
    path = stored_path(folder / relative)
    if not path.exists():
        path = folder
        for part in relative.parts:
            alike = [] if (path / part).exists() else entries_of(path).get(part.lower(), [])
            path = alike[0] if len(alike) == 1 else path / part
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{one_line(cell)!r} is a link to somewhere outside the benchmark folder")
    return path


def _listed(listing: Path) -> Iterator[tuple[int, str, str, float]]:
    for position, (line, cells) in enumerate(read_rows(listing)):
        seconds = parse_number(cells[2]) if len(cells) == 3 else None
        if position == 0 and seconds is None and not any("." in cell for cell in cells):
            continue  # a heading row
        if seconds is None or seconds <= 0:
            found = one_line(", ".join(cells), 150)
            raise InputError(f"{listing}, line {line}: expected onnx,vnnlib,timeout with a timeout above 0: {found}")
        yield line, cells[0], cells[1], seconds


def _read_about(path: Path) -> dict[str, dict[str, Any]]:
    about = read_json(path, LATEST_VERSION).get("about", {})
    if not isinstance(about, dict) or not all(isinstance(notes, dict) for notes in about.values()):
        raise InputError(f"{path}: 'about' must hold a table for each network")
    for notes in about.values():
        for key, value in notes.items():
            if not isinstance(value, _ABOUT.get(key, ())):
                raise InputError(f"{path}: {one_line(key)!r} is not a known note, or has the wrong type")
    return about


def remove_written(folder: Path) -> None:
    """Remove what `write_folder` wrote there for benchmarks with answers, and nothing else."""
    for cell in {cell for _, network, query, _ in _listed(folder / "instances.csv") for cell in (network, query)}:
        _inside(folder, cell).unlink(missing_ok=True)
    for name in ("instances.csv", ANSWERS, MANIFEST):
        (folder / name).unlink()
    for name in ("onnx", "vnnlib"):
        if (folder / name).is_dir() and not any((folder / name).iterdir()):
            (folder / name).rmdir()


def read_folder(folder: Path) -> list[Benchmark]:
    listing = _inside(folder, "instances.csv")
    if not listing.exists() and (folder / "2.0").is_dir():
        raise InputError(f"{folder} is a portable folder, for other tools; generate it without --portable to run it")
    about = _read_about(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    models: dict[Path, Model] = {}
    found: dict[Path, list[tuple[str, Property, float]]] = {}
    paths: dict[str, Path] = {}
    entries_of = cache(_entries_by_lower_name)
    for line, network, query, seconds in tqdm(list(_listed(listing)), f"reading {folder}", leave=False, disable=None):
        with located(f"{listing}, line {line}"):
            path = paths[network] = paths.get(network) or _inside(folder, network, entries_of)
            if path not in models:
                models[path], found[path] = load_model(path), []
                with located(path):
                    check_range(models[path])
            item = read_query(_inside(folder, query, entries_of), models[path]).property
            found[path].append((path_key(query), item, seconds))
    if not found:
        raise InputError(f"{listing}: it lists no instance; each row is onnx,vnnlib,timeout")
    users = Counter(query for rows in found.values() for query in {query for query, _, _ in rows})
    shared, benchmarks = frozenset(query for query, count in users.items() if count > 1), []
    networks = {path: path_key(path.relative_to(folder).as_posix()) for path in models}
    file = AnswerFile(folder / ANSWERS, [(networks[path], query) for path in found for query, _, _ in found[path]])
    for path, model in models.items():
        queries, items, timeouts = zip(*found[path], strict=True)
        answers = NetworkAnswers(file, networks[path], dict(zip(queries, items, strict=True)), shared)
        name = unpacked_name(path).stem
        notes = about.get(name, {}), answers if answers.path.exists() else None
        benchmarks.append(Benchmark(name, path, model, Properties.of(model, items), np.array(timeouts), *notes, folder))
    return benchmarks


def write_node_names(folder: Path, names: list[str]) -> None:
    write_text(folder / "nodes.csv", csv_text([("node", "id"), *enumerate(map(as_cell, names))]))


def read_node_names(folder: Path, count: int) -> list[str] | None:
    """The ids that the nodes had in the user's files, if the folder has them."""
    if not (folder / "nodes.csv").is_file():
        return None
    names = {cells[0]: from_cell(cells[-1]) for _, cells in read_rows(folder / "nodes.csv")}
    return [names.get(str(node), "") for node in range(count)]
