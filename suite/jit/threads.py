"""Runs kernels on several threads, which they can since they release the GIL."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_ranges(count: int, step: int, jobs: int, start_worker: Callable[[], Callable[[int, int], object]]) -> None:
    """Cover 0..count in ranges of `step`. Each thread calls `start_worker` once, to get its own work space."""
    starts = iter(range(0, count, step))
    lock = threading.Lock()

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
