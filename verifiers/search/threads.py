"""Decides instances one at a time on several threads, and hands the answers over in bundles."""

import queue
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Protocol

from gcnbench.batch import Parts
from gcnbench.core.outcome import Outcomes

_BUNDLE_SECONDS = 0.25  # storing an answer on its own would often take longer than finding it


class Decider(Protocol):
    """One thread's."""

    def decide(self, row: int) -> Outcomes: ...

    def cancel(self) -> None:
        """End the instance in hand soon. Another thread calls this."""


def decide_each(rows: Sequence[int], jobs: int, new_decider: Callable[[], Decider]) -> Parts:
    waiting, done = iter(rows), queue.SimpleQueue[Outcomes | BaseException]()
    deciders, left = [new_decider() for _ in range(min(jobs, len(rows)))], len(rows)

    def drain(decider: Decider) -> None:
        try:
            while (row := next(waiting, None)) is not None:
                done.put(decider.decide(row))
        except BaseException as error:
            done.put(error)

    with ThreadPoolExecutor(jobs) as threads:
        try:
            for decider in deciders:
                threads.submit(drain, decider)
            while left:
                bundle, due = [done.get()], time.perf_counter() + _BUNDLE_SECONDS
                with suppress(queue.Empty):
                    while len(bundle) < left and (seconds := due - time.perf_counter()) > 0:
                        bundle.append(done.get(timeout=seconds))
                left -= len(bundle)
                if answers := [part for part in bundle if isinstance(part, Outcomes)]:
                    yield Outcomes.join(answers)
                for error in (part for part in bundle if isinstance(part, BaseException)):
                    raise error
        finally:  # after Ctrl-C, do not sit out the time limits
            waiting = iter(())
            for decider in deciders:
                decider.cancel()
