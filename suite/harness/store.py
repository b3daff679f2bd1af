"""Writes a run folder. Rows are appended as they finish, each after its witness, so a kill loses nothing finished."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, say
from gcnbench.core.outcome import Outcomes
from gcnbench.core.threat import Replays
from gcnbench.formats.benchmark import Benchmark, file_stem
from gcnbench.formats.files import append_bytes, refuse_foreign, replacing, write_json, writing
from gcnbench.formats.layout import RESULTS, RULINGS, RUN_MANIFEST, TIMINGS
from gcnbench.formats.own_tables import empty_table, table_text, write_table
from gcnbench.harness import admission, witnesses
from gcnbench.harness.logs import ERRORS, OUTPUT, Logs
from gcnbench.harness.manifest import new_manifest, note_circumstances
from gcnbench.harness.result_lines import result_lines
from gcnbench.harness.results import Run, read_manifest, read_run
from gcnbench.harness.rows import COLUMNS, RULING_COLUMNS, TIMING_COLUMNS
from gcnbench.registry import VerifierEntry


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


def _remove_with_empty_parents(path: Path, folder: Path) -> None:
    """The file, and those folders between it and `folder` that are then empty."""
    path.unlink(missing_ok=True)
    for parent in path.relative_to(folder).parents[:-1]:
        with suppress(OSError):
            (folder / parent).rmdir()


def clear(folder: Path) -> None:
    """Remove the results of a run, and nothing else. The manifest goes last, so that a kill leaves it to try again."""
    if not (folder / RUN_MANIFEST).exists():
        return
    for network, verifiers in read_manifest(folder)["asked"].items():
        for verifier in verifiers:
            logs = _logs(folder, network, verifier)
            for path in (witnesses.witness_path(folder, network, verifier), logs.path(OUTPUT), logs.path(ERRORS)):
                _remove_with_empty_parents(path, folder)
    for name in (RESULTS, RULINGS, TIMINGS, "report.html", "report.md", RUN_MANIFEST):
        (folder / name).unlink(missing_ok=True)


def _mend_last_line(path: Path, row_count: int) -> None:
    """End the file after its heading and `row_count` rows. The last may lack its line break, or half a row follow."""
    line_count = 1 + row_count
    pieces = path.read_bytes().split(b"\n", line_count)
    if pieces[line_count:] == [b""]:
        return
    content = b"\n".join([*pieces[:line_count], b""])
    with replacing(path) as partial:
        partial.write_bytes(content.decode(errors="ignore").encode())  # the cut may have split a character


def _rewrite_keeping_copy(path: Path, rows: pd.DataFrame) -> None:
    for number in count(1):
        copy = path.with_name(f"{path.stem}-as-saved-{number}.csv")
        if not copy.exists():
            break
    with writing(copy):
        shutil.copyfile(path, copy)
    say(f"{path} was changed by another program. It is written anew, and kept as it was in {copy.name}.")
    write_table(path, rows, COLUMNS)


class Assignment(NamedTuple):
    """A benchmark, and the verifiers that are to answer it."""

    benchmark: Benchmark
    entries: list[VerifierEntry]


@dataclass(frozen=True)
class Task:
    """The `rows` of a benchmark that a verifier has yet to answer, and their instance `numbers` in the folder."""

    benchmark: Benchmark
    entry: VerifierEntry
    rows: Array
    numbers: Array


class Store:
    """Opening it adds the benchmarks and verifiers to those that the folder has. `tasks` is what remains to do."""

    def __init__(self, folder: Path, plan: list[Assignment], *, jobs: int, one_at_a_time: bool) -> None:
        self.folder = folder
        self.results_path = folder / RESULTS
        self.benchmarks: list[Benchmark] = []  # under the names that the folder has for them
        self.tasks: list[Task] = []
        refuse_foreign(folder, RUN_MANIFEST, [RESULTS, RULINGS, "witnesses"])
        self.manifest = read_manifest(folder) if (folder / RUN_MANIFEST).exists() else new_manifest(jobs)
        has_results = self.results_path.exists() and self.results_path.stat().st_size > 0
        earlier = read_run(folder) if has_results else None
        stored_rows = earlier.rows if earlier else empty_table(COLUMNS)
        try:
            self._admit(plan, stored_rows, one_at_a_time)
        except admission.Conflict as cause:
            advice = "choose another --out, or give --fresh to start again"
            raise InputError(f"{folder} holds work with different settings ({cause}); {advice}") from None
        if self.tasks:
            note_circumstances(self.manifest, jobs)
        self._rewrite_rulings_and_timings(earlier)
        self.update(complete=False)
        self._make_results_appendable(earlier)

    def _admit(self, plan: list[Assignment], stored_rows: pd.DataFrame, one_at_a_time: bool) -> None:
        entries_by_name = {entry.name: entry for assignment in plan for entry in assignment.entries}
        for entry in entries_by_name.values():
            admission.admit_verifier(self.manifest, entry, one_at_a_time)
        names = [admission.stored_name(self.manifest, assignment.benchmark) for assignment in plan]
        for (benchmark, entries), name in zip(plan, names, strict=True):
            if names.count(name) == 1:  # two benchmarks on one network keep their own names, and so stay apart
                benchmark = replace(benchmark, name=name)
            self._add_tasks(benchmark, entries, stored_rows[stored_rows.network == benchmark.name])

    def _add_tasks(self, benchmark: Benchmark, entries: list[VerifierEntry], stored_rows: pd.DataFrame) -> None:
        numbers = admission.admit_instances(self.manifest, benchmark, stored_rows)
        asked = self.manifest["asked"][benchmark.name]
        self.benchmarks.append(benchmark)
        for entry in entries:
            answered = stored_rows.instance[stored_rows.verifier == entry.name].to_numpy()
            rows = np.flatnonzero(~np.isin(numbers, answered))
            asked[entry.name] = max(asked.get(entry.name, 0), len(answered) + len(rows))
            if len(rows):
                self.tasks.append(Task(benchmark, entry, rows, numbers[rows]))

    def _rewrite_rulings_and_timings(self, earlier: Run | None) -> None:
        # Rulings are kept only for rows that are there: another instance may get the number of one that was lost.
        if (self.folder / RULINGS).exists():
            ruled_on = earlier.rows[earlier.rows.limit > 0] if earlier else None
            write_table(self.folder / RULINGS, ruled_on, RULING_COLUMNS)
        # Old timings get their checksums now, before the folder gains nodes that they do not cover.
        if earlier and len(earlier.timings):
            write_table(self.folder / TIMINGS, earlier.timings, TIMING_COLUMNS)

    def _make_results_appendable(self, earlier: Run | None) -> None:
        """Leave results.csv with just the earlier rows, as we write them."""
        if earlier is None:
            write_table(self.results_path, None, COLUMNS)
        elif earlier.rows.attrs["plain"]:
            _mend_last_line(self.results_path, len(earlier.rows))
        else:
            _rewrite_keeping_copy(self.results_path, earlier.rows)

    def update(self, **fields: Any) -> None:
        """Set some entries of the manifest, and write it."""
        self.manifest |= fields
        write_json(self.folder / RUN_MANIFEST, self.manifest)

    def _witness_path(self, task: Task) -> Path:
        return witnesses.witness_path(self.folder, task.benchmark.name, task.entry.name)

    def begin(self, task: Task) -> Logs:
        """Clear away half a witness that a kill left. Returns where the verifier's output goes."""
        path = self._witness_path(task)
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            os.truncate(path, witnesses.read(path, wanted=()).whole_bytes)
        return _logs(self.folder, task.benchmark.name, task.entry.name)

    def append(self, task: Task, part: Outcomes, replays: Replays) -> None:
        """`part.rows` are positions in `task.rows`."""
        numbers = task.numbers[part.rows]
        append_bytes(self._witness_path(task), witnesses.records(numbers, part))
        lines = result_lines(
            network=task.benchmark.name,
            verifier=task.entry.name,
            properties=task.benchmark.properties.take(task.rows[part.rows]),
            numbers=numbers,
            part=part,
            replays=replays,
        )
        append_bytes(self.results_path, lines)

    def append_rulings(self, rulings: pd.DataFrame) -> None:
        path = self.folder / RULINGS
        if not path.exists():
            write_table(path, None, RULING_COLUMNS)
        append_bytes(path, table_text(rulings, RULING_COLUMNS).encode())

    def reorder(self, order: Array) -> None:
        """Rewrite results.csv with its rows in `order`. Rows that stay in sequence are copied as one stretch."""
        content = self.results_path.read_bytes()
        # Row i starts where line i ends, since line 0 is the heading.
        row_starts = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
        jumps = np.flatnonzero(np.diff(order) != 1) + 1
        first_rows = order[np.append(0, jumps)]
        last_rows = order[np.append(jumps, len(order)) - 1]
        stretches = zip(row_starts[first_rows].tolist(), row_starts[last_rows + 1].tolist(), strict=True)
        with replacing(self.results_path) as partial, partial.open("wb") as stream:
            stream.write(content[: row_starts[0]])
            for start, end in stretches:
                stream.write(memoryview(content)[start:end])
