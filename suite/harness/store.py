"""Writes a run folder. Rows are appended as they finish, each after its witness, so a kill loses nothing finished."""

import csv
import io
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import psutil

import gcnbench
from gcnbench.compiled.jit import core_count
from gcnbench.compiled.replay import Replays
from gcnbench.core.errors import InputError
from gcnbench.core.model import Array
from gcnbench.core.outcome import SAT, VERDICTS, Outcomes
from gcnbench.core.property import FLIPS
from gcnbench.formats.files import claim_folder, read_json, replacing, write_json, write_text
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.layout import RESULTS, RUN_MANIFEST
from gcnbench.formats.text import as_cell
from gcnbench.harness import witnesses
from gcnbench.harness.results import COLUMNS, FORMAT_VERSION, read_results, whole_lines
from gcnbench.registry import Entry

_LIBRARIES = ("numpy", "scipy", "numba", "onnx", "onnxruntime", "vnnlib", "highspy", "torch")


def environment() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    hardware = {
        "processor": names[0].partition(":")[2].strip() if names else platform.processor(),
        "cores": core_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }
    versions = {"gcnbench": gcnbench.__version__, "python": platform.python_version()}
    return {"hardware": hardware, "versions": versions | {name: metadata.version(name) for name in _LIBRARIES}}


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another gcnbench process") from None
    with lock:
        yield


def _statistics(benchmark: Benchmark) -> dict[str, Any]:
    model, graph = benchmark.model, benchmark.model.graph
    linked = (graph.adjacency + graph.adjacency.T).tocoo()
    return {
        "nodes": graph.node_count,
        "edges": int(np.count_nonzero(linked.row < linked.col)),
        "features": graph.feature_count,
        "ones": int(graph.features.nnz),
        "classes": model.class_count,
        "layers": [f"{'conv' if layer.convolve else 'linear'} {len(layer.bias)}" for layer in model.layers],
        "instances": len(benchmark.properties),
        "digest": model.digest,
    }


class Store:
    def __init__(self, folder: Path, benchmarks: list[Benchmark], entries: list[Entry], jobs: int) -> None:
        self.folder, self.path = folder, folder / RESULTS
        settings = {
            "verifiers": {entry.name: entry.fingerprint for entry in entries},
            "networks": {benchmark.name: benchmark.identity() for benchmark in benchmarks},
        }
        resumed = claim_folder(folder, RUN_MANIFEST, settings, [RESULTS, "witnesses"])
        self.manifest = (
            read_json(folder / RUN_MANIFEST, FORMAT_VERSION)
            if resumed
            else {
                "format": FORMAT_VERSION,
                "started": datetime.now(UTC).isoformat(timespec="seconds"),
                "settings": settings,
                "jobs": jobs,
                "networks": {benchmark.name: {**benchmark.about, **_statistics(benchmark)} for benchmark in benchmarks},
                **environment(),
                "warm_up_seconds": {},
                "onnxruntime": {"checked": 0, "objections": []},
            }
        )
        self.update(complete=False)
        self._done: dict[Any, Array] = {}
        if self.path.exists():
            os.truncate(self.path, whole_lines(self.path))
        if self.path.exists() and self.path.stat().st_size:
            groups = read_results(self.path).groupby(["network", "verifier"], observed=True)
            self._done = {key: rows.instance.to_numpy() for key, rows in groups}
        else:
            write_text(self.path, ",".join(COLUMNS) + "\n")

    def update(self, **fields: Any) -> None:
        self.manifest |= fields
        write_json(self.folder / RUN_MANIFEST, self.manifest)

    def remaining(self, benchmark: Benchmark, verifier: str) -> Array:
        """The instances still to do. Also clears away half a witness that a kill left."""
        waiting = np.ones(len(benchmark.properties), bool)
        waiting[self._done.get((benchmark.name, verifier), [])] = False
        path = witnesses.witness_path(self.folder, benchmark.name, verifier)
        path.parent.mkdir(parents=True, exist_ok=True)
        if waiting.any() and path.exists():
            os.truncate(path, witnesses.decode(path)[1])
        return np.flatnonzero(waiting)

    def append(self, benchmark: Benchmark, verifier: str, instances: Array, part: Outcomes, found: Replays) -> None:
        with witnesses.witness_path(self.folder, benchmark.name, verifier).open("ab") as stream:
            stream.write(witnesses.encode(instances, part))
        asked, count = benchmark.properties.take(instances), len(part)
        rivals, notes = [""] * count, [""] * count
        for at in np.flatnonzero(asked.rivals.sum(axis=1) < benchmark.model.class_count - 1).tolist():
            rivals[at] = " ".join(map(str, np.flatnonzero(asked.rivals[at]))) or "none"
        for at, note in part.notes.items():
            notes[at] = as_cell(note)
        replayed = np.full((5, count), None)
        for column, values in zip(replayed, found[:5], strict=True):
            column[part.verdict == SAT] = values.tolist()
        columns = [
            [as_cell(benchmark.name)] * count,
            *(column.tolist() for column in (asked.node, asked.label, asked.local, asked.total)),
            np.array(FLIPS)[asked.flips].tolist(),
            [verifier] * count,
            np.array(VERDICTS)[part.verdict].tolist(),
            np.where(np.isnan(part.bound), np.array(None), part.bound).tolist(),
            [f"{seconds:.3g}" for seconds in part.seconds.tolist()],
            instances.tolist(),
            rivals,
            *replayed.tolist(),
            notes,
        ]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
        with self.path.open("a", encoding="utf-8", newline="") as stream:
            stream.write(text.getvalue())

    def reorder(self, order: Array) -> None:
        """Rewrite results.csv with its rows in `order`."""
        content = self.path.read_bytes()
        ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
        breaks = np.flatnonzero(np.diff(order) != 1) + 1
        firsts, lasts = order[np.append(0, breaks)], order[np.append(breaks, 0) - 1]
        with replacing(self.path) as partial, partial.open("wb") as stream:
            stream.write(content[: ends[0]])
            for start, end in zip(ends[firsts].tolist(), ends[lasts + 1].tolist(), strict=True):
                stream.write(memoryview(content)[start:end])
