"""One verifier at work on one model, wherever it has to run."""

import contextlib
import time
from collections.abc import Iterator
from types import TracebackType
from typing import Self, cast

import numpy as np
import psutil

from gcnbench.adapter import Batch, BatchVerifier, Parts
from gcnbench.compiled.jit import compile_notice
from gcnbench.core.errors import describe
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import ERROR, Outcomes
from gcnbench.harness.isolation import IsolatedVerifier
from gcnbench.registry import Entry

_NODES_AT_ONCE = 4096
_ROWS_AT_ONCE = 65536


def default_memory(jobs: int) -> int:
    return psutil.virtual_memory().total // (2 * jobs)


def chunks(batch: Batch, nodes: int, rows: int) -> Iterator[Array]:
    """The batch's rows in pieces that keep each node's budgets together."""
    order = np.argsort(batch.properties.node, kind="stable")
    firsts = np.flatnonzero(np.diff(batch.properties.node[order], prepend=-1))
    for piece in np.split(order, firsts[nodes::nodes]):
        yield from (piece[start : start + rows] for start in range(0, len(piece), rows))


class Session:
    """Its answers are the verifier's own claims: pass them to `audit`."""

    def __init__(self, entry: Entry, model: Model, memory: int) -> None:
        started = time.perf_counter()
        self.verifier: IsolatedVerifier | BatchVerifier
        if entry.isolated:
            self.verifier = IsolatedVerifier(entry, model, memory)
        else:
            self.verifier = cast(BatchVerifier, entry.load())
            with compile_notice():
                self.verifier.warm_up()
        self.warm_up_seconds = time.perf_counter() - started

    @property
    def log(self) -> bytes:
        return bytes(self.verifier.log) if isinstance(self.verifier, IsolatedVerifier) else b""

    def answer(self, batch: Batch) -> Parts:
        # Fields overlap, and a piece does the work on their union once: a larger graph needs larger pieces for that.
        for rows in chunks(batch, max(_NODES_AT_ONCE, batch.model.graph.node_count // 8), _ROWS_AT_ONCE):
            waiting = np.ones(len(rows), bool)
            try:
                with contextlib.closing(self.verifier.verify_batch(batch.take(rows))) as parts:
                    for part in parts:
                        waiting[part.rows] = False
                        part.rows = rows[part.rows]
                        yield part
            except Exception as error:
                yield Outcomes.blank(rows[waiting], ERROR, describe(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(self.verifier, IsolatedVerifier):
            self.verifier.close()
