"""Runs a verifier in processes that the harness watches, and stops on its own clock."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from itertools import islice
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import psutil

from gcnbench.adapter import WORKER_VARIABLE
from gcnbench.batch import Batch, Parts
from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, describe, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Outcomes, Verdict
from gcnbench.harness.logs import OUTPUT, Logs
from gcnbench.registry import Entry

_GRACE_SECONDS = 1.0  # past the time limit, for a verifier to hand in its best bound
_START_SECONDS = 600.0  # for warm_up() and prepare(): what VNN-COMP allows for preparing
_POLL_SECONDS = 0.05
_MARK = "GCNBENCH_WORKER_FOLDER"
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")}


@dataclass(frozen=True)
class Conditions:
    """How a verifier is run."""

    memory: int  # bytes for each of its processes
    one_at_a_time: bool = False  # and on one core, whatever the verifier
    first_worker: int = 0
    logs: Logs = field(default_factory=Logs)


class _Stopped(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def _pin(pid: int, number: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0), reverse=True)  # the first core serves most interrupts
        os.sched_setaffinity(pid, [cores[number % len(cores)]])


class _Worker:
    def __init__(self, conditions: Conditions, number: int, closing: threading.Event) -> None:
        self.conditions, self.closing, self.last_words = conditions, closing, b""
        self.scratch = tempfile.TemporaryDirectory(prefix="gcnbench-worker-", ignore_cleanup_errors=True)
        self.connection, theirs = Pipe()
        lifeline, self.lifeline = os.pipe()
        settings = {"TMPDIR": self.scratch.name, _MARK: self.scratch.name, WORKER_VARIABLE: str(number)}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "gcnbench.harness.worker", str(theirs.fileno()), str(lifeline)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=(theirs.fileno(), lifeline),
            start_new_session=True,
            env=os.environ | settings | (_ONE_THREAD if conditions.one_at_a_time else {}),
        )
        if conditions.one_at_a_time:
            _pin(self.process.pid, number)
        theirs.close()
        os.close(lifeline)
        self.drain = threading.Thread(target=self._drain, daemon=True)
        self.drain.start()

    def _drain(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            while chunk := os.read(output.fileno(), 2**16):
                self.last_words = (self.last_words + chunk)[-4000:]
                self.conditions.logs.write(OUTPUT, chunk)

    def _over_its_memory(self) -> bool:
        """Counts the whole process tree, with each shared page once, and its scratch files."""
        with contextlib.suppress(psutil.Error, OSError):  # both may vanish while we look
            root = psutil.Process(self.process.pid)
            tree = [root, *root.children(recursive=True)]
            room = self.conditions.memory - sum(path.lstat().st_size for path in Path(self.scratch.name).rglob("*"))
            if sum(process.memory_info().rss for process in tree) > room:  # quick, and never too low
                return sum(getattr(use := process.memory_full_info(), "pss", use.uss) for process in tree) > room
        return False

    def ask(self, *messages: bytes) -> None:
        with contextlib.suppress(OSError):  # `reply` finds out why
            for message in messages:
                self.connection.send_bytes(message)

    def reply(self, deadline: float) -> dict[str, Any]:
        try:
            while not self.connection.poll(_POLL_SECONDS):
                if self.process.poll() is not None:
                    raise EOFError
                if time.perf_counter() > deadline or self.closing.is_set():
                    raise _Stopped(Outcome(Verdict.TIMEOUT, note="stopped by the harness"))
                if self._over_its_memory():
                    limit = self.conditions.memory // 2**20
                    raise _Stopped(Outcome(Verdict.ERROR, note=f"stopped at its memory limit of {limit} MB"))
            return json.loads(self.connection.recv_bytes(2**30))
        except (EOFError, OSError, ValueError):
            self.drain.join(0.2)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(0.2)
            words, cause = self.last_words.decode(errors="replace"), f"crashed with exit code {self.process.poll()}"
            self.conditions.logs.error(f"It {cause}, after printing:", words)
            last = one_line(words.partition("Fatal Python error")[0][-200:])
            raise _Stopped(Outcome(Verdict.ERROR, note=f"{cause}. {last}")) from None

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        # What left the process group still carries this worker's mark.
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(_MARK) == self.scratch.name:
                    process.kill()
        self.process.wait()
        self.drain.join(1)
        self.connection.close()
        os.close(self.lifeline)
        self.scratch.cleanup()


class IsolatedVerifier:
    """Workers are kept between instances, and replaced when one has to be stopped."""

    def __init__(self, entry: Entry, model: Model, conditions: Conditions) -> None:
        try:
            self.setup = [cloudpickle.dumps(sys.path), cloudpickle.dumps((entry.load, model))]
        except Exception as error:
            raise InputError(f"{entry.name} cannot be sent to its own process: {describe(error)}") from None
        self.conditions, self.batch_size = conditions, 1 if conditions.one_at_a_time else entry.batch_size
        self.untimed_seconds = 0.0  # the longest that a worker took to warm up and prepare
        self._workers: dict[int, _Worker] = {}
        self._closing = threading.Event()
        self._refusal: Outcome | None = None  # the answer to every instance, once a worker has failed to start

    def _worker(self, number: int) -> _Worker:
        if number not in self._workers and self._refusal is None:
            worker = self._workers[number] = _Worker(self.conditions, number, self._closing)
            worker.ask(*self.setup)
            try:
                reply = worker.reply(time.perf_counter() + _START_SECONDS)
                self.conditions.logs.error("Before the first instance:", reply.get("trace", ""))
                if "outcome" in reply:
                    raise _Stopped(Outcome(**reply["outcome"]))
                self.untimed_seconds = max(self.untimed_seconds, reply["seconds"])
            except _Stopped as stopped:
                failed = Outcome(Verdict.ERROR, note=f"did not start: {stopped.outcome.note}")
                self._refusal = stopped.outcome if stopped.outcome.verdict is Verdict.UNSUPPORTED else failed
        if self._refusal:
            raise _Stopped(self._refusal)
        return self._workers[number]

    def _answer(self, batch: Batch, rows: Array, numbers: queue.LifoQueue[int]) -> Outcomes:
        """The instances of one call share its time evenly."""
        asked = [(batch.properties[row], float(batch.timeouts[row])) for row in rows]
        number, outcomes, started = numbers.get(), [], None
        try:
            worker = self._worker(number)
            started = time.perf_counter()
            worker.ask(cloudpickle.dumps(asked))
            deadline = started + batch.timeouts[rows].sum() + _GRACE_SECONDS
            for item, _ in asked:
                reply = worker.reply(deadline)
                codes = reply["codes"]
                witness = None if codes is None else batch.model.threat.decode(np.array(codes, np.int64))
                outcomes.append(Outcome(**reply["outcome"], witness=witness))
                self.conditions.logs.error(item, reply["trace"])
            seconds = np.full(len(rows), worker.reply(deadline + _GRACE_SECONDS)["seconds"] / len(rows))
        except _Stopped as stopped:
            seconds = np.full(len(rows), 0.0 if started is None else (time.perf_counter() - started) / len(rows))
            if len(outcomes) < len(rows):  # what it handed in before it was stopped came in time
                seconds[: len(outcomes)] = np.minimum(seconds, batch.timeouts[rows])[: len(outcomes)]
            outcomes += [stopped.outcome] * (len(rows) - len(outcomes))
            if number in self._workers:
                self._workers.pop(number).stop()
        finally:
            numbers.put(number)
        answers = zip(rows.tolist(), outcomes, seconds.tolist(), strict=True)
        return Outcomes.join([Outcomes.single(batch.model.threat, *answer) for answer in answers])

    def answer(self, batch: Batch) -> Parts:
        # A verifier that shares work gets the whole machine for one batch at a time, as the built-in ones do.
        jobs, count = 1 if self.batch_size > 1 else batch.jobs, len(batch.properties)
        pieces = (np.arange(start, min(start + self.batch_size, count)) for start in range(0, count, self.batch_size))
        numbers: queue.LifoQueue[int] = queue.LifoQueue()
        for number in reversed(range(jobs)):
            numbers.put(self.conditions.first_worker + number)
        running: set[Future[Outcomes]] = set()
        self._closing.clear()
        with ThreadPoolExecutor(jobs) as threads:
            try:
                while True:
                    running |= {
                        threads.submit(self._answer, batch, rows, numbers)
                        for rows in islice(pieces, jobs - len(running))
                    }
                    if not running:
                        return
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                if running:
                    self._closing.set()

    def close(self) -> None:
        while self._workers:
            self._workers.popitem()[1].stop()
