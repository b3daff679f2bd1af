"""The paper's tables: lower and upper bounds on the share of robust nodes, and the region between them."""

import pandas as pd

from gcnbench.report.common import SCENARIO
from gcnbench.report.metrics import regions
from gcnbench.report.tables import ReportTable, beside, spread
from gcnbench.report.wording import dagger_note, extent_note, marked, sentences, targets_noun, total_noun

_ROWS = ["scenario", "verifier"]
_DATA_KEYS = [*SCENARIO, "verifier", "global", "instances"]
_DUAL_O_NOTE = (
    "Dual-O differs from Dual-F only in a sparse float32 product, which changes nothing on a CPU; "
    "the published gap probably comes from a GPU kernel."
)


def _for_reading(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(verifier=frame.verifier.map(marked)).rename(columns={"scenario": "network"})


def _brackets_note(frame: pd.DataFrame) -> str:
    return "In brackets: as published." if frame.published.notna().any() else ""


def _pubmed_note(frame: pd.DataFrame) -> str:
    compared = frame[frame.published.notna()]
    if (compared.scenario.str.startswith("pubmed") & compared.verifier.str.startswith("dual")).any():
        return "The published Dual run on Pubmed appears to leave out 16 nodes."
    return ""


def _lower_bounds(frame: pd.DataFrame, caveat: str) -> ReportTable:
    cells = frame.assign(cell=list(map(beside, frame.lower, frame.published)))
    notes = [extent_note(frame), caveat, _pubmed_note(frame), _brackets_note(frame), dagger_note(frame.verifier)]
    return ReportTable(
        key="lower_bounds",
        title=f"Lower bound: percent of {targets_noun(frame)} certified, by {total_noun(frame)}",
        shown=_for_reading(spread(cells, _ROWS, "global")),
        data=frame[[*_DATA_KEYS, "lower", "published"]],
        note=sentences(notes),
        key_columns=2,
    )


def _upper_bounds(frame: pd.DataFrame, caveat: str) -> ReportTable:
    cells = frame.assign(cell=frame.upper.map("{:.2f}".format))
    return ReportTable(
        key="upper_bounds",
        title=f"Upper bound: percent of {targets_noun(frame)} without a counterexample, by {total_noun(frame)}",
        shown=_for_reading(spread(cells, _ROWS, "global")),
        data=frame[[*_DATA_KEYS, "upper"]],
        note=sentences([extent_note(frame), caveat, dagger_note(frame.verifier)]),
        key_columns=2,
    )


def _uncertainty_regions(frame: pd.DataFrame, curves: pd.DataFrame, caveat: str) -> ReportTable:
    areas = regions(frame, curves)
    digits = 2 if (frame["global"] % 1 == 0).all() else 5  # an area over radii is small
    trapezoids = [beside(ours, theirs, digits) for ours, theirs in zip(areas.trapezoid, areas.published, strict=True)]
    shown = areas.assign(trapezoid=trapezoids, sum=areas["sum"].map(beside))
    notes = [
        f"The share of {targets_noun(frame)} left undecided: its trapezoid area over the {total_noun(frame)}, "
        "which the paper prints, and its sum over the budgets run."
    ]
    if curves is not frame:
        notes.append(f"Both count only the {targets_noun(frame)} that have every budget.")
    notes += [extent_note(curves), caveat]
    if areas.verifier[areas.published.notna()].str.startswith("dual-o").any():
        notes.append(_DUAL_O_NOTE)
    notes += [_pubmed_note(frame), _brackets_note(areas), dagger_note(areas.verifier)]
    return ReportTable(
        key="uncertainty_regions",
        title="Uncertainty region (lower is better)",
        shown=_for_reading(shown.drop(columns="published")),
        data=areas.rename(columns={"scenario": "network"}),
        note=sentences(notes),
        key_columns=2,
    )


def bound_tables(frame: pd.DataFrame, curves: pd.DataFrame, caveat: str) -> list[ReportTable]:
    """`frame` has the shares of all common instances, and `curves` those of the nodes that have every budget."""
    return [_lower_bounds(frame, caveat), _upper_bounds(frame, caveat), _uncertainty_regions(frame, curves, caveat)]
