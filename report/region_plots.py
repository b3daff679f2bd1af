"""The plots of the uncertainty regions, which lie between the shares of nodes certified and not refuted."""

import pandas as pd

from gcnbench.report.plots import Plot, Styles, budget_curves, with_legend
from gcnbench.report.wording import PAPER_UNION, UNION, targets_noun


def _bands(frame: pd.DataFrame, style: Styles) -> Plot:
    figure, curves = budget_curves(frame, f"robust {targets_noun(frame)} (%)", style)
    for panel, rows, look in curves:
        budgets = rows["global"]
        panel.plot(budgets, rows.lower, **look)
        if rows.sat.any():
            marker = "_" if len(rows) == 1 else ""  # a single point makes no line
            panel.plot(
                budgets,
                rows.upper,
                color=look["color"],
                linestyle="--",
                linewidth=0.7 * look["linewidth"],
                marker=marker,
            )
            panel.fill_between(budgets, rows.lower, rows.upper, color=look["color"], alpha=0.1, linewidth=0)
    return with_legend("uncertainty_regions", "Uncertainty regions: certified (solid) to not refuted (dashed)", figure)


def _heights(frame: pd.DataFrame, style: Styles) -> Plot:
    figure, curves = budget_curves(frame, f"undecided {targets_noun(frame)} (%)", style)
    for panel, rows, look in curves:
        height = rows.upper - rows.lower
        panel.plot(rows["global"], height, **look)
        panel.fill_between(rows["global"], height, color=look["color"], alpha=0.06, linewidth=0)
    for panel, _, _ in curves:
        _, top = panel.get_ylim()
        panel.set_ylim(bottom=-0.05 * top)  # around a flat zero, the axis would reach as far below as above
    return with_legend("undecided", "The height of each uncertainty region", figure)


def region_plots(frame: pd.DataFrame, style: Styles) -> list[Plot]:
    """`frame` has shares. Only a verifier that finds counterexamples has a region."""
    frame = frame[~frame.verifier.isin([UNION, PAPER_UNION])]
    plots = [_bands(frame, style)]
    refutes = frame.groupby(["scenario", "verifier"]).sat.transform("any").astype(bool)
    if refutes.any():
        plots.append(_heights(frame[refutes], style))
    return plots
