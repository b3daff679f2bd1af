"""What a threat's verifier offers to the driver.

Work is measured as *effort*: a rough count of multiplications. Unlike seconds it is the same in every run, and so the
search takes the same path on every machine, until its time is up.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.verifiers.search.clock import Clock

CALL_EFFORT = 200_000  # what a call from Python into a kernel is worth
GLANCE_EFFORT = 20_000_000  # how long a kernel may run between looks at the clock: about a hundredth of a second


class Stop(IntEnum):
    """Why a kernel that searches has returned."""

    FINISHED = 0
    PAUSED = 1  # it has used up the effort that it was given
    WITNESS = 2  # the change in hand is a witness, beyond any rounding error
    NEAR_TIE = 3  # its margin is within the rounding error of zero
    SMALL = 4  # the subproblem in hand should be enumerated


class Enumerator(ABC):
    """Runs the network on every allowed change of a subproblem."""

    @abstractmethod
    def go_on(self, effort: float) -> tuple[Stop, float]:
        """From where it last stopped. Also gives a lower bound on the margins of the changes that it has passed."""

    @property
    @abstractmethod
    def codes(self) -> Array:
        """Of the change at which it stopped."""


class RivalSearch(ABC):
    """Branch and bound on the margin over one rival class. Its methods raise Counterexample and OutOfTime."""

    effort = 0.0  # spent so far
    least_margin = float("inf")  # of any change that it has tried, if it keeps that
    gave_up = False  # all that is left of it lies within the rounding error of a tie

    @property
    @abstractmethod
    def bound(self) -> float:
        """What it has proven so far. It is positive once all subproblems are closed."""

    @abstractmethod
    def bound_root(self) -> None:
        """All that is worth doing without a branch: bound, fix what reduced costs allow, and attack."""

    @abstractmethod
    def branch(self, effort: float, small: float) -> Enumerator | None:
        """Go on for about so much effort. It stops at a subproblem that takes at most `small` to enumerate."""

    def close_enumerated(self, bound: float) -> None:
        """The subproblem at which `branch` stopped has this positive bound."""
        raise NotImplementedError


class InstanceSearch(ABC):
    """An instance that the cheap bounds have been tried on."""

    model: Model
    property: Property
    clock: Clock
    bounds: Array  # [class], the lower bounds so far; infinite for a class that is no rival

    @abstractmethod
    def open_rivals(self) -> list[int]:
        """Those whose bound is not positive, the likeliest to win first."""

    @abstractmethod
    def search_for(self, rival: int) -> RivalSearch: ...

    @abstractmethod
    def bound_effort(self) -> float:
        """Of bounding one subproblem."""

    def enumeration_effort(self) -> float:
        """Of trying every allowed change, rather too high than too low. Infinite if there is no end to them."""
        return float("inf")

    def patience(self) -> float:
        """A factor on how long the driver bounds before it enumerates the whole instance."""
        return 1.0

    def enumerator(self, rivals: Sequence[int]) -> Enumerator:
        """Of the whole instance. No search for a rival goes on after this."""
        raise NotImplementedError
