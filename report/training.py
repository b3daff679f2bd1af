"""The table of robust training."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gcnbench.baselines import published
from gcnbench.formats.files import read_json
from gcnbench.formats.manifests import TrainingResult
from gcnbench.report.tables import ReportTable

_LARGE_EFFECT = 0.8
# The rows of the table in their order, each with the recipe that Cohen's d compares it with.
_COMPARED_WITH = {
    "ce": None,
    "dual-hinge": "poly-hinge",
    "poly-hinge": "dual-hinge",
    "jensen-hinge": "dual-hinge",
    "dual-bce": "poly-bce",
    "poly-bce": "dual-bce",
    "jensen-bce": "dual-bce",
    "dual-pressed": "jensen-pressed",
    "jensen-pressed": "dual-pressed",
}
# The figures that a training run stores, and their headings.
_MEASURES = {"poly-topk": "LB@12", "poly-jensen": "LB@12 by poly-jensen", "accuracy": "accuracy"}
_NOTE = (
    "Percent, mean ± deviation over the seeds. LB@12 is the share of all nodes that poly-topk certifies at global "
    "budget 12; accuracy is on the test nodes; -u trains on unlabelled nodes too. * Cohen's d is above 0.8 against "
    "dual with the same loss (for dual: against poly; pressed: against jensen). In brackets: as published. "
    "† Not from the paper. A pressed recipe gives the unlabelled nodes a larger share and margin in training."
)


def cohens_d(first: pd.Series, second: pd.Series) -> float:
    """The difference of the means over the pooled deviation; NaN with fewer than two values on a side."""
    if min(len(first), len(second)) < 2:
        return math.nan
    pooled = ((len(first) - 1) * first.var() + (len(second) - 1) * second.var()) / (len(first) + len(second) - 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(first.mean() - second.mean(), np.sqrt(pooled)))


class _SeedSummary(NamedTuple):
    """One measure of one recipe on one graph: a row of training.csv."""

    graph: str
    method: str
    seeds: int
    measure: str
    mean: float
    deviation: float
    cohens_d: float
    published: float | None

    def cell(self) -> str:
        text = f"{self.mean:.2f}"
        if self.seeds > 1:
            text += f" ± {self.deviation:.2f}"
        if self.cohens_d > _LARGE_EFFECT:
            text += " *"
        if self.published is not None:
            text += f" ({self.published:.2f})"
        return text


def _published_figures(graph: str, recipe: str) -> dict[str, float]:
    if (graph, recipe) not in published.TRAINING:
        return {}
    certified, accuracy = published.TRAINING[graph, recipe]
    return {"poly-topk": certified, "accuracy": accuracy}


def _summaries(graph: str, recipe: str, ours: pd.DataFrame, compared: pd.DataFrame | None) -> list[_SeedSummary]:
    """The two frames have a row for each seed."""
    summaries = []
    for measure, heading in _MEASURES.items():
        values = ours[measure]
        summary = _SeedSummary(
            graph=graph,
            method=recipe,
            seeds=len(values),
            measure=heading,
            mean=values.mean(),
            deviation=values.std(),
            cohens_d=math.nan if compared is None else cohens_d(values, compared[measure]),
            published=_published_figures(graph, recipe).get(measure),
        )
        summaries.append(summary)
    return summaries


def training_table(folder: Path) -> ReportTable | None:
    runs = pd.DataFrame([read_json(path, 1, TrainingResult) for path in sorted(folder.glob("*.json"))])
    if runs.empty:
        return None
    percents = {key: 100 * rows[list(_MEASURES)] for key, rows in runs.groupby(["column", "recipe"])}
    shown = []
    data = []
    for graph in sorted(runs.column.unique()):
        for recipe, compared in _COMPARED_WITH.items():
            if (graph, recipe) not in percents:
                continue
            ours = percents[graph, recipe]
            summaries = _summaries(graph, recipe, ours, percents.get((graph, compared)))
            method = recipe if (graph, recipe) in published.TRAINING else f"{recipe} †"
            cells = {summary.measure: summary.cell() for summary in summaries}
            shown.append({"graph": graph, "method": method, "seeds": len(ours), **cells})
            data += summaries
    return ReportTable(
        key="training",
        title="Robust training",
        shown=pd.DataFrame(shown),
        data=pd.DataFrame(data, columns=list(_SeedSummary._fields)),
        note=_NOTE,
        key_columns=2,
    )
