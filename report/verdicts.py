"""The tables that count answers: the ranking, each verifier's verdicts, its faults and its errors."""

import pandas as pd

from gcnbench.core.errors import one_line
from gcnbench.core.outcome import VERDICTS
from gcnbench.harness.results import Run
from gcnbench.report.common import SCENARIO, Common
from gcnbench.report.runtime import method_note
from gcnbench.report.tables import ReportTable, summed
from gcnbench.report.wording import dagger_note, marked, network_name, scenario_names, sentences, title_of_first

RIGHT_ANSWER = 10
WRONG_ANSWER = -150
SCORING = f"Score as in VNN-COMP: +{RIGHT_ANSWER} for an answer, {WRONG_ANSWER} for a wrong verdict, bound or witness."
_MOST_FAULTS_SHOWN = 10
_MOST_SCENARIOS_SHOWN = 6
_WITNESS_SHOWN = 100  # characters
_LONGEST_NAME_IN_TITLE = 59


def scored(rows: pd.DataFrame, faults: pd.DataFrame) -> pd.DataFrame:
    """With the columns `right`, `wrong` and `score`. An undecided row is neither, unless it has a fault."""
    wrong = rows.index.isin(faults.index)
    right = rows.verdict.isin(["sat", "unsat"]) & ~wrong
    return rows.assign(right=right, wrong=wrong, score=RIGHT_ANSWER * right + WRONG_ANSWER * wrong)


def _briefly(scenarios: list[str]) -> str:
    if len(scenarios) <= _MOST_SCENARIOS_SHOWN:
        return "; ".join(scenarios)
    return f"{scenarios[0]}, and {len(scenarios) - 1} more"


def _for_reading(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(verifier=data.verifier.map(marked), seconds=data.seconds.map("{:.2f}".format))


def with_short_witnesses(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(witness=data.witness.map(lambda text: one_line(text, _WITNESS_SHOWN)))


def _rankings(run: Run, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """From scored rows, a ranking for each set of verifiers, over all the scenarios that just those verifiers ran."""
    sums = summed("score", "right", "wrong", "seconds")
    groups = rows.groupby([*SCENARIO, "verifier"], observed=True)
    totals = groups.agg(**sums, instances=("score", "size"), timing=("timing", "first")).reset_index()
    totals = totals.astype({"verifier": str, "timing": str})
    entrants = totals.groupby(SCENARIO, observed=True).verifier.transform(lambda names: "\n".join(sorted(names)))
    totals = totals.assign(on=scenario_names(run, totals), entrants=entrants)
    rankings = []
    for _, contest in totals.groupby("entrants", sort=False):
        ranking = contest.groupby("verifier").agg(**sums, instances=("instances", "sum"), timing=("timing", "first"))
        in_run_order = [name for name in run.verifiers if name in ranking.index]  # which settles ties
        ranking = ranking.loc[in_run_order].reset_index()
        scenarios = list(contest.on.unique())
        rank = ranking.score.rank(method="min", ascending=False).astype(int)
        ranking = ranking.assign(rank=rank, on="; ".join(scenarios), briefly=_briefly(scenarios))
        rankings.append(ranking.sort_values("rank", kind="stable"))
    return rankings


def _time_limits_differ(run: Run) -> bool:
    """Only merged runs count."""
    limits = set()
    for manifest in run.manifests:
        for network in manifest["settings"]["networks"].values():
            limits.add(tuple(network["timeout"]))
    return len(run.manifests) > 1 and len(limits) > 1


def ranking_table(run: Run, common: Common, faults: pd.DataFrame) -> ReportTable:
    rankings = _rankings(run, scored(common.rows, faults))
    ranked = pd.concat(rankings).rename(columns={"right": "decided"})
    data = ranked.assign(open=ranked.instances - ranked.decided - ranked.wrong)
    data = data[["on", "rank", "verifier", "score", "instances", "decided", "wrong", "open", "seconds", "timing"]]
    shown = _for_reading(data).assign(on=ranked.briefly.to_numpy()).drop(columns="timing")

    title = "Ranking"
    if len(rankings) == 1:
        shown = shown.drop(columns="on")
        scenarios = data.on.iat[0]
        if len(scenarios) <= _LONGEST_NAME_IN_TITLE:
            title += f" on {scenarios}"
    notes = [SCORING, left_out_note(common)]
    if _time_limits_differ(run):
        notes.append("The runs had different time limits: see the settings.")
    if data.timing.nunique() == 1:
        notes.append(method_note(data.timing))
    else:
        shown = shown.drop(columns="seconds")  # they do not compare
    notes.append(dagger_note(data.verifier))
    key_columns = 3 if "on" in shown else 2
    return ReportTable(
        key="ranking", title=title, shown=shown, data=data, note=sentences(notes), key_columns=key_columns
    )


def left_out_note(common: Common) -> str:
    note = f"Only the instances that the verifiers have in common count: {common.left_out:,} others are left out."
    return note if common.left_out else ""


def faults_table(faults: pd.DataFrame) -> ReportTable:
    shown = with_short_witnesses(faults.head(_MOST_FAULTS_SHOWN))
    note = "Flips are listed as (node feature) or (node node). faults.csv has every fault and whole witness."
    title = title_of_first("UNSOUND answers", len(shown), len(faults))
    return ReportTable(key="faults", title=title, shown=shown, data=faults, note=note, key_columns=3)


def _verdict_counts(run: Run, faults: pd.DataFrame) -> pd.DataFrame:
    """A row for each network and verifier, in the run's order."""
    rows = scored(run.rows[["network", "verifier", "verdict", "seconds", "timing"]], faults)
    groups = rows.groupby(["network", "verifier"], observed=True)
    counts = groups.verdict.value_counts().unstack().reindex(columns=list(map(str, VERDICTS)), fill_value=0)
    sums = groups.agg(**summed("seconds", "score", "wrong"), timing=("timing", "first"))
    records = []
    for network, facts in run.networks.items():
        for verifier in run.verifiers:
            if (network, verifier) in counts.index:
                verdicts = counts.loc[network, verifier]
                record = {"network": network_name(network, facts), "verifier": verifier, "instances": verdicts.sum()}
                records.append({**record, **verdicts, **sums.loc[network, verifier]})
    return pd.DataFrame(records)


def summary_table(run: Run, faults: pd.DataFrame) -> ReportTable:
    data = _verdict_counts(run, faults)
    hidden = [name for name in ("timeout", "unsupported", "error", "wrong") if not data[name].any()]
    hidden.append("score")
    if data.timing.nunique() == 1:
        hidden.append("timing")
    notes = [
        "Each verifier on all its own instances. unsat: certified robust; sat: counterexample.",
        method_note(data.timing),
        dagger_note(data.verifier),
    ]
    shown = _for_reading(data).drop(columns=hidden)
    return ReportTable(key="summary", title="Verdicts", shown=shown, data=data, note=sentences(notes), key_columns=2)


def problems_table(run: Run) -> ReportTable | None:
    rows = run.rows[run.rows.verdict.isin(["error", "unsupported"])]
    if rows.empty:
        return None
    groups = rows.groupby(["network", "verifier", "verdict"], observed=True)
    data = groups.agg(instances=("node", "size"), first_node=("node", "first"), cause=("note", "first")).reset_index()
    note = "results.csv has each one's note, and logs/ has the tracebacks."
    return ReportTable(
        key="problems", title="Errors and unsupported instances", shown=data, data=data, note=note, key_columns=3
    )
