"""One instance for the driver: an attack and the tuned bound at the root, and then branch and bound on the ReLUs."""

from functools import cached_property

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.property import Properties
from gcnbench.threats.values.fields import Fields
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.interface import CALL_EFFORT, InstanceSearch, RivalSearch
from gcnbench.verifiers.search.ties import settle_near_tie
from gcnbench.verifiers.values.ascent import ValueAscent, ValueSubproblem
from gcnbench.verifiers.values.attack import Attack
from gcnbench.verifiers.values.bounds import Boxes, chord_slope, interval_boxes, narrowed_boxes, substituted_boxes
from gcnbench.verifiers.values.leaf import settle_leaf
from gcnbench.verifiers.values.problem import GraphIntervals, Problem

_STEPS_AT_ROOT = 100
_STEPS_AFTER_SPLIT = 20
_SHARE_IF_POSITIVE = 0.05  # a ReLU with a positive weight takes its lower slope, which is seldom far from it
_MOST_ENTRIES_TO_SUBSTITUTE = 10_000  # of a point


class ValueSearch(InstanceSearch):
    """`properties` has just one. `bounds` are those of the sweep."""

    def __init__(self, graph_intervals: GraphIntervals, properties: Properties, bounds: Array, clock: Clock) -> None:
        self.model = graph_intervals.model
        self.properties = properties
        self.property = properties[0]
        self.bounds = bounds.copy()
        self.clock = clock
        self.problem = Problem(graph_intervals, Fields(self.model, properties.node), properties.node)
        self.rounding_error = float(graph_intervals.rounding.error(self.problem.fields)[0])

    @cached_property
    def boxes(self) -> Boxes:
        return substituted_boxes(self.problem, interval_boxes(self.problem), self.clock)

    @cached_property
    def attacks(self) -> dict[int, Attack]:
        """Every open rival is attacked before any is bounded, since that is far quicker."""
        classes = np.eye(self.model.class_count)
        attacks = {}
        for rival in self.open_rivals():
            objective = classes[[self.property.label]] - classes[[rival]]
            attacks[rival] = Attack(self.problem, self.properties, objective, self.rounding_error)
            attacks[rival].from_point(np.zeros((self.problem.group_count, self.problem.on_features.weight.shape[1])))
        return attacks

    def open_rivals(self) -> list[int]:
        return [rival for rival in np.argsort(self.bounds, kind="stable").tolist() if not self.bounds[rival] > 0]

    def search_for(self, rival: int) -> RivalSearch:
        return _Tree(self, rival)

    def bound_effort(self) -> float:
        return 20 * CALL_EFFORT + 10.0 * self.problem.group_count * self.problem.on_features.weight.size


class _Tree(RivalSearch):
    """Depth first."""

    def __init__(self, instance: ValueSearch, rival: int) -> None:
        self.instance = instance
        self.rival = rival
        self.attack = instance.attacks[rival]
        self.ascent = ValueAscent(instance.problem, instance.boxes, self.attack, instance.clock)
        self.waiting = [self.ascent.root]  # all are open, and the last has been bounded
        self.settled_bound = np.inf  # the least of the others

    @property
    def bound(self) -> float:
        return min([self.settled_bound, *(subproblem.bound for subproblem in self.waiting)])

    def _bound_last(self, steps: int, keeps_bound: bool = False) -> None:
        """And the ones before it, for as long as they close."""
        while self.waiting:
            self.effort += self.ascent.run(self.waiting[-1], steps, keeps_bound) * self.instance.bound_effort()
            self.least_margin = self.attack.least_margin
            if not self.waiting[-1].bound > 0:
                return
            self._settle_last()

    def _settle_last(self) -> None:
        self.settled_bound = min(self.settled_bound, self.waiting.pop().bound)
        self.gave_up = not self.waiting and not self.settled_bound > 0

    def bound_root(self) -> None:
        instance = self.instance
        if not instance.problem.half_widths.any():  # nothing can move, so even a tie can be told
            no_change = np.empty(0, np.int64)
            self.ascent.root.bound = settle_near_tie(instance.model, instance.property, [self.rival], no_change)
        self._bound_last(_STEPS_AT_ROOT, keeps_bound=True)
        if self.waiting:
            self.attack.from_point(self.ascent.products)

    def _relu_to_split(self, subproblem: ValueSubproblem) -> tuple[int, tuple[int, ...]] | None:
        """The unstable one that the bound may lose most to: its weight times the height of its chord at 0."""
        best = None
        best_loss = -np.inf
        for index, box in subproblem.boxes.items():
            if index in subproblem.sides and box.is_unstable.any():
                weights = self.ascent.on_outputs[index]
                sizes = np.where(weights < 0, -weights, _SHARE_IF_POSITIVE * weights)
                losses = np.where(box.is_unstable, sizes * chord_slope(box) * -box.low, -np.inf)
                if best is None or losses.max() > best_loss:
                    best = index, tuple(np.argwhere(losses == losses.max())[0])
                    best_loss = losses.max()
        return best

    def _later_boxes(self, subproblem: ValueSubproblem, split_block: int) -> Boxes:
        """Back-substitution pays only on a small instance."""
        problem = self.instance.problem
        last_relu_block = max(subproblem.sides)
        if split_block == last_relu_block:
            return subproblem.boxes
        if self.ascent.point.size > _MOST_ENTRIES_TO_SUBSTITUTE:
            return narrowed_boxes(problem, subproblem.boxes)
        return substituted_boxes(problem, subproblem.boxes, self.instance.clock, after=split_block)

    def branch(self, effort: float, small: float) -> None:
        relu = self._relu_to_split(self.waiting[-1])
        if relu is None:
            settle_leaf(self.ascent, self.waiting[-1])
            self._settle_last()
        else:
            children = [self.waiting[-1].with_split(*relu, side) for side in (-1, 1)]
            for child in children:
                child.boxes = self._later_boxes(child, split_block=relu[0])
            self.waiting[-1:] = children  # only now, since the time may run out above, and the parent must then count
        self._bound_last(_STEPS_AFTER_SPLIT)
