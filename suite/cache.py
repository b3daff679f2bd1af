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
    folder = usual_folder(name)
    return folder if is_writable(folder) else _stand_in() / name


def _is_private_folder(folder: Path) -> bool:
    """Whether it is no link, is this user's, and is closed to all others."""
    status = folder.lstat()
    open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not open_to_others


@cache
def _stand_in() -> Path:
    """Cached kernels are code, so a folder that anyone else could have written to is never used."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"gcnbench-cache-{os.getuid()}")
        if not os.path.lexists(folder):
            folder.mkdir(0o700, exist_ok=True)
        if _is_private_folder(folder):
            return folder
    folder = Path(tempfile.mkdtemp(prefix="gcnbench-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
