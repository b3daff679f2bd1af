"""Spells answers as lines of results.csv. It works by column, as a run has too many rows for pandas or `csv`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.errors import one_line
from gcnbench.core.outcome import SAT, VERDICTS, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays
from gcnbench.formats.text import as_cell, csv_text
from gcnbench.harness.rows import COLUMNS, question_columns


def result_lines(
    *, network: str, verifier: str, properties: Properties, numbers: Array, part: Outcomes, replays: Replays
) -> bytes:
    """`properties` and `numbers` have an entry for each answer in `part`, and `replays` one for each `sat`."""
    size = len(part)
    question = question_columns(properties)
    has_bound = ~np.isnan(part.bound)
    is_sat = part.verdict == SAT
    notes = [""] * size
    for position, note in part.notes.items():
        notes[position] = _quoted(one_line(note))
    cells: dict[str, Iterable[str]] = {
        "network": [_quoted(network)] * size,
        "node": _spelled(question["node"]),
        "label": _spelled(question["label"]),
        "local": _spelled(question["local"]),
        "global": _spelled(question["global"]),
        "flips": _spelled(question["flips"]),
        "verifier": [_quoted(verifier)] * size,
        "verdict": np.array(VERDICTS, object)[part.verdict].tolist(),
        "bound": _only_where(has_bound, _in_full(part.bound[has_bound])),
        "seconds": _spelled(part.seconds, "{:.3g}".format),
        "instance": map(str, numbers.tolist()),
        "rivals": question["rivals"].tolist(),
        "margin": _only_where(is_sat, _in_full(replays.margin)),
        "rival": _only_where(is_sat, _spelled(replays.rival)),
        "added": _only_where(is_sat, _spelled(replays.added)),
        "deleted": _only_where(is_sat, _spelled(replays.deleted)),
        "peak": _only_where(is_sat, _spelled(replays.peak)),
        "note": notes,
    }
    rows = zip(*(cells[name] for name in COLUMNS), strict=True)
    return "\n".join([*map(",".join, rows), ""]).encode()


def _quoted(text: str) -> str:
    """As a cell, with quotes if it needs them. The second cell keeps `csv` from quoting an empty text."""
    return csv_text([[as_cell(text, len(text)), ""]]).removesuffix(",\n")


def _spelled(values: Array, spell: Callable[[Any], str] = str) -> list[str]:
    """For a column with few different values, each of which is spelled once."""
    positions, distinct = pd.factorize(values)
    words = np.array(list(map(spell, distinct.tolist())), object)
    return words[positions].tolist()


def _in_full(values: Array) -> list[str]:
    """With the digits that give the same float back."""
    return list(map(repr, values.tolist()))


def _only_where(mask: Array, cells: list[str]) -> list[str]:
    """A column with `cells` where `mask` is true, and empty elsewhere."""
    column = np.full(len(mask), "", object)
    column[mask] = cells
    return column.tolist()
