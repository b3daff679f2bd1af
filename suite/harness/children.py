"""Inside a worker: looking after the processes that a verifier starts."""

import contextlib
import ctypes
import multiprocessing
import os
import re
import signal
import sys
import threading
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import cloudpickle
import psutil

_PR_SET_CHILD_SUBREAPER = 36


def descendants() -> list[psutil.Process]:
    if hasattr(os, "waitid"):
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:  # the usual case, found without a walk through all processes
            return []
    return psutil.Process().children(recursive=True)


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=0.2)


def _serves_multiprocessing(process: psutil.Process) -> bool:
    try:
        return bool(re.search(r"\.(forkserver|resource_tracker) import main", " ".join(process.cmdline())))
    except psutil.Error:
        return False


def kill_strays(helpers: list[psutil.Process]) -> None:
    """Kill what an instance left running, but not `helpers`, nor what `multiprocessing` keeps for the next one."""
    managed = {child.pid for child in multiprocessing.active_children()}
    strays = [
        process
        for process in descendants()
        if process not in helpers and process.pid not in managed and not _serves_multiprocessing(process)
    ]
    _kill(strays)


def end_with_harness(lifeline: int) -> None:
    """End this process and all its descendants when the harness's end of the pipe `lifeline` closes."""

    def wait_and_end() -> None:
        os.read(lifeline, 1)
        _kill(descendants())
        os.killpg(0, signal.SIGKILL)

    if sys.platform == "linux":  # a daemon whose parent has gone then stays our descendant
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    threading.Thread(target=wait_and_end, daemon=True).start()


def send_script_by_value() -> None:
    """A verifier from a script or a notebook came here by value, so no child could import its functions by name."""

    def by_value(pickler: Any, item: object) -> Any:
        if isinstance(item, FunctionType | type) and (item.__module__ == "__main__" or "<locals>" in item.__qualname__):
            return cloudpickle.loads, (cloudpickle.dumps(item),)
        return NotImplemented

    ForkingPickler.reducer_override = by_value  # type: ignore[method-assign]
