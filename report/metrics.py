"""From a run's rows to shares and uncertainty regions. A verifier's figures come from its own rows only."""

from typing import Any

import numpy as np
import pandas as pd

from gcnbench.baselines import published
from gcnbench.harness.results import Run
from gcnbench.registry import PAPER
from gcnbench.report.common import SCENARIO
from gcnbench.report.tables import sorted_by
from gcnbench.report.wording import PAPER_UNION, UNION, counted, scenario_names, target_noun
from gcnbench.threats.features.threat import default_local

_COUNTS = {"instances": ("sat", "size"), "unsat": ("unsat", "sum"), "sat": ("sat", "sum")}


def _unions(verifiers: list[str]) -> dict[str, list[str]]:
    """The members of each union that would not just repeat another row."""
    unions = {}
    if 1 < len(set(PAPER) & set(verifiers)) < len(verifiers):
        unions[PAPER_UNION] = list(PAPER)
    if len(verifiers) > 1:
        unions[UNION] = verifiers
    return unions


def _counts_by_verifier(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby([*SCENARIO, "verifier", "global"], observed=True)
    counts = groups.agg(**_COUNTS, seconds=("seconds", "sum"), timing=("timing", "first"))
    return counts.reset_index().astype({"timing": str})


def _counts_of_union(rows: pd.DataFrame) -> pd.DataFrame:
    """An instance is decided if any of its rows is. A replayed witness outranks any claim of a proof."""
    instances = rows.drop_duplicates("question")
    refuted = instances.question.isin(rows.question[rows.sat])
    proven = instances.question.isin(rows.question[rows.unsat]) & ~refuted
    instances = instances.assign(sat=refuted, unsat=proven)
    return instances.groupby([*SCENARIO, "global"], observed=True).agg(**_COUNTS).reset_index()


def _extent(counts: pd.Series, targets: int, facts: dict[str, Any]) -> str:
    """Which targets a scenario's figures are of, given how many it has, and how many at each budget."""
    noun = target_noun(facts)
    if counts.min() < targets:
        span = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
        return f"{span} {noun}s a budget, not the same at each"
    if targets == facts[f"{noun}s"] and targets > 1:
        return f"all {targets:,} {noun}s"
    return counted(targets, noun)


def _extents(run: Run, rows: pd.DataFrame, frame: pd.DataFrame) -> list[str]:
    """For each row of `frame`, which counts `rows`."""
    nodes = rows.groupby(SCENARIO, observed=True).node.nunique()
    extents = {}
    for scenario, counts in frame.groupby(SCENARIO):
        extents[scenario] = _extent(counts.instances, int(nodes[scenario]), run.networks[counts.network.iat[0]])
    return [extents[scenario] for scenario in frame[SCENARIO].itertuples(index=False, name=None)]


def _paper_graph(facts: dict[str, Any], local: int, flips: str, instances: int) -> str:
    """The graph's name in the paper, if this is exactly the paper's experiment."""
    same = instances == facts["nodes"] and local == default_local(facts["features"]) and flips == "both"
    return facts.get("builtin", "") if same else ""


def shares(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    """Per scenario, verifier and global budget of some common rows: the percentages proven robust and not refuted.

    They are the columns `lower` and `upper`, since the share that is truly robust lies between them.
    """
    rows = rows.assign(unsat=rows.verdict == "unsat", sat=rows.verdict == "sat")
    unions = _unions(run.verifiers)
    frames = [_counts_by_verifier(rows)]
    for name, members in unions.items():
        frames.append(_counts_of_union(rows[rows.verifier.isin(members)]).assign(verifier=name))
    frame = pd.concat(frames).astype({"network": str, "flips": str, "verifier": str})
    orders = {"network": list(run.networks), "verifier": [*run.verifiers, *unions]}
    frame = sorted_by(frame, [*SCENARIO, "verifier", "global"], orders).reset_index(drop=True)

    frame["lower"] = 100 * frame.unsat / frame.instances
    frame["upper"] = 100 - 100 * frame.sat / frame.instances
    frame["scenario"] = scenario_names(run, frame)
    frame["total_noun"] = [run.threat_of(network).total_noun for network in frame.network]
    frame["target_noun"] = [target_noun(run.networks[network]) for network in frame.network]
    frame["extent"] = _extents(run, rows, frame)
    frame["paper_graph"] = [
        _paper_graph(run.networks[row.network], row.local, row.flips, row.instances) for row in frame.itertuples()
    ]
    keys = frame[["paper_graph", "verifier", "global"]].itertuples(index=False, name=None)
    frame["published"] = [published.LOWER_BOUNDS.get(key, np.nan) for key in keys]
    return frame


def _undecided(frame: pd.DataFrame) -> pd.Series:
    return frame.instances - frame.unsat - frame.sat


def regions(frame: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """Per scenario and verifier: what `frame` leaves undecided, and the area of that share along `curves`."""
    keys = ["scenario", "verifier"]
    records = []
    for (scenario, verifier), curve in curves.groupby(keys, sort=False):
        share = (_undecided(curve) / curve.instances).to_numpy()
        budgets = curve["global"].to_numpy()
        trapezoid = np.trapezoid(share, budgets) if len(budgets) > 1 else np.nan
        as_published = np.nan
        if tuple(budgets) == published.BUDGETS:
            as_published = published.REGIONS.get(curve.paper_graph.iat[0], {}).get(verifier, np.nan)
        records.append((scenario, verifier, trapezoid, as_published, share.sum()))
    areas = pd.DataFrame(records, columns=[*keys, "trapezoid", "published", "sum"]).set_index(keys).astype(float)
    groups = frame.assign(undecided=_undecided(frame)).groupby(keys, sort=False)
    return groups[["instances", "undecided"]].sum().join(areas).reset_index()
