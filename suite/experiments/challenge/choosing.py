"""Chooses the instances of one track of the second challenge, and finds their levels by running every contender.

1. `ladders.py` finds, for random targets, the *gap*: the budgets at which `poly-jensen` finds neither a proof nor
   a counterexample.
2. From the gaps come the hard instances, the open ones, and some more that `exact` decides quickly.
3. From just outside the gaps come those that `poly-jensen` decides. Some are small enough for the box form, which
   the outside tools read.
4. Every contender runs on all of them, and who decides an instance gives its level.

The upper levels depend on the clock, so another machine would choose other instances. The package ships one choice.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import zip_longest

from gcnbench import registry
from gcnbench.core.errors import say
from gcnbench.core.outcome import Verdict
from gcnbench.core.rounding import plain_margin
from gcnbench.experiments.challenge.answers import is_listable, with_answers
from gcnbench.experiments.challenge.attempts import Attempt, Attempts, Candidate
from gcnbench.experiments.challenge.ladders import Ladder, climbed_ladders
from gcnbench.experiments.challenge.sources import SOURCES
from gcnbench.formats.known_answers import EASY, HARD, MEDIUM, UNSOLVED, KnownAnswer
from gcnbench.instances.challenge.listing import Listed
from gcnbench.instances.challenge.suite import TIMEOUT

OUTSIDE_TOOLS = ("abcrown", "nnenum", "neuralsat", "marabou")

# How many instances a track takes of each kind. The first three counts are for `sat`, and again for `unsat`.
# Levels are set at the end, so some of `_DECIDED_BY_SEARCH` may turn out to be hard too.
_IN_BOX_FORM = {"features": 12, "edges": 0, "values": 12, "graphs": 7}  # small, and decided by `poly-jensen`
_DECIDED_BY_JENSEN = {"features": 9, "edges": 15, "values": 6, "graphs": 8}  # besides those
_DECIDED_BY_SEARCH = 5  # by `exact` and not by `poly-jensen`, besides the hard ones
_HARD = {Verdict.SAT: 4, Verdict.UNSAT: 8}
_OPEN = 11

_LEAST_MARGIN = 0.01  # what `poly-jensen` decides is taken only this far from a tie, as solvers have tolerances
_SCREEN_SECONDS = 2.0  # for a first look by `exact` at every candidate in a gap


def level_of(by_verifier: Mapping[str, Attempt]) -> str:
    """From every contender's answer."""
    deciders = {verifier for verifier, attempt in by_verifier.items() if attempt.decides}
    if "milp" in deciders:
        return EASY
    if deciders - {"exact"}:
        return MEDIUM
    return HARD if deciders else UNSOLVED


def _has_a_fair_level(by_verifier: Mapping[str, Attempt]) -> bool:
    """`milp` says `unknown` within its tolerance of a tie. Neither that nor an error makes an instance hard."""
    if level_of(by_verifier) in (EASY, MEDIUM):
        return True
    return by_verifier["milp"].verdict not in (Verdict.UNKNOWN, Verdict.ERROR)


def _in_turn(groups: Iterable[Iterable[Candidate]]) -> Iterator[Candidate]:
    """The first of each group, then the second of each, and so on."""
    for turn in zip_longest(*groups):
        yield from (candidate for candidate in turn if candidate is not None)


def _slowest_first(candidates: list[Candidate], by_exact: Mapping[Candidate, Attempt]) -> Iterator[Candidate]:
    """What takes `exact` longest is likeliest to be hard for the others. The networks take turns."""
    in_order = sorted(candidates, key=lambda one: -by_exact[one].seconds)
    networks = dict.fromkeys(candidate.network for candidate in in_order)
    return _in_turn([one for one in in_order if one.network == network] for network in networks)


class TrackChooser:
    """`tools` are the outside tools that take part."""

    def __init__(self, attempts: Attempts, track: str, tools: Iterable[str]) -> None:
        self.attempts = attempts
        self.track = track
        self.contenders = [*registry.NATIVE, "pgd", "enumerate", "milp", *tools]
        self.ladders = [climbed_ladders(attempts, source, seed) for seed, source in enumerate(SOURCES[track])]
        self.chosen: list[Candidate] = []

    def _is_new(self, candidate: Candidate, beside: Iterable[Candidate]) -> bool:
        """A track has each pair of a model and a target at most once."""
        taken = {(other.network.model, other.item.node) for other in (*self.chosen, *beside)}
        return (candidate.network.model, candidate.item.node) not in taken

    def _take(
        self, count: int, candidates: Iterator[Candidate], keep: Callable[[list[Candidate]], list[Candidate]] = list
    ) -> None:
        """Add `count` of the candidates to those chosen. `keep` filters a batch, and by default keeps all of it.

        A batch is never larger than what is still lacking, since the filter may take minutes for each candidate.
        """
        end = len(self.chosen) + count
        while len(self.chosen) < end:
            batch: list[Candidate] = []
            for candidate in candidates:  # goes on where the last batch stopped
                if self._is_new(candidate, beside=batch):
                    batch.append(candidate)
                if len(self.chosen) + len(batch) == end:
                    break
            if not batch:
                say(f"{self.track}: the candidates ran out, with {end - len(self.chosen)} of {count} lacking")
                return
            self.chosen += keep(batch)

    def _is_listable(self, candidate: Candidate, attempt: Attempt) -> bool:
        benchmark = self.attempts.benchmark(candidate.network)
        return attempt.witness is None or is_listable(benchmark, candidate.item, attempt.witness)

    # ---- What poly-jensen decides

    def _is_far_from_a_tie(self, candidate: Candidate, attempt: Attempt) -> bool:
        if attempt.witness is None:
            return attempt.bound > _LEAST_MARGIN
        model = self.attempts.benchmark(candidate.network).model
        margin = plain_margin(model, candidate.item, attempt.witness)
        return margin < -_LEAST_MARGIN and self._is_listable(candidate, attempt)

    def _beside_the_gap(self, ladders: list[Ladder], verdict: Verdict, in_box_form: bool) -> Iterator[Candidate]:
        """Of each target, the largest budget that is `unsat`, or the smallest that is `sat`."""
        for ladder in ladders:
            position = ladder.first_sat if verdict is Verdict.SAT else ladder.last_unsat
            is_wanted = position in ladder.attempts and (ladder.source.box_inputs is not None) == in_box_form
            if is_wanted and self._is_far_from_a_tie(ladder.rungs[position], ladder.attempts[position]):
                yield ladder.rungs[position]

    def _take_decided_by_jensen(self) -> None:
        for is_box, count in ((True, _IN_BOX_FORM[self.track]), (False, _DECIDED_BY_JENSEN[self.track])):
            for verdict in (Verdict.SAT, Verdict.UNSAT):
                self._take(count, _in_turn(self._beside_the_gap(own, verdict, is_box) for own in self.ladders))

    # ---- What it leaves open

    def _in_gaps(self, share: float) -> list[Candidate]:
        """Of each target that has a gap, the budget that lies this share of the way up it."""
        by_source = []
        for ladders in self.ladders:
            gaps = [ladder.gap for ladder in ladders if ladder.gap]
            by_source.append([gap[round(share * (len(gap) - 1))] for gap in gaps])
        return list(_in_turn(by_source))

    def _undecided_by(self, batch: list[Candidate], verifiers: Iterable[str]) -> list[Candidate]:
        """Each verifier gets only what those before it have left."""
        for verifier in verifiers:
            found = self.attempts.ask(verifier, batch)
            batch = [candidate for candidate in batch if candidate not in found or not found[candidate].decides]
        return batch

    def _keep_hard(self, batch: list[Candidate], verdict: Verdict) -> list[Candidate]:
        """Those that only `exact` decides, and with this verdict. The quick checks come first."""
        cheap_methods = ["poly-jensen", "enumerate", *(["pgd"] if verdict is Verdict.SAT else [])]
        batch = self._undecided_by(batch, cheap_methods)

        # `exact` should have time to spare, so that it decides them on a slower machine too.
        by_exact = self.attempts.ask("exact", batch)
        batch = [candidate for candidate in batch if by_exact[candidate].verdict is verdict]
        batch = [candidate for candidate in batch if by_exact[candidate].seconds < TIMEOUT / 2]
        batch = [candidate for candidate in batch if self._is_listable(candidate, by_exact[candidate])]

        # `milp` must run out of time, or find the program too large.
        by_milp = self.attempts.ask("milp", batch)
        batch = [one for one in batch if by_milp[one].verdict in (Verdict.TIMEOUT, Verdict.UNSUPPORTED)]
        return self._undecided_by(batch, self._all_but_exact())

    def _all_but_exact(self) -> list[str]:
        return [verifier for verifier in self.contenders if verifier != "exact"]

    def _keep_open(self, batch: list[Candidate]) -> list[Candidate]:
        batch = self._undecided_by(batch, ["pgd", "exact"])
        by_exact = self.attempts.ask("exact", batch)
        batch = [candidate for candidate in batch if by_exact[candidate].verdict is Verdict.TIMEOUT]
        return self._undecided_by(batch, self._all_but_exact())

    def _take_from_gaps(self) -> None:
        """A counterexample that is hard to find lies at the top of a gap, and a proof is likelier lower down."""
        tops = self._in_gaps(1.0)
        middles = self._in_gaps(0.5)
        screened = self.attempts.ask("exact", [*tops, *middles], _SCREEN_SECONDS)

        def with_verdict(verdict: Verdict) -> list[Candidate]:
            return [candidate for candidate in [*tops, *middles] if screened[candidate].verdict is verdict]

        for verdict, count in _HARD.items():
            candidates = _slowest_first(with_verdict(verdict), screened)
            self._take(count, candidates, partial(self._keep_hard, verdict=verdict))

        self._take(_OPEN, iter(with_verdict(Verdict.TIMEOUT)), self._keep_open)

        for verdict in (Verdict.SAT, Verdict.UNSAT):
            candidates = _slowest_first(with_verdict(verdict), screened)
            self._take(_DECIDED_BY_SEARCH, (one for one in candidates if self._is_listable(one, screened[one])))

    # ---- The listing

    def choose(self) -> list[Listed]:
        """It takes hours."""
        self._take_from_gaps()  # first, since few targets have a hard instance
        self._take_decided_by_jensen()
        all_attempts: dict[Candidate, dict[str, Attempt]] = {candidate: {} for candidate in self.chosen}
        for verifier in self.contenders:
            for candidate, attempt in self.attempts.ask(verifier, self.chosen).items():
                all_attempts[candidate][verifier] = attempt
        listed = []
        for (network, item), by_verifier in all_attempts.items():
            if not _has_a_fair_level(by_verifier):
                say(f"{network.name}, target {item.node}: left out, since milp says {by_verifier['milp'].verdict}")
                continue
            known = KnownAnswer(Verdict.UNKNOWN, tier=f"{self.track}-{level_of(by_verifier)}")
            unanswered = Listed(network, item.node, item.label, item.budget, known)
            listed.append(with_answers(unanswered, self.attempts.benchmark(network), by_verifier))
        return listed
