"""The harness's handle on one process that runs `worker.py`: it starts it, watches its time and memory, and ends it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import psutil

from gcnbench.adapter import WORKER_VARIABLE
from gcnbench.core.errors import one_line
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.logs import OUTPUT

_POLL_SECONDS = 0.05
_MOST_REPLY_BYTES = 2**30
_KEPT_OUTPUT_BYTES = 4000
_FOLDER_VARIABLE = "GCNBENCH_WORKER_FOLDER"  # inherited by all that a worker starts, which marks them as its own
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")}


class Stopped(Exception):
    """A worker will not answer. `outcome` stands for the answers that it still owes."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def _pin_to_core(pid: int, number: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0), reverse=True)  # the first core serves most interrupts
        os.sched_setaffinity(pid, [cores[number % len(cores)]])


def _own_bytes(process: psutil.Process) -> int:
    """Its share of the pages that it uses, or where the system does not tell that, the pages that only it uses."""
    memory = process.memory_full_info()
    return getattr(memory, "pss", memory.uss)


class WorkerProcess:
    """Setting `closing` ends any wait for a reply."""

    def __init__(self, conditions: Conditions, number: int, closing: threading.Event) -> None:
        self.conditions = conditions
        self.closing = closing
        self.last_output = b""
        self.scratch = tempfile.TemporaryDirectory(prefix="gcnbench-worker-", ignore_cleanup_errors=True)
        self.connection, their_connection = Pipe()
        # Nothing is written to this pipe. The worker ends itself when our end closes, even if we are killed.
        their_lifeline, self.lifeline = os.pipe()
        descriptors = (their_connection.fileno(), their_lifeline)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "gcnbench.harness.worker", *map(str, descriptors)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=descriptors,
            start_new_session=True,
            env=self._environment(number),
        )
        if conditions.one_at_a_time:
            _pin_to_core(self.process.pid, number)
        their_connection.close()
        os.close(their_lifeline)
        self.output_reader = threading.Thread(target=self._read_output, daemon=True)
        self.output_reader.start()

    def _environment(self, number: int) -> dict[str, str]:
        variables = os.environ | {
            "TMPDIR": self.scratch.name,
            _FOLDER_VARIABLE: self.scratch.name,
            WORKER_VARIABLE: str(number),
        }
        if self.conditions.one_at_a_time:
            variables |= _ONE_THREAD
        return variables

    def _read_output(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            while chunk := os.read(output.fileno(), 2**16):
                self.last_output = (self.last_output + chunk)[-_KEPT_OUTPUT_BYTES:]
                self.conditions.logs.write(OUTPUT, chunk)

    def _is_over_its_memory(self) -> bool:
        """Counts the whole process tree, with each shared page once, and its scratch files."""
        with contextlib.suppress(psutil.Error, OSError):  # processes and files may vanish while we look
            root = psutil.Process(self.process.pid)
            tree = [root, *root.children(recursive=True)]
            scratch_bytes = sum(path.lstat().st_size for path in Path(self.scratch.name).rglob("*"))
            room = self.conditions.memory - scratch_bytes
            if sum(process.memory_info().rss for process in tree) > room:  # quick, and never too low
                return sum(map(_own_bytes, tree)) > room
        return False

    def send(self, *messages: bytes) -> None:
        with contextlib.suppress(OSError):  # `receive` finds out why
            for message in messages:
                self.connection.send_bytes(message)

    def receive(self, deadline: float) -> dict[str, Any]:
        """The next reply. Raises Stopped if the worker crashes, or passes `deadline` or its memory limit."""
        try:
            while not self.connection.poll(_POLL_SECONDS):
                if self.process.poll() is not None:
                    raise EOFError
                self._check_limits(deadline)
            return json.loads(self.connection.recv_bytes(_MOST_REPLY_BYTES))
        except (EOFError, OSError, ValueError):
            raise Stopped(self._crash_outcome()) from None

    def _check_limits(self, deadline: float) -> None:
        if time.perf_counter() > deadline or self.closing.is_set():
            raise Stopped(Outcome(Verdict.TIMEOUT, note="stopped by the harness"))
        if self._is_over_its_memory():
            megabytes = self.conditions.memory // 2**20
            raise Stopped(Outcome(Verdict.ERROR, note=f"stopped at its memory limit of {megabytes} MB"))

    def _crash_outcome(self) -> Outcome:
        """Waits a moment for the last output and the exit code, and logs both."""
        self.output_reader.join(0.2)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(0.2)
        output = self.last_output.decode(errors="replace")
        cause = f"crashed with exit code {self.process.poll()}"
        self.conditions.logs.error(f"It {cause}, after printing:", output)
        before_stack_dump, _, _ = output.partition("Fatal Python error")
        return Outcome(Verdict.ERROR, note=f"{cause}. {one_line(before_stack_dump[-200:])}")

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        # What left the process group still carries this worker's mark.
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(_FOLDER_VARIABLE) == self.scratch.name:
                    process.kill()
        self.process.wait()
        self.output_reader.join(1)
        self.connection.close()
        os.close(self.lifeline)
        self.scratch.cleanup()
