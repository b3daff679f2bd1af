"""The cache of compiled kernels: one file for each kernel, types of arguments and processor.

It takes the place of Numba's own cache, which notices edits to one source file only, and trusts a damaged file.
"""

import hashlib
import os
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from gcnbench.cache import cache_folder, is_writable

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def cache_root() -> Path:
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    if chosen and is_writable(Path(chosen)):
        return Path(chosen)
    return cache_folder("kernels")


class KernelCache(NullCache):
    """One kernel's files. Each begins with a checksum of the rest, and one that fails it is compiled again."""

    def __init__(self, name: str, source_digest: str) -> None:
        self.name = name
        self.source_digest = source_digest

    def _path(self, signature: Any, codegen: Any) -> Path:
        processor = codegen.magic_tuple()
        variant = hashlib.sha256(f"{signature} {processor}".encode()).hexdigest()
        return cache_root() / self.source_digest[:16] / f"{self.name}-{variant[:16]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """None makes Numba compile the kernel."""
        target_context.refresh()
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum = content[:_CHECKSUM_BYTES]
        payload = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        payload = serialize.dumps(cres._reduce())
        path = self._path(sig, cres.codegen)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        except OSError:  # as on a full disk: the kernel runs all the same, and is compiled again next time
            with suppress(OSError):
                partial.unlink()
