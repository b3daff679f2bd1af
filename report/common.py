"""Which instances a comparison rests on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.harness.rows import PROPERTY_COLUMNS

# A scenario is a network under one kind of budget. Its instances differ in their node and their global budget.
SCENARIO = ["network", "local", "flips"]
_USED = [*PROPERTY_COLUMNS, "verifier", "verdict", "seconds", "timing"]


@dataclass(frozen=True)
class Common:
    """Rows keep their index in the run, and have a number for their property in the column `question`."""

    rows: pd.DataFrame  # on the instances that all verifiers of a scenario have
    curves: pd.DataFrame  # of those, the rows of the nodes that have every budget of their scenario
    left_out: int  # instances that only some verifiers have


def _group_numbers(rows: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Per row, a number that it shares with the rows that agree with it in these columns."""
    return rows.groupby(columns, observed=True, sort=False).ngroup().to_numpy()


def _has_all(rows: pd.DataFrame, group: np.ndarray, column: str) -> np.ndarray:
    """Per row, whether its group has as many rows as its scenario has values in `column`."""
    wanted = rows.groupby(SCENARIO, observed=True)[column].transform("nunique").to_numpy()
    return np.bincount(group)[group] == wanted


def common_instances(run: Run) -> Common:
    rows = run.rows[_USED].assign(question=_group_numbers(run.rows, PROPERTY_COLUMNS))
    rows = rows.drop_duplicates(["question", "verifier"])
    shared = rows[_has_all(rows, rows.question.to_numpy(), "verifier")]
    questions = shared.drop_duplicates("question")
    nodes = _group_numbers(questions, [column for column in PROPERTY_COLUMNS if column != "global"])
    on_curves = questions.question[_has_all(questions, nodes, "global")]
    curves = shared  # the very same frame if nothing is left out, which saves callers from counting twice
    if len(on_curves) < len(questions):
        curves = shared[shared.question.isin(on_curves)]
    return Common(rows=shared, curves=curves, left_out=rows.question.nunique() - len(questions))
