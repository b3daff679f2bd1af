"""The report on whatever some folders hold."""

from pathlib import Path

import pandas as pd

from gcnbench.formats.files import read_json
from gcnbench.formats.layout import (
    COLLECTIVE_PART,
    CURVE,
    EXACT_PART,
    PAPER_MANIFEST,
    RUN_MANIFEST,
    TIMINGS,
    TRAINING_PART,
)
from gcnbench.harness.results import Run, merge, read_run
from gcnbench.report import collective, training
from gcnbench.report.document import Document


def paper_runs(folder: Path) -> list[Run]:
    return [read_run(place) for place in (folder, folder / EXACT_PART) if (place / RUN_MANIFEST).exists()]


def build_document(folders: list[Path]) -> Document:
    """The report on run folders and paper folders, with every part that they hold."""
    papers = [folder for folder in folders if (folder / PAPER_MANIFEST).exists()]
    runs = [run for folder in folders for run in (paper_runs(folder) if folder in papers else [read_run(folder)])]
    reduced = any(read_json(folder / PAPER_MANIFEST, 1).get("settings", {}).get("quick") for folder in papers)
    document = Document("gcnbench report" + " (REDUCED: --quick runs fewer repeats, curves, seeds and steps)" * reduced)
    timings = [folder / TIMINGS for folder in folders if (folder / TIMINGS).exists()]
    if runs:
        document.add_run(merge(runs), timings)
    elif timings:
        document.add_timings(timings)
    for folder in papers[:1]:
        curves = [collective.read_curve(path.parent) for path in sorted(folder.glob(f"{COLLECTIVE_PART}/*/{CURVE}"))]
        if curves:
            document.items += collective.collective_items(pd.concat(curves, ignore_index=True), compare=True)
        if table := training.training_table(folder / TRAINING_PART):
            document.items.append(table)
    return document
