"""The tables of a run folder: their columns, and reading each with its checks."""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget, Budgets, kind_named
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import VERDICTS
from gcnbench.core.property import Properties
from gcnbench.core.threat import Spending
from gcnbench.formats.own_tables import AMOUNT, OPTIONAL_AMOUNT, read_table, whole_if_possible

# float32 stands for a whole number that may be absent. A count under flips is a real number under changes of values.
COLUMNS = {
    "network": "category",
    "node": "int32",
    "label": "int16",
    "local": "int64",
    "global": AMOUNT,
    "flips": "category",
    "verifier": "category",
    "verdict": "category",
    "bound": "float64",
    "seconds": "float64",
    "instance": "int32",
    "rivals": "category",
    "margin": "float64",
    "rival": "float32",
    "added": "float32",
    "deleted": "float32",
    "peak": OPTIONAL_AMOUNT,
    "note": "category",
}
_WITNESS_FIGURES = ["margin", "rival", "added", "deleted", "peak"]  # every `sat` has them
TIMING_COLUMNS = {
    **{name: COLUMNS[name] for name in ("network", "local", "flips", "verifier", "global", "seconds")},
    "checksum": "float64",  # of the nodes that were timed; the first release did not write it
}
ANSWER_KEY = ["network", "verifier", "instance"]
RULING_COLUMNS = {
    **{name: COLUMNS[name] for name in (*ANSWER_KEY, "verdict", "bound")},
    "on_proof": "category",
    "on_bound": "category",
    "limit": "float64",  # the seconds that the referee had
    "evidence": "category",
    "witness": "category",
}
CONFIRMED = "confirmed"
CONTRADICTED = "contradicted"
OPEN = "open"
QUESTION_COLUMNS = ["node", "label", "local", "global", "flips", "rivals"]
PROPERTY_COLUMNS = ["network", *QUESTION_COLUMNS]


def question_columns(properties: Properties) -> dict[str, Array]:
    """Properties in the columns of results.csv. `rivals` is empty where every other class is one."""
    other_classes = properties.rivals.shape[1] - 1
    rivals = np.full(len(properties), "", object)
    for row in np.flatnonzero(properties.rivals.sum(axis=1) < other_classes).tolist():
        rivals[row] = " ".join(map(str, np.flatnonzero(properties.rivals[row]))) or "none"
    return {
        "node": properties.node,
        "label": properties.label,
        "local": properties.local,
        "global": properties.total,
        "flips": properties.budgets.words,
        "rivals": rivals,
    }


def _kinds_of(rows: pd.DataFrame) -> tuple[Array, tuple[Budget, ...]]:
    """Each row's position among the distinct kinds of budget, and those kinds."""
    positions, words = pd.factorize(rows.flips)
    return positions, tuple(cast(Budget, kind_named(word)) for word in words)


def budgets_of(rows: pd.DataFrame) -> Budgets:
    positions, kinds = _kinds_of(rows)
    return Budgets(
        total=whole_if_possible(rows["global"]).to_numpy(), local=rows.local.to_numpy(), kind=positions, kinds=kinds
    )


def spending_of(rows: pd.DataFrame) -> Spending:
    """What their witnesses use. Of what the table does not say, each is taken to use all that its budget allows."""
    budgets = budgets_of(rows)
    return Spending(
        added=rows.added.to_numpy(),
        deleted=rows.deleted.to_numpy(),
        peak=rows.peak.to_numpy(),
        isolates=budgets.by_kind(lambda kind: kind.isolate),
        strays=np.zeros(len(rows), bool),  # no budget allows it
        lowest=budgets.lowest,
        highest=budgets.highest,
        hops=budgets.reach,
    )


def properties_of(rows: pd.DataFrame, model: Model) -> Properties:
    label = rows.label.to_numpy(np.int64)
    classes = np.arange(model.class_count)
    rivals = classes != label[:, None]
    for row in np.flatnonzero(rows.rivals != "").tolist():
        rivals[row] = np.isin(classes.astype(str), rows.rivals.iat[row].split())
    return Properties(rows.node.to_numpy(np.int64), label, rivals, budgets_of(rows))


def node_checksum(nodes: Array | pd.Series) -> int:
    return zlib.crc32(np.sort(np.asarray(nodes, "<i8")).tobytes())


def check_values(path: Path, rows: pd.DataFrame, column: str, allowed: Iterable[str], listed_in: str = "") -> None:
    """`rows` is indexed by line. `listed_in` names the file that the allowed values come from."""
    wrong = ~rows[column].isin(list(map(str, allowed)))
    if wrong.any():
        line = rows.index[wrong][0]
        where = f" in {listed_in}" if listed_in else ""
        raise InputError(
            f"{path}, line {line}: {one_line(rows[column][line], 100)!r} is not a value of {column}{where}"
        )


def _refuse_repeats(path: Path, rows: pd.DataFrame, key: list[str], cause: str) -> None:
    repeated = rows.duplicated(key)
    if repeated.any():
        line = rows.index[repeated][0]
        same_key = (rows[key] == rows.loc[line, key]).all(axis=1)
        raise InputError(f"{path}, lines {rows.index[same_key][0]} and {line}: {cause}")


def _check_totals(path: Path, rows: pd.DataFrame) -> None:
    """Whether a total may have a fraction depends on its threat."""
    for line, row in rows[rows["global"] % 1 != 0].drop_duplicates("flips").iterrows():
        with located(f"{path}, line {line}"):
            replace(cast(Budget, kind_named(row.flips)), total=row["global"])


def read_results(path: Path) -> pd.DataFrame:
    """Indexed by line, with rows that stand twice taken once."""
    rows = read_table(path, COLUMNS)
    check_values(path, rows, "verdict", VERDICTS)
    check_values(path, rows, "flips", [word for word in rows.flips.cat.categories if kind_named(word)])
    _check_totals(path, rows)
    lacks_figures = (rows.verdict == "sat") & rows[_WITNESS_FIGURES].isna().any(axis=1)
    damaged = lacks_figures | rows.seconds.isna() | (rows.instance < 0)
    if damaged.any():
        line = rows.index[damaged][0]
        raise InputError(f"{path}, line {line}: the row is damaged, or lacks its seconds or the figures of its witness")
    if rows.duplicated(ANSWER_KEY).any():
        rows = rows.drop_duplicates()
        rows.attrs["plain"] = False
        _refuse_repeats(path, rows, ANSWER_KEY, "a verifier has two different rows for one instance")
    questions = rows.drop_duplicates(["instance", *PROPERTY_COLUMNS])
    _refuse_repeats(path, questions, ["network", "instance"], "two different properties have one instance number")
    return rows


def read_timings(path: Path) -> pd.DataFrame:
    rows = read_table(path, TIMING_COLUMNS, optional=["checksum"])
    return rows.astype(dict.fromkeys(["network", "flips", "verifier"], str)).reset_index(drop=True)


def read_rulings(path: Path) -> pd.DataFrame:
    """The latest ruling on each answer."""
    rows = read_table(path, RULING_COLUMNS, needs_line_break=True)
    for name in ("on_proof", "on_bound"):
        check_values(path, rows, name, ["", CONFIRMED, CONTRADICTED, OPEN])
    return rows.drop_duplicates(ANSWER_KEY, keep="last")
