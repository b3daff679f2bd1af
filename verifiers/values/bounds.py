"""Boxes around the ReLUs' inputs, and linear lower bounds by back-substitution.

A ReLU whose input z lies in a box [l, u] is at least `a·z` for any slope a in [0, 1]. And for any slope s in [0, 1]
it is at most `s·z + max(-s·l, (1 - s)·u)`, which is the chord if s is `u / (u - l)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.threats.values.fields import Fields, stretches
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.values.problem import Problem

_SOURCES_AT_ONCE = 20_000


class Box(NamedTuple):
    low: Array  # [row, neuron]
    high: Array

    @property
    def is_unstable(self) -> Array:
        return (self.low < 0) & (self.high > 0)


Boxes = dict[int, Box]  # by block


class ReluLines(NamedTuple):
    """For one block's ReLUs."""

    lower_slope: Array
    upper_slope: Array
    upper_intercept: Array


def chord_slope(box: Box) -> Array:
    """Dual's lower slope, too."""
    return np.divide(box.high, box.high - box.low, out=1.0 * (box.low >= 0), where=box.is_unstable)


def least_area_slope(box: Box) -> Array:
    """Poly's."""
    return 1.0 * (box.high >= -box.low)


def lines_for(problem: Problem, boxes: Boxes, lower_slope: Callable[[Box], Array]) -> dict[int, ReluLines]:
    lines = {}
    for index in problem.fields.blocks:
        if problem.model.blocks[index].relu and index != problem.fields.top:
            box = boxes[index]
            slope = chord_slope(box)
            intercept = np.maximum(-slope * box.low, (1 - slope) * box.high)
            lines[index] = ReluLines(lower_slope(box), slope, intercept)
    return lines


class LinearBound(NamedTuple):
    """For each instance, its constant plus its groups' `coefficients` times what a point adds to their products."""

    constant: Array
    coefficients: Array  # [group, column]
    on_outputs: dict[int, Array]  # the coefficients that each block's output had


def back_substitute(
    problem: Problem, objective: Array, lines: dict[int, ReluLines], multipliers: dict[int, Array] | None = None
) -> LinearBound:
    """A lower bound on `objective` [instance, neuron] times the top block's sums, plus `multipliers` times others'."""
    fields = problem.fields
    constant = np.zeros(fields.count)
    on_outputs = {fields.top: objective}
    on_sums = {}
    for index in reversed(fields.blocks):
        on_sum = on_outputs[index]
        by_row = np.zeros(len(on_sum))
        if index in lines:
            is_negative = on_sum < 0
            by_row += (on_sum * is_negative * lines[index].upper_intercept).sum(axis=1)
            on_sum = on_sum * np.where(is_negative, lines[index].upper_slope, lines[index].lower_slope)
        if multipliers and index in multipliers:
            on_sum = on_sum + multipliers[index]
        by_row += (on_sum * problem.centre_sums[index]).sum(axis=1)
        constant += np.bincount(fields.rows[index].instance, by_row, fields.count)
        for term, mixing in fields.hidden_terms(index):
            on_outputs[term.source] = on_outputs.get(term.source, 0) + mixing.T @ (on_sum @ term.weight.T)
        on_sums[index] = on_sum
    return LinearBound(constant, problem.gather(on_sums), on_outputs)


def minimum(problem: Problem, bound: LinearBound, corner: Array | None = None) -> Array:
    """Of each instance's linear function over its box. `corner` is filled with where it is: true at upper ends."""
    weight = problem.on_features.weight
    losses = np.zeros(problem.group_count)
    for groups in problem.in_cache_sized_parts(problem.group_count):
        slopes = bound.coefficients[groups] @ weight.T
        if corner is not None:
            np.less(slopes, 0, out=corner[groups])
        sizes = np.abs(slopes, out=slopes)
        half_widths = problem.half_widths[groups]
        losses[groups] = sizes.sum(axis=1) * half_widths[:, 0] if problem.is_uniform else np.vecdot(sizes, half_widths)
    return bound.constant - np.bincount(problem.instance_of_group, losses, problem.fields.count)


def interval_boxes(problem: Problem, narrow: Callable[[int, Boxes], Box] | None = None) -> Boxes:
    """By interval arithmetic. `narrow(block, boxes so far)` may tighten each box before the next block reads it."""
    half_widths = problem.half_widths
    sizes = np.abs(problem.on_features.weight)
    radii = problem.spread(half_widths * sizes.sum(axis=0) if problem.is_uniform else half_widths @ sizes)
    boxes: Boxes = {}
    for index in problem.fields.blocks:
        centre = problem.centre_sums[index]
        radius = radii.get(index, 0)
        for term, mixing in problem.fields.hidden_terms(index):
            low, high = boxes[term.source]
            if problem.model.blocks[term.source].relu:
                low, high = np.maximum(low, 0), np.maximum(high, 0)
            centre = centre + (mixing @ ((high + low) / 2)) @ term.weight
            radius = radius + (mixing @ ((high - low) / 2)) @ np.abs(term.weight)
        boxes[index] = Box(centre - radius, centre + radius)
        if narrow is not None:
            boxes[index] = narrow(index, boxes)
    return boxes


def _within(box: Box, known: Box) -> Box:
    """Where they do not meet, no point fits the splits behind them, and then any box will do."""
    low = np.maximum(box.low, known.low)
    return Box(low, np.maximum(low, np.minimum(box.high, known.high)))


def narrowed_boxes(problem: Problem, known: Boxes) -> Boxes:
    """What follows from some boxes for the later ones, by interval arithmetic."""
    return interval_boxes(problem, lambda index, boxes: _within(boxes[index], known[index]))


def substituted_boxes(problem: Problem, known: Boxes, clock: Clock, after: int = FEATURES) -> Boxes:
    """The same for one instance, as in CROWN: each unstable ReLU of a later block gets two back-substitutions."""
    rows = problem.fields.rows
    model = problem.model

    def narrow(index: int, boxes: Boxes) -> Box:
        low, high = boxes[index] = _within(boxes[index], known[index])
        if index <= after or not model.blocks[index].relu or not any(problem.fields.hidden_terms(index)):
            return Box(low, high)
        every_row, every_neuron = np.nonzero(boxes[index].is_unstable)
        hops = model.hops - model.depths[index]
        sources_per_neuron = model.graph.most_nodes_within(hops)[rows[index].node[every_row]]
        for part in stretches(sources_per_neuron, _SOURCES_AT_ONCE):
            clock.check()
            row, neuron = every_row[part], every_neuron[part]
            fields = Fields(model, rows[index].node[row], top=index)
            below = Problem(problem.graph_intervals, fields, np.repeat(problem.targets, len(row)))
            at = {block: rows[block].node.searchsorted(fields.rows[block].node) for block in fields.blocks}
            own_boxes = {block: Box(boxes[block].low[at[block]], boxes[block].high[at[block]]) for block in at}
            lines = lines_for(below, own_boxes, chord_slope)
            # With parallel lines, the two bounds have opposite gradients, so one minimum serves both.
            objective = np.eye(low.shape[1])[neuron]
            from_below = back_substitute(below, objective, lines)
            least = minimum(below, from_below)
            swing = from_below.constant - least  # from the centre of the box to its worst corner
            largest = -back_substitute(below, -objective, lines).constant + swing
            low[row, neuron] = np.maximum(low[row, neuron], least)
            high[row, neuron] = np.minimum(high[row, neuron], largest)
        return _within(Box(low, high), known[index])

    return interval_boxes(problem, narrow)
