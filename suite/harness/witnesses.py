"""Witness files: little-endian int64 records of instance, count, and that many flat feature indices."""

import hashlib
from collections.abc import Container
from pathlib import Path
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import SAT, Outcomes, segments
from gcnbench.formats.folder import file_stem


def verifier_stem(name: str) -> str:
    """A file name for a verifier, whose options may hold any character."""
    stem = quote(name, safe="+=")
    return stem if len(stem) <= 100 else f"{stem[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def witness_path(folder: Path, network: str, verifier: str) -> Path:
    return folder / "witnesses" / file_stem(network) / f"{verifier_stem(verifier)}.bin"


def encode(instances: Array, part: Outcomes) -> bytes:
    broken = part.verdict == SAT
    lengths = part.lengths[broken]
    heads = np.cumsum(lengths + 2) - lengths - 2
    words = np.empty(len(part.codes) + 2 * len(lengths), "<i8")
    words[heads], words[heads + 1], words[segments(heads + 2, lengths)] = instances[broken], lengths, part.codes
    return words.tobytes()


def decode(path: Path, wanted: Container[int] | None = None) -> tuple[dict[int, Array], int]:
    """The witnesses by instance, and the bytes that whole records take. A later record replaces an earlier one."""
    words = np.fromfile(path, "<i8", path.stat().st_size // 8) if path.exists() else np.empty(0, "<i8")
    found, at, size, number = {}, 0, len(words), words.item
    while at + 2 <= size and at + 2 <= (end := at + 2 + number(at + 1)) <= size:
        if wanted is None or number(at) in wanted:
            found[number(at)] = words[at + 2 : end]
        at = end
    return found, 8 * at


def lost(path: Path, instances: ArrayLike, lengths: ArrayLike) -> Array:
    """Which of the witnesses of these instances, with these lengths, the file does not have."""
    lengths = np.asarray(lengths, np.int64)
    if path.is_file() and path.stat().st_size == 8 * (lengths + 2).sum():  # the usual case, without reading it
        return np.zeros(len(lengths), bool)
    stored = {instance: len(flips) for instance, flips in decode(path)[0].items()}
    return np.array([stored.get(instance, -1) for instance in np.asarray(instances).tolist()]) != lengths
