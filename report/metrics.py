"""From a run's rows to shares and uncertainty regions. A verifier's figures come from its own rows only."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.baselines import published
from gcnbench.harness.results import Run
from gcnbench.registry import PAPER
from gcnbench.report.common import SCENARIO
from gcnbench.threats.features.threat import default_local

UNION, PAPER_UNION = "union", "union of the paper's"


def marked(verifier: str) -> str:
    """A verifier's name, with a dagger if it is not from the paper."""
    return verifier if verifier.split(" (run ")[0] in (*PAPER, UNION, PAPER_UNION) else f"{verifier} †"


def dagger_note(verifiers: Iterable[str]) -> str:
    return "† Not from the paper." * any(marked(name) != name for name in verifiers)


def extent_note(frame: pd.DataFrame) -> str:
    extents = [f"{name}: {extent}" for name, extent in frame[["scenario", "extent"]].drop_duplicates().to_numpy()]
    return "; ".join(extents) + "." * bool(extents)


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
        dtype=str,
    )


def _extent(counts: pd.Series, nodes: int, graph_nodes: int) -> str:
    """Which nodes a scenario's figures are of, given how many `nodes` it has, and how many at each budget."""
    if counts.min() < nodes:
        span = " to ".join(f"{count:,}" for count in sorted({counts.min(), counts.max()}))
        return f"{span} nodes a budget, not the same at each"
    return f"{'all ' * (nodes == graph_nodes > 1)}{nodes:,} node{'s' * (nodes != 1)}"


def shares(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    """Per scenario, verifier and global budget of some common rows: the percentages proven robust and not refuted."""
    rows = rows.assign(unsat=rows.verdict == "unsat", sat=rows.verdict == "sat")
    unions = {UNION: run.verifiers} if len(run.verifiers) > 1 else {}
    if 1 < len(set(PAPER) & set(run.verifiers)) < len(run.verifiers):
        unions = {PAPER_UNION: list(PAPER), **unions}
    totals = {"instances": ("sat", "size"), "unsat": ("unsat", "sum"), "sat": ("sat", "sum")}
    groups = rows.groupby([*SCENARIO, "verifier", "global"], observed=True)
    frames = [
        groups.agg(**totals, seconds=("seconds", "sum"), timing=("timing", "first"))
        .reset_index()
        .astype({"timing": str})
    ]
    for name, members in unions.items():
        own = rows[rows.verifier.isin(members)]
        best = own.drop_duplicates("question")
        broken = best.question.isin(own.question[own.sat])  # a replayed witness outranks any claim
        best = best.assign(sat=broken, unsat=best.question.isin(own.question[own.unsat]) & ~broken)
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
    nodes = rows.groupby(SCENARIO, observed=True).node.nunique()
    extents = {
        key: _extent(own.instances, int(nodes[key]), run.networks[own.network.iat[0]]["nodes"])
        for key, own in frame.groupby(SCENARIO)
    }
    frame["extent"] = [extents[key] for key in frame[SCENARIO].itertuples(index=False, name=None)]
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


def regions(frame: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """Per scenario and verifier: what `frame` leaves undecided, and the area of that share along `curves`."""
    keys, areas = ["scenario", "verifier"], []
    for key, own in curves.groupby(keys, sort=False):
        gap, budgets = ((own.instances - own.unsat - own.sat) / own.instances).to_numpy(), own["global"].to_numpy()
        graph = own.paper_graph.iat[0] if tuple(budgets) == published.BUDGETS else ""
        trapezoid = np.trapezoid(gap, budgets) if len(budgets) > 1 else np.nan
        areas.append((*key, trapezoid, published.REGIONS.get(graph, {}).get(key[1], np.nan), gap.sum()))
    counts = frame.assign(undecided=frame.instances - frame.unsat - frame.sat).groupby(keys, sort=False)
    area = pd.DataFrame(areas, columns=[*keys, "trapezoid", "published", "sum"]).set_index(keys).astype(float)
    return counts[["instances", "undecided"]].sum().join(area).reset_index()
