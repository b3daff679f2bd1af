"""Interval bounds on every neuron of a region, for many global budgets at once.

Each term on the features gets its own extremes within the budget. All else is interval arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import add_product, clear
from gcnbench.jit.compiling import kernel
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.features.field import Region
from gcnbench.threats.flat_network import FORWARD, FORWARD_SIZE, Net
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, Extremes, Rule, Scope, plain_extremes
from gcnbench.verifiers.features.kernels.row_extremes import row_extremes
from gcnbench.verifiers.features.kernels.table import Ranking


class Boxes(NamedTuple):
    limits: Array  # [budget, row, side, neuron], before the ReLU
    extremes: Extremes


def bound_neurons(
    net: Net, ranking: Ranking, region: Region, scope: Scope, rule: Rule, jobs: int, record: bool = False
) -> Boxes:
    """With `record`, note the flips behind the extremes too."""
    field, terms = region.field, net.terms[net.terms.source < 0]
    readers = int(np.diff(field.base)[terms.layer].max())
    # Column-major, so that threads do not share cache lines.
    moves = np.empty((net.entry.shape[1], 2, readers, len(scope.totals)))
    shape = (*moves.shape[:3], int(scope.totals[-1]) if rule.topk else 1) if record else (0, 0, 0, 0)
    extremes = Extremes(moves, np.zeros(shape, np.int64), np.zeros(shape))
    layers = len(net.layers) if rule.tight else net.hidden  # only interval arithmetic goes on to the scores
    # Only a lone layer of ReLUs, with one term, can do with any box that shows a neuron to keep its sign.
    rule = Rule(rule.topk, rule.tight or net.hidden != 1 or net.layers[0].end_term > 1)
    owners = np.repeat(terms, net.layers[terms.layer].width, axis=0)
    threads = jobs if readers > 256 else 1
    (row_extremes if net.normalised else plain_extremes)(net, ranking, region, scope, rule, owners, extremes, threads)
    limits = np.empty((len(scope.totals), field.base[-1], 2, net.bias.shape[1]))

    def start_worker(layer: int) -> Callable[[int, int], None]:
        return partial(_propagate, net, region, layer, moves, limits, np.empty((4, net.bias.shape[1])))

    for layer in range(layers):
        in_ranges(field.base[layer + 1] - field.base[layer], 128, threads, partial(start_worker, layer))
    return Boxes(limits, extremes)


@kernel
def _propagate(
    net: Net, region: Region, layer: int, moves: Array, boxes: Array, sums: Array, begin: int, end: int
) -> None:
    field, shift, radius, centre, spread = region.field, sums[0], sums[1], sums[2], sums[3]
    for budget in range(len(boxes)):
        limits, width = boxes[budget], net.layers[layer].width
        for reader in range(begin, end):
            row = field.base[layer] + reader
            lower, upper = limits[row, LOWER], limits[row, UPPER]
            for h in range(width):
                lower[h] = upper[h] = region.clean[row, h]
            for term in range(net.layers[layer].first_term, net.layers[layer].end_term):
                before, operator = net.terms[term].source, net.terms[term].operator
                if before < 0:
                    for h in range(width):
                        lower[h] -= moves[net.terms[term].column + h, LOWER, reader, budget]
                        upper[h] += moves[net.terms[term].column + h, UPPER, reader, budget]
                    continue
                inputs, floor = net.layers[before].width, 0.0 if net.layers[before].relu else -np.inf
                for total in (shift, radius, centre, spread):
                    clear(total, len(total))
                for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                    below, weight = (
                        field.base[before] + field.source[operator, edge],
                        0.5 * field.weight[operator, edge],
                    )
                    lows, highs, clean = limits[below, LOWER], limits[below, UPPER], region.clean[below]
                    for h in range(inputs):
                        low, high = max(lows[h], floor), max(highs[h], floor)
                        shift[h] += weight * (high + low - 2.0 * max(clean[h], floor))
                        radius[h] += weight * (high - low)
                add_product(shift, inputs, net.weights[FORWARD, term], width, centre)
                add_product(radius, inputs, net.weights[FORWARD_SIZE, term], width, spread)
                for h in range(width):
                    lower[h] += centre[h] - spread[h]
                    upper[h] += centre[h] + spread[h]
