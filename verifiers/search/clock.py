"""An instance's time limit."""

import time


class OutOfTime(Exception):
    """It ends the search wherever it is. What has been proven so far stays."""


class Clock:
    """One thread's. It is started anew for each instance."""

    def __init__(self, seconds: float = float("inf")) -> None:
        self._cancelled = False
        self.start(seconds)

    def start(self, seconds: float) -> None:
        self._started = time.perf_counter()
        self._seconds = seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._seconds - self.elapsed)

    def check(self) -> None:
        if self._cancelled or self.elapsed >= self._seconds:
            raise OutOfTime

    def cancel(self) -> None:
        """From any thread: this instance, and every later one, is out of time."""
        self._cancelled = True
