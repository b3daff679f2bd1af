"""The tables that say what was run, and on what."""

from typing import Any

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.report.runtime import METHODS
from gcnbench.report.tables import Table, beside


def datasets_table(run: Run) -> Table:
    sizes = ("nodes", "edges", "features", "ones", "classes")
    data = pd.DataFrame(
        {"network": name, **{size: about[size] for size in sizes}, "layers": ", ".join(about["layers"])}
        | {
            "accuracy": about.get("accuracy"),
            "data": "synthetic" if about.get("synthetic") else about.get("builtin") and "real",
        }
        for name, about in run.networks.items()
    ).dropna(axis=1, how="all")
    shown = (
        data.assign(accuracy=data.accuracy.map(lambda share: beside(100 * share, None))) if "accuracy" in data else data
    )
    return Table(
        "datasets", "Datasets", shown, data, "Edges are undirected pairs. Accuracy is in percent of all labelled nodes."
    )


def _machine(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "jobs": record["jobs"],
        "hardware": "{processor}, {cores} cores, {memory_gb} GB, {system}".format(**record["hardware"]),
        "versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }


def settings_table(run: Run) -> Table:
    records = []
    for manifest in run.manifests:
        checks = manifest["onnxruntime"]
        limits = sorted(
            {limit for network in manifest["settings"]["networks"].values() for limit in network["timeout"]}
        )
        facts = {
            "started": manifest["started"] + " (not finished)" * (not manifest["complete"]),
            "verifiers": ", ".join(manifest["verifiers"]),
            "time limit": " to ".join(f"{limit:g}" for limit in dict.fromkeys([limits[0], limits[-1]]))
            + " s an instance",
            **_machine(manifest),
            "witnesses": f"all replayed in float64; {checks['checked']:,} also run through onnxruntime"
            + "".join(f"; none on {name}, which is too large for it" for name in checks.get("too_large", [])),
        }
        for record in manifest.get("continued", []):
            changed = (f"{key}: {value}" for key, value in _machine(record).items() if value != facts[key])
            facts[f"continued {record['started']}"] = "; ".join(changed) or "as at the start"
        for name, about in manifest["verifiers"].items():
            options = "".join(f"; {key}={value}" for key, value in about.get("options", {}).items())
            facts[f"verifier {name}"] = f"timing: {METHODS[about['timing']]}{options}"
        for name, about in manifest["networks"].items():
            facts |= (
                {f"{name}: preparation": "; ".join(map(str, about["preparation"]))} if about.get("preparation") else {}
            )
        records += [(manifest["folder"].resolve().name, key, value) for key, value in facts.items()]
    for network, rows in run.rows.groupby("network", observed=True):
        records.append(
            (
                "",
                f"{network}: budgets",
                f"local {', '.join(map(str, rows.local.unique()))}; flips: {', '.join(rows.flips.unique())}",
            )
        )
    data = pd.DataFrame(records, columns=["run", "setting", "value"])
    return Table("settings", "Settings and hardware", data, data, keys=2)
