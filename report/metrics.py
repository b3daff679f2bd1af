"""From a run's rows to shares and uncertainty regions. A verifier's figures come from its own rows only."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.baselines import published
from gcnbench.core.property import default_local
from gcnbench.harness.results import PROPERTY_COLUMNS, Run
from gcnbench.registry import PAPER

SCENARIO = ["network", "local", "flips"]
UNION, PAPER_UNION = "union", "union of the paper's"


def marked(verifier: str) -> str:
    """A verifier's name, with a dagger if it is not from the paper."""
    return verifier if verifier.split(" (run ")[0] in (*PAPER, UNION, PAPER_UNION) else f"{verifier} †"


def network_name(name: str, about: Mapping[str, Any]) -> str:
    return name + " (synthetic)" * bool(about.get("synthetic"))


def scenario_names(run: Run, frame: pd.DataFrame) -> pd.Series:
    """The network's name, and its local budget and kind of flip where the run has several."""
    several = frame[SCENARIO].drop_duplicates().network.duplicated().any()
    return pd.Series(
        [
            network_name(network, run.networks[network]) + f", local {local}, {flips}" * int(several)
            for network, local, flips in frame[SCENARIO].to_numpy(object)
        ],
        frame.index,
    )


def shares(run: Run) -> pd.DataFrame:
    """Per scenario, verifier and global budget: instances, and the percentages proven robust and not refuted."""
    rows = run.rows[[*PROPERTY_COLUMNS, "verifier", "seconds"]].assign(
        unsat=run.rows.verdict == "unsat", sat=run.rows.verdict == "sat"
    )
    unions = {UNION: run.verifiers} if len(run.verifiers) > 1 else {}
    if 1 < len(set(PAPER) & set(run.verifiers)) < len(run.verifiers):
        unions = {PAPER_UNION: list(PAPER), **unions}
    totals = {"instances": ("sat", "size"), "unsat": ("unsat", "sum"), "sat": ("sat", "sum")}
    frames = [
        rows.groupby([*SCENARIO, "verifier", "global"], observed=True)
        .agg(**totals, seconds=("seconds", "sum"))
        .reset_index()
    ]
    for name, members in unions.items():
        best = rows[rows.verifier.isin(members)].groupby(PROPERTY_COLUMNS, observed=True)[["unsat", "sat"]].any()
        best["unsat"] &= ~best.sat  # a replayed witness outranks any claim
        frames.append(
            best.groupby([*SCENARIO, "global"], observed=True).agg(**totals).reset_index().assign(verifier=name)
        )
    frame = pd.concat(frames).astype({"network": str, "flips": str, "verifier": str})
    order = {"network": list(run.networks), "verifier": [*run.verifiers, *unions]}
    frame = frame.sort_values(
        [*SCENARIO, "verifier", "global"],
        key=lambda c: c.map(order[c.name].index) if c.name in order else c,
        ignore_index=True,
    )
    frame["lower"], frame["upper"] = 100 * frame.unsat / frame.instances, 100 - 100 * frame.sat / frame.instances
    frame["scenario"] = scenario_names(run, frame)
    frame["paper_graph"] = [
        _paper_graph(run.networks[r.network], r.local, r.flips, r.instances) for r in frame.itertuples()
    ]
    keys = frame[["paper_graph", "verifier", "global"]].itertuples(index=False, name=None)
    frame["published"] = [published.LOWER_BOUNDS.get(key, np.nan) for key in keys]
    return frame


def _paper_graph(about: dict[str, Any], local: int, flips: str, instances: int) -> str:
    """The graph's name in the paper, if this is exactly the paper's experiment."""
    same = instances == about["nodes"] and local == default_local(about["features"]) and flips == "both"
    return about.get("builtin", "") if same else ""


def regions(frame: pd.DataFrame) -> pd.DataFrame:
    """Per scenario and verifier, the gap between its upper and lower bound over the budgets, as shares of 1."""
    rows = []
    for (scenario, verifier), own in frame.groupby(["scenario", "verifier"], sort=False):
        undecided, budgets = own.instances - own.unsat - own.sat, own["global"].to_numpy()
        gap = (undecided / own.instances).to_numpy()
        graph = (
            own.paper_graph.iloc[0] if tuple(budgets) == published.BUDGETS and own.paper_graph.nunique() == 1 else ""
        )
        rows.append(
            {
                "scenario": scenario,
                "verifier": verifier,
                "instances": own.instances.sum(),
                "undecided": undecided.sum(),
                "trapezoid": np.trapezoid(gap, budgets) if len(budgets) > 1 else np.nan,
                "published": published.REGIONS.get(graph, {}).get(verifier, np.nan),
                "sum": gap.sum(),
            }
        )
    return pd.DataFrame(rows)
