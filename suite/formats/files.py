"""Opening and writing files, within the limits that every reader shares."""

import json
import lzma
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.manifests import WithSettings

LATEST_VERSION = 3  # of benchmark folders and their networks
MAX_BINARY_BYTES = 2**31 - 1  # also the limit of an ONNX file's encoding
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 2**30
MAX_NODES = 50_000_000
MAX_FEATURES = 10_000_000
MAX_LAYERS = 128
MAX_WIDTH = 8192
# What NumPy and zipfile raise on a file that is damaged.
DAMAGED_ARRAY = (ValueError, TypeError, OverflowError, EOFError, OSError, SyntaxError, tokenize.TokenError, MemoryError)
DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, ValueError, EOFError, OSError)


# ---- Limits


def check_file(path: Path, limit: int = MAX_BINARY_BYTES) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if not path.is_file():
        raise InputError(f"{path}: not a regular file")
    if path.stat().st_size > limit:
        raise InputError(f"{path}: its {path.stat().st_size:,} bytes are over the limit of {limit:,}")


def check_unpacked(members: Iterable[zipfile.ZipInfo]) -> None:
    if sum(item.file_size for item in members) > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")


def _check_size(what: str, size: int, limit: int) -> None:
    if not 0 <= size <= limit:
        raise InputError(f"{size:,} {what} are outside the limit of {limit:,}")


def check_layer_count(count: int) -> None:
    _check_size("layers", count, MAX_LAYERS)


def check_shape(nodes: int, features: int, widths: list[int]) -> None:
    _check_size("nodes", nodes, MAX_NODES)
    _check_size("features", features, MAX_FEATURES)
    check_layer_count(len(widths))
    _check_size("neurons in a layer", max(widths, default=0), MAX_WIDTH)


def check_array_shape(shape: tuple[int, ...]) -> None:
    """An array without entries takes no room in its file, however many rows it claims."""
    if 0 in shape and max(shape) > 3:
        raise InputError(f"an array of shape {list(shape)} holds nothing")


# ---- Writing


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names `path` in an OSError from the block. That of a full disk names no file."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno is not None:
            error.filename = str(path)
        raise


def append_bytes(path: Path, content: bytes) -> None:
    with writing(path), path.open("ab") as stream:
        stream.write(content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds, so that nobody sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with writing(path):
            yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


# ---- Manifests


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def check_version(path: Path, found: object, known: int) -> None:
    if found not in range(1, known + 1):
        raise InputError(
            f"{path}: format version {one_line(found, 40)} is not one that this release reads (up to {known})"
        )


def read_json(path: Path, version: int, entries: Any = WithSettings) -> dict[str, Any]:
    """One of our own JSON files, of a format up to `version`. `entries` is a type from manifests.py."""
    check_file(path, 64 * 2**20)
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({one_line(error)})") from None
    check_version(path, content.get("format") if isinstance(content, dict) else None, version)
    try:
        msgspec.convert(content, entries)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"{path}: an entry is missing or damaged ({one_line(error)})") from None
    return content


def refuse_foreign(folder: Path, manifest: str, outputs: list[str]) -> None:
    """Refuse a folder in which we would overwrite something that we did not write."""
    if (folder / manifest).exists():
        return
    for name in outputs:
        if (folder / name).exists():
            raise InputError(f"{folder} already holds {name}, with no {manifest}; choose another --out")


def claim_folder(folder: Path, manifest: str, settings: Mapping[str, Any], outputs: list[str]) -> bool:
    """Refuse a folder that holds work with other settings. True if it holds work with these."""
    refuse_foreign(folder, manifest, outputs)
    if not (folder / manifest).exists():
        return False
    stored = read_json(folder / manifest, LATEST_VERSION).get("settings", {})
    wanted = json.loads(json.dumps(settings))  # as they would be read back, with lists for tuples
    if stored != wanted:
        difference = _first_difference(stored, wanted)
        raise InputError(f"{folder} holds work with different settings ({difference}); choose another --out")
    return True


def _first_difference(old: Any, new: Any, place: str = "") -> str:
    """In words, between two unequal JSON values. `place` has the keys that lead to them."""
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() != new.keys():
            return _first_difference(list(old), list(new), place)
        key = next(key for key in new if old[key] != new[key])
        return _first_difference(old[key], new[key], f"{place} {key}")
    is_digest = isinstance(new, str) and len(new) == 64
    return one_line(f"{place}: changed" if is_digest else f"{place}: was {old}, is now {new}", 200)


# ---- Arrays


def read_npz(path: Path, keys: list[str] | None = None) -> dict[str, Array]:
    """The arrays in `keys` that are there, or all. Pickled objects are never loaded."""
    check_file(path)
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
            members = {key: item for key, item in members.items() if keys is None or key in keys}
            check_unpacked(members.values())
            for key, item in members.items():
                with archive.open(item) as stream:
                    arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
                check_array_shape(arrays[key].shape)
    except (*DAMAGED_ZIP, *DAMAGED_ARRAY) as error:
        raise InputError(f"{path}: not a readable .npz file of plain arrays ({one_line(error)})") from None
    return arrays


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)
