"""Runs the network on every allowed set of flips of a subproblem, each time on the rows that those flips reach."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, spread
from gcnbench.threats.features.forward import FlipList, Pass, Target, least_margin, new_flip_list, run
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.search.instance import OpenInstance
from gcnbench.verifiers.search.enumeration import count_sets, new_counts
from gcnbench.verifiers.search.interface import Enumerator, Stop

_NOT_STARTED = -1
_PASS_OVERHEAD = 100  # the effort of a pass, beside its products


@by_reference
class FlipSets(NamedTuple):
    """The sets of some free flips, in lexicographic order, and the one in hand."""

    free: FlipList
    room: Array  # [source], how many more flips its local budget allows
    chosen: Array  # positions in `free`, with a place for each flip that the global budget allows
    flips: FlipList  # the chosen ones themselves
    size: Array  # [1], how many are chosen


@inner
def _next_set(sets: FlipSets) -> bool:
    """False if there is none."""
    free = sets.free
    size = sets.size[0]
    if size == _NOT_STARTED:
        sets.size[0] = 0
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
    cone: Cone,
    work: Pass,
) -> tuple[Stop, float]:
    """Try up to `count` further sets. `error` bounds the rounding error of a margin."""
    bound = np.inf
    for _ in range(count):
        if not _next_set(sets):
            return Stop.FINISHED, bound
        size = sets.size[0]
        spread(net, target.field, sets.flips.source[:size], len(net.layers), cone)
        run(net, target, sets.flips, size, cone, work)
        margin = least_margin(target, work, label, rivals)[0]
        if margin < -error:
            return Stop.BROKEN, bound
        if not margin > error:
            return Stop.NEAR_TIE, bound
        bound = min(bound, margin - error)
    return Stop.PAUSED, bound


def _pass_effort(instance: OpenInstance, flips: int) -> float:
    """Of a set of so many flips. Most are at the far sources, so the last source stands for all."""
    net, cone = instance.net, instance.scratch.space.cone
    spread(net, instance.field, np.array([len(instance.nodes) - 1]), len(net.layers), cone)
    rows = np.minimum(max(flips, 1) * np.diff(cone.row_start), np.diff(instance.field.base))
    widths = net.layers.width
    return float(_PASS_OVERHEAD + flips * net.entry.shape[1] + rows @ widths * (1 + widths.max() // 4))


def enumeration_effort(instance: OpenInstance, made: Array, barred: Array) -> float:
    """Of the subproblem in which the flips `made` are fixed to 1, and those `barred` to 0."""
    centre = instance.centre(made)
    fixed = centre.spent + np.bincount(instance.source_of(barred), minlength=len(instance.nodes))
    room = instance.limits.local - centre.spent
    sets = count_sets(instance.allowed_flips - fixed, room, centre.limits.total, new_counts())
    return sets * _pass_effort(instance, centre.limits.total)


class FlipEnumerator(Enumerator):
    def __init__(self, instance: OpenInstance, rivals: Sequence[int], made: Array, barred: Array) -> None:
        centre = instance.centre(made)
        left = centre.limits.total
        self._instance = instance
        self._target = centre.target
        self._rivals = np.isin(np.arange(instance.model.class_count), rivals)
        self._made = made
        self._free = instance.free_flips(made, barred) if left else made[:0]
        self._pass_effort = _pass_effort(instance, left)
        self._sets = FlipSets(
            free=instance.decode(self._free),
            room=instance.limits.local - centre.spent,
            chosen=np.empty(left, np.int64),
            flips=new_flip_list(left),
            size=np.array([_NOT_STARTED]),
        )

    def go_on(self, effort: float) -> tuple[Stop, float]:
        instance, space = self._instance, self._instance.scratch.space
        count = 1 + int(effort / self._pass_effort)
        question = instance.net, self._target, instance.property.label, self._rivals, instance.allowance
        return _try_sets(*question, count, self._sets, space.cone, space.tried)

    @property
    def codes(self) -> Array:
        chosen = self._sets.chosen[: self._sets.size[0]]
        return self._instance.in_graph(np.concatenate([self._made, self._free[chosen]]))
