"""Under flips of edges, many nodes have no edge that may change. Proving those robust says nothing of a verifier."""

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.report.common import SCENARIO
from gcnbench.report.metrics import dagger_note, marked, scenario_names
from gcnbench.report.tables import Table


def unchangeable_table(run: Run, faults: pd.DataFrame) -> Table | None:
    rows = run.rows[run.rows.network.isin([name for name, about in run.networks.items() if about.get("unchangeable")])]
    if rows.empty:
        return None
    fixed = (rows["global"] == 0) | (rows.local == 0)
    for (network, kind), own in rows.groupby(["network", "flips"], observed=True):
        fixed[own.index] |= own.node.isin(run.networks[str(network)].get("unchangeable", {}).get(kind, []))
    right = ~fixed & ~rows.index.isin(faults.index)
    counts = {"unchangeable": fixed, "changeable": ~fixed} | {v: right & (rows.verdict == v) for v in ("unsat", "sat")}
    in_order = rows.assign(**counts, verifier=rows.verifier.cat.set_categories(run.verifiers))
    data = in_order.groupby([*SCENARIO, "verifier"], observed=True)[list(counts)].sum().reset_index()
    data = data.assign(network=scenario_names(run, data), open=data.changeable - data.unsat - data.sat)
    data = data.drop(columns=["local", "flips"]).astype({"verifier": str})
    note = (
        "unchangeable: no allowed flip can affect the node. The other tables count those too; the verdicts here do not."
    )
    return Table(
        "changeable",
        "Verdicts where an edge can be changed",
        data.assign(verifier=data.verifier.map(marked)),
        data,
        f"{note} {dagger_note(data.verifier)}".strip(),
        2,
    )
