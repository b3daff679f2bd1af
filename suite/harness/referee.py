"""Holds the proofs and bounds of a verifier that is not built in against known answers, and against `exact`."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gcnbench import registry
from gcnbench.batch import Batch, NativeVerifier
from gcnbench.core.errors import InputError, say
from gcnbench.core.exact import exact_margin, rounded_with_sign
from gcnbench.core.model import Model
from gcnbench.core.outcome import SAT, Outcome, Outcomes, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Witness
from gcnbench.formats.known_answers import ANSWERS
from gcnbench.harness.api import outcomes
from gcnbench.harness.audit import audit
from gcnbench.harness.faults import BOUND_TOLERANCE, refutation
from gcnbench.harness.rows import CONFIRMED, CONTRADICTED, OPEN
from gcnbench.harness.thresholds import reaches
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.replay import replay

DEFAULT_SECONDS = 5.0
_JUDGE = "exact"
_CLAIMS_AT_ONCE = 512


@dataclass(frozen=True)
class Claim:
    property: Property
    proof: bool  # it says unsat
    bound: float  # -inf if it gives none


@dataclass(frozen=True)
class Ruling:
    on_proof: str = ""  # these two are empty where there is no such claim
    on_bound: str = ""
    evidence: str = ""
    witness: Witness | None = None


@dataclass(frozen=True)
class _Knowledge:
    """The least margin lies between `floor` and `ceiling`, which `witness` attains."""

    floor: float = -np.inf
    ceiling: float = np.inf
    witness: Witness | None = None
    source: str = _JUDGE


def _slack(bound: float) -> float:
    return BOUND_TOLERANCE * (1 + abs(bound)) if np.isfinite(bound) else 0.0


def _on_bound(bound: float, known: _Knowledge) -> str:
    if bound == -np.inf:
        return ""
    if known.ceiling < bound - _slack(bound) or known.ceiling <= 0 < bound:
        return CONTRADICTED
    return CONFIRMED if known.floor >= bound - _slack(bound) else OPEN


def check_known(model: Model, known: Mapping[Property, Outcome]) -> None:
    """Refuse known answers whose witnesses do not hold."""
    for item, outcome in known.items():
        if outcome.verdict is Verdict.SAT and outcome.witness is not None:
            part = Outcomes.single(model.threat, 0, replace(outcome, note=""), 0.0)
            audit(Batch.of(model, Properties.of(model, [item]), np.inf), part)
            if part.verdict[0] != SAT:
                raise InputError(f"{outcome.note}: {part.notes[0]}")


class Referee:
    """`exact` has `seconds` for each instance, and as long again for a bound that its answer does not settle."""

    def __init__(self, model: Model, known: Mapping[Property, Outcome], seconds: float, jobs: int) -> None:
        self.model, self.known, self.seconds, self.jobs = model, known, seconds, jobs
        self.entry = registry.one(_JUDGE).for_model(model)

    def _tried(self, knowledge: _Knowledge, item: Property, witness: Witness, source: str) -> _Knowledge:
        part = Outcomes.single(self.model.threat, 0, Outcome(Verdict.SAT, witness=witness), 0.0)
        with compile_notice():
            found = replay(self.model, Properties.of(self.model, [item]), part.witnesses)
        better = found.margin[0] < knowledge.ceiling
        return _Knowledge(knowledge.floor, float(found.margin[0]), witness, source) if better else knowledge

    def _exactly(self, knowledge: _Knowledge, item: Property) -> _Knowledge:
        margin, _ = exact_margin(self.model, item, self.model.threat.encode(knowledge.witness))
        return replace(knowledge, ceiling=rounded_with_sign(margin))

    def _on_proof(self, item: Property, judged: Outcome, knowledge: _Knowledge) -> tuple[str, str]:
        known = self.known.get(item, Outcome(Verdict.UNKNOWN))
        if {known.verdict, judged.verdict} == {Verdict.SAT, Verdict.UNSAT} and knowledge.source != ANSWERS:
            say(f"{known.note}: the answer {known.verdict} is set aside, since {_JUDGE} shows {judged.verdict}")
        if knowledge.ceiling <= 0:
            return CONTRADICTED, ""
        if judged.verdict is Verdict.UNSAT:
            return CONFIRMED, _JUDGE
        if known.verdict is Verdict.SAT:
            return CONTRADICTED, f"{ANSWERS} says sat, and has no witness"
        return (CONFIRMED, ANSWERS) if known.verdict is Verdict.UNSAT else (OPEN, "")

    def _rule(self, claim: Claim, judged: Outcome) -> Ruling:
        item, bound = claim.property, claim.bound
        knowledge = _Knowledge(-np.inf if judged.bound is None else judged.bound)
        for source, outcome in ((_JUDGE, judged), (ANSWERS, self.known.get(item))):
            if outcome is not None and outcome.verdict is Verdict.SAT and outcome.witness is not None:
                knowledge = self._tried(knowledge, item, outcome.witness, source)
        if _on_bound(bound, knowledge) == OPEN:
            knowledge = self._tried(knowledge, item, self.model.threat.decode(np.empty(0, np.int64)), "the clean graph")
        if _on_bound(bound, knowledge) == OPEN and (bound < 0 or judged.verdict is Verdict.UNSAT):
            threshold = bound - _slack(bound)
            found = reaches(cast(NativeVerifier, self.entry.load()), self.model, item, threshold, self.seconds)
            if found.verdict is Verdict.UNSAT:
                knowledge = replace(knowledge, floor=threshold)
            elif found.witness is not None:
                knowledge = self._tried(knowledge, item, found.witness, _JUDGE)
        if _on_bound(bound, knowledge) == CONTRADICTED and not knowledge.ceiling <= 0 < bound:
            knowledge = self._exactly(knowledge, item)  # a replay's sign is exact, but its size is not
        on_proof, evidence = self._on_proof(item, judged, knowledge) if claim.proof else ("", "")
        on_bound = _on_bound(bound, knowledge)
        if knowledge.witness is not None and (on_bound == CONTRADICTED or (claim.proof and knowledge.ceiling <= 0)):
            evidence = refutation(
                self.model.threat.change_noun, len(knowledge.witness), knowledge.source, knowledge.ceiling
            )
            return Ruling(on_proof, on_bound, evidence, knowledge.witness)
        return Ruling(on_proof, on_bound, evidence)

    def review(self, claims: list[Claim]) -> Iterator[list[Ruling]]:
        """The rulings in order, some at a time."""
        for start in range(0, len(claims), _CLAIMS_AT_ONCE):
            piece = claims[start : start + _CLAIMS_AT_ONCE]
            items = list(dict.fromkeys(claim.property for claim in piece))
            batch = Batch.of(self.model, Properties.of(self.model, items), self.seconds, self.jobs)
            judged = dict(zip(items, outcomes(self.entry, batch), strict=True))
            with ThreadPoolExecutor(self.jobs) as threads:
                rulings = list(threads.map(self._rule, piece, [judged[claim.property] for claim in piece]))
            yield rulings
