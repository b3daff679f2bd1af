"""What all plots share, and the plots of the uncertainty regions. Without pyplot, none needs a display."""

import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from gcnbench.core.errors import one_line
from gcnbench.formats.files import writing
from gcnbench.report.metrics import PAPER_UNION, UNION, marked

Styles = Mapping[str, dict[str, Any]]
_OWN = {
    "interval": ("#8c8c8c", "p"),
    "poly-max": ("#56b4e9", "v"),
    "poly-topk": ("#0072b2", "^"),
    "dual-o": ("#e0a526", "s"),
    "dual-f": ("#d55e00", "D"),
    "poly-jensen": ("#009e73", "o"),
    "exact": ("#000000", "x"),
}
_COLOURS = (
    "#cc79a7",
    "#7b3294",
    "#8c510a",
    "#b2182b",
    "#7fb800",
    "#e7298a",
    "#1f2f7a",
    "#17a8b8",
    "#6b6b00",
    "#a78bfa",
)
_MARKERS = "<>h*P+X"
_PER_ROW = 3


@dataclass(frozen=True)
class Plot:
    key: str
    title: str
    figure: Figure

    def save(self, picture: Path) -> None:
        """As PNG, and as PDF with TrueType fonts, since publishers refuse the Type 3 ones."""
        picture.parent.mkdir(parents=True, exist_ok=True)
        # A user's name may have glyphs that the font lacks.
        with warnings.catch_warnings(action="ignore"), matplotlib.rc_context({"pdf.fonttype": 42}):
            with writing(picture):
                self.figure.savefig(picture, dpi=130)
            self.figure.set_layout_engine("none")  # finding the layout again would take as long as drawing
            with writing(picture.with_suffix(".pdf")):
                self.figure.savefig(picture.with_suffix(".pdf"))


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return one_line(text, 70).replace("$", r"\$")


class _Decimals(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def label_in_decimals(axis: Axis) -> None:
    """For a logarithmic axis. Its usual powers of ten need the parser of mathematics, which is slow to start."""
    axis.set_major_formatter(_Decimals())
    axis.set_minor_formatter(_Decimals())


def styles(verifiers: Sequence[str], unsound: Collection[str] = ()) -> Styles:
    """A colour and a marker for each. They follow from its name, unless another verifier of the report has them."""
    looks, taken = dict(_OWN), set[int]()
    for name in sorted(set(verifiers) - _OWN.keys()):
        first = zlib.crc32(name.encode())
        slot = next(
            (s for s in range(first, first + len(_COLOURS)) if s % len(_COLOURS) not in taken), first + len(looks)
        )
        taken.add(slot % len(_COLOURS))
        looks[name] = _COLOURS[slot % len(_COLOURS)], _MARKERS[slot % len(_MARKERS)]
    labels = {name: plain(marked(name)) + " (unsound)" * (name in unsound) for name in verifiers}
    return {name: {"color": looks[name][0], "marker": looks[name][1], "label": labels[name]} for name in verifiers}


def layered(style: Styles, drawn: Collection[str]) -> Styles:
    """Lines get thinner, and their hollow markers smaller, as they are drawn, so that none hides one beneath it."""
    order = [name for name in style if name in drawn]
    below = {name: (len(order) - 1 - at) / max(len(order) - 1, 3) for at, name in enumerate(order)}
    return {
        name: style[name] | {"linewidth": 0.9 + 2.1 * depth, "markersize": 4 + 5 * depth, "fillstyle": "none"}
        for name, depth in below.items()
    }


def panels(titles: Sequence[str], x: str, y: str, per_row: int = _PER_ROW) -> tuple[Figure, list[Axes]]:
    columns, rows = min(per_row, len(titles)), -(-len(titles) // per_row)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.8), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for index, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        panel.set(xlabel=x, ylabel="" if index % columns else y)
        panel.set_title(plain(title), fontsize="medium")
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(key: str, title: str, figure: Figure) -> Plot:
    handles = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if handles:
        fitting = int(figure.get_figwidth() // (0.75 + 0.075 * max(map(len, handles))))
        columns = max(1, min(len(handles), fitting))
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return Plot(key, title, figure)


def budget_curves(
    frame: pd.DataFrame, y: str, style: Styles
) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame, dict[str, Any]]]]:
    """A panel for each scenario, and for each of its verifiers that panel, the rows and how to draw them."""
    scenarios = frame.groupby("scenario", sort=False)
    figure, axes = panels([f"{name}, {own.extent.iat[0]}" for name, own in scenarios], "global budget", y)
    looks = layered(style, set(frame.verifier))
    return figure, (
        (panel, own, looks[str(verifier)] | {"markevery": max(1, len(own) // 12)})
        for panel, (_, scenario) in zip(axes, scenarios, strict=True)
        for verifier, own in scenario.groupby("verifier", sort=False)
    )


def region_plots(frame: pd.DataFrame, style: Styles) -> list[Plot]:
    frame = frame[~frame.verifier.isin([UNION, PAPER_UNION])]
    figure, curves = budget_curves(frame, "robust nodes (%)", style)
    for panel, own, look in curves:
        panel.plot(own["global"], own.lower, **look)
        if own.sat.any():
            dashes = {"linestyle": "--", "linewidth": 0.7 * look["linewidth"], "marker": "_" if len(own) == 1 else ""}
            panel.plot(own["global"], own.upper, color=look["color"], **dashes)
            panel.fill_between(own["global"], own.lower, own.upper, color=look["color"], alpha=0.1, linewidth=0)
    bands = with_legend("uncertainty_regions", "Uncertainty regions: certified (solid) to not refuted (dashed)", figure)
    refuting = frame[frame.groupby(["scenario", "verifier"]).sat.transform("any").astype(bool)]
    if refuting.empty:
        return [bands]
    figure, curves = budget_curves(refuting, "undecided nodes (%)", style)
    for panel, own, look in curves:
        panel.plot(own["global"], own.upper - own.lower, **look)
        panel.fill_between(own["global"], own.upper - own.lower, color=look["color"], alpha=0.06, linewidth=0)
    return [bands, with_legend("undecided", "The height of each uncertainty region", figure)]
