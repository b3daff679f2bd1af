"""Witness files. A record is a run of little-endian int64 words: an instance's number, a count, and that many codes."""

import hashlib
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import SAT, Outcomes, segments
from gcnbench.formats.benchmark import file_stem

_WORD = np.dtype("<i8")
_HEADER_WORDS = 2  # the instance and the count


class WitnessFile(NamedTuple):
    codes: dict[int, Array]  # by instance
    whole_bytes: int  # up to the end of the last record that is whole


def verifier_stem(name: str) -> str:
    """A file name for a verifier, whose options may hold any character."""
    stem = quote(name, safe="+=")
    if len(stem) <= 100:
        return stem
    return f"{stem[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def witness_path(folder: Path, network: str, verifier: str) -> Path:
    return folder / "witnesses" / file_stem(network) / f"{verifier_stem(verifier)}.bin"


def records(instances: Array, part: Outcomes) -> bytes:
    """One for each `sat` in `part`."""
    is_sat = part.verdict == SAT
    lengths = part.lengths[is_sat]
    sizes = _HEADER_WORDS + lengths
    starts = np.cumsum(sizes) - sizes
    words = np.empty(len(part.codes) + _HEADER_WORDS * len(lengths), _WORD)
    words[starts] = instances[is_sat]
    words[starts + 1] = lengths
    words[segments(starts + _HEADER_WORDS, lengths)] = part.codes
    return words.tobytes()


def read(path: Path, wanted: Container[int] | None = None) -> WitnessFile:
    """The witnesses of the `wanted` instances, or of all. A later record replaces an earlier one."""
    if not path.exists():
        return WitnessFile({}, 0)
    words = np.fromfile(path, _WORD, path.stat().st_size // _WORD.itemsize)
    size = len(words)
    codes = {}
    start = 0
    while start + _HEADER_WORDS <= size:
        count = words.item(start + 1)
        end = start + _HEADER_WORDS + count
        if count < 0 or end > size:  # damaged, or cut short
            break
        instance = words.item(start)
        if wanted is None or instance in wanted:
            codes[instance] = words[start + _HEADER_WORDS : end]
        start = end
    return WitnessFile(codes, start * _WORD.itemsize)


def lost(path: Path, instances: ArrayLike, lengths: ArrayLike | None) -> Array:
    """Which of the witnesses of these instances, with these lengths if they are known, the file does not have."""
    if lengths is None:
        return ~np.isin(instances, list(read(path).codes))
    lengths = np.asarray(lengths, np.int64)
    expected_bytes = _WORD.itemsize * (_HEADER_WORDS + lengths).sum()
    if path.is_file() and path.stat().st_size == expected_bytes:  # the usual case, without reading it
        return np.zeros(len(lengths), bool)
    stored_lengths = {instance: len(codes) for instance, codes in read(path).codes.items()}
    return np.array([stored_lengths.get(instance, -1) for instance in np.asarray(instances).tolist()]) != lengths
