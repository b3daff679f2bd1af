"""The paper's tables: lower and upper bounds on the share of robust nodes, and the region between them."""

import pandas as pd

from gcnbench.report.common import SCENARIO
from gcnbench.report.metrics import dagger_note, extent_note, marked, regions
from gcnbench.report.tables import Table, beside, spread

_BRACKETS = "In brackets: as published."
_ROWS = ["scenario", "verifier"]


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(verifier=frame.verifier.map(marked)).rename(columns={"scenario": "network"})


def _note(frame: pd.DataFrame, *sentences: str) -> str:
    compared = "published" in frame and frame.published.notna().any()
    return " ".join(filter(None, [*sentences, _BRACKETS * int(compared), dagger_note(frame.verifier)]))


def _has(frame: pd.DataFrame, network: str, verifier: str) -> bool:
    compared = frame[frame.published.notna()]
    return bool((compared.scenario.str.startswith(network) & compared.verifier.str.startswith(verifier)).any())


def bound_tables(frame: pd.DataFrame, curves: pd.DataFrame, caveat: str) -> list[Table]:
    """`frame` has the shares of all common instances, and `curves` those of the nodes that have every budget."""
    keys = [*SCENARIO, "verifier", "global", "instances"]
    extent = extent_note(frame)
    pubmed = "The published Dual run on Pubmed appears to leave out 16 nodes." * _has(frame, "pubmed", "dual")
    lower = spread(frame.assign(cell=list(map(beside, frame.lower, frame.published))), _ROWS, "global")
    upper = spread(frame.assign(cell=frame.upper.map("{:.2f}".format)), _ROWS, "global")
    area = regions(frame, curves)
    shown = area.assign(
        trapezoid=list(map(beside, area.trapezoid, area.published)),
        sum=area["sum"].map(lambda total: beside(total, None)),
    )
    meaning = "The share of nodes left undecided: its trapezoid area over the global budget, "
    meaning += "which the paper prints, and its sum over the budgets run."
    meaning += "" if frame is curves else " Both count only the nodes that have every budget."
    dual_o = (
        "Dual-O differs from Dual-F only in a sparse float32 product, which changes nothing on a CPU; "
        "the published gap probably comes from a GPU kernel."
    ) * _has(area, "", "dual-o")
    return [
        Table(
            "lower_bounds",
            "Lower bound: percent of nodes certified, by global budget",
            _named(lower),
            frame[[*keys, "lower", "published"]],
            _note(frame, extent, caveat, pubmed),
            2,
        ),
        Table(
            "upper_bounds",
            "Upper bound: percent of nodes without a counterexample, by global budget",
            _named(upper),
            frame[[*keys, "upper"]],
            _note(frame[_ROWS], extent, caveat),
            2,
        ),
        Table(
            "uncertainty_regions",
            "Uncertainty region (lower is better)",
            _named(shown.drop(columns="published")),
            area.rename(columns={"scenario": "network"}),
            _note(area, meaning, extent_note(curves), caveat, dual_o, pubmed),
            2,
        ),
    ]
