"""Witness files: little-endian int64 records of instance, count, and that many flat feature indices."""

from os import PathLike
from pathlib import Path

import numpy as np

from gcnbench.core.errors import InputError
from gcnbench.core.model import Array
from gcnbench.core.outcome import SAT, Outcomes, as_pairs, segments
from gcnbench.formats.folder import file_stem
from gcnbench.harness.results import read_run


def witness_path(folder: Path, network: str, verifier: str) -> Path:
    return folder / "witnesses" / file_stem(network) / f"{verifier}.bin"


def encode(instances: Array, part: Outcomes) -> bytes:
    broken = part.verdict == SAT
    lengths = part.lengths[broken]
    heads = np.cumsum(lengths + 2) - lengths - 2
    words = np.empty(len(part.flips) + 2 * len(lengths), "<i8")
    words[heads], words[heads + 1], words[segments(heads + 2, lengths)] = instances[broken], lengths, part.flips
    return words.tobytes()


def decode(path: Path) -> tuple[dict[int, Array], int]:
    """The witnesses by instance, and the bytes that whole records take. A later record replaces an earlier one."""
    words = np.fromfile(path, "<i8", path.stat().st_size // 8) if path.exists() else np.empty(0, "<i8")
    found, at = {}, 0
    while at + 2 <= len(words) and at + 2 <= (end := at + 2 + int(words[at + 1])) <= len(words):
        found[int(words[at])], at = words[at + 2 : end], end
    return found, 8 * at


def load_witnesses(folder: str | PathLike[str], network: str, verifier: str) -> dict[int, list[tuple[int, int]]]:
    """The (node, feature) flips behind each `sat` of a run, by the `instance` column of results.csv."""
    run = read_run(Path(folder))
    if network not in run.networks or verifier not in run.verifiers:
        raise InputError(f"{folder} has no results of the verifier {verifier!r} on the network {network!r}")
    rows = run.rows[(run.rows.network == network) & (run.rows.verifier == verifier) & (run.rows.verdict == "sat")]
    path = witness_path(Path(folder), network, verifier)
    stored, width = decode(path)[0], run.networks[network]["features"]
    for instance in set(rows.instance) - stored.keys():
        raise InputError(f"{path}: the witness of instance {instance} is missing")
    return {instance: as_pairs(stored[instance], width) for instance in rows.instance.tolist()}
