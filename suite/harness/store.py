"""Writes a run folder. Rows are appended as they finish, each after its witness, so a kill loses nothing finished."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line, say
from gcnbench.core.outcome import SAT, VERDICTS, Outcomes
from gcnbench.core.threat import Replays
from gcnbench.formats.files import append_bytes, refuse_foreign, replacing, write_json, writing
from gcnbench.formats.folder import Benchmark, file_stem
from gcnbench.formats.layout import RESULTS, RULINGS, RUN_MANIFEST, TIMINGS
from gcnbench.formats.own_tables import table_text, write_table
from gcnbench.formats.text import as_cell, csv_text
from gcnbench.harness import manifest, witnesses
from gcnbench.harness.logs import ERRORS, OUTPUT, Logs
from gcnbench.harness.results import read_manifest, read_run
from gcnbench.harness.rows import COLUMNS, RULING_COLUMNS, TIMING_COLUMNS, question_columns
from gcnbench.registry import Entry


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another gcnbench process") from None
    with lock:
        yield


def _logs(folder: Path, network: str, verifier: str) -> Logs:
    return Logs(folder / "logs" / f"{file_stem(network)}.{witnesses.verifier_stem(verifier)}")


def clear(folder: Path) -> None:
    """Remove the results of a run, and nothing else. The manifest goes last, so that a kill leaves it to try again."""
    if not (folder / RUN_MANIFEST).exists():
        return
    for network, verifiers in read_manifest(folder)["asked"].items():
        for verifier in verifiers:
            logs = _logs(folder, network, verifier)
            for path in (witnesses.witness_path(folder, network, verifier), logs.path(OUTPUT), logs.path(ERRORS)):
                path.unlink(missing_ok=True)
                for parent in path.relative_to(folder).parents[:-1]:
                    with suppress(OSError):
                        (folder / parent).rmdir()
    for name in (RESULTS, RULINGS, TIMINGS, "report.html", "report.md", RUN_MANIFEST):
        (folder / name).unlink(missing_ok=True)


def _make_appendable(path: Path, rows: pd.DataFrame) -> None:
    """Leave the file with just `rows`, as we write them."""
    if rows.attrs["plain"]:
        lines = path.read_bytes().split(b"\n", len(rows) + 1)
        if len(lines) != len(rows) + 2 or lines[-1]:  # the last row lacks its line break, or was cut short
            with replacing(path) as partial:
                partial.write_bytes(b"\n".join([*lines[: len(rows) + 1], b""]).decode(errors="ignore").encode())
        return
    copy = next(copy for n in count(1) if not (copy := path.with_name(f"{path.stem}-as-saved-{n}.csv")).exists())
    with writing(copy):
        shutil.copyfile(path, copy)
    say(f"{path} was changed by another program. It is written anew, and kept as it was in {copy.name}.")
    write_table(path, rows, COLUMNS)


@dataclass(frozen=True)
class Task:
    """The `rows` of a benchmark that a verifier has yet to answer, and their instance `numbers` in the folder."""

    benchmark: Benchmark
    entry: Entry
    rows: Array
    numbers: Array


class Store:
    """Opening it adds the benchmarks and verifiers to those that the folder has."""

    def __init__(self, folder: Path, plan: list[tuple[Benchmark, list[Entry]]], jobs: int, one_at_a_time: bool) -> None:
        self.folder, self.path = folder, folder / RESULTS
        refuse_foreign(folder, RUN_MANIFEST, [RESULTS, RULINGS, "witnesses"])
        self.manifest = read_manifest(folder) if (folder / RUN_MANIFEST).exists() else manifest.new_manifest(jobs)
        run = read_run(folder) if self.path.exists() and self.path.stat().st_size else None
        held = run.rows if run else pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
        self.benchmarks: list[Benchmark] = []
        self.tasks: list[Task] = []
        try:
            for entry in {entry.name: entry for _, entries in plan for entry in entries}.values():
                manifest.admit_verifier(self.manifest, entry, one_at_a_time)
            names = [manifest.stored_name(self.manifest, benchmark) for benchmark, _ in plan]
            for (benchmark, entries), name in zip(plan, names, strict=True):
                self._plan(replace(benchmark, name=name) if names.count(name) == 1 else benchmark, entries, held)
        except manifest.Conflict as cause:
            advice = "choose another --out, or give --fresh to start again"
            raise InputError(f"{folder} holds work with different settings ({cause}); {advice}") from None
        if self.tasks:
            manifest.note_circumstances(self.manifest, jobs)
        # Rulings are kept only for rows that are there: another instance may get the number of one that was lost.
        if (folder / RULINGS).exists():
            write_table(folder / RULINGS, run.rows[run.rows.limit > 0] if run else None, RULING_COLUMNS)
        if run and len(run.timings):  # with their checksums, before the folder gains nodes that they do not cover
            write_table(folder / TIMINGS, run.timings, TIMING_COLUMNS)
        self.update(complete=False)
        if run:
            _make_appendable(self.path, run.rows)
        else:
            write_table(self.path, None, COLUMNS)

    def _plan(self, benchmark: Benchmark, entries: list[Entry], held: pd.DataFrame) -> None:
        held = held[held.network == benchmark.name]
        numbers = manifest.admit_instances(self.manifest, benchmark, held)
        manifest.note_tiers(self.manifest, benchmark, numbers)
        asked = self.manifest["asked"][benchmark.name]
        self.benchmarks.append(benchmark)
        for entry in entries:
            done = held.instance[held.verifier == entry.name].to_numpy()
            rows = np.flatnonzero(~np.isin(numbers, done))
            asked[entry.name] = max(asked.get(entry.name, 0), len(done) + len(rows))
            self.tasks += [Task(benchmark, entry, rows, numbers[rows])] if len(rows) else []

    def update(self, **fields: Any) -> None:
        self.manifest |= fields
        write_json(self.folder / RUN_MANIFEST, self.manifest)

    def begin(self, task: Task) -> Logs:
        """Clears away half a witness that a kill left."""
        path = witnesses.witness_path(self.folder, task.benchmark.name, task.entry.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            os.truncate(path, witnesses.decode(path, ())[1])
        return _logs(self.folder, task.benchmark.name, task.entry.name)

    def append(self, task: Task, part: Outcomes, found: Replays) -> None:
        benchmark, numbers, size = task.benchmark, task.numbers[part.rows], len(part)
        append_bytes(
            witnesses.witness_path(self.folder, benchmark.name, task.entry.name), witnesses.encode(numbers, part)
        )
        *asked, rivals = question_columns(benchmark.properties.take(task.rows[part.rows])).values()
        notes = [""] * size
        for at, note in part.notes.items():
            notes[at] = _quoted(one_line(note))
        bounds, replayed = np.full(size, "", object), np.full((5, size), "", object)
        known = ~np.isnan(part.bound)
        bounds[known] = list(map(repr, part.bound[known].tolist()))
        replayed[0, part.verdict == SAT] = list(map(repr, found.margin.tolist()))
        for column, values in zip(replayed[1:], found[1:5], strict=True):
            column[part.verdict == SAT] = _spelled(values)
        columns = [
            [_quoted(benchmark.name)] * size,
            *map(_spelled, asked),
            [_quoted(task.entry.name)] * size,
            np.array(VERDICTS, object)[part.verdict].tolist(),
            bounds.tolist(),
            _spelled(part.seconds, "{:.3g}".format),
            map(str, numbers.tolist()),
            rivals.tolist(),
            *replayed.tolist(),
            notes,
        ]
        append_bytes(self.path, "\n".join([*map(",".join, zip(*columns, strict=True)), ""]).encode())

    def append_rulings(self, rulings: pd.DataFrame) -> None:
        if not (self.folder / RULINGS).exists():
            write_table(self.folder / RULINGS, None, RULING_COLUMNS)
        append_bytes(self.folder / RULINGS, table_text(rulings, RULING_COLUMNS).encode())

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


def _quoted(text: str) -> str:
    """As a cell. Only a few columns can need quotes, and the `csv` module would take long to check all."""
    return csv_text([[as_cell(text, len(text)), ""]]).removesuffix(",\n")


def _spelled(values: Array, spell: Callable[[Any], str] = str) -> list[str]:
    """For a column with few different values."""
    which, distinct = pd.factorize(values)
    return np.array(list(map(spell, distinct.tolist())), object)[which].tolist()
