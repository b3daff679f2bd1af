"""The decorator for kernels, and the threads that run them."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from inspect import ismodule
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from gcnbench.cache import cache_folder, is_writable
from gcnbench.compiled import linking, references

Function = TypeVar("Function", bound=Callable[..., Any])

_config: Any = numba.config
_digests: dict[str, str] = {}


def _digest(module: str) -> str:
    """Numba notices edits to a kernel's own file only, so hash the kernel modules that it imports too."""
    if module not in _digests:
        namespace = vars(sys.modules[module])
        homes = (
            value.__name__ if ismodule(value) else getattr(value, "__module__", "") for value in namespace.values()
        )
        imported = _digests.keys() & set(homes)
        text = b"".join(
            Path(file).read_bytes() for file in (__file__, linking.__file__, references.__file__, namespace["__file__"])
        )
        _digests[module] = hashlib.sha256(text + "".join(_digests[m] for m in sorted(imported)).encode()).hexdigest()
    return _digests[module]


# No GIL, and no reference counts, for which threads would contend. Sums may be reordered and fused: the rounding
# allowance holds for any order.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # or a function would take it from its caller
}
_INNER = _OPTIONS | {"pipeline_class": linking.InnerCompiler}


@cache
def _cache_root() -> Path:
    chosen = _config.CACHE_DIR
    return Path(chosen) if chosen and is_writable(Path(chosen)) else cache_folder("kernels")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it."""
    chosen = _config.CACHE_DIR
    _config.CACHE_DIR = str(_cache_root() / _digest(function.__module__)[:16])
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    finally:
        _config.CACHE_DIR = chosen


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It gets no entry from Python, which saves much compile time."""
    _digest(function.__module__)
    return cast(Function, register_jitable(**_INNER)(function))


def inlined(function: Function) -> Function:
    """The same, but always merged into its callers: for a few lines in a hot loop."""
    _digest(function.__module__)
    return cast(Function, register_jitable(**_INNER | {"forceinline": True})(function))


class _Notice(event.Listener):
    shown = False

    def on_start(self, _: event.Event) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            print("Compiling kernels. They are cached, so this happens once.", file=sys.stderr, flush=True)

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so if the block has to compile."""
    with event.install_listener("numba:compile", _Notice()):
        yield


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_ranges(count: int, step: int, jobs: int, start_worker: Callable[[], Callable[[int, int], object]]) -> None:
    """Cover 0..count in ranges of `step`. Each thread calls `start_worker` once, to get its own work space."""
    starts, lock = iter(range(0, count, step)), threading.Lock()

    def drain() -> None:
        work = start_worker()
        while True:
            with lock:
                start = next(starts, None)
            if start is None:
                return
            work(start, min(start + step, count))

    helpers = min(jobs, -(-count // step)) - 1
    if helpers <= 0:
        drain()
        return
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(drain) for _ in range(helpers)]
        try:
            drain()
        finally:
            starts = iter(())  # after Ctrl-C the helpers finish only the range in hand
        for future in futures:
            future.result()
