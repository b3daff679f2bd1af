"""The paper's verifiers: one linear bound for each rival, on many instances at once, and its corner as an attack."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.outcome import SAT, UNKNOWN, UNSAT, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.threat import WitnessColumns
from gcnbench.threats.replay import replay
from gcnbench.threats.values.fields import Fields, least_margins
from gcnbench.verifiers.values.bounds import Box, back_substitute, interval_boxes, lines_for, minimum
from gcnbench.verifiers.values.problem import GraphIntervals, Problem

LowerSlope = Callable[[Box], Array]


def is_witness(problem: Problem, properties: Properties, codes: Array) -> bool:
    """For one property, by the harness's own replay."""
    witnesses = WitnessColumns(np.zeros(1, np.int64), np.array([len(codes)]), codes)
    return bool(replay(problem.model, properties, witnesses).margin[0] <= 0)


class Sweep:
    """For properties with one budget. `bounds` is [instance, class], and infinite for a class that is no rival."""

    def __init__(self, graph_intervals: GraphIntervals, properties: Properties) -> None:
        self.started = time.perf_counter()
        self.properties = properties
        self.fields = Fields(graph_intervals.model, properties.node)
        self.problem = Problem(graph_intervals, self.fields, properties.node)
        self.boxes = interval_boxes(self.problem)
        self.rounding_error = graph_intervals.rounding.error(self.fields)
        self.bounds = np.where(properties.rivals, -np.inf, np.inf)
        self.witnesses: dict[int, Array] = {}  # their codes, by instance

    @property
    def has_open_instances(self) -> bool:
        return int(np.count_nonzero(self.bounds.min(axis=1) > 0)) + len(self.witnesses) < len(self.bounds)

    def bound_by_intervals(self) -> None:
        low, high = self.boxes[self.fields.top]
        label_low = low[np.arange(len(low)), self.properties.label] - self.rounding_error
        self.bounds = np.maximum(self.bounds, label_low[:, None] - high)

    def bound_and_attack(self, lower_slope: LowerSlope) -> None:
        label = self.properties.label
        instances = np.arange(len(label))
        classes = np.eye(self.problem.model.class_count)
        lines = lines_for(self.problem, self.boxes, lower_slope)
        corner = np.empty((self.problem.group_count, self.problem.model.graph.feature_count), bool)
        for offset in range(1, len(classes)):
            rival = (label + offset) % len(classes)
            linear = back_substitute(self.problem, classes[label] - classes[rival], lines)
            bound = minimum(self.problem, linear, corner) - self.rounding_error
            self.bounds[instances, rival] = np.maximum(self.bounds[instances, rival], bound)
            is_open = ~(self.bounds[instances, rival] > 0)
            is_open[list(self.witnesses)] = False
            if is_open.any():
                self._try_corners(is_open, corner, linear.coefficients)

    def _margins_at(self, products: Array) -> Array:
        scores = self.fields.forward(self.problem.input_sums_with(products))[self.fields.top]
        margins, _ = least_margins(scores, self.properties.label, self.properties.rivals)
        return margins

    def _try_corners(self, is_open: Array, at_upper_end: Array, coefficients: Array) -> None:
        """Those at which the open instances' linear bounds are least."""
        problem = self.problem
        weight = problem.on_features.weight
        groups = np.flatnonzero(is_open[problem.instance_of_group])
        instance_of_group = problem.instance_of_group[groups]
        products = np.zeros_like(coefficients)
        products[groups] = problem.corner_products(at_upper_end, groups, groups)
        margins = self._margins_at(products)

        # It takes far less room to store a witness in which all nodes move alike, and most instances have one.
        sizes = problem.half_widths[groups].mean(axis=1)
        summing = sp.csr_array((sizes, (instance_of_group, groups)), (len(is_open), problem.group_count))
        all_at_upper_end = (summing @ coefficients) @ weight.T < 0
        products[groups] = problem.corner_products(all_at_upper_end, groups, instance_of_group)
        loss = problem.graph_intervals.rounding.witness_loss(self.fields)
        breaks_alike = self._margins_at(products) < -loss

        starts = problem.instance_of_group.searchsorted(np.arange(len(is_open) + 1))
        for instance in np.flatnonzero(is_open & (margins <= self.rounding_error)).tolist():
            if breaks_alike[instance]:
                self.witnesses[instance] = problem.corner_codes(instance, all_at_upper_end[instance : instance + 1])
                continue
            codes = problem.corner_codes(instance, at_upper_end[starts[instance] : starts[instance + 1]])
            if margins[instance] < -loss[instance] or is_witness(
                problem, self.properties.take(np.array([instance])), codes
            ):
                self.witnesses[instance] = codes

    def outcomes(self, rows: Array) -> Outcomes:
        """The instances share the time evenly."""
        result = Outcomes.blank(rows, UNKNOWN)
        result.bound = self.bounds.min(axis=1)
        result.verdict[result.bound > 0] = UNSAT
        broken = sorted(self.witnesses)
        result.verdict[broken] = SAT
        result.lengths[broken] = [len(self.witnesses[instance]) for instance in broken]
        result.codes = np.concatenate([result.codes, *(self.witnesses[instance] for instance in broken)])
        result.seconds[:] = (time.perf_counter() - self.started) / len(rows)
        return result
