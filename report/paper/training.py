"""The paper's training table. Each cell of each seed is a model and a small file of its figures, so it resumes."""

import math
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.baselines import published
from gcnbench.core.model import Model
from gcnbench.core.outcome import UNSAT
from gcnbench.core.property import Budget, Properties, default_local
from gcnbench.formats.files import read_json, write_json
from gcnbench.harness.api import unhurried_verdicts
from gcnbench.instances.builtin import GRAPHS, load_dataset
from gcnbench.instances.training.settings import Settings
from gcnbench.report.tables import Table

EVALUATORS = ("poly-topk", "poly-jensen")
# Not in the paper: a shorter run that, once the model is sensible, asks more of the unlabelled nodes.
_PRESSED = Settings(unlabelled=True, steps=5000, warm_up=500, unlabelled_share=0.5, unlabelled_margin=1.0)
RECIPES = {
    "ce": Settings(method="ce"),
    **{
        f"{method}-{loss}": Settings(method, loss) for loss in ("hinge", "bce") for method in ("dual", "poly", "jensen")
    },
    **{f"{method}-pressed": replace(_PRESSED, method=method) for method in ("dual", "jensen")},
}
_LARGE_EFFECT = 0.8
_dataset = cache(load_dataset)


@dataclass(frozen=True)
class Cell:
    graph: str
    recipe: str
    settings: Settings

    @property
    def column(self) -> str:
        return self.graph + "-u" * self.settings.unlabelled

    @property
    def name(self) -> str:
        return f"{self.column}-{self.recipe}-{self.settings.seed}"


def cells(seeds: int, quick: bool) -> list[Cell]:
    """Seed by seed, so that a run that is cut short has whole tables."""
    found = []
    for seed in range(seeds):
        for graph in GRAPHS:
            for recipe, base in RECIPES.items():
                for unlabelled in [False] if recipe == "ce" else [True] if base.unlabelled else [False, True]:
                    settings = replace(base, seed=seed, unlabelled=unlabelled)
                    found.append(
                        Cell(graph, recipe, replace(settings, steps=1000 if unlabelled else 500) if quick else settings)
                    )
    return found


def certified_share(model: Model, settings: Settings, verifier: str, jobs: int) -> float:
    """Of all nodes, at the budget that the model was trained for."""
    local = default_local(model.graph.feature_count) if settings.local is None else settings.local
    properties = Properties.sweep(model, [Budget(settings.budget, local)])
    return float(np.mean(unhurried_verdicts(verifier, model, properties, jobs) == UNSAT))


def run_cell(folder: Path, cell: Cell, data: Path | None) -> None:
    from gcnbench.instances.training.loop import accuracy_on_test, train_to_file

    dataset = _dataset(cell.graph, data)
    model = train_to_file(dataset, cell.settings, folder / "models" / f"{cell.name}.npz", progress=False)
    figures = {name: certified_share(model, cell.settings, name, 1) for name in EVALUATORS}
    place = {"format": 1, "column": cell.column, "recipe": cell.recipe, "seed": cell.settings.seed}
    write_json(
        folder / f"{cell.name}.json", place | figures | {"accuracy": accuracy_on_test(model, dataset, cell.settings)}
    )


def _follow_parent() -> None:
    """End this worker when the command is killed, which would otherwise leave it waiting for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_cells(folder: Path, wanted: list[Cell], data: Path | None, jobs: int) -> None:
    waiting = [cell for cell in wanted if not (folder / f"{cell.name}.json").exists()]
    for graph in {cell.graph for cell in waiting}:
        load_dataset(graph, data)  # download, or fail, once
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        futures = as_completed([pool.submit(run_cell, folder, cell, data) for cell in waiting])
        for future in tqdm(futures, "training", len(wanted), False, initial=len(wanted) - len(waiting), disable=None):
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def cohens_d(first: pd.Series, second: pd.Series) -> float:
    """The difference of the means over the pooled deviation; NaN with fewer than two values on a side."""
    if min(len(first), len(second)) < 2:
        return math.nan
    pooled = ((len(first) - 1) * first.var() + (len(second) - 1) * second.var()) / (len(first) + len(second) - 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(first.mean() - second.mean(), np.sqrt(pooled)))


def training_table(folder: Path) -> Table | None:
    runs = pd.DataFrame([read_json(path, 1) for path in sorted(folder.glob("*.json"))])
    if runs.empty:
        return None
    groups = {key: 100 * rows[[*EVALUATORS, "accuracy"]] for key, rows in runs.groupby(["column", "recipe"])}
    heads = {"poly-topk": "LB@12", "poly-jensen": "LB@12 by poly-jensen", "accuracy": "accuracy"}
    shown, data = [], []
    for column in (graph + suffix for graph in GRAPHS for suffix in ("", "-u")):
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
    return Table("training", "Robust training", pd.DataFrame(shown), pd.DataFrame(data, columns=columns), note)
