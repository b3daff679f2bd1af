"""The plots. They are drawn without pyplot, so no display or global state is involved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gcnbench.core.errors import one_line
from gcnbench.harness.results import Run
from gcnbench.report.metrics import PAPER_UNION, UNION, marked

_COLOURS = {
    "interval": "#8c8c8c",
    "poly-max": "#56b4e9",
    "poly-topk": "#0072b2",
    "dual-o": "#f0c05a",
    "dual-f": "#d55e00",
    "poly-jensen": "#009e73",
    "exact": "#000000",
}
_OTHERS = ("#cc79a7", "#7b3294", "#8c510a", "#b2182b", "#5aae61")
_PER_ROW = 3


@dataclass(frozen=True)
class Plot:
    key: str
    title: str
    figure: Figure


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return one_line(text, 60).replace("$", r"\$")


def styles(verifiers: Sequence[str]) -> dict[str, dict[str, Any]]:
    others = cycle(_OTHERS)
    return {name: {"color": _COLOURS.get(name) or next(others), "label": plain(marked(name))} for name in verifiers}


def panels(titles: Sequence[str], x: str, y: str, per_row: int = _PER_ROW) -> tuple[Figure, list[Axes]]:
    columns, rows = min(per_row, len(titles)), -(-len(titles) // per_row)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for index, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        panel.set(title=plain(title), xlabel=x, ylabel="" if index % columns else y)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(key: str, title: str, figure: Figure) -> Plot:
    handles = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if handles:
        columns = min(len(handles), int(figure.get_figwidth() // 1.6))
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return Plot(key, title, figure)


def _curves(frame: pd.DataFrame, axes: list[Axes]) -> Iterator[tuple[Axes, pd.DataFrame, dict[str, Any]]]:
    style = styles(frame.verifier.unique())
    for panel, (_, scenario) in zip(axes, frame.groupby("scenario", sort=False), strict=True):
        for verifier, own in scenario.groupby("verifier", sort=False):
            yield panel, own, style[str(verifier)]


def region_plots(frame: pd.DataFrame) -> list[Plot]:
    frame = frame[~frame.verifier.isin([UNION, PAPER_UNION])]
    figure, axes = panels(frame.scenario.unique(), "global budget", "robust nodes (%)")
    for panel, own, style in _curves(frame, axes):
        panel.plot(own["global"], own.lower, marker=".", markersize=4, linewidth=1.2, **style)
        if own.sat.any():
            panel.plot(own["global"], own.upper, linewidth=0.7, linestyle="--", color=style["color"])
            panel.fill_between(own["global"], own.lower, own.upper, color=style["color"], alpha=0.13, linewidth=0)
    bands = with_legend("uncertainty_regions", "Uncertainty regions: certified (solid) to not refuted (dashed)", figure)
    refuting = frame[frame.groupby(["scenario", "verifier"]).sat.transform("any").astype(bool)]
    if refuting.empty:
        return [bands]
    figure, axes = panels(refuting.scenario.unique(), "global budget", "undecided nodes (%)")
    for panel, own, style in _curves(refuting, axes):
        panel.plot(own["global"], own.upper - own.lower, marker=".", **style)
        panel.fill_between(own["global"], own.upper - own.lower, color=style["color"], alpha=0.08, linewidth=0)
    return [bands, with_legend("undecided", "The height of each uncertainty region", figure)]


def runtime_plot(data: pd.DataFrame) -> Plot:
    figure, axes = panels(data.scenario.unique(), "global budget", "seconds for all nodes")
    for panel, own, style in _curves(data, axes):
        panel.plot(own["global"], own.seconds.clip(lower=1e-6), marker=".", **style)
        panel.set_yscale("log")
    return with_legend("runtime", "Runtime against budget", figure)


def cactus_plot(run: Run) -> Plot:
    figure, axes = panels(list(run.networks), "seconds, summed from the quickest instance up", "instances decided")
    decided, style = (
        run.rows.loc[run.rows.verdict.isin(["sat", "unsat"]), ["network", "verifier", "seconds"]],
        styles(run.verifiers),
    )
    for panel, network in zip(axes, run.networks, strict=True):
        for verifier in run.verifiers:
            spent = np.sort(
                decided.seconds[(decided.network == network) & (decided.verifier == verifier)].to_numpy()
            ).cumsum()
            if len(spent):
                # The tail is where verifiers differ, so it is sampled most densely.
                shown = np.unique(len(spent) - np.geomspace(1, len(spent), 400).astype(int).clip(1, len(spent)))
                shown = np.union1d(shown, np.linspace(len(spent) // 100, len(spent) - 1, 200).astype(int))
                shown = shown[shown >= len(spent) // 100]
                panel.semilogx(
                    spent[shown].clip(1e-9), shown + 1, marker="o", markersize=4, markevery=[-1], **style[verifier]
                )
    return with_legend("cactus", "Instances decided against time", figure)
