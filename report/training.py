"""The table of robust training."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.baselines import published
from gcnbench.formats.files import read_json
from gcnbench.formats.manifests import TrainingResult
from gcnbench.instances.training.settings import EVALUATORS, RECIPES
from gcnbench.report.tables import Table

_LARGE_EFFECT = 0.8


def cohens_d(first: pd.Series, second: pd.Series) -> float:
    """The difference of the means over the pooled deviation; NaN with fewer than two values on a side."""
    if min(len(first), len(second)) < 2:
        return math.nan
    pooled = ((len(first) - 1) * first.var() + (len(second) - 1) * second.var()) / (len(first) + len(second) - 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(first.mean() - second.mean(), np.sqrt(pooled)))


def training_table(folder: Path) -> Table | None:
    runs = pd.DataFrame([read_json(path, 1, TrainingResult) for path in sorted(folder.glob("*.json"))])
    if runs.empty:
        return None
    groups = {key: 100 * rows[[*EVALUATORS, "accuracy"]] for key, rows in runs.groupby(["column", "recipe"])}
    heads = {"poly-topk": "LB@12", "poly-jensen": "LB@12 by poly-jensen", "accuracy": "accuracy"}
    shown, data = [], []
    for column in sorted(runs.column.unique()):
        for recipe in (recipe for recipe in RECIPES if (column, recipe) in groups):
            own, (method, _, loss) = groups[column, recipe], recipe.partition("-")
            against = f"{'dual' if method != 'dual' else 'jensen' if loss == 'pressed' else 'poly'}-{loss}"
            theirs = dict(zip(("poly-topk", "accuracy"), published.TRAINING.get((column, recipe), ()), strict=False))
            row: dict[str, Any] = {"graph": column, "method": recipe + " †" * (not theirs), "seeds": len(own)}
            for measure, head in heads.items():
                values, rival = own[measure], groups.get((column, against))
                effect = math.nan if rival is None else cohens_d(values, rival[measure])
                row[head] = (
                    f"{values.mean():.2f}" + f" ± {values.std():.2f}" * (len(own) > 1) + " *" * (effect > _LARGE_EFFECT)
                )
                row[head] += f" ({theirs[measure]:.2f})" if measure in theirs else ""
                data.append((column, recipe, len(own), head, values.mean(), values.std(), effect, theirs.get(measure)))
            shown.append(row)
    note = (
        "Percent, mean ± deviation over the seeds. LB@12 is the share of all nodes that poly-topk certifies at global "
        "budget 12; accuracy is on the test nodes; -u trains on unlabelled nodes too. * Cohen's d is above 0.8 against "
        "dual with the same loss (for dual: against poly; pressed: against jensen). In brackets: as published. "
        "† Not from the paper."
    )
    columns = ["graph", "method", "seeds", "measure", "mean", "deviation", "cohens_d", "published"]
    return Table("training", "Robust training", pd.DataFrame(shown), pd.DataFrame(data, columns=columns), note, 2)
