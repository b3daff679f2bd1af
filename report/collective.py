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
from gcnbench.report.metrics import marked
from gcnbench.report.plots import Plot, layered, panels, styles, with_legend
from gcnbench.report.tables import Table, beside, spread

_MOST_COLUMNS = 8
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
    (verifier,), flips = manifest["settings"]["verifier"], manifest["settings"]["flips"]
    curve = read_table(folder / CURVE, _CURVE_COLUMNS).reset_index(drop=True)
    if curve.empty or curve.budget.duplicated().any() or not curve[["certified", "naive"]].stack().between(0, 1).all():
        raise InputError(f"{folder / CURVE}: it must have one row for each budget, with shares from 0 to 1")
    curve["optimal"] = curve.optimal.astype(str).str.lower() == "true"
    return curve.assign(network=manifest["name"], verifier=verifier, flips=flips)


def collective_items(curves: pd.DataFrame, compare: bool) -> list[Table | Plot]:
    """`compare`: the curves are of the paper's models, without a local limit."""
    comparable = compare & (curves.flips == "delete") & (curves.verifier == "poly-topk")
    published = [COLLECTIVE_DELETIONS.get(n, {}).get(b) for n, b in zip(curves.network, curves.budget, strict=True)]
    data = curves.assign(published=pd.Series(published, curves.index, float).where(comparable))
    budgets = data.budget.unique()
    landmarks = [budget for budget in COLLECTIVE_DELETIONS["citeseer"] if budget in budgets]
    if len(budgets) > _MOST_COLUMNS:
        budgets = (
            landmarks if len(landmarks) > 2 else budgets[np.linspace(0, len(budgets) - 1, _MOST_COLUMNS).astype(int)]
        )
    verifiers, rows = list(data.verifier.unique()), data[data.budget.isin(budgets)]
    rows = rows.assign(
        cell=[beside(ours, theirs, 4) for ours, theirs in zip(rows.certified, rows.published, strict=True)]
    )
    notes = [_FIELDS_NOTE] * int(data.published.notna().any())
    notes += ["The solver stopped early at some budgets: those shares are valid, but may be low."] * int(
        not data.optimal.all()
    )
    shown = spread(rows.assign(verifier=rows.verifier.map(marked)), ["network", "flips", "verifier"], "budget")
    table = Table(
        "collective",
        "Collective certificate: share of nodes certified, by shared budget",
        shown,
        data,
        " ".join(notes),
        3,
    )

    # A curve for any flips holds for each kind, and is drawn beside them, as the paper does with Dual.
    kinds = [kind for kind in ("add", "delete") if kind in data.flips.unique()] or ["both"]
    places = [(network, kind) for kind in kinds for network in data.network.unique()]
    style = layered(styles(verifiers), verifiers)
    words = {"add": "additions", "delete": "deletions", "both": "any flips"}
    figure, axes = panels(
        [f"{n}, {words[kind]}" for n, kind in places], "shared budget", "share certified", data.network.nunique()
    )
    for panel, (network, kind) in zip(axes, places, strict=True):
        for verifier, own in data[(data.network == network) & data.flips.isin([kind, "both"])].groupby(
            "verifier", sort=False
        ):
            look = style[str(verifier)]
            panel.plot(own.budget, own.certified, markevery=max(1, len(own) // 10), **look)
            panel.plot(own.budget, own.naive, linestyle=":", color=look["color"], label=look["label"] + ", per node")
            if own.published.notna().any():
                panel.plot(own.budget, own.published, "x", color=look["color"], label="published")
        panel.set_ylim(0, 1.02)
    return [
        table,
        with_legend("collective", "Collective certificate (solid) and the naive per-node one (dotted)", figure),
    ]
