"""Reads run folders."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gcnbench.core.errors import InputError, one_line
from gcnbench.core.outcome import VERDICTS
from gcnbench.core.property import FLIPS
from gcnbench.formats.files import check_file, read_json
from gcnbench.formats.layout import RESULTS, RUN_MANIFEST
from gcnbench.formats.text import from_cell

FORMAT_VERSION = 1
COLUMNS = {
    "network": "category",
    "node": "int32",
    "label": "int16",
    "local": "int64",
    "global": "int64",
    "flips": "category",
    "verifier": "category",
    "verdict": "category",
    "bound": "float64",
    "seconds": "float64",
    "instance": "int32",
    "rivals": "category",
    "margin": "float64",
    "rival": "float32",
    "added": "float32",
    "deleted": "float32",
    "peak": "float32",
    "note": "category",
}
TIMING_COLUMNS = {"network": str, "local": int, "flips": str, "verifier": str, "global": int, "seconds": float}
_MANIFEST_KEYS = {
    **dict.fromkeys(("settings", "networks", "hardware", "versions", "warm_up_seconds", "onnxruntime"), dict),
    **{"started": str, "jobs": int, "complete": bool},
}
PROPERTY_COLUMNS = ["network", "node", "label", "local", "global", "flips", "rivals"]


@dataclass(frozen=True)
class Run:
    manifests: list[dict[str, Any]]
    networks: dict[str, dict[str, Any]]
    verifiers: list[str]
    rows: pd.DataFrame


def whole_lines(path: Path) -> int:
    """The bytes up to the last line break: a kill may have cut the last row short."""
    with path.open("rb") as stream:
        start = stream.seek(max(0, path.stat().st_size - 2**16))
        return start + stream.read().rfind(b"\n") + 1


def read_results(path: Path) -> pd.DataFrame:
    check_file(path, 2**40)
    size = whole_lines(path)
    source = path if size == path.stat().st_size else io.BytesIO(path.read_bytes()[:size])
    blanks = {name: [""] for name, kind in COLUMNS.items() if kind.startswith("float")}
    try:
        rows = pd.read_csv(source, dtype=COLUMNS, usecols=list(COLUMNS), keep_default_na=False, na_values=blanks)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: not a results file as gcnbench writes it ({one_line(error, 200)})") from None
    for name, allowed in (("verdict", VERDICTS), ("flips", FLIPS)):
        for line in rows.index[~rows[name].isin(list(map(str, allowed)))][:1]:
            raise InputError(f"{path}, line {line + 2}: {one_line(rows[name][line])!r} is not a value of {name}")
    for name in ("network", "note"):
        rows[name] = rows[name].map(from_cell).astype("category")
    return rows


def read_timings(path: Path) -> pd.DataFrame:
    try:
        frame = pd.read_csv(path, dtype=TIMING_COLUMNS, usecols=list(TIMING_COLUMNS), keep_default_na=False)
    except ValueError as error:
        raise InputError(f"{path}: not a file of timings as gcnbench writes it ({one_line(error, 200)})") from None
    return frame.assign(network=frame.network.map(from_cell))


def read_run(folder: Path) -> Run:
    manifest = read_json(folder / RUN_MANIFEST, FORMAT_VERSION)
    for key, kind in _MANIFEST_KEYS.items():
        if not isinstance(manifest.get(key), kind):
            raise InputError(f"{folder / RUN_MANIFEST}: its entry {key!r} is missing or damaged")
    networks, verifiers = manifest["networks"], list(manifest["settings"].get("verifiers", ()))
    rows = read_results(folder / RESULTS)
    for column, names in (("network", networks), ("verifier", verifiers)):
        for name in set(rows[column].unique()) - set(names):
            raise InputError(f"{folder / RESULTS}: the {column} {one_line(name)!r} is not in {RUN_MANIFEST}")
    return Run([manifest | {"folder": folder.resolve().name}], networks, verifiers, rows)


def merge(runs: list[Run]) -> Run:
    """Runs as one. A network is known by its content, and a verifier that answers an instance again is numbered."""
    if len(runs) == 1:
        return runs[0]
    networks: dict[str, dict[str, Any]] = {}
    verifiers: dict[str, None] = {}
    frames: list[pd.DataFrame] = []
    for number, run in enumerate(runs, 1):
        names, earlier = {}, {about["digest"]: name for name, about in networks.items()}
        for name, about in run.networks.items():
            names[name] = earlier.get(about["digest"]) or (f"{name} (run {number})" if name in networks else name)
            networks.setdefault(names[name], about)
        rows = run.rows.assign(network=run.rows.network.map(names))
        labels = {}
        for name in run.verifiers:
            own = rows.loc[rows.verifier == name, PROPERTY_COLUMNS]
            repeats = any(len(own.merge(frame.loc[frame.verifier == name, PROPERTY_COLUMNS])) for frame in frames)
            labels[name] = f"{name} (run {number})" if repeats else name
        verifiers |= dict.fromkeys(labels.values())
        frames.append(rows.assign(verifier=rows.verifier.map(labels)))
    manifests = [manifest for run in runs for manifest in run.manifests]
    return Run(manifests, networks, list(verifiers), pd.concat(frames, ignore_index=True).astype(COLUMNS))
