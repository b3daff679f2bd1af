"""Shares a batch out among worker processes, which the harness stops on its own clock. `worker.py` has the protocol."""

import queue
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import cloudpickle
import numpy as np

from gcnbench.batch import Batch, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Outcomes, Verdict
from gcnbench.core.threat import Threat
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.worker_process import Stopped, WorkerProcess
from gcnbench.registry import VerifierEntry

_GRACE_SECONDS = 1.0  # past the time limit, for a verifier to hand in its best bound
_START_SECONDS = 600.0  # for warm_up() and prepare(): what VNN-COMP allows for preparing


def _outcome_in(reply: dict[str, Any], threat: Threat) -> Outcome:
    codes = reply["codes"]
    witness = None if codes is None else threat.decode(np.array(codes, np.int64))
    return Outcome(**reply["outcome"], witness=witness)


def _seconds_when_stopped(elapsed: float, timeouts: Array, answered: int) -> Array:
    """Even shares of `elapsed`. If a call was cut short, the answers that it did hand in count as in time."""
    seconds = np.full(len(timeouts), elapsed / len(timeouts))
    if answered < len(timeouts):
        seconds[:answered] = np.minimum(seconds[:answered], timeouts[:answered])
    return seconds


class IsolatedVerifier:
    """Workers are kept between instances, and replaced when one has to be stopped."""

    def __init__(self, entry: VerifierEntry, model: Model, conditions: Conditions) -> None:
        try:
            self.setup_messages = [cloudpickle.dumps(sys.path), cloudpickle.dumps((entry.load, model))]
        except Exception as error:
            raise InputError(f"{entry.name} cannot be sent to its own process: {describe(error)}") from None
        self.conditions = conditions
        self.batch_size = 1 if conditions.one_at_a_time else entry.batch_size
        self.untimed_seconds = 0.0  # the longest that a worker took to warm up and prepare
        self._workers: dict[int, WorkerProcess] = {}
        self._closing = threading.Event()
        self._refusal: Outcome | None = None  # the answer to every instance, once a worker has failed to start

    def _start_worker(self, number: int) -> None:
        worker = WorkerProcess(self.conditions, number, self._closing)
        self._workers[number] = worker
        worker.send(*self.setup_messages)
        try:
            reply = worker.receive(time.perf_counter() + _START_SECONDS)
        except Stopped as stopped:
            self._refuse_all(stopped.outcome)
            return
        self.conditions.logs.error("Before the first instance:", reply.get("trace", ""))
        if "outcome" in reply:
            self._refuse_all(Outcome(**reply["outcome"]))
        else:
            self.untimed_seconds = max(self.untimed_seconds, reply["seconds"])

    def _refuse_all(self, failure: Outcome) -> None:
        if failure.verdict is Verdict.UNSUPPORTED:
            self._refusal = failure
        else:
            self._refusal = Outcome(Verdict.ERROR, note=f"did not start: {failure.note}")

    def _ready_worker(self, number: int) -> WorkerProcess:
        if number not in self._workers and self._refusal is None:
            self._start_worker(number)
        if self._refusal is not None:
            raise Stopped(self._refusal)
        return self._workers[number]

    def _answer_in_one_call(self, batch: Batch, rows: Array, idle_workers: queue.LifoQueue[int]) -> Outcomes:
        """The instances of one call share its time evenly."""
        threat = batch.model.threat
        timeouts = batch.timeouts[rows]
        asked = [(batch.properties[row], float(batch.timeouts[row])) for row in rows]
        outcomes = []
        started = None
        number = idle_workers.get()
        try:
            worker = self._ready_worker(number)
            started = time.perf_counter()
            worker.send(cloudpickle.dumps(asked))
            deadline = started + timeouts.sum() + _GRACE_SECONDS
            for item, _ in asked:
                reply = worker.receive(deadline)
                outcomes.append(_outcome_in(reply, threat))
                self.conditions.logs.error(item, reply["trace"])
            total_seconds = worker.receive(deadline + _GRACE_SECONDS)["seconds"]
            seconds = np.full(len(rows), total_seconds / len(rows))
        except Stopped as stopped:
            elapsed = 0.0 if started is None else time.perf_counter() - started
            seconds = _seconds_when_stopped(elapsed, timeouts, answered=len(outcomes))
            outcomes += [stopped.outcome] * (len(rows) - len(outcomes))
            if number in self._workers:
                self._workers.pop(number).stop()
        finally:
            idle_workers.put(number)
        answers = zip(rows.tolist(), outcomes, seconds.tolist(), strict=True)
        return Outcomes.join([Outcomes.single(threat, row, outcome, share) for row, outcome, share in answers])

    def answer(self, batch: Batch) -> Parts:
        # A verifier that shares work gets the whole machine for one batch at a time, as the built-in ones do.
        jobs = 1 if self.batch_size > 1 else batch.jobs
        count = len(batch.properties)
        calls = (np.arange(start, min(start + self.batch_size, count)) for start in range(0, count, self.batch_size))
        # Last in, first out, so that a worker that is running is used before another is started.
        idle_workers: queue.LifoQueue[int] = queue.LifoQueue()
        for number in reversed(range(jobs)):
            idle_workers.put(self.conditions.first_worker + number)
        running: set[Future[Outcomes]] = set()
        self._closing.clear()
        with ThreadPoolExecutor(jobs) as threads:
            try:
                while True:
                    for rows in islice(calls, jobs - len(running)):
                        running.add(threads.submit(self._answer_in_one_call, batch, rows, idle_workers))
                    if not running:
                        return
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in done:
                        yield future.result()
            finally:
                if running:  # the caller gave up, so the threads must not wait for their workers
                    self._closing.set()

    def close(self) -> None:
        while self._workers:
            _, worker = self._workers.popitem()
            worker.stop()
