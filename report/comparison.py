"""The tables that compare verifiers on a run."""

from pathlib import Path
from typing import Any

import pandas as pd

from gcnbench.core.outcome import VERDICTS
from gcnbench.harness.results import Run, read_timings
from gcnbench.report.metrics import SCENARIO, marked, network_name, regions, scenario_names
from gcnbench.report.tables import Table, beside, spread

RIGHT_ANSWER, WRONG_ANSWER = 10, -150
_DAGGER = "† Not from the paper."
_BRACKETS = "In brackets: as published."
_ROWS = ["scenario", "verifier"]
_TIMED = [*SCENARIO, "verifier", "global"]
_MOST_FAULTS_SHOWN = 50


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(verifier=frame.verifier.map(marked)).rename(columns={"scenario": "network"})


def _note(frame: pd.DataFrame, *sentences: str) -> str:
    compared = "published" in frame and frame.published.notna().any()
    daggers = any(marked(name) != name for name in frame.verifier)
    return " ".join(filter(None, [*sentences, _BRACKETS * int(compared), _DAGGER * daggers]))


def _has(frame: pd.DataFrame, network: str, verifier: str) -> bool:
    compared = frame[frame.published.notna()]
    return bool((compared.scenario.str.startswith(network) & compared.verifier.str.startswith(verifier)).any())


def faults_table(faults: pd.DataFrame) -> Table:
    more = f"The first {_MOST_FAULTS_SHOWN} are shown; faults.csv has all." * (len(faults) > _MOST_FAULTS_SHOWN)
    title = f"UNSOUND: {len(faults):,} answers are contradicted or have a bad witness"
    return Table("faults", title, faults.head(_MOST_FAULTS_SHOWN), faults, more)


def summary_table(run: Run, faults: pd.DataFrame) -> Table:
    groups = run.rows.groupby(["network", "verifier"], observed=True)
    counts = groups.verdict.value_counts().unstack().reindex(columns=list(map(str, VERDICTS)), fill_value=0)
    records = []
    for network in run.networks:
        for verifier in (name for name in run.verifiers if (network, name) in counts.index):
            tally = counts.loc[network, verifier]
            own = faults[(faults.network == network) & (faults.verifier == verifier)]
            wrong = own[~own.fault.astype(str).str.startswith("the bound")]
            right = tally["unsat"] + tally["sat"] - (~wrong.fault.astype(str).str.startswith("bad witness")).sum()
            name = network_name(network, run.networks[network])
            records.append(
                {"network": name, "verifier": verifier, "instances": tally.sum(), **tally}
                | {"seconds": groups.seconds.get_group((network, verifier)).sum()}
                | {"score": RIGHT_ANSWER * right + WRONG_ANSWER * len(wrong)}
            )
    data = pd.DataFrame(records)
    unused = [name for name in ("timeout", "unsupported", "error") if not data[name].any()]
    shown = _named(data).drop(columns=unused).assign(seconds=data.seconds.map("{:.2f}".format))
    score = "unsat: certified robust; sat: counterexample. "
    score += f"Score as in VNN-COMP: +{RIGHT_ANSWER} an answer, {WRONG_ANSWER} a wrong one."
    return Table("summary", "Verdicts", shown, data, _note(data, score))


def problems_table(run: Run) -> Table | None:
    rows = run.rows[run.rows.verdict.isin(["error", "unsupported"])]
    data = rows.groupby(["network", "verifier", "verdict"], observed=True).agg(
        instances=("node", "size"), first_node=("node", "first"), cause=("note", "first")
    )
    data = data.reset_index()
    note = "results.csv has each one's note."
    return Table("problems", "Errors and unsupported instances", data, data, note) if len(data) else None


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


def bound_tables(frame: pd.DataFrame) -> list[Table]:
    keys = [*SCENARIO, "verifier", "global", "instances"]
    uneven = (frame.groupby(["scenario", "global"]).instances.nunique() > 1).any()
    caveat = "The verifiers ran on different instances: each share is of its own." * int(uneven)
    pubmed = "The published Dual run on Pubmed appears to leave out 16 nodes." * _has(frame, "pubmed", "dual")
    lower = spread(frame.assign(cell=list(map(beside, frame.lower, frame.published))), _ROWS, "global")
    upper = spread(frame.assign(cell=frame.upper.map("{:.2f}".format)), _ROWS, "global")
    area = regions(frame)
    shown = area.assign(
        trapezoid=list(map(beside, area.trapezoid, area.published)), sum=area["sum"].map("{:.2f}".format)
    )
    meaning = "The share of nodes left undecided: its trapezoid area over the global budget, "
    meaning += "which the paper prints, and its sum over the budgets run."
    dual_o = (
        "Dual-O differs from Dual-F only in a sparse float32 product, which changes nothing on a CPU; "
        "the published gap probably comes from a GPU kernel."
    ) * _has(area, "", "dual-o")
    return [
        Table(
            "lower_bounds",
            "Lower bound: percent of nodes certified, by global budget",
            _named(lower),
            frame[[*keys, "lower", "published"]],
            _note(frame, caveat, pubmed),
        ),
        Table(
            "upper_bounds",
            "Upper bound: percent of nodes without a counterexample, by global budget",
            _named(upper),
            frame[[*keys, "upper"]],
            _note(frame[_ROWS], caveat),
        ),
        Table(
            "uncertainty_regions",
            "Uncertainty region (lower is better)",
            _named(shown.drop(columns="published")),
            area.rename(columns={"scenario": "network"}),
            _note(area, meaning, caveat, dual_o, pubmed),
        ),
    ]


def median_timings(files: list[Path]) -> pd.DataFrame:
    timed = pd.concat(map(read_timings, files)).groupby(_TIMED, sort=False).seconds
    return timed.agg(seconds="median", repeats="size").reset_index()


def runtimes(run: Run, frame: pd.DataFrame, files: list[Path]) -> pd.DataFrame:
    """Medians where budgets were timed on their own, and otherwise what the run's rows add up to."""
    data = frame.loc[frame.seconds.notna(), [*_TIMED, "seconds"]].assign(repeats=0)
    if files:
        data = pd.concat([median_timings(files), data]).drop_duplicates(_TIMED).merge(data[_TIMED], how="right")
    return data.assign(scenario=scenario_names(run, data))


def runtime_table(data: pd.DataFrame, manifests: list[dict[str, Any]]) -> Table:
    shown = spread(data.assign(cell=data.seconds.map("{:.3f}".format)), _ROWS, "global")
    counts = " or ".join(map(str, sorted(set(data.repeats) - {0})))
    once = ", ".join(data.verifier[data.repeats == 0].unique())
    method = f"Each budget on its own, with its witnesses replayed: the median of {counts} runs. " * bool(counts)
    method += f"From one sweep, with the work that budgets share spread evenly: {once}." * bool(once)
    warm = {name: s for manifest in manifests for name, s in manifest["warm_up_seconds"].items() if s >= 0.05}
    spent = ", ".join(f"{name} {seconds:g} s" for name, seconds in warm.items())
    apart = "Compiling or loading the kernels is not included" + (f": {spent}." if spent else ".")
    return Table(
        "runtime",
        "Runtime: seconds for all nodes, by global budget",
        _named(shown),
        data.drop(columns="scenario"),
        _note(data, method.strip(), apart),
    )


def settings_table(run: Run) -> Table:
    records = []
    for manifest in run.manifests:
        hardware, checks = manifest["hardware"], manifest["onnxruntime"]
        limits = sorted(
            {limit for network in manifest["settings"]["networks"].values() for limit in network["timeout"]}
        )
        facts = {
            "started": manifest["started"] + " (not finished)" * (not manifest["complete"]),
            "verifiers": ", ".join(manifest["settings"]["verifiers"]),
            "time limit": " to ".join(f"{limit:g}" for limit in dict.fromkeys([limits[0], limits[-1]]))
            + " s an instance",
            "jobs": manifest["jobs"],
            "hardware": f"{hardware['processor']}, {hardware['cores']} cores, "
            f"{hardware['memory_gb']} GB, {hardware['system']}",
            "versions": ", ".join(f"{name} {version}" for name, version in manifest["versions"].items()),
            "witnesses": f"all replayed in float64; {checks['checked']:,} also run through onnxruntime"
            + "".join(f"; none on {name}, which is too large for it" for name in checks.get("too_large", [])),
        }
        for name, about in manifest["networks"].items():
            facts |= (
                {f"{name}: preparation": "; ".join(map(str, about["preparation"]))} if about.get("preparation") else {}
            )
        records += [(manifest["folder"], key, value) for key, value in facts.items()]
    for network, rows in run.rows.groupby("network", observed=True):
        records.append(
            (
                "",
                f"{network}: budgets",
                f"local {', '.join(map(str, rows.local.unique()))}; flips: {', '.join(rows.flips.unique())}",
            )
        )
    data = pd.DataFrame(records, columns=["run", "setting", "value"])
    return Table("settings", "Settings and hardware", data, data)
