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
from gcnbench.core.outcome import Outcome, Outcomes, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Witness
from gcnbench.formats.known_answers import ANSWERS
from gcnbench.harness.api import outcomes
from gcnbench.harness.audit import why_rejected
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
class _LeastMargin:
    """What is established of a property's least margin: it lies from `lower` to `upper`, which `witness` attains."""

    lower: float = -np.inf
    upper: float = np.inf
    witness: Witness | None = None
    source: str = _JUDGE  # of the witness

    @property
    def is_violated(self) -> bool:
        return self.upper <= 0

    def refutes_sign_of(self, bound: float) -> bool:
        """A bound above zero is a proof, so no tolerance saves it from a violation."""
        return self.is_violated and bound > 0

    def on_bound(self, bound: float) -> str:
        if bound == -np.inf:
            return ""
        if self.upper < _with_tolerance(bound) or self.refutes_sign_of(bound):
            return CONTRADICTED
        return CONFIRMED if self.lower >= _with_tolerance(bound) else OPEN


def _with_tolerance(bound: float) -> float:
    """The lowest margin that still agrees with a claimed bound."""
    if not np.isfinite(bound):
        return bound
    return bound - BOUND_TOLERANCE * (1 + abs(bound))


def check_known(model: Model, known: Mapping[Property, Outcome]) -> None:
    """Refuse known answers whose witnesses do not hold."""
    for item, outcome in known.items():
        if outcome.verdict is Verdict.SAT and outcome.witness is not None:
            cause = why_rejected(model, item, outcome)
            if cause is not None:
                raise InputError(f"{outcome.note}: {cause}")


class Referee:
    """`exact` has `seconds` for each instance, and as long again for a bound that its answer does not settle."""

    def __init__(self, model: Model, known: Mapping[Property, Outcome], seconds: float, jobs: int) -> None:
        self.model = model
        self.known = known
        self.seconds = seconds
        self.jobs = jobs
        self.judge = registry.one(_JUDGE).for_model(model)

    def review(self, claims: list[Claim]) -> Iterator[list[Ruling]]:
        """The rulings in order, some at a time."""
        for start in range(0, len(claims), _CLAIMS_AT_ONCE):
            piece = claims[start : start + _CLAIMS_AT_ONCE]
            distinct = list(dict.fromkeys(claim.property for claim in piece))
            batch = Batch.of(self.model, Properties.of(self.model, distinct), self.seconds, self.jobs)
            judged = dict(zip(distinct, outcomes(self.judge, batch), strict=True))
            with ThreadPoolExecutor(self.jobs) as threads:
                rulings = list(threads.map(self._rule, piece, [judged[claim.property] for claim in piece]))
            yield rulings

    def _rule(self, claim: Claim, judged: Outcome) -> Ruling:
        """`judged` is the judge's own answer to the claim's property."""
        least = self._from_answers(claim.property, judged)
        least = self._narrowed_for_bound(least, claim, judged)
        on_bound = least.on_bound(claim.bound)
        on_proof = evidence = ""
        if claim.proof:
            on_proof, evidence = self._on_proof(claim.property, judged, least)
        is_refuted = on_bound == CONTRADICTED or (claim.proof and least.is_violated)
        if is_refuted and least.witness is not None:
            changes = self.model.threat.change_count(self.model.threat.encode(least.witness))
            evidence = refutation(self.model.threat.change_noun, changes, least.source, least.upper)
            return Ruling(on_proof, on_bound, evidence, least.witness)
        return Ruling(on_proof, on_bound, evidence)

    def _from_answers(self, item: Property, judged: Outcome) -> _LeastMargin:
        """From the judge's bound, and the better of its witness and the known answer's."""
        least = _LeastMargin(lower=-np.inf if judged.bound is None else judged.bound)
        for source, outcome in ((_JUDGE, judged), (ANSWERS, self.known.get(item))):
            if outcome is not None and outcome.verdict is Verdict.SAT and outcome.witness is not None:
                least = self._with_witness(least, item, outcome.witness, source)
        return least

    def _narrowed_for_bound(self, least: _LeastMargin, claim: Claim, judged: Outcome) -> _LeastMargin:
        """Try to settle the claimed bound, by the cheapest means first."""
        item = claim.property
        bound = claim.bound
        if least.on_bound(bound) == OPEN:
            no_change = self.model.threat.decode(np.empty(0, np.int64))
            least = self._with_witness(least, item, no_change, "the clean graph")
        # A bound of 0 or more is no easier to prove than the property, so it is tried only if the judge proved that.
        if least.on_bound(bound) == OPEN and (bound < 0 or judged.verdict is Verdict.UNSAT):
            least = self._with_search(least, item, threshold=_with_tolerance(bound))
        # A replay's sign is exact, but its size is not.
        if least.on_bound(bound) == CONTRADICTED and not least.refutes_sign_of(bound):
            margin, _ = exact_margin(self.model, item, self.model.threat.encode(least.witness))
            least = replace(least, upper=rounded_with_sign(margin))
        return least

    def _with_witness(self, least: _LeastMargin, item: Property, witness: Witness, source: str) -> _LeastMargin:
        """Replay it, and keep it if it leaves the lowest margin so far."""
        part = Outcomes.single(self.model.threat, 0, Outcome(Verdict.SAT, witness=witness), 0.0)
        with compile_notice():
            replays = replay(self.model, Properties.of(self.model, [item]), part.witnesses)
        margin = float(replays.margin[0])
        if margin < least.upper:
            return replace(least, upper=margin, witness=witness, source=source)
        return least

    def _with_search(self, least: _LeastMargin, item: Property, threshold: float) -> _LeastMargin:
        """Ask the judge whether the margin can fall to `threshold`."""
        outcome = reaches(cast(NativeVerifier, self.judge.load()), self.model, item, threshold, self.seconds)
        if outcome.verdict is Verdict.UNSAT:
            return replace(least, lower=threshold)
        if outcome.witness is not None:
            return self._with_witness(least, item, outcome.witness, _JUDGE)
        return least

    def _on_proof(self, item: Property, judged: Outcome, least: _LeastMargin) -> tuple[str, str]:
        """The ruling and its evidence. A replayed witness outranks the judge's proof, and that a known answer."""
        known = self.known.get(item, Outcome(Verdict.UNKNOWN))
        if {known.verdict, judged.verdict} == {Verdict.SAT, Verdict.UNSAT} and least.source != ANSWERS:
            say(f"{known.note}: the answer {known.verdict} is set aside, since {_JUDGE} shows {judged.verdict}")
        if least.is_violated:
            return CONTRADICTED, ""  # the caller describes the witness
        if judged.verdict is Verdict.UNSAT:
            return CONFIRMED, _JUDGE
        if known.verdict is Verdict.SAT:
            return CONTRADICTED, f"{ANSWERS} says sat, and has no witness"
        if known.verdict is Verdict.UNSAT:
            return CONFIRMED, ANSWERS
        return OPEN, ""
