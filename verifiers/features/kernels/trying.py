"""Improves an attack by exchanges of flips, each of which is tried on the real network."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import collect
from gcnbench.threats.features.forward import FlipList, Pass, Target, margin_over, run
from gcnbench.threats.flat_network import Net
from gcnbench.verifiers.features.kernels.heap import keep_least, sort_pairs
from gcnbench.verifiers.features.kernels.pricing import Restricted
from gcnbench.verifiers.features.kernels.relax import Coefficients, Lines, Splits, back_substitute, tangents
from gcnbench.verifiers.features.kernels.source_scan import dot

ENTERING, LEAVING, PAIRS = range(3)


@by_reference
class Exchange(NamedTuple):
    flips: FlipList
    used: Array  # [slot]
    keys: Array  # [ENTERING to PAIRS, candidate]: three heaps
    items: Array
    members: Array


@inner
def _try(
    net: Net, target: Target, problem: Restricted, count: int, leaving: int, entering: int, work: Exchange, tried: Pass
) -> None:
    """Run the members without the column `leaving`, and with `entering`. Either may be -1."""
    columns, size = problem.columns.flips, 0
    for at in range(count + 1):
        column = entering if at == count else work.members[at]
        if column >= 0 and column != leaving:
            work.flips.source[size], work.flips.feature[size] = columns.source[column], columns.feature[column]
            work.flips.sign[size] = columns.sign[column]
            size += 1
    run(net, target, work.flips, size, problem.cone, tried)


@inner
def _offer(work: Exchange, heap: int, size: int, key: float, item: int) -> int:
    if size == work.keys.shape[1] and key >= work.keys[heap, 0]:
        return size
    return keep_least(work.keys[heap], work.items[heap], size, work.keys.shape[1], key, item)


@kernel
def improve(
    net: Net,
    target: Target,
    problem: Restricted,
    chosen: Array,
    label: int,
    rival: int,
    rounds: int,
    lines: Lines,
    unsplit: Splits,
    margin: Coefficients,
    tried: Pass,
    work: Exchange,
) -> float:
    """Exchange one of the `chosen` columns at a time while that lowers the margin, and return the margin.

    The gradient proposes flips to bring in and to take out. Each is tried alone, and then the likeliest pairs.
    """
    columns, current = problem.columns, np.inf
    for turn in range(rounds + 1):
        count, entrants, leavers, pairs = 0, 0, 0, 0
        for slot in range(len(work.used)):
            work.used[slot] = 0
        for column in range(len(chosen)):
            if chosen[column]:
                work.members[count], count = column, count + 1
                work.used[columns.slot[column]] += 1
        _try(net, target, problem, count, -1, -1, work, tried)
        current = margin_over(target, tried, label, rival)
        if current < 0.0 or turn == rounds:
            break
        tangents(net, target, problem.cone, tried, 1.0, lines)
        back_substitute(net, target.clean, problem.cone, lines, unsplit, label, rival, margin)
        for column in range(len(chosen)):
            if column == 0 or columns.slot[column] != columns.slot[column - 1]:
                collect(net, target.field, columns.flips.source[column], margin.slope, tried.move)
            gradient = dot(tried.move, problem.move[column], len(tried.move))
            if chosen[column]:
                leavers = _offer(work, LEAVING, leavers, -gradient, column)
            elif columns.flips.feature[column] < len(net.entry):
                entrants = _offer(work, ENTERING, entrants, gradient, column)
        for at in range(leavers):
            _try(net, target, problem, count, work.items[LEAVING, at], -1, work, tried)
            work.keys[LEAVING, at] = margin_over(target, tried, label, rival)
        for candidate in range(-1, entrants):
            entering = work.items[ENTERING, candidate] if candidate >= 0 else -1
            _try(net, target, problem, count, -1, entering, work, tried)
            gain, slot = margin_over(target, tried, label, rival) - current, columns.slot[entering]
            for at in range(-1 if entering >= 0 and count < columns.total else 0, leavers):
                leaving, without = (work.items[LEAVING, at], work.keys[LEAVING, at]) if at >= 0 else (-1, current)
                frees = leaving >= 0 and columns.slot[leaving] == slot
                if entering < 0 or work.used[slot] - frees < columns.room[slot]:
                    pairs = _offer(work, PAIRS, pairs, gain + without, (entering + 1) * (len(chosen) + 1) + leaving + 1)
        sort_pairs(work.keys[PAIRS], work.items[PAIRS], pairs)
        for pair in range(pairs):
            entering, leaving = divmod(work.items[PAIRS, pair], len(chosen) + 1)
            _try(net, target, problem, count, leaving - 1, entering - 1, work, tried)
            if margin_over(target, tried, label, rival) < current - 1e-9 * (1.0 + abs(current)):
                if entering:
                    chosen[entering - 1] = True
                if leaving:
                    chosen[leaving - 1] = False
                break
        else:
            break
    return current
