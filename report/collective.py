"""The table and plot of collective certificates."""

from pathlib import Path

import numpy as np
import pandas as pd

from gcnbench.baselines.published import COLLECTIVE_DELETIONS
from gcnbench.core.errors import InputError
from gcnbench.formats.files import read_json
from gcnbench.formats.layout import COLLECTIVE_MANIFEST, CURVE
from gcnbench.formats.manifests import CollectiveManifest
from gcnbench.formats.own_tables import read_table
from gcnbench.report.plots import Plot, layered, panels, styles, with_legend
from gcnbench.report.tables import ReportTable, beside, spread
from gcnbench.report.wording import marked, sentences

_MOST_COLUMNS = 8
_DIRECTION_WORDS = {"add": "additions", "delete": "deletions", "both": "any flips"}
_CURVE_COLUMNS = {
    "budget": "int64",
    "certified": "float64",
    "naive": "float64",
    "optimal": "category",
    "certified_nodes": "int64",
}
_FIELDS_NOTE = (
    "In brackets: as published. The published Citeseer and Cora-ML curves overstate robustness: they take receptive "
    "fields from the directed citations, though the GCN runs on the symmetric graph. Ours are the true fields."
)


def read_curve(folder: Path) -> pd.DataFrame:
    manifest = read_json(folder / COLLECTIVE_MANIFEST, 1, CollectiveManifest)
    (verifier,) = manifest["settings"]["verifier"]
    curve = read_table(folder / CURVE, _CURVE_COLUMNS).reset_index(drop=True)
    if curve.empty or curve.budget.duplicated().any() or not curve[["certified", "naive"]].stack().between(0, 1).all():
        raise InputError(f"{folder / CURVE}: it must have one row for each budget, with shares from 0 to 1")
    curve["optimal"] = curve.optimal.astype(str).str.lower() == "true"
    return curve.assign(network=manifest["name"], verifier=verifier, flips=manifest["settings"]["flips"])


def _with_published(curves: pd.DataFrame, compare: bool) -> pd.DataFrame:
    comparable = compare & (curves.flips == "delete") & (curves.verifier == "poly-topk")
    published = [
        COLLECTIVE_DELETIONS.get(network, {}).get(budget)
        for network, budget in zip(curves.network, curves.budget, strict=True)
    ]
    return curves.assign(published=pd.Series(published, curves.index, float).where(comparable))


def _shown_budgets(budgets: list[int]) -> list[int]:
    """All if they fit. Otherwise those that have published figures, or else an even spread."""
    if len(budgets) <= _MOST_COLUMNS:
        return budgets
    published = [budget for budget in COLLECTIVE_DELETIONS["citeseer"] if budget in budgets]
    if len(published) > 2:
        return published
    return [budgets[position] for position in np.linspace(0, len(budgets) - 1, _MOST_COLUMNS).astype(int)]


def _table(data: pd.DataFrame) -> ReportTable:
    rows = data[data.budget.isin(_shown_budgets(data.budget.unique().tolist()))]
    cells = [beside(ours, theirs, digits=4) for ours, theirs in zip(rows.certified, rows.published, strict=True)]
    rows = rows.assign(cell=cells, verifier=rows.verifier.map(marked))
    notes = []
    if data.published.notna().any():
        notes.append(_FIELDS_NOTE)
    if not data.optimal.all():
        notes.append("The solver stopped early at some budgets: those shares are valid, but may be low.")
    return ReportTable(
        key="collective",
        title="Collective certificate: share of nodes certified, by shared budget",
        shown=spread(rows, ["network", "flips", "verifier"], "budget"),
        data=data,
        note=sentences(notes),
        key_columns=3,
    )


def _plot(data: pd.DataFrame) -> Plot:
    """A curve for any flips holds for each direction, and is drawn beside both, as the paper does with Dual."""
    directions = [direction for direction in ("add", "delete") if direction in data.flips.unique()] or ["both"]
    places = [(network, direction) for direction in directions for network in data.network.unique()]
    titles = [f"{network}, {_DIRECTION_WORDS[direction]}" for network, direction in places]
    figure, axes = panels(titles, x="shared budget", y="share certified", per_row=data.network.nunique())
    verifiers = list(data.verifier.unique())
    style = layered(styles(verifiers), verifiers)
    for panel, (network, direction) in zip(axes, places, strict=True):
        in_panel = data[(data.network == network) & data.flips.isin([direction, "both"])]
        for verifier, curve in in_panel.groupby("verifier", sort=False):
            look = style[str(verifier)]
            panel.plot(curve.budget, curve.certified, markevery=max(1, len(curve) // 10), **look)
            panel.plot(
                curve.budget, curve.naive, linestyle=":", color=look["color"], label=look["label"] + ", per node"
            )
            if curve.published.notna().any():
                panel.plot(curve.budget, curve.published, "x", color=look["color"], label="published")
        panel.set_ylim(0, 1.02)
    return with_legend("collective", "Collective certificate (solid) and the naive per-node one (dotted)", figure)


def collective_items(curves: pd.DataFrame, compare: bool) -> list[ReportTable | Plot]:
    """`compare`: the curves are of the paper's models, without a local limit."""
    data = _with_published(curves, compare)
    return [_table(data), _plot(data)]
