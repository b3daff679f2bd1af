"""Where a suite puts its instances in tiers: the standings, each tier's ranking, and answers that were not known."""

import pandas as pd

from gcnbench.core.errors import one_line
from gcnbench.formats.known_answers import CHALLENGE_TIERS, COMPETITION_TIERS
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import CONFIRMED, PROPERTY_COLUMNS
from gcnbench.report.banner import counted
from gcnbench.report.runtime import method_note
from gcnbench.report.tables import Table, spread
from gcnbench.report.verdicts import SCORING, WITNESS_SHOWN, scored

KEYS = ("standings", "tiers", "new_answers")
_MOST_SHOWN = 20


def _tiered(run: Run, faults: pd.DataFrame) -> pd.DataFrame:
    """The rows on instances that have a tier in any of the merged runs."""
    listed = run.rows.loc[run.rows.tier != "", [*PROPERTY_COLUMNS, "tier", "known"]].drop_duplicates(PROPERTY_COLUMNS)
    if listed.empty:
        return listed
    rows = run.rows.drop(columns=["tier", "known"]).reset_index().merge(listed).set_index("index")
    rows = scored(rows.drop_duplicates([*PROPERTY_COLUMNS, "verifier"]), faults)
    unsat, sat = (rows.right & (rows.verdict == verdict) for verdict in ("unsat", "sat"))
    return rows.astype({"tier": str, "verifier": str}).assign(
        unsat=unsat,
        sat=sat,
        unconfirmed=unsat & ~rows.native & (rows.on_proof != CONFIRMED),
        new=(unsat & (rows.known == "unknown")) | (sat & (rows.known != "sat")),
    )


def _by_tier(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    sums = {name: (name, "sum") for name in ("score", "unsat", "sat", "wrong", "unconfirmed", "seconds")}
    data = (
        rows.groupby(["tier", "verifier"]).agg(ran=("score", "size"), **sums, timing=("timing", "first")).reset_index()
    )
    data["instances"] = data.tier.map(rows.drop_duplicates(PROPERTY_COLUMNS).tier.value_counts())
    data["rank"] = data.groupby("tier").score.rank(method="min", ascending=False).astype(int)
    order = {"tier": [*CHALLENGE_TIERS, *COMPETITION_TIERS, *data.tier], "verifier": run.verifiers}
    data = data.sort_values(
        ["tier", "rank", "verifier"], key=lambda c: c.map(order[c.name].index) if c.name in order else c
    )
    counts = ["score", "instances", "ran", "unsat", "sat", "wrong", "unconfirmed"]
    return data[["tier", "rank", "verifier", *counts, "seconds", "timing"]].astype({"timing": str})


def _standings(by_tier: pd.DataFrame) -> Table:
    data = by_tier.assign(decided=by_tier.unsat + by_tier.sat)[["verifier", "tier", "instances", "decided", "score"]]
    heads = data.tier + " (" + data.instances.astype(str) + ")"
    cells = spread(data.assign(head=heads, cell=data.decided.astype(str)), ["verifier"], "head")
    totals = by_tier.groupby("verifier", sort=False)[["wrong", "score"]].sum()
    shown = cells[["verifier", *heads.unique()]].join(totals, on="verifier")
    shown = shown.sort_values("score", ascending=False, kind="stable")
    return Table("standings", "Standings: instances decided, by tier", shown, data, SCORING)


def _rankings(data: pd.DataFrame) -> Table:
    alike = data.timing.nunique() == 1
    unused = [name for name in ("wrong", "unconfirmed") if not data[name].any()] + [
        "timing",
        *["seconds"] * (not alike),
    ]
    notes = [
        "An instance that a verifier did not run counts as undecided." * bool((data.ran < data.instances).any()),
        "unconfirmed: its unsat answers that no referee has confirmed. They score." * bool(data.unconfirmed.any()),
        method_note(data.timing) * alike,
    ]
    shown = data.assign(seconds=data.seconds.map("{:.2f}".format)).drop(columns=unused)
    return Table("tiers", "Ranking in each tier", shown, data, " ".join(filter(None, notes)), 3)


def _check(row: pd.Series) -> str:
    if row.sat:
        return "its witness was replayed" + ", so the known unsat is wrong" * (row.known == "unsat")
    return "built in, so no referee" if row.native else "UNCONFIRMED" if row.unconfirmed else "confirmed by the referee"


def _new_answers(run: Run, rows: pd.DataFrame) -> Table:
    stored = run.witnesses(rows[rows.sat])
    witnesses = {at: run.threat_of(rows.network[at]).witness_text(witness) for at, witness in stored.items()}
    data = rows[[*OBJECTION_KEY, "verdict"]].assign(
        check=rows.apply(_check, axis=1), witness=[witnesses.get(at, "") for at in rows.index]
    )
    shown = data.head(_MOST_SHOWN)
    shown = shown.assign(witness=shown.witness.map(lambda text: one_line(text, WITNESS_SHOWN)))
    title = "Answers that nobody had before" + f": the first {len(shown)} of {len(data):,}" * (len(shown) < len(data))
    return Table("new_answers", title, shown, data, "new_answers.csv has each one, with its whole witness.", 3)


def tier_tables(run: Run, faults: pd.DataFrame) -> tuple[list[Table], list[str]]:
    """The tables, and what the top of the report should say of them."""
    rows = _tiered(run, faults)
    if rows.empty:
        return [], []
    by_tier, new = _by_tier(run, rows), rows[rows.new]
    tables = [_standings(by_tier), _rankings(by_tier)]
    if new.empty:
        return tables, []
    count, doubtful = len(new.drop_duplicates(PROPERTY_COLUMNS)), int(new.unconfirmed.sum())
    remark = f"{counted(count, 'instance has', 'instances have')} an answer that nobody had before."
    remark += f" {counted(doubtful, 'of these claims is', 'of these claims are')} unconfirmed." * bool(doubtful)
    return [*tables, _new_answers(run, new)], [remark]
