"""What all plots share. Without pyplot, none needs a display."""

import math
import warnings
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from gcnbench.core.errors import one_line
from gcnbench.formats.files import writing
from gcnbench.report.wording import marked

Styles = Mapping[str, dict[str, Any]]  # by verifier, the keywords for drawing its line
# A colour and a marker for each built-in verifier.
_BUILT_IN_LOOKS = {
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
        is_labelled = bool(super().__call__(x, pos))
        return f"{x:g}" if is_labelled else ""


def label_in_decimals(axis: Axis) -> None:
    """For a logarithmic axis. Its usual powers of ten need the parser of mathematics, which is slow to start."""
    axis.set_major_formatter(_Decimals())
    axis.set_minor_formatter(_Decimals())


def _looks(verifiers: Sequence[str]) -> dict[str, tuple[str, str]]:
    """A colour and a marker for each. They follow from its name, unless another verifier of the report has them."""
    looks = dict(_BUILT_IN_LOOKS)
    taken = set()
    for name in sorted(set(verifiers) - _BUILT_IN_LOOKS.keys()):
        first = zlib.crc32(name.encode())
        for slot in range(first, first + len(_COLOURS)):
            if _COLOURS[slot % len(_COLOURS)] not in taken:
                break
        else:  # every colour is in use
            slot = first + len(looks)
        colour = _COLOURS[slot % len(_COLOURS)]
        taken.add(colour)
        looks[name] = colour, _MARKERS[slot % len(_MARKERS)]
    return looks


def styles(verifiers: Sequence[str], unsound: Collection[str] = ()) -> Styles:
    looks = _looks(verifiers)
    style = {}
    for name in verifiers:
        colour, marker = looks[name]
        label = plain(marked(name))
        if name in unsound:
            label += " (unsound)"
        style[name] = {"color": colour, "marker": marker, "label": label}
    return style


def layered(style: Styles, drawn: Collection[str]) -> Styles:
    """Lines get thinner, and their hollow markers smaller, as they are drawn, so that none hides one beneath it."""
    order = [name for name in style if name in drawn]
    top = len(order) - 1
    layers = {}
    for position, name in enumerate(order):
        depth = (top - position) / max(top, 3)  # from 0 for the top line, to at most 1
        layers[name] = style[name] | {"linewidth": 0.9 + 2.1 * depth, "markersize": 4 + 5 * depth, "fillstyle": "none"}
    return layers


def tick_whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def panels(titles: Sequence[str], x: str, y: str, per_row: int = _PER_ROW) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title. `x` and `y` label the axes."""
    columns = min(per_row, len(titles))
    rows = math.ceil(len(titles) / per_row)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.8), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for index, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        panel.set(xlabel=x, ylabel="" if index % columns else y)
        panel.set_title(plain(title), fontsize="medium")
        tick_whole_numbers(panel.xaxis)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(key: str, title: str, figure: Figure) -> Plot:
    """With one legend below all panels, in which each label stands once."""
    handles: dict[str, Artist] = {}
    for panel in figure.axes:
        panel_handles, labels = panel.get_legend_handles_labels()
        handles.update(zip(labels, panel_handles, strict=True))
    if handles:
        entry_inches = 0.75 + 0.075 * max(map(len, handles))
        fitting = int(figure.get_figwidth() // entry_inches)
        columns = max(1, min(len(handles), fitting))
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return Plot(key, title, figure)


class BudgetCurve(NamedTuple):
    """One verifier in one scenario: where to draw, what and how."""

    panel: Axes
    rows: pd.DataFrame
    look: dict[str, Any]


def budget_curves(frame: pd.DataFrame, y: str, style: Styles) -> tuple[Figure, list[BudgetCurve]]:
    """A figure with a panel for each scenario, and the curves that the caller is to draw against the global budget."""
    scenarios = frame.groupby("scenario", sort=False)
    figure, axes = panels([f"{name}, {rows.extent.iat[0]}" for name, rows in scenarios], x="", y=y)
    looks = layered(style, set(frame.verifier))
    curves = []
    for panel, (_, scenario) in zip(axes, scenarios, strict=True):
        panel.set_xlabel(scenario.total_noun.iat[0])
        if (scenario["global"] % 1 != 0).any():
            panel.xaxis.set_major_locator(MaxNLocator(nbins=5))
            panel.xaxis.set_major_formatter("{x:g}")
        for verifier, rows in scenario.groupby("verifier", sort=False):
            look = looks[str(verifier)] | {"markevery": max(1, len(rows) // 12)}
            curves.append(BudgetCurve(panel, rows, look))
    return figure, curves
