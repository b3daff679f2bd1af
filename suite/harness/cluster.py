"""Runs a batch on Dask distributed. The workers only answer: the checks and the store stay with the client."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gcnbench.adapter import Batch, Parts
from gcnbench.core.errors import InputError, describe
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import ERROR, Outcomes
from gcnbench.core.property import Properties
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.harness.session import Session, chunks
from gcnbench.registry import Entry

_latest: dict[str, Model] = {}


def _answer(
    entry: Entry, digest: str, onnx: bytes, properties: Properties, timeouts: Array, memory: int
) -> list[Outcomes]:
    model = _latest.get(digest) or from_onnx(bytes(onnx))
    _latest.clear()
    _latest[digest] = model
    with Session(entry, model, memory) as session:
        return list(session.answer(Batch(model, properties, timeouts)))


class Cluster:
    def __init__(self, client: Any, memory: int) -> None:
        self.client, self.memory = client, memory

    def answer(self, entry: Entry, benchmark: Benchmark, batch: Batch) -> Parts:
        from distributed import as_completed

        # A task, and not scattered data, so that the scheduler can make it again when a worker dies with it.
        with warnings.catch_warnings(action="ignore"):
            onnx = self.client.submit(bytes, benchmark.onnx_bytes(), key=f"onnx-{batch.model.digest}")
        tasks = {}
        for rows in chunks(batch, 256, 16 if entry.isolated else 4096):
            inputs = batch.model.digest, onnx, batch.properties.take(rows), batch.timeouts[rows], self.memory
            tasks[self.client.submit(_answer, entry, *inputs, pure=False)] = rows
        for task in as_completed(tasks, loop=self.client.loop):
            rows = tasks.pop(task)
            try:
                parts = task.result()
            except Exception as error:
                if type(error).__name__ != "KilledWorker":  # the cluster's failure, which is no result to store
                    raise InputError(f"the Dask cluster failed ({describe(error)}); run again to resume") from None
                parts = [Outcomes.blank(rows.argsort(), ERROR, describe(error))]
            for part in copy.deepcopy(parts):  # arrays may arrive read-only
                part.rows = rows[part.rows]
                yield part


@contextmanager
def connect(address: str, memory: int) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install the "dask" extra of gcnbench') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({describe(error)})") from None
    with client:
        yield Cluster(client, memory)
