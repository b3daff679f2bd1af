"""Runs an outside verifier in processes that the harness watches, and stops on its own clock."""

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
from itertools import islice
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import cloudpickle
import psutil

from gcnbench.adapter import Batch, Parts
from gcnbench.core.errors import InputError, describe, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Outcomes, Verdict
from gcnbench.core.property import Property
from gcnbench.registry import Entry

_GRACE_SECONDS = 1.0  # past the time limit, for a verifier to hand in its best bound
_START_SECONDS = 300.0
_POLL_SECONDS = 0.05
_LOG_BYTES = 2**20
_MARK = "GCNBENCH_WORKER"


class _Stopped(Exception):
    def __init__(self, verdict: Verdict, note: str) -> None:
        self.outcome = Outcome(verdict, note=note)


class _Worker:
    def __init__(self, pool: "IsolatedVerifier") -> None:
        self.pool, self.last_words = pool, b""
        self.scratch = tempfile.TemporaryDirectory(prefix="gcnbench-worker-", ignore_cleanup_errors=True)
        self.connection, theirs = Pipe()
        lifeline, self.lifeline = os.pipe()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "gcnbench.harness.worker", str(theirs.fileno()), str(lifeline)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=(theirs.fileno(), lifeline),
            start_new_session=True,
            env=os.environ | {"TMPDIR": self.scratch.name, _MARK: self.scratch.name},
        )
        theirs.close()
        os.close(lifeline)
        self.drain = threading.Thread(target=self._drain, daemon=True)
        self.drain.start()

    def _drain(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            while chunk := os.read(output.fileno(), 2**16):
                self.last_words = (self.last_words + chunk)[-200:]
                self.pool.log += chunk[: max(0, _LOG_BYTES - len(self.pool.log))]

    def _footprint(self) -> int:
        """Memory of the whole process tree, plus its scratch files."""
        total = 0
        with contextlib.suppress(psutil.Error, OSError):  # both may vanish while we look
            root = psutil.Process(self.process.pid)
            for process in [root, *root.children(recursive=True)]:
                total += process.memory_info().rss
            total += sum(path.lstat().st_size for path in Path(self.scratch.name).rglob("*"))
        return total

    def ask(self, messages: list[bytes], seconds: float) -> dict[str, Any]:
        deadline = time.monotonic() + seconds
        try:
            for message in messages:
                self.connection.send_bytes(message)
            while not self.connection.poll(_POLL_SECONDS):
                if self.process.poll() is not None:
                    raise EOFError
                if time.monotonic() > deadline or self.pool.closing:
                    raise _Stopped(Verdict.TIMEOUT, "stopped by the harness")
                if self._footprint() > self.pool.memory:
                    raise _Stopped(Verdict.ERROR, f"stopped at its memory limit of {self.pool.memory // 2**20} MB")
            return json.loads(self.connection.recv_bytes(2**30))
        except (EOFError, OSError, ValueError):
            self.drain.join(0.2)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(0.2)
            words = one_line(self.last_words.decode(errors="replace"))
            raise _Stopped(Verdict.ERROR, f"crashed with exit code {self.process.poll()}. {words}") from None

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

    def __init__(self, entry: Entry, model: Model, memory: int) -> None:
        try:
            self.setup = [cloudpickle.dumps(sys.path), cloudpickle.dumps((entry.load, model))]
        except Exception as error:
            raise InputError(f"{entry.name} cannot be sent to its own process: {describe(error)}") from None
        self.model, self.memory = model, memory
        self.log = bytearray()  # the beginning of what it printed
        self.closing = False
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._cannot_start = ""

    def _answer(self, row: int, item: Property, timeout: float) -> Outcomes:
        if self._cannot_start:
            return Outcomes.single(self.model.graph, row, Outcome(Verdict.ERROR, note=self._cannot_start), 0.0)
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = _Worker(self)
            try:
                failure = worker.ask(self.setup, _START_SECONDS).get("failure")
            except _Stopped as stopped:
                failure = stopped.outcome.note
            if failure:
                worker.stop()
                self._cannot_start = f"did not start: {failure}"
                return self._answer(row, item, timeout)
        started = time.perf_counter()
        try:
            reply = worker.ask([cloudpickle.dumps((item, timeout))], timeout + _GRACE_SECONDS)
            outcome, seconds = Outcome(**reply["outcome"]), reply["seconds"]
            self._idle.put(worker)
        except _Stopped as stopped:
            outcome, seconds = stopped.outcome, time.perf_counter() - started
            worker.stop()
        return Outcomes.single(self.model.graph, row, outcome, seconds)

    def verify_batch(self, batch: Batch) -> Parts:
        rows = iter(range(len(batch.properties)))
        running: set[Future[Outcomes]] = set()
        with ThreadPoolExecutor(batch.jobs) as threads:
            try:
                while True:
                    for row in islice(rows, batch.jobs - len(running)):
                        running.add(
                            threads.submit(self._answer, row, batch.properties[row], float(batch.timeouts[row]))
                        )
                    if not running:
                        return
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    yield from (future.result() for future in done)
            finally:
                self.closing = bool(running)

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().stop()
