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
from gcnbench.core.outcome import ERROR, UNSAT, UNSUPPORTED
from gcnbench.core.property import Properties
from gcnbench.formats.files import claim_folder, read_json, read_npz, write_json, write_npz, write_text
from gcnbench.formats.layout import COLLECTIVE_MANIFEST, CURVE
from gcnbench.formats.manifests import CollectiveManifest
from gcnbench.harness import api
from gcnbench.harness.manifest import environment
from gcnbench.harness.referee import DEFAULT_SECONDS, Claim, Referee
from gcnbench.harness.rows import CONFIRMED
from gcnbench.harness.session import Session, default_conditions
from gcnbench.harness.store import exclusive
from gcnbench.registry import VerifierEntry
from gcnbench.verifiers.collective.certificate import collective_curve
from gcnbench.verifiers.collective.limits import LimitSearch

COLLECTIVE_BUDGETS = tuple(range(0, 1001, 20))
_LIMITS = "limits.csv"
_SEARCH_STATE = "limits.npz"


@dataclass(frozen=True)
class CollectiveSetup:
    """The `budgets` are shared by all nodes. `timeout` is for each instance, and `solver_seconds` for each budget."""

    flips: Flips = "both"
    local: int | None = None
    budgets: Sequence[int] = COLLECTIVE_BUDGETS
    timeout: float = DEFAULT_TIMEOUT
    solver_seconds: float | None = None


def _properties(model: Model, settings: CollectiveSetup, nodes: Array, totals: Array) -> Properties:
    """One for each node, at a global budget of its own."""
    return Properties.sweep(model, [Budget(0, settings.local, settings.flips)], nodes).with_totals(totals)


def _call_referee(model: Model, entry: VerifierEntry, settings: CollectiveSetup, limits: Array, jobs: int) -> None:
    """The whole curve rests on each node's proof at its limit."""
    nodes = np.flatnonzero(limits >= 0)
    properties = _properties(model, settings, nodes, limits[nodes])
    claims = [Claim(properties[row], proof=True, bound=-math.inf) for row in range(len(properties))]
    referee = Referee(model, known={}, seconds=DEFAULT_SECONDS, jobs=jobs)
    rulings = list(chain.from_iterable(referee.review(claims)))
    for claim, ruling in zip(claims, rulings, strict=True):
        if ruling.witness is not None:
            place = f"{entry.name} certifies node {claim.property.node} at budget {claim.property.budget.total}"
            raise SoundnessError(f"{place}, but {ruling.evidence}: {model.threat.witness_text(ruling.witness)}")
    confirmed = sum(ruling.on_proof == CONFIRMED for ruling in rulings)
    say(f"The referee confirmed {confirmed:,} of {entry.name}'s {len(claims):,} limits, at {DEFAULT_SECONDS:g} s each.")


def _resumed_search(state: Path, nodes: int, cap: int) -> LimitSearch:
    """From the file `state`, or from the start if there is none."""
    search = LimitSearch.start(nodes, cap)
    if not state.exists():
        return search
    saved = read_npz(state)
    for name in ("certified", "failed"):
        budgets = saved.get(name, np.empty(0))
        is_one_per_node = budgets.shape == (nodes,) and budgets.dtype.kind == "i"
        if not is_one_per_node or budgets.min() < -1 or budgets.max() > search.cap + 1:
            raise InputError(
                f"{state}: it does not hold a limit for each of the {nodes:,} nodes; remove it to start again"
            )
    return LimitSearch(saved["certified"], saved["failed"], search.cap)


def _find_limits(state: Path, model: Model, entry: VerifierEntry, settings: CollectiveSetup, jobs: int) -> LimitSearch:
    """Search for the largest budget at which each node is certified. Each step is saved in `state`."""
    node_count = model.graph.node_count
    search = _resumed_search(state, node_count, cap=max(settings.budgets))
    with (
        Session(entry, model, default_conditions(jobs)) as session,
        tqdm(desc="limits", total=node_count, leave=False, disable=None) as bar,
    ):

        def certifies(nodes: Array, totals: Array) -> Array:
            properties = _properties(model, settings, nodes, totals)
            verdicts = api.verdicts(session, Batch.of(model, properties, settings.timeout, jobs))
            unsupported = np.count_nonzero(verdicts == UNSUPPORTED)
            if unsupported == node_count:
                raise InputError(f"{entry.name} supports no node of this network; `gcnbench explain` shows why")
            if unsupported:
                note = f"{entry.name} does not support {unsupported:,} instances, which count as not certified"
                bar.write(note, file=bar.fp)
            errors = np.count_nonzero(verdicts == ERROR)
            if errors + unsupported == node_count:
                raise InputError(f"{entry.name} fails on every node; `gcnbench explain` shows why")
            if errors:
                bar.write(f"{entry.name} failed on {errors:,} instances, which count as not certified", file=bar.fp)
            return verdicts == UNSAT

        while len(search.waiting):
            search.step(certifies)
            write_npz(state, {"certified": search.certified, "failed": search.failed})
            bar.update(node_count - len(search.waiting) - bar.n)
    return search


def _write_limits(path: Path, search: LimitSearch) -> None:
    limits = search.certified
    table = pd.DataFrame({"node": range(len(limits)), "limit": limits, "capped": limits == search.cap})
    write_text(path, table.to_csv(index=False))


def _write_curve(path: Path, model: Model, radii: Array, settings: CollectiveSetup) -> None:
    """`radii` has each node's smallest budget that is not certified."""
    nodes = model.graph.node_count
    fields = model.receptive_fields(np.arange(nodes))
    curve = collective_curve(fields, radii, settings.budgets, settings.solver_seconds or math.inf)
    points = pd.DataFrame(list(tqdm(curve, desc="collective", total=len(settings.budgets), leave=False, disable=None)))
    proven = points.certified[::-1].cummax()[::-1]  # what holds at one budget holds at a smaller one
    points = points.assign(certified=proven / nodes, naive=points.naive / nodes, certified_nodes=proven)
    write_text(path, points.to_csv(index=False))


def stored_timeout(folder: Path, default: float) -> float:
    """That of the work in a folder, which can only be resumed with the same."""
    path = folder / COLLECTIVE_MANIFEST
    return read_json(path, 1, CollectiveManifest)["settings"]["timeout"] if path.exists() else default


def certify_collectively(
    folder: Path,
    name: str,
    model: Model,
    entry: VerifierEntry,
    settings: CollectiveSetup,
    jobs: int,
    referee: bool = True,
) -> None:
    """Write each node's limit and the curve into `folder`, unless it has the curve already."""
    if model.graph.perturb != "features":
        raise InputError(f"{name}: the collective certificate is for flips of features, not for {model.graph.perturb}")
    identity = {"network": model.digest, "verifier": {entry.name: entry.fingerprint}, **asdict(settings)}
    with exclusive(folder):
        if not claim_folder(folder, COLLECTIVE_MANIFEST, identity, [CURVE, _LIMITS, _SEARCH_STATE]):
            write_json(folder / COLLECTIVE_MANIFEST, {"format": 1, "name": name, "settings": identity, **environment()})
        if (folder / CURVE).exists():
            return
        search = _find_limits(folder / _SEARCH_STATE, model, entry, settings, jobs)
        if referee and not entry.native:
            _call_referee(model, entry, settings, search.certified, jobs)
        _write_limits(folder / _LIMITS, search)
        _write_curve(folder / CURVE, model, search.failed, settings)
