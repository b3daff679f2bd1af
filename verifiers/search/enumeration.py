"""Finishing a small subproblem by trying all its changes."""

from collections.abc import Sequence

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.verifiers.search.interface import GLANCE_EFFORT, Enumerator, InstanceSearch, Stop
from gcnbench.verifiers.search.ties import Counterexample, settle_near_tie

TOO_MANY_SETS = 1e15
_LARGEST_SET = 50  # one with so many flips has too many subsets already


def new_counts() -> Array:
    """Work space for `count_sets`."""
    return np.empty(_LARGEST_SET + 1)


@kernel
def count_sets(choices: Array, most: Array, total: int, by_size: Array) -> float:
    """How many sets have at most `most[g]` of the `choices[g]` flips of each group g, and at most `total` in all.

    It gives up at TOO_MANY_SETS.
    """
    return min(count_by_size(choices, most, total, TOO_MANY_SETS, by_size), TOO_MANY_SETS)


@inner
def count_by_size(choices: Array, most: Array, total: int, enough: float, by_size: Array) -> float:
    """The same, but it stops once it has counted `enough`. `by_size` gets the counts, for as many sizes as it holds."""
    largest = min(total, len(by_size) - 1)
    by_size[0] = 1.0
    for size in range(1, largest + 1):
        by_size[size] = 0.0
    count = 1.0
    for group in range(len(choices)):
        limit = min(choices[group], most[group])
        if limit <= 0:
            continue
        for size in range(largest, 0, -1):  # downwards, so that the smaller sizes are still without this group
            ways = 1.0
            for taken in range(1, min(limit, size) + 1):
                ways *= (choices[group] - taken + 1) / taken
                by_size[size] += ways * by_size[size - taken]
                count += ways * by_size[size - taken]
        if count >= enough:
            break
    return count


def enumerate_all(instance: InstanceSearch, enumerator: Enumerator, rivals: Sequence[int]) -> float:
    """A positive lower bound on the margins of all the enumerator's changes. Raises Counterexample if there is none."""
    bound = np.inf
    while True:
        stop, least = enumerator.go_on(GLANCE_EFFORT)
        bound = min(bound, least)
        if stop == Stop.FINISHED:
            return bound
        if stop == Stop.WITNESS:
            raise Counterexample(enumerator.codes)
        if stop == Stop.NEAR_TIE:
            bound = min(bound, settle_near_tie(instance.model, instance.property, rivals, enumerator.codes))
        instance.clock.check()
