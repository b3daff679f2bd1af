"""The tables that say what was run, and on what."""

from typing import Any

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.report.runtime import METHODS
from gcnbench.report.tables import ReportTable, beside
from gcnbench.report.wording import seconds_range, target_noun


def _dataset_record(name: str, facts: dict[str, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {"network": name}
    record["graphs"] = facts.get("graphs")
    for size in ("nodes", "edges", "features", "ones", "classes"):
        record[size] = facts[size]
    record["layers"] = ", ".join(facts["layers"])
    record["accuracy"] = facts.get("accuracy")
    if facts.get("synthetic"):
        record["data"] = "synthetic"
    elif facts.get("builtin"):
        record["data"] = "real"
    else:
        record["data"] = None
    return record


def datasets_table(run: Run) -> ReportTable:
    records = [_dataset_record(name, facts) for name, facts in run.networks.items()]
    data = pd.DataFrame(records).astype({"graphs": "Int64"}).dropna(axis=1, how="all")
    shown = data
    if "accuracy" in data:
        shown = data.assign(accuracy=data.accuracy.map(lambda share: beside(100 * share)))
    targets = " or ".join(dict.fromkeys(f"{target_noun(facts)}s" for facts in run.networks.values()))
    note = f"Edges are undirected pairs. Accuracy is in percent of all labelled {targets}."
    return ReportTable(key="datasets", title="Datasets", shown=shown, data=data, note=note)


def _machine(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "jobs": record["jobs"],
        "hardware": "{processor}, {cores} cores, {memory_gb} GB, {system}".format(**record["hardware"]),
        "versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }


def _witness_checks(checks: dict[str, Any]) -> str:
    text = f"all replayed in float64; {checks['checked']:,} also run through onnxruntime"
    for network in checks.get("too_large", []):
        text += f"; none on {network}, which is too large for it"
    return text


def _settings_of(manifest: dict[str, Any]) -> dict[str, Any]:
    started = manifest["started"]
    if not manifest["complete"]:
        started += " (not finished)"
    limits = [limit for network in manifest["settings"]["networks"].values() for limit in network["timeout"]]
    settings = {
        "started": started,
        "verifiers": ", ".join(manifest["verifiers"]),
        "time limit": f"{seconds_range(limits)} s an instance",
        **_machine(manifest),
        "witnesses": _witness_checks(manifest["onnxruntime"]),
    }
    for record in manifest.get("continued", []):
        changes = [f"{key}: {value}" for key, value in _machine(record).items() if value != settings[key]]
        settings[f"continued {record['started']}"] = "; ".join(changes) or "as at the start"
    for name, facts in manifest["verifiers"].items():
        options = "".join(f"; {key}={value}" for key, value in facts.get("options", {}).items())
        settings[f"verifier {name}"] = f"timing: {METHODS[facts['timing']]}{options}"
    for name, facts in manifest["networks"].items():
        if facts.get("preparation"):
            settings[f"{name}: preparation"] = "; ".join(map(str, facts["preparation"]))
    return settings


def settings_table(run: Run) -> ReportTable:
    records = []
    for manifest in run.manifests:
        run_name = manifest["folder"].resolve().name
        records += [(run_name, setting, value) for setting, value in _settings_of(manifest).items()]
    for network, rows in run.rows.groupby("network", observed=True):
        local_budgets = ", ".join(map(str, rows.local.unique()))
        directions = ", ".join(rows.flips.unique())
        has_local_budget = run.threat_of(str(network)).has_local_budget
        budgets = f"local {local_budgets}; flips: {directions}" if has_local_budget else directions
        records.append(("", f"{network}: budgets", budgets))
    data = pd.DataFrame(records, columns=["run", "setting", "value"])
    return ReportTable(key="settings", title="Settings and hardware", shown=data, data=data, key_columns=2)
