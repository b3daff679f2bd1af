"""Files that may be gzipped, as VNN-COMP's repositories keep networks and properties."""

import gzip
import io
import zlib
from pathlib import Path

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.files import MAX_BINARY_BYTES, check_file

GZIP_START = b"\x1f\x8b"
_PIECE_BYTES = 2**24


def stored_path(path: Path) -> Path:
    """`path`, or if there is no such file, the gzipped one beside it."""
    if path.exists():
        return path
    packed = Path(f"{path}.gz")
    return packed if packed.exists() else path


def unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_unpacked(path: Path, limit: int = MAX_BINARY_BYTES) -> bytes:
    """A file's bytes, unpacked if it is gzipped. `limit` holds both before and after."""
    path = stored_path(path)
    check_file(path, limit)
    content = path.read_bytes()
    if not content.startswith(GZIP_START):
        return content
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while piece := stream.read(_PIECE_BYTES):
                if unpacked.tell() + len(piece) > limit:
                    raise InputError(f"{path}: it unpacks to more than the limit of {limit:,} bytes")
                unpacked.write(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({one_line(error)})") from None
    return unpacked.getvalue()
