"""Under flips of edges, many nodes have no edge that may change. Proving those robust says nothing of a verifier."""

import pandas as pd

from gcnbench.harness.results import Run
from gcnbench.report.common import SCENARIO
from gcnbench.report.tables import ReportTable
from gcnbench.report.wording import dagger_note, marked, scenario_names, sentences


def _is_unchangeable(run: Run, rows: pd.DataFrame) -> pd.Series:
    """Per row, whether its budget is zero, or the run lists its node as beyond the reach of such a budget."""
    unchangeable = (rows["global"] == 0) | (rows.local == 0)
    for (network, kind), group in rows.groupby(["network", "flips"], observed=True):
        nodes = run.networks[str(network)]["unchangeable"].get(kind, [])
        unchangeable[group.index] |= group.node.isin(nodes)
    return unchangeable


def unchangeable_table(run: Run, faults: pd.DataFrame) -> ReportTable | None:
    """None if no network of the run records such nodes."""
    networks = [name for name, facts in run.networks.items() if facts.get("unchangeable")]
    rows = run.rows[run.rows.network.isin(networks)]
    if rows.empty:
        return None
    unchangeable = _is_unchangeable(run, rows)
    counting = ~unchangeable & ~rows.index.isin(faults.index)
    counts = {
        "unchangeable": unchangeable,
        "changeable": ~unchangeable,
        "unsat": counting & (rows.verdict == "unsat"),
        "sat": counting & (rows.verdict == "sat"),
    }
    in_order = rows.assign(**counts, verifier=rows.verifier.cat.set_categories(run.verifiers))
    data = in_order.groupby([*SCENARIO, "verifier"], observed=True)[list(counts)].sum().reset_index()
    data = data.assign(network=scenario_names(run, data), open=data.changeable - data.unsat - data.sat)
    data = data.drop(columns=["local", "flips"]).astype({"verifier": str})
    note = (
        "unchangeable: no allowed flip can affect the target. The other tables count those; the verdicts here do not."
    )
    return ReportTable(
        key="changeable",
        title="Verdicts where an edge can be changed",
        shown=data.assign(verifier=data.verifier.map(marked)),
        data=data,
        note=sentences([note, dagger_note(data.verifier)]),
        key_columns=2,
    )
