"""Runs a foreign ONNX file in onnxruntime, in a process of its own.

A small file can crash onnxruntime, fill the memory, or compute for hours. Here that ends in a message.
"""

import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, cast

_SECONDS = 20.0  # for one run, and a second more for each `_BYTES_A_SECOND` of the network and its inputs
_BYTES_A_SECOND = 2**22


class RunFailed(Exception):
    """Why onnxruntime gave no outputs."""


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(OSError):
        process.communicate()


class OnnxProcess:
    """The process ends when this object is dropped."""

    def __init__(self) -> None:
        settings = {"ORT_DISABLE_TELEMETRY": "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        weakref.finalize(self, _stop, self._process)

    def run(self, network: bytes, outputs: Sequence[str], inputs: Mapping[str, Any]) -> list[Any]:
        request = pickle.dumps((network, outputs, inputs))
        seconds = _SECONDS + len(request) / _BYTES_A_SECOND
        requests = cast(IO[bytes], self._process.stdin)
        replies = cast(IO[bytes], self._process.stdout)
        clock = threading.Timer(seconds, self._process.kill)
        clock.start()
        try:
            requests.write(request)
            requests.flush()
            reply = pickle.load(replies)  # from `_serve`, and so not from the file
        except (OSError, EOFError, pickle.UnpicklingError):
            raise RunFailed(f"it crashed, or took more than {seconds:.0f} s") from None
        finally:
            clock.cancel()
        if isinstance(reply, str):
            raise RunFailed(reply)
        return reply


def _limit_memory() -> None:
    if sys.platform == "linux":
        import resource

        half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
        with suppress(ValueError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (half, half))


def _serve() -> None:
    """Answer each request with the outputs, or with the text of an error."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # onnxruntime prints some failures
    _limit_memory()
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    loaded = b""
    session: Any = None
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        network, outputs, inputs = pickle.load(sys.stdin.buffer)
        try:
            if network != loaded:
                session = onnxruntime.InferenceSession(network, options, ["CPUExecutionProvider"])
                loaded = network
            reply = pickle.dumps(session.run(outputs, inputs))
        except Exception as error:
            reply = pickle.dumps(str(error))
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    _serve()
