"""The tables of a run folder: their columns, and reading each with its checks."""

import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import VERDICTS
from gcnbench.core.property import KIND_WORDS, Properties
from gcnbench.formats.own_tables import read_table

# float32 stands for a whole number that may be absent.
COLUMNS = {
    "network": "category",
    "node": "int32",
    "label": "int16",
    "local": "int64",
    "global": "int64",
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
    "peak": "float32",
    "note": "category",
}
TIMING_COLUMNS = {
    **{name: COLUMNS[name] for name in ("network", "local", "flips", "verifier", "global", "seconds")},
    "checksum": "float64",  # of the nodes that were timed; the first release did not write it
}
ANSWER_KEY = ["network", "verifier", "instance"]
RULING_COLUMNS = {
    **{name: COLUMNS[name] for name in (*ANSWER_KEY, "verdict", "bound")},
    **{"on_proof": "category", "on_bound": "category", "limit": "float64"},
    **{"evidence": "category", "witness": "category"},
}
CONFIRMED, CONTRADICTED, OPEN = "confirmed", "contradicted", "open"
QUESTION_COLUMNS = ["node", "label", "local", "global", "flips", "rivals"]
PROPERTY_COLUMNS = ["network", *QUESTION_COLUMNS]


def question_columns(properties: Properties) -> dict[str, Array]:
    """Properties in the columns of results.csv."""
    rivals = np.full(len(properties), "", object)
    for at in np.flatnonzero(properties.rivals.sum(axis=1) < properties.rivals.shape[1] - 1).tolist():
        rivals[at] = " ".join(map(str, np.flatnonzero(properties.rivals[at]))) or "none"
    columns = (
        properties.node,
        properties.label,
        properties.local,
        properties.total,
        np.array(KIND_WORDS)[properties.flips],
    )
    return dict(zip(QUESTION_COLUMNS, [*columns, rivals], strict=True))


def properties_of(rows: pd.DataFrame, model: Model) -> Properties:
    node, label, total, local = (rows[name].to_numpy(np.int64) for name in ("node", "label", "global", "local"))
    classes = np.arange(model.class_count)
    rivals = classes != label[:, None]
    for at in np.flatnonzero(rows.rivals != "").tolist():
        rivals[at] = np.isin(classes.astype(str), rows.rivals.iat[at].split())
    return Properties(
        node, label, rivals, total, local, rows.flips.astype(str).map(KIND_WORDS.index).to_numpy(np.int64)
    )


def node_checksum(nodes: Array | pd.Series) -> int:
    return zlib.crc32(np.sort(np.asarray(nodes, "<i8")).tobytes())


def check_values(path: Path, rows: pd.DataFrame, name: str, allowed: Iterable[str], where: str = "") -> None:
    for line in rows.index[~rows[name].isin(list(map(str, allowed)))][:1]:
        found = one_line(rows[name][line], 100)
        raise InputError(f"{path}, line {line}: {found!r} is not a value of {name}{where and ' in '}{where}")


def _refuse_repeats(path: Path, rows: pd.DataFrame, key: list[str], cause: str) -> None:
    for line in rows.index[rows.duplicated(key)][:1]:
        first = rows.index[(rows[key] == rows.loc[line, key]).all(axis=1)][0]
        raise InputError(f"{path}, lines {first} and {line}: {cause}")


def read_results(path: Path) -> pd.DataFrame:
    """Indexed by line, with rows that stand twice taken once."""
    rows = read_table(path, COLUMNS)
    check_values(path, rows, "verdict", VERDICTS)
    check_values(path, rows, "flips", KIND_WORDS)
    lacking = rows.seconds.isna() | ((rows.verdict == "sat") & rows[list(COLUMNS)[-6:-1]].isna().any(axis=1))
    for line in rows.index[lacking | (rows.instance < 0)][:1]:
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
