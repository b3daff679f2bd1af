"""A run's run.json: what the folder holds, and whether more may be added to it."""

import platform
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import gcnbench
from gcnbench.core.arrays import Array
from gcnbench.core.description import outline
from gcnbench.core.errors import InputError, say
from gcnbench.formats.folder import Benchmark, file_stem
from gcnbench.harness.results import ONE_CORE, SHARED, SINGLE
from gcnbench.harness.rows import QUESTION_COLUMNS, question_columns
from gcnbench.jit.threads import core_count
from gcnbench.registry import Entry

Manifest = dict[str, Any]
_LIBRARIES = ("numpy", "scipy", "numba", "onnx", "onnxruntime", "vnnlib", "highspy", "torch")


class Conflict(InputError):
    """What is asked cannot be compared with what the folder holds."""


def environment() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    hardware = {
        "processor": names[0].partition(":")[2].strip() if names else platform.processor(),
        "cores": core_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }
    versions = {"gcnbench": gcnbench.__version__, "python": platform.python_version()}
    return {"hardware": hardware, "versions": versions | {name: metadata.version(name) for name in _LIBRARIES}}


def _statistics(benchmark: Benchmark) -> dict[str, Any]:
    model, graph = benchmark.model, benchmark.model.graph
    return {
        "nodes": graph.node_count,
        "edges": graph.edge_count,
        "features": graph.feature_count,
        "ones": int(graph.features.nnz),
        "classes": model.class_count,
        "layers": outline(model),
        "instances": len(benchmark.properties),
        "digest": model.digest,
        "perturb": model.threat.name,
        **model.threat.facts(),
    }


def _circumstances(jobs: int) -> Manifest:
    return {"started": datetime.now(UTC).isoformat(timespec="seconds"), "jobs": jobs, **environment()}


def new_manifest(jobs: int) -> Manifest:
    return {
        "format": 1,
        "settings": {"verifiers": {}, "networks": {}},
        **_circumstances(jobs),
        **{key: {} for key in ("verifiers", "networks", "asked", "warm_up_seconds")},
        "onnxruntime": {"checked": 0, "objections": []},
    }


def note_circumstances(manifest: Manifest, jobs: int) -> None:
    """Record that work is added on other hardware, or with other versions or jobs, than the work before it."""
    now, last = _circumstances(jobs), [manifest, *manifest.get("continued", [])][-1]
    if any(now[key] != last[key] for key in now.keys() - {"started"}):
        manifest.setdefault("continued", []).append(now)


def admit_verifier(manifest: Manifest, entry: Entry, one_at_a_time: bool) -> None:
    timing = ONE_CORE if one_at_a_time else SHARED if entry.native or entry.batch_size > 1 else SINGLE
    if manifest["settings"]["verifiers"].setdefault(entry.name, entry.fingerprint) != entry.fingerprint:
        raise Conflict(f"the verifier {entry.name} has changed")
    about = manifest["verifiers"].setdefault(entry.name, {"timing": timing, "options": entry.options})
    if (about["timing"] == ONE_CORE) != one_at_a_time:
        raise Conflict(f"{entry.name} ran {'without' if one_at_a_time else 'with'} --one-at-a-time")


def stored_name(manifest: Manifest, benchmark: Benchmark) -> str:
    """The name under which the folder has this network, or can have it."""
    same = [name for name, about in manifest["networks"].items() if about["digest"] == benchmark.model.digest]
    for name in manifest["networks"].keys() - same:
        if file_stem(name).lower() == file_stem(benchmark.name).lower():
            raise Conflict(f"the network {name} has changed")
    return benchmark.name if benchmark.name in same or not same else same[0]


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """A folder may list a property twice, and each is an instance."""
    frame = frame.astype({"flips": str, "rivals": str})
    return frame.assign(repeat=frame.groupby(QUESTION_COLUMNS).cumcount())


def _note_unchangeable(facts: dict[str, Any], benchmark: Benchmark) -> None:
    """By kind of budget, the nodes that were asked about and that no such change can affect."""
    asked = benchmark.properties
    for number in np.unique(asked.budgets.kind).tolist():
        kind = asked.budgets.kinds[number]
        unaffected = benchmark.model.threat.unaffected(kind)
        if unaffected is None:
            continue
        nodes = asked.node[asked.budgets.kind == number]
        known = facts.setdefault("unchangeable", {})
        known[kind.word] = sorted({*known.get(kind.word, []), *nodes[unaffected[nodes]].tolist()})


def note_tiers(manifest: Manifest, benchmark: Benchmark, numbers: Array) -> None:
    """By its number, the tier and the known answer of each instance that has a tier."""
    try:
        known = benchmark.known() if benchmark.answers else []
    except InputError as error:  # only the referee cannot do without that file
        say(f"{error}. So {benchmark.name} gets no tiers in the report")
        return
    for number, item in zip(numbers.tolist(), known, strict=False):
        if item.tier:
            manifest["networks"][benchmark.name].setdefault("tiers", {})[str(number)] = [item.tier, item.verdict]


def admit_instances(manifest: Manifest, benchmark: Benchmark, rows: pd.DataFrame) -> Array:
    """The number of each instance: the one that it has in the network's `rows`, or a new one after those."""
    name, identity, limits = benchmark.name, benchmark.identity(), benchmark.timeouts
    stored = manifest["settings"]["networks"].setdefault(name, identity)
    about = manifest["networks"].setdefault(name, {**benchmark.about, **_statistics(benchmark)})
    manifest["asked"].setdefault(name, {})
    manifest["format"] = max(manifest["format"], benchmark.model.threat.run_format_version)
    _note_unchangeable(about, benchmark)
    numbers, every_limit = np.arange(len(limits)), limits
    if stored != identity:
        held = rows.drop_duplicates("instance").sort_values("instance")[[*QUESTION_COLUMNS, "instance"]]
        found = (
            _numbered(pd.DataFrame(question_columns(benchmark.properties))).merge(_numbered(held), how="left").instance
        )
        new, first_new = found.isna().to_numpy(), int(held.instance.to_numpy().max(initial=-1)) + 1
        numbers = np.where(new, first_new + np.cumsum(new) - 1, found).astype(np.int64)
        low, high = stored["timeout"]
        # The first release kept only the range of the limits.
        before = np.array(about.get("limits", [low if low == high else np.nan] * first_new), float)[:first_new]
        changed = np.abs(before[numbers[~new]] - limits[~new]) > 0
        if changed.any() or (limits[~new] < low).any() or (limits[~new] > high).any():
            raise Conflict(
                f"instances of {name} had another time limit, of {' to '.join(f'{s:g}' for s in sorted({low, high}))} s"
            )
        if not new.any():
            return numbers
        every_limit = np.concatenate([before, limits[new]])
        stored |= {"instances": "several selections", "timeout": [min(low, limits.min()), max(high, limits.max())]}
        about["instances"] = len(held) + int(new.sum())
    if stored["timeout"][0] != stored["timeout"][1]:
        about["limits"] = [None if np.isnan(limit) else limit for limit in every_limit.tolist()]
    return numbers
