"""Runs a batch on Dask distributed. The workers only answer: the checks and the store stay with the client."""

import copy
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from gcnbench.batch import Batch, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe, say
from gcnbench.core.model import Model
from gcnbench.core.outcome import ERROR, Outcomes
from gcnbench.core.property import Properties
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.logs import ERRORS, OUTPUT, Logs
from gcnbench.harness.session import Session, chunks
from gcnbench.registry import VerifierEntry

_NODES_PER_TASK = 256
_NATIVE_ROWS_PER_TASK = 4096
_OUTSIDE_ROWS_PER_TASK = 16  # or the verifier's batch size, if that is more
_latest_model: dict[str, Model] = {}  # on a Dask worker, by digest


@dataclass(frozen=True)
class _Setup:
    """What the tasks of one batch share."""

    model_digest: str
    memory: int
    one_at_a_time: bool
    run_token: str  # tells this run's lock files from another's


class _TaskResult(NamedTuple):
    parts: list[Outcomes]  # their rows are positions within the task
    logs: dict[str, bytes]  # by the suffix of the file


@contextmanager
def _worker_number(token: str) -> Iterator[int]:
    """The lowest number that no other task of this run holds on this machine."""
    for number in count():
        lock = filelock.FileLock(Path(tempfile.gettempdir(), f"gcnbench-{token}-{number}.lock"))
        with suppress(filelock.Timeout):
            held = lock.acquire(blocking=False)
            break
    with held:
        yield number


def _model_from(onnx: bytes, digest: str) -> Model:
    """The latest one is kept, as the next task is likely to need it too."""
    model = _latest_model.get(digest) or from_onnx(bytes(onnx))
    _latest_model.clear()
    _latest_model[digest] = model
    return model


def _answer(entry: VerifierEntry, setup: _Setup, onnx: bytes, properties: Properties, timeouts: Array) -> _TaskResult:
    """One task, on a Dask worker."""
    model = _model_from(onnx, setup.model_digest)
    with tempfile.TemporaryDirectory() as folder, _worker_number(setup.run_token) as number:
        logs = Logs(Path(folder, "task"))
        conditions = Conditions(setup.memory, setup.one_at_a_time, first_worker=number, logs=logs)
        with Session(entry, model, conditions) as session:
            parts = list(session.answer(Batch(model, properties, timeouts)))
        written = [suffix for suffix in (OUTPUT, ERRORS) if logs.path(suffix).exists()]
        return _TaskResult(parts, {suffix: logs.path(suffix).read_bytes() for suffix in written})


def _result_of(task: Any, rows: Array) -> _TaskResult:
    """A task that keeps killing its workers is the verifier's error. Any other failure is the cluster's."""
    try:
        return task.result()
    except Exception as error:
        if type(error).__name__ != "KilledWorker":
            raise InputError(f"the Dask cluster failed ({describe(error)}); run again to resume") from None
        return _TaskResult([Outcomes.blank(np.arange(len(rows)), ERROR, describe(error))], logs={})


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.token = uuid.uuid4().hex

    def _finished(self, tasks: Iterable[Any]) -> Iterator[Any]:
        """The tasks as they finish. Having no worker is only said, as a queued cluster may get one later."""
        from distributed import as_completed

        waiting = as_completed(tasks, loop=self.client.loop)
        had_workers = True
        last_check = 0.0
        while not waiting.is_empty():
            if waiting.has_ready():
                yield next(waiting)
                continue
            if time.monotonic() - last_check > 1:
                has_workers = bool(self.client.nthreads())
                last_check = time.monotonic()
                if had_workers and not has_workers:
                    say(f"The Dask scheduler at {self.client.scheduler.address} has no workers. Waiting for one ...")
                had_workers = has_workers
            time.sleep(0.02)

    def answer(self, entry: VerifierEntry, benchmark: Benchmark, batch: Batch, conditions: Conditions) -> Parts:
        # A task, and not scattered data, so that the scheduler can make it again when a worker dies with it.
        with warnings.catch_warnings(action="ignore"):
            onnx = self.client.submit(bytes, benchmark.onnx_bytes(), key=f"onnx-{batch.model.digest}")
        setup = _Setup(batch.model.digest, conditions.memory, conditions.one_at_a_time, self.token)
        most_rows = _NATIVE_ROWS_PER_TASK if entry.native else max(_OUTSIDE_ROWS_PER_TASK, entry.batch_size)
        rows_of_task = {}
        for rows in chunks(batch, most_nodes=_NODES_PER_TASK, most_rows=most_rows):
            piece = batch.take(rows)
            task = self.client.submit(_answer, entry, setup, onnx, piece.properties, piece.timeouts, pure=False)
            rows_of_task[task] = rows
        for task in self._finished(list(rows_of_task)):
            rows = rows_of_task.pop(task)
            parts, logs = _result_of(task, rows)
            for suffix, content in logs.items():
                conditions.logs.write(suffix, bytes(content))
            for part in copy.deepcopy(parts):  # arrays may arrive read-only
                part.rows = rows[part.rows]
                yield part


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install the "dask" extra of gcnbench') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({describe(error)})") from None
    with client:
        yield Cluster(client)
