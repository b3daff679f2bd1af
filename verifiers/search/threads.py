"""Decides instances one at a time on several threads, and hands the answers over in bundles."""

import queue
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from gcnbench.batch import Parts
from gcnbench.core.outcome import Outcomes
from gcnbench.verifiers.search.clock import Clock

_BUNDLE_SECONDS = 0.25  # storing an answer on its own would often take longer than finding it

Decide = Callable[[int], Outcomes]  # by row
_Done = queue.SimpleQueue[Outcomes | BaseException]


def _next_bundle(done: _Done, most: int) -> list[Outcomes | BaseException]:
    """The next result, and those that follow it soon."""
    bundle = [done.get()]
    due = time.perf_counter() + _BUNDLE_SECONDS
    with suppress(queue.Empty):
        while len(bundle) < most and (seconds := due - time.perf_counter()) > 0:
            bundle.append(done.get(timeout=seconds))
    return bundle


def decide_each(rows: Sequence[int], jobs: int, start_worker: Callable[[Clock], Decide]) -> Parts:
    """`start_worker` makes one thread's work space, and gives the function that decides a row on that clock."""
    waiting = iter(rows)
    done = _Done()
    clocks = [Clock() for _ in range(min(jobs, len(rows)))]

    def drain(decide: Decide) -> None:
        try:
            while (row := next(waiting, None)) is not None:
                done.put(decide(row))
        except BaseException as error:
            done.put(error)

    with ThreadPoolExecutor(jobs) as threads:
        try:
            for decide in [start_worker(clock) for clock in clocks]:
                threads.submit(drain, decide)
            left = len(rows)
            while left:
                bundle = _next_bundle(done, left)
                left -= len(bundle)
                answers = [part for part in bundle if isinstance(part, Outcomes)]
                errors = [part for part in bundle if isinstance(part, BaseException)]
                if answers:
                    yield Outcomes.join(answers)
                if errors:
                    raise errors[0]
        finally:  # after Ctrl-C, do not sit out the time limits
            waiting = iter(())
            for clock in clocks:
                clock.cancel()
