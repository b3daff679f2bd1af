"""What a run's run.json records: the machine, and facts about each network. `formats/manifests.py` lists the entries.

`admission.py` decides whether more work may be added to a run, and `results.py` reads the file back.
"""

import platform
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import gcnbench
from gcnbench.core.arrays import Array
from gcnbench.core.description import outline
from gcnbench.core.errors import InputError, say
from gcnbench.formats.benchmark import Benchmark
from gcnbench.jit.threads import core_count

Manifest = dict[str, Any]
NetworkEntry = dict[str, Any]  # one network's entry under "networks"
_LIBRARIES = ("numpy", "scipy", "numba", "onnx", "onnxruntime", "vnnlib", "highspy", "torch")


def _processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                _, _, name = line.partition(":")
                return name.strip()
    return platform.processor()


def environment() -> dict[str, Any]:
    hardware = {
        "processor": _processor_name(),
        "cores": core_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
    }
    versions = {"gcnbench": gcnbench.__version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        versions[library] = metadata.version(library)
    return {"hardware": hardware, "versions": versions}


def _circumstances(jobs: int) -> dict[str, Any]:
    return {"started": datetime.now(UTC).isoformat(timespec="seconds"), "jobs": jobs, **environment()}


def new_manifest(jobs: int) -> Manifest:
    return {
        "format": 1,
        "settings": {"verifiers": {}, "networks": {}},
        **_circumstances(jobs),
        "verifiers": {},
        "networks": {},
        "asked": {},
        "warm_up_seconds": {},
        "onnxruntime": {"checked": 0, "objections": []},
    }


def note_circumstances(manifest: Manifest, jobs: int) -> None:
    """Record that work is added on other hardware, or with other versions or jobs, than the work before it."""
    now = _circumstances(jobs)
    before = manifest["continued"][-1] if manifest.get("continued") else manifest
    if any(now[key] != before[key] for key in now if key != "started"):
        manifest.setdefault("continued", []).append(now)


def network_facts(benchmark: Benchmark) -> NetworkEntry:
    model = benchmark.model
    graph = model.graph
    return {
        **benchmark.about,
        **({"graphs": model.target_count} if graph.is_pooled else {}),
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


def note_unchangeable(facts: NetworkEntry, benchmark: Benchmark) -> None:
    """Record, by kind of budget, the nodes that were asked about and that no such change can affect."""
    budgets = benchmark.properties.budgets
    for position in np.unique(budgets.kind).tolist():
        kind = budgets.kinds[position]
        unaffected = benchmark.model.threat.unaffected(kind)
        if unaffected is None:
            continue
        asked_nodes = benchmark.properties.node[budgets.kind == position]
        recorded = facts.setdefault("unchangeable", {})
        nodes = set(recorded.get(kind.word, []))
        nodes.update(asked_nodes[unaffected[asked_nodes]].tolist())
        recorded[kind.word] = sorted(nodes)


def note_known_answers(facts: NetworkEntry, benchmark: Benchmark, numbers: Array) -> None:
    """Record, by instance number, the tier and the known answer of each instance that has either.

    An answer without a tier gets the tier "", which the report leaves out.
    """
    if not benchmark.answers:
        return
    try:
        answers = benchmark.known_answers()
    except InputError as error:  # only the referee cannot do without that file
        say(f"{error}. So {benchmark.name} gets no tiers in the report")
        return
    for number, answer in zip(numbers.tolist(), answers, strict=True):
        if answer.tier or answer.verdict != "unknown":
            facts.setdefault("tiers", {})[str(number)] = [answer.tier, answer.verdict]
