"""The process in which an outside verifier runs. Requests are the harness's pickles; replies are only ever JSON."""

import contextlib
import ctypes
import json
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

import psutil

from gcnbench.adapter import attempt
from gcnbench.core.errors import describe

_PR_SET_CHILD_SUBREAPER = 36


def _kill_descendants(spared: list[psutil.Process]) -> None:
    if hasattr(os, "waitid"):
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:  # the usual case, found without a walk through all processes
            return
    strays = [child for child in psutil.Process().children(recursive=True) if child not in spared]
    for child in strays:
        with contextlib.suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(strays, timeout=0.2)


def _die_with_harness(lifeline: int) -> None:
    os.read(lifeline, 1)  # returns when the harness is gone, however it ended
    _kill_descendants([])
    os.killpg(0, signal.SIGKILL)


def main(descriptor: int, lifeline: int) -> None:
    for inherited in (descriptor, lifeline):
        os.set_inheritable(inherited, False)
    if sys.platform == "linux":  # a daemon that the verifier starts then stays our descendant
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    threading.Thread(target=_die_with_harness, args=(lifeline,), daemon=True).start()
    harness = Connection(descriptor)
    try:
        sys.path[:] = harness.recv()
        load, model = harness.recv()
        verifier = load()
        verifier.warm_up()
    except (Exception, SystemExit) as error:
        harness.send_bytes(json.dumps({"failure": describe(error)}).encode())
        return
    helpers = psutil.Process().children(recursive=True)
    harness.send_bytes(b"{}")
    while True:
        item, timeout = harness.recv()
        part = attempt(verifier, model, 0, item, timeout)
        _kill_descendants(helpers)
        (outcome,) = part.unpack(model.graph)
        reply = {"verdict": outcome.verdict, "bound": outcome.bound, "witness": outcome.witness, "note": outcome.note}
        harness.send_bytes(json.dumps({"outcome": reply, "seconds": part.seconds[0]}).encode())


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        main(*map(int, sys.argv[1:]))
