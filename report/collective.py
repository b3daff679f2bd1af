"""The collective experiment for one model and verifier: limits, then the curve, in a folder that resumes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.adapter import DEFAULT_TIMEOUT, Batch
from gcnbench.baselines.published import COLLECTIVE_DELETIONS
from gcnbench.core.errors import InputError
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import ERROR, UNSAT
from gcnbench.core.property import Budget, Flips, Properties
from gcnbench.formats.files import claim_folder, read_json, read_npz, write_json, write_npz, write_text
from gcnbench.harness.api import verdicts
from gcnbench.harness.session import Session, default_memory
from gcnbench.harness.store import environment, exclusive
from gcnbench.registry import Entry
from gcnbench.report.metrics import marked
from gcnbench.report.plots import Plot, panels, styles, with_legend
from gcnbench.report.tables import Table, beside, spread
from gcnbench.verifiers.collective.certificate import collective_curve
from gcnbench.verifiers.collective.limits import LimitSearch

MANIFEST = "collective.json"
CURVE = "collective.csv"
PAPER_BUDGETS = tuple(range(0, 1001, 20))
_MOST_COLUMNS = 8
_FIELDS_NOTE = (
    "In brackets: as published. The published Citeseer and Cora-ML curves overstate robustness: they take receptive "
    "fields from the directed citations, though the GCN runs on the symmetric graph. Ours are the true fields."
)


@dataclass(frozen=True)
class Question:
    flips: Flips = "both"
    local: int | None = None
    budgets: Sequence[int] = PAPER_BUDGETS
    timeout: float = DEFAULT_TIMEOUT
    solver_seconds: float | None = None


def _radii(folder: Path, model: Model, entry: Entry, question: Question, jobs: int) -> Array:
    """Per node, the smallest budget that is not certified."""
    state, nodes = folder / "limits.npz", model.graph.node_count
    search = LimitSearch.start(nodes, max(question.budgets))
    if state.exists():
        saved = read_npz(state)
        search = LimitSearch(saved["certified"], saved["failed"], search.cap)
    with (
        Session(entry, model, default_memory(jobs)) as session,
        tqdm(None, "limits", nodes, False, disable=None) as bar,
    ):

        def certifies(asked: Array, totals: Array) -> Array:
            properties = Properties.sweep(model, [Budget(0, question.local, question.flips)], asked)
            codes = verdicts(session, Batch.of(model, replace(properties, total=totals), question.timeout, jobs))
            if errors := np.count_nonzero(codes == ERROR):
                if errors == nodes:
                    raise InputError(f"{entry.name} fails on every node; `gcnbench explain` shows why")
                bar.write(f"{entry.name} failed on {errors:,} instances, which count as not certified", file=bar.fp)
            return codes == UNSAT

        while len(search.waiting):
            search.step(certifies)
            write_npz(state, {"certified": search.certified, "failed": search.failed})
            bar.update(nodes - len(search.waiting) - bar.n)
    limits = pd.DataFrame({"node": range(nodes), "limit": search.certified, "capped": search.certified == search.cap})
    write_text(folder / "limits.csv", limits.to_csv(index=False))
    return search.failed


def certify_collectively(
    folder: Path, name: str, model: Model, entry: Entry, question: Question, jobs: int
) -> pd.DataFrame:
    settings = {"network": model.digest, "verifier": {entry.name: entry.fingerprint}, **asdict(question)}
    with exclusive(folder):
        if not claim_folder(folder, MANIFEST, settings, [CURVE, "limits.csv", "limits.npz"]):
            write_json(folder / MANIFEST, {"format": 1, "name": name, "settings": settings, **environment()})
        if not (folder / CURVE).exists():
            radii, nodes = _radii(folder, model, entry, question, jobs), model.graph.node_count
            curve = collective_curve(
                model.receptive_fields(np.arange(nodes)), radii, question.budgets, question.solver_seconds or math.inf
            )
            points = pd.DataFrame(list(tqdm(curve, "collective", len(question.budgets), False, disable=None)))
            proven = points.certified[::-1].cummax()[::-1]  # what holds at one budget holds at a smaller one
            points = points.assign(certified=proven / nodes, naive=points.naive / nodes, certified_nodes=proven)
            write_text(folder / CURVE, points.to_csv(index=False))
    return read_curve(folder)


def read_curve(folder: Path) -> pd.DataFrame:
    manifest = read_json(folder / MANIFEST, 1)
    (verifier,), flips = manifest["settings"]["verifier"], manifest["settings"]["flips"]
    return pd.read_csv(folder / CURVE).assign(network=manifest["name"], verifier=verifier, flips=flips)


def collective_items(curves: pd.DataFrame, compare: bool) -> list[Table | Plot]:
    """`compare`: the curves are of the paper's models, without a local limit."""
    comparable = compare & (curves.flips == "delete") & (curves.verifier == "poly-topk")
    published = [COLLECTIVE_DELETIONS.get(n, {}).get(b) for n, b in zip(curves.network, curves.budget, strict=True)]
    data = curves.assign(published=pd.Series(published, curves.index, float).where(comparable))
    budgets = data.budget.unique()
    landmarks = [budget for budget in COLLECTIVE_DELETIONS["citeseer"] if budget in budgets]
    if len(budgets) > _MOST_COLUMNS:
        budgets = (
            landmarks if len(landmarks) > 2 else budgets[np.linspace(0, len(budgets) - 1, _MOST_COLUMNS).astype(int)]
        )
    style, rows = styles(data.verifier.unique()), data[data.budget.isin(budgets)]
    rows = rows.assign(
        cell=[beside(ours, theirs, 4) for ours, theirs in zip(rows.certified, rows.published, strict=True)]
    )
    notes = [_FIELDS_NOTE] * int(data.published.notna().any())
    notes += ["The solver stopped early at some budgets: those shares are valid, but may be low."] * int(
        not data.optimal.all()
    )
    shown = spread(rows.assign(verifier=rows.verifier.map(marked)), ["network", "flips", "verifier"], "budget")
    table = Table(
        "collective", "Collective certificate: share of nodes certified, by shared budget", shown, data, " ".join(notes)
    )

    # A curve for any flips holds for each kind, and is drawn beside them, as the paper does with Dual.
    kinds = [kind for kind in ("add", "delete") if kind in data.flips.unique()] or ["both"]
    places = [(network, kind) for kind in kinds for network in data.network.unique()]
    words = {"add": "additions", "delete": "deletions", "both": "any flips"}
    figure, axes = panels(
        [f"{n}, {words[kind]}" for n, kind in places], "shared budget", "share certified", data.network.nunique()
    )
    for panel, (network, kind) in zip(axes, places, strict=True):
        for verifier, own in data[(data.network == network) & data.flips.isin([kind, "both"])].groupby(
            "verifier", sort=False
        ):
            look = style[str(verifier)]
            panel.plot(own.budget, own.certified, marker="." if len(own) < 12 else "", **look)
            panel.plot(own.budget, own.naive, linestyle=":", color=look["color"], label=look["label"] + ", per node")
            if own.published.notna().any():
                panel.plot(own.budget, own.published, "x", color=look["color"], label="published")
        panel.set_ylim(0, 1.02)
    return [
        table,
        with_legend("collective", "Collective certificate (solid) and the naive per-node one (dotted)", figure),
    ]
