"""Where compiled kernels and downloads are kept between commands."""

import atexit
import os
import shutil
import stat
import tempfile
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path


def is_writable(folder: Path) -> bool:
    """Whether files can be made in `folder`, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def usual_folder(name: str) -> Path:
    return user_cache_path("gcnbench") / name


def cache_folder(name: str) -> Path:
    """A folder in the user's cache, or in the temporary folder where there is no writable home."""
    return usual_folder(name) if is_writable(usual_folder(name)) else _stand_in() / name


@cache
def _stand_in() -> Path:
    """Cached kernels are code, so a folder that anyone else could have written to is never used."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"gcnbench-cache-{os.getuid()}")
        if not os.path.lexists(folder):
            folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="gcnbench-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
