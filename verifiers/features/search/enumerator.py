"""Runs the network on every allowed set of flips of a subproblem, each time on the rows that those flips reach."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import FlipList, Pass, Target, forward_pass, least_margin, new_flip_list
from gcnbench.threats.features.reached import ReachedRows, find_reached
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.search.enumeration import count_sets, new_counts
from gcnbench.verifiers.search.interface import Enumerator, Stop

_PASS_OVERHEAD = 100  # the effort of a pass, beside its products


@by_reference
class FlipSets(NamedTuple):
    """The sets of some free flips, in lexicographic order, and the one in hand."""

    free: FlipList
    room: Array  # [source], how many more flips its local budget allows
    chosen: Array  # positions in `free`, with a place for each flip that the global budget allows
    flips: FlipList  # the chosen ones themselves
    size: Array  # [1], how many are chosen
    started: Array  # [1], false until the empty set has been in hand


@inner
def _next_set(sets: FlipSets) -> bool:
    """False if there is none."""
    free = sets.free
    size = sets.size[0]
    if not sets.started[0]:
        sets.started[0] = True
        return True
    flip = sets.chosen[size - 1] + 1 if size else 0
    while True:
        while flip < len(free.source) and sets.room[free.source[flip]] == 0:
            flip += 1
        if flip < len(free.source) and size < len(sets.chosen):
            break
        if size == 0:
            return False
        size -= 1  # take the last flip back, and go on after it
        sets.room[free.source[sets.chosen[size]]] += 1
        flip = sets.chosen[size] + 1
    sets.chosen[size] = flip
    sets.flips.source[size] = free.source[flip]
    sets.flips.feature[size] = free.feature[flip]
    sets.flips.sign[size] = free.sign[flip]
    sets.room[free.source[flip]] -= 1
    sets.size[0] = size + 1
    return True


@kernel
def _try_sets(
    net: Net,
    target: Target,
    label: int,
    rivals: Array,
    error: float,
    count: int,
    sets: FlipSets,
    reached: ReachedRows,
    work: Pass,
) -> tuple[Stop, float]:
    """Try up to `count` further sets. `error` bounds the rounding error of a margin."""
    bound = np.inf
    for _ in range(count):
        if not _next_set(sets):
            return Stop.FINISHED, bound
        size = sets.size[0]
        find_reached(net, target.field, sets.flips.source[:size], len(net.layers), reached)
        forward_pass(net, target, sets.flips, size, reached, work)
        margin = least_margin(target, work, label, rivals)[0]
        if margin < -error:
            return Stop.WITNESS, bound
        if not margin > error:
            return Stop.NEAR_TIE, bound
        bound = min(bound, margin - error)
    return Stop.PAUSED, bound


def _pass_effort(instance: OpenInstance, flips: int) -> float:
    """Of a set of so many flips. Most are at the far sources, so the last source stands for all."""
    net = instance.net
    reached = instance.scratch.space.reached
    find_reached(net, instance.field, np.array([len(instance.nodes) - 1]), len(net.layers), reached)
    rows = np.minimum(max(flips, 1) * np.diff(reached.row_start), np.diff(instance.field.base))
    widths = net.layers.width
    return float(_PASS_OVERHEAD + flips * net.entry.shape[1] + rows @ widths * (1 + widths.max() // 4))


def enumeration_effort(instance: OpenInstance, fixed_to_one: Array, fixed_to_zero: Array) -> float:
    """Of the subproblem in which these flips are fixed."""
    centre = instance.centre(fixed_to_one)
    fixed = centre.spent + np.bincount(instance.source_of(fixed_to_zero), minlength=len(instance.nodes))
    room = instance.limits.local - centre.spent
    sets = count_sets(instance.allowed_flips - fixed, room, centre.limits.total, new_counts())
    return sets * _pass_effort(instance, centre.limits.total)


class FlipEnumerator(Enumerator):
    def __init__(
        self, instance: OpenInstance, rivals: Sequence[int], fixed_to_one: Array, fixed_to_zero: Array
    ) -> None:
        centre = instance.centre(fixed_to_one)
        left = centre.limits.total
        self._instance = instance
        self._target = centre.target
        self._rivals = np.isin(np.arange(instance.model.class_count), rivals)
        self._fixed_to_one = fixed_to_one
        self._free = instance.free_flips(fixed_to_one, fixed_to_zero) if left else fixed_to_one[:0]
        self._pass_effort = _pass_effort(instance, left)
        self._sets = FlipSets(
            free=instance.decode(self._free),
            room=instance.limits.local - centre.spent,
            chosen=np.empty(left, np.int64),
            flips=new_flip_list(left),
            size=np.zeros(1, np.int64),
            started=np.zeros(1, bool),
        )

    def go_on(self, effort: float) -> tuple[Stop, float]:
        instance = self._instance
        space = instance.scratch.space
        label = instance.property.label
        error = instance.pass_error
        count = 1 + int(effort / self._pass_effort)
        return _try_sets(
            instance.net, self._target, label, self._rivals, error, count, self._sets, space.reached, space.tried
        )

    @property
    def codes(self) -> Array:
        chosen = self._sets.chosen[: self._sets.size[0]]
        return self._instance.in_graph(np.concatenate([self._fixed_to_one, self._free[chosen]]))
