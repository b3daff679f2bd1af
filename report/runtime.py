"""The table and the plots of time. Times that were measured in different ways never share a plot."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gcnbench.harness.results import ONE_CORE, SHARED, SINGLE, Run
from gcnbench.harness.rows import node_checksum
from gcnbench.report.common import SCENARIO
from gcnbench.report.plots import (
    Plot,
    Styles,
    budget_curves,
    label_in_decimals,
    layered,
    panels,
    tick_whole_numbers,
    with_legend,
)
from gcnbench.report.tables import ReportTable, spread
from gcnbench.report.wording import (
    counted,
    dagger_note,
    extent_note,
    marked,
    network_name,
    sentences,
    targets_noun,
    total_noun,
)

PER_BUDGET = "per-budget"
# The ways of timing, from the best down.
METHODS = {
    ONE_CORE: "one instance at a time, on one core",
    PER_BUDGET: "each budget as one batch on all jobs, with its witnesses replayed",
    SINGLE: "one instance at a time, with no limit on its cores",
    SHARED: "averages, with the work that a batch shares spread evenly over it",
}
_TIMED = [*SCENARIO, "verifier", "global"]
_LEAST_WARM_UP_SHOWN = 0.05  # seconds


def method_note(methods: Iterable[str]) -> str:
    used = [method for method in METHODS if method in set(methods)]
    if len(used) == 1:
        return f"Timing: {METHODS[used[0]]}."
    meanings = "; ".join(f"{method} is {METHODS[method]}" for method in used)
    return f"Seconds compare only under the same timing: {meanings}. --one-at-a-time times all verifiers alike."


def medians(timings: pd.DataFrame) -> pd.DataFrame:
    """Over the repeats of each timing. The checksum tells which nodes were timed."""
    timed = timings.groupby([*_TIMED, "checksum"], sort=False, dropna=False).seconds
    return timed.agg(seconds="median", repeats="size").reset_index().assign(timing=PER_BUDGET)


def runtimes(run: Run, rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """What the rows add up to, or the medians where every budget was timed on its own on just these nodes.

    `frame` has the shares of `rows`.
    """
    columns = [*_TIMED, "scenario", "extent", "total_noun", "target_noun", "instances", "timing", "seconds"]
    data = frame.loc[frame.seconds.notna(), columns].assign(repeats=0)  # a union has no time
    if run.timings.empty:
        return data
    budget = [*SCENARIO, "global"]
    checksums = rows.drop_duplicates("question").groupby(budget, observed=True).node.agg(node_checksum)
    wanted = data[_TIMED].join(checksums.rename("checksum").astype(float), on=budget)
    timed = wanted.merge(medians(run.timings), how="left").set_axis(data.index)
    has_every_budget = timed.seconds.notna().groupby([data.scenario, data.verifier]).transform("all")
    data.update(timed.loc[has_every_budget, ["seconds", "repeats", "timing"]])
    return data


def _warm_up_note(manifests: list[dict[str, Any]]) -> str:
    warm_ups = {}
    for manifest in manifests:
        for verifier, seconds in manifest["warm_up_seconds"].items():
            if seconds >= _LEAST_WARM_UP_SHOWN:
                warm_ups[verifier] = f"{verifier} {seconds:g} s"
    if not warm_ups:
        return "Warming up and preparing are not included."
    return f"Warming up and preparing are not included: {', '.join(warm_ups.values())}."


def runtime_table(data: pd.DataFrame, manifests: list[dict[str, Any]]) -> ReportTable:
    cells = data.assign(
        cell=data.seconds.map("{:.3f}".format), verifier=data.verifier.map(marked), network=data.scenario
    )
    keys = ["network", "verifier"]
    if data.timing.nunique() > 1:
        keys.append("timing")
    notes = [extent_note(data), method_note(data.timing)]
    repeats = sorted(set(data.repeats) - {0})
    if repeats:
        notes.append(f"A budget's own time is the median of {' or '.join(map(str, repeats))} runs.")
    notes += [_warm_up_note(manifests), dagger_note(data.verifier)]
    return ReportTable(
        key="runtime",
        title=f"Runtime: seconds summed over the {targets_noun(data)}, by {total_noun(data)}",
        shown=spread(cells, keys, "global"),
        data=data[[*_TIMED, "seconds", "repeats", "timing"]],
        note=sentences(notes),
        key_columns=len(keys),
    )


def _by_method(frame: pd.DataFrame, key: str) -> list[tuple[str, str, pd.DataFrame]]:
    """A plot's key, the method and its rows, for each way of timing that was used. The best gets the plain key."""
    parts: list[tuple[str, str, pd.DataFrame]] = []
    for method in METHODS:
        rows = frame[frame.timing == method]
        if len(rows):
            suffix = "_" + method.replace("-", "_") if parts else ""
            parts.append((key + suffix, method, rows))
    return parts


def _finished(key: str, title: str, method: str, figure: Figure) -> Plot:
    figure.suptitle(method_note([method]), fontsize="small", color="#52606d")
    return with_legend(key, f"{title}: {METHODS[method]}", figure)


def runtime_plots(data: pd.DataFrame, style: Styles) -> list[Plot]:
    plots = []
    for key, method, frame in _by_method(data, "runtime"):
        figure, curves = budget_curves(frame, f"seconds, summed over the {targets_noun(frame)}", style)
        for panel, rows, look in curves:
            panel.plot(rows["global"], rows.seconds.clip(lower=1e-6), **look)
            panel.set_yscale("log")
            label_in_decimals(panel.yaxis)
        plots.append(_finished(key, "Runtime against budget", method, figure))
    return plots


def _sampled(count: int) -> np.ndarray:
    """Which of so many points to draw. The tail is where verifiers differ, so it is sampled most densely."""
    tail = count - np.geomspace(1, count, 400).astype(int).clip(1, count)
    shown = np.union1d(tail, np.linspace(count // 100, count - 1, 200).astype(int))
    return shown[shown >= count // 100]


def _draw_cactus(panel: Axes, decided: pd.DataFrame, looks: Styles) -> None:
    tick_whole_numbers(panel.yaxis)
    for verifier, look in looks.items():
        spent = np.sort(decided.seconds[decided.verifier == verifier]).cumsum()
        if len(spent):
            shown = _sampled(len(spent))
            panel.semilogx(spent[shown].clip(1e-9), shown + 1, markevery=[-1], **look)
            label_in_decimals(panel.xaxis)


def cactus_plots(run: Run, rows: pd.DataFrame, style: Styles) -> list[Plot]:
    """How many instances each verifier decides in a given time, if it takes its quickest first."""
    sizes = rows.groupby("network", observed=True).question.nunique()
    decided = rows.loc[rows.verdict.isin(["sat", "unsat"]), ["network", "verifier", "seconds", "timing"]]
    plots = []
    for key, method, frame in _by_method(decided, "cactus"):
        networks = [network for network in run.networks if (frame.network == network).any()]
        titles = [f"{network_name(name, run.networks[name])}, {counted(sizes[name], 'instance')}" for name in networks]
        figure, axes = panels(titles, x="seconds, summed from the quickest instance up", y="instances decided")
        looks = layered(style, set(frame.verifier.unique()))
        for panel, network in zip(axes, networks, strict=True):
            _draw_cactus(panel, frame[frame.network == network], looks)
        plots.append(_finished(key, "Instances decided against time", method, figure))
    return plots
