"""Runs a batch on Dask distributed. The workers only answer: the checks and the store stay with the client."""

import copy
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from gcnbench.batch import Batch, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe, say
from gcnbench.core.model import Model
from gcnbench.core.outcome import ERROR, Outcomes
from gcnbench.core.property import Properties
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.harness.isolation import Conditions
from gcnbench.harness.logs import ERRORS, OUTPUT, Logs
from gcnbench.harness.session import Session, chunks
from gcnbench.registry import Entry

_latest: dict[str, Model] = {}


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


def _answer(
    entry: Entry,
    digest: str,
    onnx: bytes,
    properties: Properties,
    timeouts: Array,
    conditions: dict[str, Any],
    token: str,
) -> tuple[list[Outcomes], dict[str, bytes]]:
    model = _latest.get(digest) or from_onnx(bytes(onnx))
    _latest.clear()
    _latest[digest] = model
    with tempfile.TemporaryDirectory() as folder, _worker_number(token) as number:
        logs = Logs(Path(folder, "task"))
        with Session(entry, model, Conditions(**conditions, first_worker=number, logs=logs)) as session:
            parts = list(session.answer(Batch(model, properties, timeouts)))
        return parts, {kind: logs.path(kind).read_bytes() for kind in (OUTPUT, ERRORS) if logs.path(kind).exists()}


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client, self.token = client, uuid.uuid4().hex

    def _finished(self, tasks: Iterable[Any]) -> Iterator[Any]:
        """The tasks as they finish. Having no worker is only said, as a queued cluster may get one later."""
        from distributed import as_completed

        waiting, said, checked = as_completed(tasks, loop=self.client.loop), False, 0.0
        while not waiting.is_empty():
            if waiting.has_ready():
                yield next(waiting)
                continue
            if time.monotonic() - checked > 1:
                idle, checked = not self.client.nthreads(), time.monotonic()
                if idle and not said:
                    say(f"The Dask scheduler at {self.client.scheduler.address} has no workers. Waiting for one ...")
                said = idle
            time.sleep(0.02)

    def answer(self, entry: Entry, benchmark: Benchmark, batch: Batch, conditions: Conditions) -> Parts:
        # A task, and not scattered data, so that the scheduler can make it again when a worker dies with it.
        with warnings.catch_warnings(action="ignore"):
            onnx = self.client.submit(bytes, benchmark.onnx_bytes(), key=f"onnx-{batch.model.digest}")
        tasks, portable = {}, {"memory": conditions.memory, "one_at_a_time": conditions.one_at_a_time}
        for rows in chunks(batch, 256, 4096 if entry.native else max(16, entry.batch_size)):
            inputs = batch.model.digest, onnx, batch.properties.take(rows), batch.timeouts[rows], portable, self.token
            tasks[self.client.submit(_answer, entry, *inputs, pure=False)] = rows
        for task in self._finished(list(tasks)):
            rows = tasks.pop(task)
            try:
                parts, logs = task.result()
            except Exception as error:
                if type(error).__name__ != "KilledWorker":  # the cluster's failure, which is no result to store
                    raise InputError(f"the Dask cluster failed ({describe(error)}); run again to resume") from None
                parts, logs = [Outcomes.blank(rows.argsort(), ERROR, describe(error))], {}
            for kind, content in logs.items():
                conditions.logs.write(kind, bytes(content))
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
