"""The collective experiment for one model and verifier: limits, then the curve, in a folder that resumes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.batch import DEFAULT_TIMEOUT, Batch
from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget, Flips
from gcnbench.core.errors import InputError, SoundnessError, say
from gcnbench.core.model import Model
from gcnbench.core.outcome import ERROR, UNSAT
from gcnbench.core.property import Properties
from gcnbench.formats.files import claim_folder, read_json, read_npz, write_json, write_npz, write_text
from gcnbench.formats.layout import COLLECTIVE_MANIFEST, CURVE
from gcnbench.formats.manifests import CollectiveManifest
from gcnbench.harness.api import verdicts
from gcnbench.harness.manifest import environment
from gcnbench.harness.referee import DEFAULT_SECONDS, Claim, Referee
from gcnbench.harness.rows import CONFIRMED
from gcnbench.harness.session import Session, default_conditions
from gcnbench.harness.store import exclusive
from gcnbench.registry import Entry
from gcnbench.verifiers.collective.certificate import collective_curve
from gcnbench.verifiers.collective.limits import LimitSearch

PAPER_BUDGETS = tuple(range(0, 1001, 20))


@dataclass(frozen=True)
class Question:
    flips: Flips = "both"
    local: int | None = None
    budgets: Sequence[int] = PAPER_BUDGETS
    timeout: float = DEFAULT_TIMEOUT
    solver_seconds: float | None = None


def _call_referee(model: Model, entry: Entry, question: Question, limits: Array, jobs: int) -> None:
    """The whole curve rests on each node's proof at its limit."""
    nodes = np.flatnonzero(limits >= 0)
    asked = Properties.sweep(model, [Budget(0, question.local, question.flips)], nodes).with_totals(limits[nodes])
    claims = [Claim(asked[row], True, -math.inf) for row in range(len(asked))]
    rulings = list(chain.from_iterable(Referee(model, {}, DEFAULT_SECONDS, jobs).review(claims)))
    for claim, ruling in zip(claims, rulings, strict=True):
        if ruling.witness is not None:
            place = f"{entry.name} certifies node {claim.property.node} at budget {claim.property.budget.total}"
            raise SoundnessError(f"{place}, but {ruling.evidence}: {model.threat.witness_text(ruling.witness)}")
    confirmed = sum(ruling.on_proof == CONFIRMED for ruling in rulings)
    say(f"The referee confirmed {confirmed:,} of {entry.name}'s {len(claims):,} limits, at {DEFAULT_SECONDS:g} s each.")


def _radii(folder: Path, model: Model, entry: Entry, question: Question, jobs: int, referee: bool) -> Array:
    """Per node, the smallest budget that is not certified."""
    state, nodes = folder / "limits.npz", model.graph.node_count
    search = LimitSearch.start(nodes, max(question.budgets))
    if state.exists():
        saved = read_npz(state)
        columns = [saved.get(name, np.empty(0)) for name in ("certified", "failed")]
        if not all(
            x.shape == (nodes,) and x.dtype.kind == "i" and -1 <= x.min() <= x.max() <= search.cap + 1 for x in columns
        ):
            raise InputError(
                f"{state}: it does not hold a limit for each of the {nodes:,} nodes; remove it to start again"
            )
        search = LimitSearch(saved["certified"], saved["failed"], search.cap)
    with (
        Session(entry, model, default_conditions(jobs)) as session,
        tqdm(None, "limits", nodes, False, disable=None) as bar,
    ):

        def certifies(asked: Array, totals: Array) -> Array:
            properties = Properties.sweep(model, [Budget(0, question.local, question.flips)], asked)
            codes = verdicts(session, Batch.of(model, properties.with_totals(totals), question.timeout, jobs))
            if errors := np.count_nonzero(codes == ERROR):
                if errors == nodes:
                    raise InputError(f"{entry.name} fails on every node; `gcnbench explain` shows why")
                bar.write(f"{entry.name} failed on {errors:,} instances, which count as not certified", file=bar.fp)
            return codes == UNSAT

        while len(search.waiting):
            search.step(certifies)
            write_npz(state, {"certified": search.certified, "failed": search.failed})
            bar.update(nodes - len(search.waiting) - bar.n)
    if referee and not entry.native:
        _call_referee(model, entry, question, search.certified, jobs)
    limits = pd.DataFrame({"node": range(nodes), "limit": search.certified, "capped": search.certified == search.cap})
    write_text(folder / "limits.csv", limits.to_csv(index=False))
    return search.failed


def stored_timeout(folder: Path, default: float) -> float:
    """That of the work in a folder, which can only be resumed with the same."""
    path = folder / COLLECTIVE_MANIFEST
    return read_json(path, 1, CollectiveManifest)["settings"]["timeout"] if path.exists() else default


def certify_collectively(
    folder: Path, name: str, model: Model, entry: Entry, question: Question, jobs: int, referee: bool = True
) -> None:
    if model.graph.topology:
        raise InputError(f"{name}: the collective certificate is for flips of features, not of edges")
    settings = {"network": model.digest, "verifier": {entry.name: entry.fingerprint}, **asdict(question)}
    with exclusive(folder):
        if not claim_folder(folder, COLLECTIVE_MANIFEST, settings, [CURVE, "limits.csv", "limits.npz"]):
            write_json(folder / COLLECTIVE_MANIFEST, {"format": 1, "name": name, "settings": settings, **environment()})
        if not (folder / CURVE).exists():
            radii, nodes = _radii(folder, model, entry, question, jobs, referee), model.graph.node_count
            curve = collective_curve(
                model.receptive_fields(np.arange(nodes)), radii, question.budgets, question.solver_seconds or math.inf
            )
            points = pd.DataFrame(list(tqdm(curve, "collective", len(question.budgets), False, disable=None)))
            proven = points.certified[::-1].cummax()[::-1]  # what holds at one budget holds at a smaller one
            points = points.assign(certified=proven / nodes, naive=points.naive / nodes, certified_nodes=proven)
            write_text(folder / CURVE, points.to_csv(index=False))
