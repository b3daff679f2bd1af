"""Decides one instance, under any threat.

The root of each rival's tree is bounded first. A complete search then branches, with the rivals in turns, so that one
which is hard to rule out does not hide another's witness.

Bounding can be far slower than trying every change. So once it has taken as much effort as that would, the driver
stops it and enumerates. As the efforts are estimates, it is two to three times as slow at worst.
"""

import numpy as np

from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes
from gcnbench.verifiers.search.clock import OutOfTime
from gcnbench.verifiers.search.enumeration import enumerate_all
from gcnbench.verifiers.search.interface import CALL_EFFORT, InstanceSearch, RivalSearch
from gcnbench.verifiers.search.ties import Counterexample

TURN_EFFORT = 400_000_000  # a few tenths of a second
SMALL = 4.0  # a subproblem is enumerated if that takes no more effort than so many bounds
PATIENCE = 1.0  # the effort of bounding after which the whole instance is enumerated, as a multiple of that effort


class _Driver:
    def __init__(self, instance: InstanceSearch) -> None:
        self.instance = instance
        self.searches: dict[int, RivalSearch] = {}

    def collect_bounds(self) -> None:
        bounds = self.instance.bounds
        for rival, search in self.searches.items():
            bounds[rival] = max(bounds[rival], search.bound)

    def open_rivals(self) -> list[int]:
        self.collect_bounds()
        given_up = [rival for rival, search in self.searches.items() if search.gave_up]
        return [rival for rival in self.instance.open_rivals() if rival not in given_up]

    @property
    def effort(self) -> float:
        return sum(search.effort for search in self.searches.values())

    def bound_root(self, rival: int) -> None:
        self.instance.clock.check()
        self.searches[rival] = self.instance.search_for(rival)
        self.searches[rival].bound_root()

    def bound_roots(self) -> None:
        for rival in self.open_rivals():
            self.bound_root(rival)

    def take_turn(self, rival: int, effort: float, small: float) -> None:
        search = self.searches[rival]
        end = search.effort + effort
        while search.effort < end and not search.bound > 0 and not search.gave_up:
            self.instance.clock.check()
            enumerator = search.branch(end - search.effort, small)
            if enumerator is not None:
                search.close_enumerated(enumerate_all(self.instance, enumerator, [rival]))

    def bound_and_branch(self, most_effort: float, small: float) -> None:
        """Until no rival is open, or so much effort is spent."""
        for rival in self.open_rivals():
            if self.effort < most_effort:
                self.bound_root(rival)
        while self.effort < most_effort and (rivals := self.open_rivals()):
            for rival in sorted(rivals, key=lambda rival: self.searches[rival].least_margin):
                self.take_turn(rival, min(TURN_EFFORT, most_effort - self.effort), small)

    def search_completely(self) -> None:
        instance = self.instance
        if not self.open_rivals():
            return
        small = SMALL * instance.bound_effort() - CALL_EFFORT
        enumeration_effort = instance.enumeration_effort()
        if enumeration_effort > small:
            self.bound_and_branch(PATIENCE * instance.patience() * (enumeration_effort + CALL_EFFORT), small)
        if rivals := self.open_rivals():
            instance.clock.check()
            instance.bounds[rivals] = enumerate_all(instance, instance.enumerator(rivals), rivals)


def decide(instance: InstanceSearch, row: int, complete: bool) -> Outcomes:
    """The answer for a row of a batch. Unless the search is `complete`, only the roots are bounded."""
    driver = _Driver(instance)
    result = Outcomes.blank(np.array([row]), UNKNOWN)
    try:
        if complete:
            driver.search_completely()
        else:
            driver.bound_roots()
    except OutOfTime:
        result.verdict[0] = TIMEOUT
    except Counterexample as witness:
        result.verdict[0] = SAT
        result.codes = witness.codes
        result.lengths[0] = len(witness.codes)
    driver.collect_bounds()
    result.bound[0] = instance.bounds.min()
    if result.bound[0] > 0 and result.verdict[0] != SAT:
        result.verdict[0] = UNSAT
    if complete and result.verdict[0] == UNKNOWN:
        result.notes[0] = "what is left could be neither proven nor broken in float32, as happens very near a tie"
    result.seconds[0] = instance.clock.elapsed
    return result
