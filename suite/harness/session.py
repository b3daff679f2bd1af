"""One verifier at work on one model, wherever it has to run."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from types import TracebackType
from typing import Self, cast

import numpy as np
import psutil

from gcnbench.adapter import check_understood
from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.errors import Unsupported
from gcnbench.core.model import Model
from gcnbench.core.outcome import ERROR, UNSAT, UNSUPPORTED, Outcomes
from gcnbench.core.rounding import check_range
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.isolation import IsolatedVerifier
from gcnbench.harness.logs import explained
from gcnbench.jit.readiness import get_ready
from gcnbench.registry import VerifierEntry

_NODES_AT_ONCE = 32768
_ROWS_AT_ONCE = 2**19
_ONE_SCORE = "the network has one score, so no property can fail; generate the folder again to read it as two classes"


def default_conditions(jobs: int) -> Conditions:
    """The jobs share half of the machine's memory."""
    return Conditions(memory=psutil.virtual_memory().total // (2 * jobs))


def load_kernels(verifiers: Sequence[NativeVerifier]) -> None:
    get_ready([verifier.exercise for verifier in verifiers], [verifier.exercise_rest for verifier in verifiers])


def chunks(batch: Batch, *, most_nodes: int, most_rows: int) -> Iterator[Array]:
    """The batch's rows in pieces that keep each node's budgets together, as far as `most_rows` allows."""
    order = np.argsort(batch.properties.node, kind="stable")
    node_starts = np.flatnonzero(np.diff(batch.properties.node[order], prepend=-1))
    for piece in np.split(order, node_starts[most_nodes::most_nodes]):
        for start in range(0, len(piece), most_rows):
            yield piece[start : start + most_rows]


def _reject_unfounded_proofs(batch: Batch, part: Outcomes) -> None:
    """A built-in verifier proves by a bound. One that is not finite would come from an overflow, and prove nothing."""
    has_rival = batch.properties.rivals[part.rows].any(axis=1)
    unfounded = has_rival & (part.verdict == UNSAT) & ~np.isfinite(part.bound)
    for position in np.flatnonzero(unfounded).tolist():
        part.verdict[position] = ERROR
        part.notes[position] = f"its bound is {part.bound[position]}, which proves nothing"
        part.bound[position] = np.nan


class Session:
    """Its answers are the verifier's own claims: pass them to `audit`."""

    def __init__(self, entry: VerifierEntry, model: Model, conditions: Conditions) -> None:
        check_range(model)
        self.native = entry.native
        self.logs = conditions.logs
        started = time.perf_counter()
        entry = entry.for_model(model)
        self.refusal = _ONE_SCORE if model.class_count == 1 else ""  # as in a folder from the first release
        self.verifier: IsolatedVerifier | NativeVerifier
        if entry.native:
            self.verifier = cast(NativeVerifier, entry.load())
            try:
                check_understood(self.verifier, model)
                load_kernels([self.verifier])  # even if it will run elsewhere, so that they are compiled only once
                self.verifier.prepare(model)
            except Unsupported as cause:
                self.refusal = str(cause)
        if conditions.one_at_a_time or not entry.native:
            self.verifier = IsolatedVerifier(entry, model, conditions)
        self._start_seconds = time.perf_counter() - started

    @property
    def untimed_seconds(self) -> float:
        """What warming up and preparing took."""
        if isinstance(self.verifier, IsolatedVerifier):
            return self.verifier.untimed_seconds
        return self._start_seconds

    def answer(self, batch: Batch) -> Parts:
        if self.refusal:
            yield Outcomes.blank(np.arange(len(batch.properties)), UNSUPPORTED, self.refusal)
            return
        # Receptive fields overlap, and a chunk does the work on their union once. To gain from that, a larger graph
        # needs larger chunks.
        most_nodes = max(_NODES_AT_ONCE, batch.model.graph.node_count // 8)
        for rows in chunks(batch, most_nodes=most_nodes, most_rows=_ROWS_AT_ONCE):
            yield from self._answer_chunk(batch, rows)

    def _answer_chunk(self, batch: Batch, rows: Array) -> Parts:
        """If the verifier raises, the rows that it has not answered become errors."""
        unanswered = np.ones(len(rows), bool)
        try:
            with contextlib.closing(self.verifier.answer(batch.take(rows))) as parts:
                for part in parts:
                    unanswered[part.rows] = False
                    part.rows = rows[part.rows]
                    if self.native:
                        _reject_unfounded_proofs(batch, part)
                    yield part
        except Exception as error:
            note, trace = explained(error)
            self.logs.error(f"In a batch of {len(rows):,} instances:", trace)
            yield Outcomes.blank(rows[unanswered], ERROR, note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(self.verifier, IsolatedVerifier):
            self.verifier.close()
