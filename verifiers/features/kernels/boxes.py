"""Interval bounds on every neuron of a joint receptive field, for many global budgets at once.

A box starts at the neuron's clean value. Each term on the features widens it by its own extremes within the budget.
Any other term `A · H · W` widens it by interval arithmetic: if H changes by a centre c, give or take a radius r, then
the term changes by `A c W`, give or take `A r |W|`. No operator has a negative entry.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, clear
from gcnbench.jit.compiling import inlined, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.features.field import JointField, reader_count
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE, Net
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, BoxRule, Extremes, Scope, plain_extremes
from gcnbench.verifiers.features.kernels.row_extremes import row_extremes
from gcnbench.verifiers.features.kernels.table import Ranking


@by_reference
class _TermChange(NamedTuple):
    """All [neuron]: a term's change before its weight is applied, and after."""

    input_centre: Array
    input_radius: Array
    centre: Array
    radius: Array


def _new_extremes(net: Net, readers: int, scope: Scope, rule: BoxRule, record: bool) -> Extremes:
    columns = net.entry.shape[1]  # the first axis, so that threads do not share cache lines
    shape = 0, 0, 0, 0
    if record:
        shape = columns, 2, readers, int(scope.totals[-1]) if rule.topk else 1
    return Extremes(np.empty((columns, 2, readers, len(scope.totals))), np.zeros(shape, np.int64), np.zeros(shape))


def bound_neurons(
    net: Net, ranking: Ranking, joint: JointField, scope: Scope, rule: BoxRule, jobs: int, record: bool = False
) -> tuple[Array, Extremes]:
    """The boxes [budget, row, side, neuron] before the ReLUs, and the extremes, with their flips if `record`."""
    field = joint.field
    readers = int(np.diff(field.base)[net.terms.layer[net.terms.source < 0]].max())
    threads = jobs if readers > 256 else 1
    extremes = _new_extremes(net, readers, scope, rule, record)
    if net.normalised:
        row_extremes(net, ranking, joint, scope, extremes, threads)
    else:
        # Only a lone layer of ReLUs, with one term, can do with any box that shows a neuron to keep its sign.
        tight = rule.tight or net.hidden != 1 or net.layers[0].end_term > 1
        plain_extremes(net, ranking, joint, scope, BoxRule(rule.topk, tight), extremes, threads)
    boxes = np.empty((len(scope.totals), field.base[-1], 2, net.bias.shape[1]))

    def start_worker(layer: int) -> Callable[[int, int], None]:
        work = _TermChange(*np.empty((4, net.bias.shape[1])))
        return partial(_box_layer, net, joint, layer, extremes.moves, boxes, work)

    layers = len(net.layers) if rule.tight else net.hidden  # only interval arithmetic goes on to the scores
    for layer in range(layers):
        in_ranges(reader_count(field, layer), 128, threads, partial(start_worker, layer))
    return boxes, extremes


@inlined
def _term_change(net: Net, joint: JointField, term: int, reader: int, boxes: Array, out: _TermChange) -> None:
    """For a term on an earlier layer, from that layer's `boxes` at one budget."""
    field = joint.field
    before = net.terms[term].source
    operator = net.terms[term].operator
    inputs = net.layers[before].width
    width = net.layers[net.terms[term].layer].width
    floor = 0.0 if net.layers[before].relu else -np.inf
    for values in (out.input_centre, out.input_radius, out.centre, out.radius):
        clear(values, len(values))
    for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
        below = field.base[before] + field.source[operator, edge]
        half_weight = 0.5 * field.weight[operator, edge]
        lower = boxes[below, LOWER]
        upper = boxes[below, UPPER]
        clean = joint.clean[below]
        for h in range(inputs):
            low = max(lower[h], floor)
            high = max(upper[h], floor)
            out.input_centre[h] += half_weight * (high + low - 2.0 * max(clean[h], floor))
            out.input_radius[h] += half_weight * (high - low)
    add_product(out.input_centre, inputs, net.weights[FORWARD, term], width, out.centre)
    add_product(out.input_radius, inputs, net.weights[FORWARD_SIZE, term], width, out.radius)


@kernel
def _box_layer(
    net: Net, joint: JointField, layer: int, moves: Array, boxes: Array, change: _TermChange, begin: int, end: int
) -> None:
    width = net.layers[layer].width
    for budget in range(len(boxes)):
        for reader in range(begin, end):
            row = joint.field.base[layer] + reader
            lower = boxes[budget, row, LOWER]
            upper = boxes[budget, row, UPPER]
            for h in range(width):
                lower[h] = upper[h] = joint.clean[row, h]
            for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
                if net.terms[term].source < 0:
                    column = net.terms[term].column
                    for h in range(width):
                        lower[h] -= moves[column + h, LOWER, reader, budget]
                        upper[h] += moves[column + h, UPPER, reader, budget]
                else:
                    _term_change(net, joint, term, reader, boxes[budget], change)
                    for h in range(width):
                        lower[h] += change.centre[h] - change.radius[h]
                        upper[h] += change.centre[h] + change.radius[h]
