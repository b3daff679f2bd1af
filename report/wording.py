"""Names and phrases that several tables and plots share."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.registry import PAPER
from gcnbench.report.common import SCENARIO

# The rows for what several verifiers achieve together.
UNION = "union"
PAPER_UNION = "union of the paper's"


def counted(count: int, one: str, many: str = "") -> str:
    """A number with its noun. `many` is for a plural that takes more than an s."""
    if count == 1:
        return f"1 {one}"
    return f"{count:,} {many or one + 's'}"


def sentences(parts: Iterable[str]) -> str:
    """Those that are not empty, as one text."""
    return " ".join(part for part in parts if part)


def seconds_range(limits: Iterable[float]) -> str:
    """`5`, or `5 to 60`."""
    ordered = sorted(limits)
    if ordered[0] == ordered[-1]:
        return f"{ordered[0]:g}"
    return f"{ordered[0]:g} to {ordered[-1]:g}"


def title_of_first(title: str, shown: int, total: int) -> str:
    """For a table that may show only its first rows."""
    return f"{title}: the first {shown} of {total:,}" if shown < total else title


def marked(verifier: str) -> str:
    """A verifier's name, with a dagger if it is not from the paper."""
    name, _, _ = verifier.partition(" (run ")  # merging may have numbered it
    return verifier if name in (*PAPER, UNION, PAPER_UNION) else f"{verifier} †"


def dagger_note(verifiers: Iterable[str]) -> str:
    return "† Not from the paper." if any(marked(name) != name for name in verifiers) else ""


def extent_note(frame: pd.DataFrame) -> str:
    """Which nodes each scenario's figures are of."""
    extents = [f"{name}: {extent}" for name, extent in frame[["scenario", "extent"]].drop_duplicates().to_numpy()]
    return "; ".join(extents) + "." if extents else ""


def total_noun(frame: pd.DataFrame) -> str:
    """What the column `global` of these rows is called."""
    return " or ".join(frame.total_noun.unique()) or "global budget"


def target_noun(facts: Mapping[str, Any]) -> str:
    """What the instances of a network are about."""
    return "graph" if "graphs" in facts else "node"


def targets_noun(frame: pd.DataFrame) -> str:
    """The same for some rows, in the plural."""
    return " or ".join(f"{noun}s" for noun in frame.target_noun.unique()) or "nodes"


def network_name(name: str, facts: Mapping[str, Any]) -> str:
    return f"{name} (synthetic)" if facts.get("synthetic") else name


def scenario_names(run: Run, frame: pd.DataFrame) -> pd.Series:
    """The network's name, and its local budget and kind of flip where the run has several."""
    several = frame[SCENARIO].drop_duplicates().network.duplicated().any()
    names = []
    for network, local, flips in frame[SCENARIO].to_numpy(object):
        name = network_name(network, run.networks[network])
        if several and run.threat_of(network).has_local_budget:
            name += f", local {local}"
        names.append(f"{name}, {flips}" if several else name)
    return pd.Series(names, frame.index, dtype=str)
