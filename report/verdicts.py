"""The tables that count answers: the ranking, each verifier's verdicts, its faults and its errors."""

import pandas as pd

from gcnbench.core.errors import one_line
from gcnbench.core.outcome import VERDICTS
from gcnbench.harness.results import Run
from gcnbench.report.common import SCENARIO, Common
from gcnbench.report.metrics import dagger_note, marked, network_name, scenario_names
from gcnbench.report.runtime import method_note
from gcnbench.report.tables import Table

RIGHT_ANSWER, WRONG_ANSWER = 10, -150
SCORING = f"Score as in VNN-COMP: +{RIGHT_ANSWER} for an answer, {WRONG_ANSWER} for a wrong verdict, bound or witness."
_MOST_FAULTS_SHOWN = 10
_MOST_SCENARIOS_SHOWN = 6
WITNESS_SHOWN = 100  # characters


def scored(rows: pd.DataFrame, faults: pd.DataFrame) -> pd.DataFrame:
    wrong = rows.index.isin(faults.index)
    right = rows.verdict.isin(["sat", "unsat"]) & ~wrong
    return rows.assign(right=right, wrong=wrong, score=RIGHT_ANSWER * right + WRONG_ANSWER * wrong)


def _briefly(scenarios: list[str]) -> str:
    first, *others = scenarios
    return "; ".join(scenarios) if len(others) < _MOST_SCENARIOS_SHOWN else f"{first}, and {len(others)} more"


def ranking_table(run: Run, common: Common, faults: pd.DataFrame) -> Table:
    """Scenarios that the same verifiers ran are ranked together."""
    sums = {name: (name, "sum") for name in ("score", "right", "wrong", "seconds")}
    groups = scored(common.rows, faults).groupby([*SCENARIO, "verifier"], observed=True)
    parts = groups.agg(**sums, instances=("score", "size"), timing=("timing", "first")).reset_index()
    parts = parts.astype({"verifier": str, "timing": str})
    parts = parts.assign(
        on=scenario_names(run, parts),
        field=parts.groupby(SCENARIO, observed=True).verifier.transform(lambda names: "\n".join(sorted(names))),
    )
    frames = []
    for _, own in parts.groupby("field", sort=False):
        frame = own.groupby("verifier").agg(**sums, instances=("instances", "sum"), timing=("timing", "first"))
        frame = frame.loc[[name for name in run.verifiers if name in frame.index]].reset_index()
        scenarios, rank = list(own.on.unique()), frame.score.rank(method="min", ascending=False).astype(int)
        frame = frame.assign(rank=rank, on="; ".join(scenarios), briefly=_briefly(scenarios))
        frames.append(frame.sort_values("rank", kind="stable"))
    ranked = pd.concat(frames).rename(columns={"right": "decided"})
    data = ranked.assign(open=ranked.instances - ranked.decided - ranked.wrong)
    data = data[["on", "rank", "verifier", "score", "instances", "decided", "wrong", "open", "seconds", "timing"]]
    alike = data.timing.nunique() == 1
    shown = data.assign(verifier=data.verifier.map(marked), seconds=data.seconds.map("{:.2f}".format))
    shown["on"] = ranked.briefly.to_numpy()
    shown = shown.drop(columns=["timing", *["on"] * (len(frames) == 1), *["seconds"] * (not alike)])
    limits = {tuple(n["timeout"]) for m in run.manifests for n in m["settings"]["networks"].values()}
    notes = [
        SCORING,
        left_out_note(common),
        "The runs had different time limits: see the settings." * (len(run.manifests) > 1 < len(limits)),
        method_note(data.timing) * alike,
        dagger_note(data.verifier),
    ]
    title = "Ranking" + f" on {data.on.iat[0]}" * (len(frames) == 1 and len(data.on.iat[0]) < 60)
    return Table("ranking", title, shown, data, " ".join(filter(None, notes)), 2 + (len(frames) > 1))


def left_out_note(common: Common) -> str:
    note = f"Only the instances that the verifiers have in common count: {common.left_out:,} others are left out."
    return note * bool(common.left_out)


def faults_table(faults: pd.DataFrame) -> Table:
    shown = faults.head(_MOST_FAULTS_SHOWN)
    shown = shown.assign(witness=shown.witness.map(lambda text: one_line(text, WITNESS_SHOWN)))
    note = "A witness lists its flips as (node feature) or (node node). faults.csv has every fault and whole witness."
    title = "UNSOUND answers" + f": the first {len(shown)} of {len(faults):,}" * (len(shown) < len(faults))
    return Table("faults", title, shown, faults, note, 3)


def summary_table(run: Run, faults: pd.DataFrame) -> Table:
    rows = scored(run.rows[["network", "verifier", "verdict", "seconds", "timing"]], faults)
    groups = rows.groupby(["network", "verifier"], observed=True)
    counts = groups.verdict.value_counts().unstack().reindex(columns=list(map(str, VERDICTS)), fill_value=0)
    sums = groups.agg(**{name: (name, "sum") for name in ("seconds", "score", "wrong")}, timing=("timing", "first"))
    data = pd.DataFrame(
        {
            "network": network_name(network, about),
            "verifier": verifier,
            "instances": counts.loc[network, verifier].sum(),
        }
        | {**counts.loc[network, verifier], **sums.loc[network, verifier]}
        for network, about in run.networks.items()
        for verifier in run.verifiers
        if (network, verifier) in counts.index
    )
    unused = [name for name in ("timeout", "unsupported", "error", "wrong") if not data[name].any()]
    unused += ["score", *["timing"] * (data.timing.nunique() == 1)]
    shown = data.assign(verifier=data.verifier.map(marked), seconds=data.seconds.map("{:.2f}".format))
    notes = [
        "Each verifier on all its own instances. unsat: certified robust; sat: counterexample.",
        method_note(data.timing),
    ]
    return Table(
        "summary",
        "Verdicts",
        shown.drop(columns=unused),
        data,
        " ".join([*notes, dagger_note(data.verifier)]).strip(),
        2,
    )


def problems_table(run: Run) -> Table | None:
    rows = run.rows[run.rows.verdict.isin(["error", "unsupported"])]
    data = rows.groupby(["network", "verifier", "verdict"], observed=True).agg(
        instances=("node", "size"), first_node=("node", "first"), cause=("note", "first")
    )
    data = data.reset_index()
    note = "results.csv has each one's note, and logs/ has the tracebacks."
    return Table("problems", "Errors and unsupported instances", data, data, note, 3) if len(data) else None
