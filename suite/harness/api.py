"""Checked verdicts without a run folder."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from gcnbench import registry
from gcnbench.adapter import Verifier
from gcnbench.batch import DEFAULT_TIMEOUT, Batch
from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError, SoundnessError
from gcnbench.core.model import Model
from gcnbench.core.outcome import BAD_WITNESS, Outcome, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.rounding import check_range
from gcnbench.harness.audit import audit
from gcnbench.harness.session import Session, default_conditions
from gcnbench.jit.threads import core_count

_REPLAYS_ON_ORIGINAL = 3  # each takes a pass of the user's model over the whole graph


def _audited(session: Session, batch: Batch, strict: bool) -> Iterator[Outcomes]:
    for part in session.answer(batch):
        audit(batch, part)
        for position, note in part.notes.items():
            if strict and note.startswith(BAD_WITNESS):
                raise SoundnessError(f"{batch.model.target_noun} {batch.properties.node[part.rows[position]]}: {note}")
        yield part


def verdicts(session: Session, batch: Batch) -> Array:
    """Each row's position in VERDICTS."""
    found = np.empty(len(batch.properties), np.int8)
    for part in _audited(session, batch, strict=True):
        found[part.rows] = part.verdict
    return found


def unhurried_verdicts(verifier: str, model: Model, properties: Properties, jobs: int) -> Array:
    """The same without a time limit, so that they are the same on every machine."""
    with Session(registry.one(verifier), model, default_conditions(jobs)) as session:
        return verdicts(session, Batch.of(model, properties, np.inf, jobs))


def answers(session: Session, batch: Batch, strict: bool = True) -> list[Outcome]:
    """A bad witness raises SoundnessError if `strict`, and is otherwise an `error` outcome."""
    found: dict[int, Outcome] = {}
    for part in _audited(session, batch, strict):
        found.update(zip(part.rows.tolist(), part.unpack(batch.model.threat), strict=True))
    return [found[row] for row in range(len(batch.properties))]


def outcomes(entry: registry.VerifierEntry, batch: Batch, strict: bool = True) -> list[Outcome]:
    with Session(entry, batch.model, default_conditions(batch.jobs)) as session:
        return answers(session, batch, strict)


def verify(
    model: Model,
    budget: Budget,
    nodes: Any = None,
    *,
    verifier: str | os.PathLike[str] | Verifier = "exact",
    timeout: float = DEFAULT_TIMEOUT,
    jobs: int | None = None,
) -> list[Outcome]:
    """Whether each target (by default every one) keeps its predicted class under all changes within `budget`.

    `nodes` are numbers or a mask. `verifier` is a name, a .py or .toml file, or an object. `timeout` is in seconds
    a node. Witnesses are replayed, and a bad one raises SoundnessError.
    """
    if not isinstance(budget, Budget):
        raise InputError(f"the budget must be a gcnbench.Budget, such as Budget(10, local=2), not {budget!r}")
    if not timeout > 0 or (jobs is not None and jobs < 1):
        raise InputError(f"timeout must be above 0 and jobs at least 1, not {timeout} and {jobs}")
    if not isinstance(model, Model):
        raise InputError(f"the model must be a gcnbench.Model, as from_pyg gives, not a {type(model).__name__}")
    model = model.under(budget.perturb).with_two_classes()
    check_range(model)
    if isinstance(verifier, str | os.PathLike):
        entry = registry.one(os.fspath(verifier))
    else:
        entry = registry.entry_for(verifier)
    properties = Properties.sweep(model, [budget], nodes)
    found = outcomes(entry, Batch.of(model, properties, timeout, jobs or core_count()))
    _replay_on_original(model, budget, found)
    return found


def _replay_on_original(model: Model, budget: Budget, found: list[Outcome]) -> None:
    """Check an imported model against the user's own, under the witnesses that change the most."""
    original = model.provenance.original
    if not original:
        return
    encoded = [model.threat.encode(outcome.witness) for outcome in found if outcome.witness is not None]
    for codes in sorted(encoded, key=len)[-_REPLAYS_ON_ORIGINAL:]:
        if len(codes) > 0:
            original.check(budget.perturb, codes)
