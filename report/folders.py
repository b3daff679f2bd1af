"""The report on whatever some folders hold."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from gcnbench.baselines import published
from gcnbench.formats.files import read_json
from gcnbench.formats.layout import (
    COLLECTIVE_PART,
    CURVE,
    PAPER_MANIFEST,
    TIMINGS,
    TRAINING_PART,
)
from gcnbench.harness.merging import merge
from gcnbench.harness.results import runs_in
from gcnbench.harness.rows import read_timings
from gcnbench.report import collective, training
from gcnbench.report.document import Document
from gcnbench.report.plots import Plot
from gcnbench.report.tables import ReportTable


def _numbered(item: ReportTable | Plot, budgets_were_timed: bool) -> ReportTable | Plot:
    """With its number in the paper, if it has one."""
    if item.key == "runtime" and not budgets_were_timed:
        return item  # averages over a batch of budgets are not the paper's experiment
    is_table = isinstance(item, ReportTable)
    if is_table and item.key in published.TABLES:
        place = f"Table {published.TABLES[item.key]}"
    elif is_table and item.key in published.FIGURES:
        place = f"the data of Figure {published.FIGURES[item.key]}"
    elif item.key in published.FIGURES:
        place = f"Figure {published.FIGURES[item.key]}"
    else:
        return item
    return replace(item, title=f"{item.title} ({place} of the paper)")


def _is_quick(paper: Path) -> bool:
    return bool(read_json(paper / PAPER_MANIFEST, 1).get("settings", {}).get("quick"))


def _experiments(paper: Path) -> list[ReportTable | Plot]:
    """The parts of a paper folder that are not runs."""
    items: list[ReportTable | Plot] = []
    curves = [collective.read_curve(path.parent) for path in sorted(paper.glob(f"{COLLECTIVE_PART}/*/{CURVE}"))]
    if curves:
        items += collective.collective_items(pd.concat(curves, ignore_index=True), compare=True)
    table = training.training_table(paper / TRAINING_PART)
    if table is not None:
        items.append(table)
    return items


def build_document(folders: list[Path]) -> Document:
    """The report on run folders and paper folders. Runs are merged; other experiments come from the first paper."""
    papers = [folder for folder in folders if (folder / PAPER_MANIFEST).exists()]
    runs = [run for folder in folders for run in runs_in(folder)]
    document = Document()
    if any(map(_is_quick, papers)):
        document.title += " (REDUCED: --quick runs fewer repeats, curves, seeds and steps)"
    timings = [folder / TIMINGS for folder in papers if (folder / TIMINGS).exists()]
    if runs:
        document.add_run(merge(runs))
    elif timings:
        document.add_timings(pd.concat(map(read_timings, timings)))
    if papers:
        document.items += _experiments(papers[0])
        document.items = [_numbered(item, budgets_were_timed=bool(timings)) for item in document.items]
    return document
