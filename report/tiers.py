"""Where a suite puts its instances in tiers: the standings, each tier's ranking, and answers that were not known."""

import pandas as pd

from gcnbench.formats.known_answers import CHALLENGE_TIERS, COMPETITION_TIERS, TRACK_OF_TIER, UNSOLVED
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import CONFIRMED, PROPERTY_COLUMNS
from gcnbench.report.runtime import method_note
from gcnbench.report.tables import ReportTable, sorted_by, spread, summed
from gcnbench.report.verdicts import SCORING, scored, with_short_witnesses
from gcnbench.report.wording import counted, sentences, title_of_first

KEYS = ("standings", "tiers", "new_answers")
_MOST_SHOWN = 20
_RAN_NONE = "n/a"


def _tiered(run: Run, faults: pd.DataFrame) -> pd.DataFrame:
    """The rows on instances that have a tier in any of the merged runs."""
    listed = run.rows.loc[run.rows.tier != "", [*PROPERTY_COLUMNS, "tier", "known"]].drop_duplicates(PROPERTY_COLUMNS)
    if listed.empty:
        return listed
    # The index is kept through the merge, since the faults go by it.
    rows = run.rows.drop(columns=["tier", "known"]).reset_index()
    rows = rows.merge(listed, on=list(PROPERTY_COLUMNS)).set_index("index")
    rows = scored(rows.drop_duplicates([*PROPERTY_COLUMNS, "verifier"]), faults)
    unsat = rows.right & (rows.verdict == "unsat")
    sat = rows.right & (rows.verdict == "sat")
    # An answer is new only if the suite lists others, or calls the tier open. Otherwise it may just ship no answers.
    lists_answers = (rows.known != "unknown").any() or rows.tier.astype(str).str.endswith(UNSOLVED).any()
    is_new = (unsat & (rows.known == "unknown")) | (sat & (rows.known != "sat"))
    return rows.astype({"tier": str, "verifier": str}).assign(
        unsat=unsat,
        sat=sat,
        unsupported=rows.verdict == "unsupported",
        unconfirmed=unsat & ~rows.native & (rows.on_proof != CONFIRMED),
        new=is_new & lists_answers,
    )


def _by_tier(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    """Each verifier's counts, score and rank in each tier."""
    sums = summed("score", "unsat", "sat", "wrong", "unsupported", "unconfirmed", "seconds")
    groups = rows.groupby(["tier", "verifier"])
    data = groups.agg(ran=("score", "size"), **sums, timing=("timing", "first")).reset_index()
    data["instances"] = data.tier.map(rows.drop_duplicates(PROPERTY_COLUMNS).tier.value_counts())
    data["rank"] = data.groupby("tier").score.rank(method="min", ascending=False).astype(int)
    orders = {"tier": [*CHALLENGE_TIERS, *COMPETITION_TIERS, *TRACK_OF_TIER, *data.tier], "verifier": run.verifiers}
    data = sorted_by(data, ["tier", "rank", "verifier"], orders)
    counts = ["score", "instances", "ran", "unsat", "sat", "wrong", "unconfirmed"]
    return data[["tier", "rank", "verifier", *counts, "seconds", "timing", "unsupported"]].astype({"timing": str})


def _standing_text(decided: int, supported: int, instances: int) -> str:
    if supported == 0:
        return _RAN_NONE
    return str(decided) if supported == instances else f"{decided} of {supported}"


def _standings(by_tier: pd.DataFrame) -> ReportTable:
    """It shows a column for each track, or for each tier that belongs to none. Its data is by tier."""
    data = by_tier.assign(
        decided=by_tier.unsat + by_tier.sat,
        supported=by_tier.ran - by_tier.unsupported,
        track=by_tier.tier.map(TRACK_OF_TIER).fillna(""),
    )
    data = data[["verifier", "tier", "instances", "decided", "score", "supported", "track"]]
    by_column = data.assign(column=data.track.where(data.track != "", data.tier))
    sizes = by_column.drop_duplicates("tier").groupby("column", sort=False).instances.sum()
    heads = {column: f"{column} ({size})" for column, size in sizes.items()}

    sums = by_column.groupby(["verifier", "column"], sort=False)[["decided", "supported"]].sum().reset_index()
    texts = [_standing_text(row.decided, row.supported, sizes[row.column]) for row in sums.itertuples()]
    cells = spread(sums.assign(head=sums.column.map(heads), cell=texts), ["verifier"], "head").fillna(_RAN_NONE)
    totals = by_tier.groupby("verifier", sort=False)[["wrong", "score"]].sum()
    shown = cells[["verifier", *heads.values()]].join(totals, on="verifier")

    notes = [SCORING]
    if (sums.groupby("verifier").supported.sum() < sizes.sum()).any():
        notes.append(f'"3 of 8": it could run only 8 of the instances, or was given no more. "{_RAN_NONE}": none.')
    return ReportTable(
        key="standings",
        title=f"Standings: instances decided, by {'track' if (data.track != '').any() else 'tier'}",
        shown=shown.sort_values("score", ascending=False, kind="stable"),
        data=data,
        note=sentences(notes),
    )


def _rankings(data: pd.DataFrame) -> ReportTable:
    hidden = ["timing"]
    notes = []
    for column in ("wrong", "unsupported"):
        if not data[column].any():
            hidden.append(column)
    if (data.ran < data.instances).any():
        notes.append("An instance that a verifier did not run counts as undecided.")
    if data.unconfirmed.any():
        notes.append("unconfirmed: its unsat answers that no referee has confirmed. They score.")
    else:
        hidden.append("unconfirmed")
    if data.timing.nunique() == 1:
        notes.append(method_note(data.timing))
    else:
        hidden.append("seconds")  # they do not compare
    shown = data.assign(seconds=data.seconds.map("{:.2f}".format)).drop(columns=hidden)
    return ReportTable(
        key="tiers", title="Ranking in each tier", shown=shown, data=data, note=sentences(notes), key_columns=3
    )


def _how_checked(row: pd.Series) -> str:
    if row.sat and row.known == "unsat":
        return "its witness was replayed, so the known unsat is wrong"
    if row.sat:
        return "its witness was replayed"
    if row.native:
        return "built in, so no referee"
    return "UNCONFIRMED" if row.unconfirmed else "confirmed by the referee"


def _new_answers(run: Run, rows: pd.DataFrame) -> ReportTable:
    witnesses = {}
    for index, witness in run.witnesses(rows[rows.sat]).items():
        witnesses[index] = run.threat_of(rows.network[index]).witness_text(witness)
    data = rows[[*OBJECTION_KEY, "verdict"]].assign(
        check=rows.apply(_how_checked, axis=1), witness=[witnesses.get(index, "") for index in rows.index]
    )
    shown = with_short_witnesses(data.head(_MOST_SHOWN))
    return ReportTable(
        key="new_answers",
        title=title_of_first("Answers that nobody had before", len(shown), len(data)),
        shown=shown,
        data=data,
        note="new_answers.csv has each one, with its whole witness.",
        key_columns=3,
    )


def tier_tables(run: Run, faults: pd.DataFrame) -> tuple[list[ReportTable], list[str]]:
    """The tables, and what the top of the report should say of them."""
    rows = _tiered(run, faults)
    if rows.empty:
        return [], []
    by_tier = _by_tier(run, rows)
    new = rows[rows.new]
    tables = [_standings(by_tier), _rankings(by_tier)]
    if new.empty:
        return tables, []
    count = len(new.drop_duplicates(PROPERTY_COLUMNS))
    unconfirmed = int(new.unconfirmed.sum())
    remark = f"{counted(count, 'instance has', 'instances have')} an answer that nobody had before."
    if unconfirmed:
        remark += f" {counted(unconfirmed, 'of these claims is', 'of these claims are')} unconfirmed."
    return [*tables, _new_answers(run, new)], [remark]
