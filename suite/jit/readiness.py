"""Gets kernels ready before any clock starts: from the cache, or else by compiling them on all cores.

An *exercise* runs a verifier's kernels on a toy instance. If one of them is not in the cache, the exercises are
rehearsed as plain Python, which shows what kernels they call and with what types. Numba compiles on one core, so helper
processes then share those kernels out, and leave them in the cache.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from contextvars import Context
from functools import cache
from typing import IO, Any, cast

import numba
import numpy as np
from numba.core import event

from gcnbench.core.errors import say
from gcnbench.jit.compiling import Compiled, Kernel, rehearsing
from gcnbench.jit.machine_code import cache_root
from gcnbench.jit.threads import core_count

Exercise = Callable[[], object]
Needs = dict[Kernel, list[tuple[Any, ...]]]  # the types of the arguments of each kernel
_MOST_HELPERS = 6  # there are few large kernels, and each helper compiles what they share again


class _Missing(BaseException):
    """Not an Exception, so that nothing on its way takes it for a verifier's error."""


class _OnCompiling(event.Listener):
    """Acts when this thread finds that a function is not in the cache."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action
        self.thread = threading.current_thread()

    def on_start(self, _: event.Event) -> None:
        if threading.current_thread() is self.thread:
            self.action()

    def on_end(self, _: event.Event) -> None:
        pass


def _refuse() -> None:
    raise _Missing


@cache
def _announce() -> None:
    say("Compiling kernels. They are cached, so this happens once.")


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so if the block has to compile."""
    with event.install_listener("numba:compile", _OnCompiling(_announce)):
        yield


def rehearse(exercises: Sequence[Exercise]) -> Needs:
    needs: Needs = {}

    def note(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        if (types := tuple(map(numba.typeof, arguments))) not in needs.setdefault(kernel, []):
            needs[kernel].append(types)
        return Context().run(_as_python, kernel, arguments)

    for exercise in exercises:
        context = Context()
        context.run(rehearsing.set, note)
        with suppress(Exception):  # a kernel that is not plain Python hides those after it, which then compile later
            context.run(exercise)
    return needs


def _as_python(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    """The kernels that it calls are part of it, and need no entries of their own."""
    rehearsing.set(lambda inner, given: inner.function(*given))
    with np.errstate(all="ignore"):
        return kernel.function(*arguments)


def _parts(function: Compiled) -> set[Compiled]:
    """It, and all that it calls."""
    found = {function}
    waiting = [function.function]
    while waiting:
        caller = waiting.pop()
        for name in caller.__code__.co_names:
            callee = caller.__globals__.get(name)
            if isinstance(callee, Compiled) and callee not in found:
                found.add(callee)
                waiting.append(callee.function)
    return found


def _start_helper() -> "subprocess.Popen[bytes]":
    settings = {"NUMBA_CACHE_DIR": str(cache_root()), "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=os.environ | settings,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


def _compile_in_helpers(needs: Needs) -> None:
    """Whatever a helper fails to do is compiled later in this process, which shows the error if there is one."""
    from tqdm import tqdm

    sizes = {kernel: sum(len(part.function.__code__.co_code) for part in _parts(kernel)) for kernel in needs}
    waiting = sorted(needs, key=sizes.__getitem__)
    count = min(core_count(), _MOST_HELPERS, len(needs))
    shape = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}"
    bar = tqdm(None, f"compiling on {count} of the cores", sum(sizes.values()), mininterval=1, bar_format=shape)

    def feed(helper: "subprocess.Popen[bytes]") -> None:
        tasks = cast(IO[bytes], helper.stdin)
        replies = cast(IO[bytes], helper.stdout)
        with suppress(IndexError, OSError), tasks, replies:
            while True:
                kernel = waiting.pop()  # the largest first
                pickle.dump((kernel, needs[kernel]), tasks)
                tasks.flush()
                if not replies.readline():
                    return
                bar.update(sizes[kernel])

    with bar, ThreadPoolExecutor(count) as threads, ExitStack() as helpers:
        feeding = []
        for _ in range(count):
            helper = _start_helper()
            helpers.callback(helper.wait)
            helpers.callback(helper.kill)
            feeding.append(threads.submit(feed, helper))
        while wait(feeding, 1 if sys.stderr.isatty() else 5).not_done:
            bar.refresh()


def _are_cached(exercises: Sequence[Exercise]) -> bool:
    try:
        with event.install_listener("numba:compile", _OnCompiling(_refuse)):
            for exercise in exercises:
                exercise()
    except _Missing:
        return False
    return True


def get_ready(exercises: Sequence[Exercise], later: Sequence[Exercise] = ()) -> None:
    """Load the kernels of `exercises`. If any must be compiled, those that may be needed `later` are compiled too."""
    if _are_cached(exercises):
        return
    from filelock import FileLock

    _announce()
    with FileLock(cache_root() / "compiling.lock"):  # another process may be at the same work
        if not _are_cached(exercises):
            with suppress(OSError):
                _compile_in_helpers(rehearse([*exercises, *later]))
    for exercise in exercises:
        exercise()


def _helper_main() -> None:
    gc.disable()  # Numba makes many objects, and collecting them takes a seventh of its time
    with suppress(EOFError):
        while True:
            kernel, signatures = pickle.load(sys.stdin.buffer)
            for types in signatures:
                kernel.entry.compile(types)
            print(flush=True)


if __name__ == "__main__":
    _helper_main()
