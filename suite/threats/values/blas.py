"""Keeps NumPy's matrix products on the calling thread, so that `--jobs` says how many cores are used."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_users: list[Any] = []  # the limit is the whole process's, so the first user sets it and the last one lifts it


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _users.append(_users[0] if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
