"""Trains the models of the paper's table. Each cell and seed leaves a model and its figures, so it resumes."""

import multiprocessing
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gcnbench.baselines import published
from gcnbench.core.model import Model
from gcnbench.core.outcome import UNSAT
from gcnbench.core.property import Properties
from gcnbench.formats.files import write_json
from gcnbench.harness.api import unhurried_verdicts
from gcnbench.instances.builtin import load_dataset
from gcnbench.instances.training.settings import EVALUATORS, RECIPES, Settings

_dataset = cache(load_dataset)


@dataclass(frozen=True)
class Cell:
    """One seed of one cell of the table."""

    graph: str
    recipe: str
    settings: Settings

    @property
    def column(self) -> str:
        return f"{self.graph}-u" if self.settings.unlabelled else self.graph

    @property
    def name(self) -> str:
        return f"{self.column}-{self.recipe}-{self.settings.seed}"


def _seeds(folder: Path, count: int) -> tuple[list[int], bool]:
    """The seeds, and whether they split the nodes as the authors did. The first release's tables keep their own."""
    if any(folder.glob("*-0.json")):
        return list(range(count)), False
    further = range(len(published.SEEDS), count)
    return [*published.SEEDS[:count], *further], True


def _variants(recipe: Settings) -> list[Settings]:
    """Without and with unlabelled nodes, where the recipe leaves that open."""
    if recipe.method == "ce" or recipe.unlabelled:
        return [recipe]
    return [recipe, replace(recipe, unlabelled=True)]


def cells(folder: Path, graphs: Sequence[str], seeds: int, quick: bool) -> list[Cell]:
    """Seed by seed, so that a run that is cut short has whole tables."""
    chosen_seeds, pyg_split = _seeds(folder, seeds)
    found = []
    for seed, graph, recipe in product(chosen_seeds, graphs, RECIPES):
        for variant in _variants(RECIPES[recipe]):
            settings = replace(variant, seed=seed, pyg_split=pyg_split)
            if quick:
                settings = replace(settings, steps=1000 if settings.unlabelled else 500)
            found.append(Cell(graph, recipe, settings))
    return found


def certified_share(model: Model, settings: Settings, verifier: str, jobs: int) -> float:
    """Of all nodes, at the budget that the model was trained for."""
    properties = Properties.sweep(model, [settings.budget_on(model.graph)])
    return float(np.mean(unhurried_verdicts(verifier, model, properties, jobs) == UNSAT))


def run_cell(folder: Path, cell: Cell, data: Path | None) -> None:
    # Imported here, since only the workers need torch.
    from gcnbench.instances.training.loop import accuracy_on_test, train_to_file
    from gcnbench.verifiers.features.training.bound import margin_bounds

    dataset = _dataset(cell.graph, data)
    path = folder / "models" / f"{cell.name}.npz"
    model = train_to_file(dataset, cell.settings, path, progress=False, bound=margin_bounds)
    result: dict[str, object] = {"format": 1, "column": cell.column, "recipe": cell.recipe, "seed": cell.settings.seed}
    for verifier in EVALUATORS:
        result[verifier] = certified_share(model, cell.settings, verifier, jobs=1)
    result["accuracy"] = accuracy_on_test(model, dataset, cell.settings)
    write_json(folder / f"{cell.name}.json", result)


def _follow_parent() -> None:
    """End this worker when the command is killed, which would otherwise leave it waiting for ever."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_cells(folder: Path, wanted: list[Cell], data: Path | None, jobs: int) -> None:
    waiting = [cell for cell in wanted if not (folder / f"{cell.name}.json").exists()]
    for graph in {cell.graph for cell in waiting}:
        load_dataset(graph, data)  # download, or fail, once
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"), initializer=_follow_parent)
    try:
        futures = as_completed([pool.submit(run_cell, folder, cell, data) for cell in waiting])
        done = len(wanted) - len(waiting)
        for future in tqdm(futures, desc="training", total=len(wanted), initial=done, leave=False, disable=None):
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
