"""Lagrangian decomposition of a margin over a working set of flips, with a price per flip for every concave ReLU.

For any prices, and x any allowed set of flips,

    cost·x + Σ w·relu(z + e·x)  =  (cost - Σ price)·x + Σ [price·x + w·relu(z + e·x)].

Each bracket with w < 0 is the lesser of two linear functions, so the greedy choice minimises every part exactly, and
the sum of the minima is a bound. Jensen's bound and the chord are two choices of prices; ascent finds better ones.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array

_SWAP_EFFORT = 50_000_000
_MOMENTUM = 0.8
_PATIENCE = 8  # steps without a better bound before the step is shortened
_SHORTEN = 0.7
_FADE = 0.05  # the weight of a step in the running averages


class Problem(NamedTuple):
    cost: Array  # [flip]
    source: Array  # [flip]
    room: Array  # [source], what is left of the local budget
    total: int
    effect: Array  # [neuron, flip]
    clean: Array  # [neuron]
    weight: Array  # [neuron]
    priced: Array  # [neuron]; each other neuron is bounded by multiplier * its input, within least..most
    least: Array
    most: Array


class Duals(NamedTuple):
    price: Array  # [neuron, flip]
    multiplier: Array  # [neuron]


class Work(NamedTuple):
    trial: Duals
    direction: Duals
    scale: Array  # [neuron]
    order: Array  # [part, flip]: the flips by score at the last iterate, sorted as far as `depth`
    depth: Array  # [part]
    used: Array  # [source]
    score: Array  # [flip]
    other: Array  # [flip]
    picks: Array  # [3, flip]
    best: Array  # [flip], true in the most damaging set seen
    often: Array  # [flip], how often the main part takes it
    active: Array  # [neuron], how often its own part has it active
    gap: Array  # [neuron], how far its own part is on average below its value at the main part's flips


def new_work(problem: Problem, duals: Duals) -> Work:
    neurons, flips = problem.effect.shape
    return Work(
        Duals(duals.price.copy(), duals.multiplier.copy()),
        Duals(np.zeros((neurons, flips)), np.zeros(neurons)),
        np.empty(neurons),
        np.tile(np.arange(flips, dtype=np.uint32), (2 * neurons + 1, 1)),
        np.full(2 * neurons + 1, problem.total + 4),
        np.zeros(len(problem.room), np.int64),
        np.empty(flips),
        np.empty(flips),
        np.empty((3, flips), np.int64),
        np.zeros(flips, bool),
        np.zeros(flips),
        np.zeros(neurons),
        np.zeros(neurons),
    )


@inner
def _greedy(problem: Problem, score: Array, part: int, work: Work, picks: Array) -> tuple[float, int]:
    """The least sum of scores in the budget. Scores change little between iterates, so the last order is repaired."""
    order, flips, used = work.order[part], len(score), work.used
    while True:
        depth = min(work.depth[part], flips)
        for at in range(1, flips):
            flip, to = order[at], min(at, depth) - 1
            value = score[flip]
            if value < score[order[to]]:
                order[at] = order[to]
                while to > 0 and value < score[order[to - 1]]:
                    order[to] = order[to - 1]
                    to -= 1
                order[to] = flip
        total, count, at = 0.0, 0, 0
        while at < depth and count < problem.total and score[order[at]] < 0.0:
            flip = order[at]
            source = problem.source[flip]
            if used[source] < problem.room[source]:
                used[source] += 1
                picks[count] = flip
                total += score[flip]
                count += 1
            at += 1
        for pick in range(count):
            used[problem.source[picks[pick]]] = 0
        if at < depth or count == problem.total or depth == flips:
            work.depth[part] = at + 4
            return total, count
        work.depth[part] = 2 * depth


@inner
def _main_scores(problem: Problem, duals: Duals, score: Array) -> float:
    value = 0.0
    for flip in range(len(score)):
        score[flip] = problem.cost[flip]
    for neuron in range(len(problem.clean)):
        factor = -1.0 if problem.priced[neuron] else duals.multiplier[neuron]
        row = duals.price[neuron] if problem.priced[neuron] else problem.effect[neuron]
        if not problem.priced[neuron]:
            value += factor * problem.clean[neuron]
        if factor != 0.0:
            for flip in range(len(score)):
                score[flip] += factor * row[flip]
    return value


@inner
def _sides(problem: Problem, duals: Duals, neuron: int, work: Work) -> tuple[float, int, float, int]:
    """A priced neuron's least value and number of flips if it is inactive (picks[1]), and if active (picks[2])."""
    price, weight, effect = duals.price[neuron], problem.weight[neuron], problem.effect[neuron]
    off, off_count = _greedy(problem, price, 2 * neuron + 1, work, work.picks[1])
    for flip in range(len(price)):
        work.other[flip] = price[flip] + weight * effect[flip]
    on, on_count = _greedy(problem, work.other, 2 * neuron + 2, work, work.picks[2])
    return off, off_count, on + weight * problem.clean[neuron], on_count


@inner
def _copy(problem: Problem, source: Duals, into: Duals) -> None:
    for neuron in range(len(problem.clean)):
        into.multiplier[neuron] = source.multiplier[neuron]
        for flip in range(len(problem.cost) if problem.priced[neuron] else 0):
            into.price[neuron, flip] = source.price[neuron, flip]


@kernel
def ascend(problem: Problem, duals: Duals, goal: float, ceiling: float, steps: int, work: Work) -> tuple[float, float]:
    """Improve `duals` until their bound passes `goal`. Returns it, and the value of the flips in `work.best`."""
    neurons, flips = problem.effect.shape
    trial, direction, main = work.trial, work.direction, work.picks[0]
    for neuron in range(neurons):
        square = 1e-300
        for flip in range(flips):
            square += problem.effect[neuron, flip] ** 2
        size, weight = np.sqrt(square / max(flips, 1)), abs(problem.weight[neuron])
        work.scale[neuron] = weight * size if problem.priced[neuron] else weight / (size * max(problem.total, 1))
    best, least, damping, stalled = -np.inf, np.inf, 1.0, 0
    for step in range(steps):
        bound = _main_scores(problem, trial, work.score)
        change, count = _greedy(problem, work.score, 0, work, main)
        bound += change
        value, square, fade = 0.0, 0.0, max(1.0 / (step + 1), _FADE)
        for flip in range(flips):
            work.often[flip] *= 1.0 - fade
        for pick in range(count):
            value += problem.cost[main[pick]]
            work.often[main[pick]] += fade
        for neuron in range(neurons):
            z, weight = problem.clean[neuron], problem.weight[neuron]
            for pick in range(count):
                z += problem.effect[neuron, main[pick]]
            value += weight * max(z, 0.0)
            if not problem.priced[neuron]:
                push, at = _MOMENTUM * direction.multiplier[neuron] + z, trial.multiplier[neuron]
                blocked = at >= problem.most[neuron] if push > 0.0 else at <= problem.least[neuron]
                direction.multiplier[neuron] = 0.0 if blocked else push
                square += work.scale[neuron] * direction.multiplier[neuron] ** 2
                continue
            off, off_count, on, on_count = _sides(problem, trial, neuron, work)
            bound += min(off, on)
            own, row, gap = (
                work.picks[2 if on < off else 1],
                direction.price[neuron],
                weight * max(z, 0.0) - min(off, on),
            )
            for pick in range(on_count if on < off else off_count):
                row[own[pick]] += 1.0
            for pick in range(count):
                row[main[pick]] -= 1.0
                gap += trial.price[neuron, main[pick]]
            part = 0.0
            for flip in range(flips):
                part += row[flip] * row[flip]
            square += work.scale[neuron] * part
            work.active[neuron] += fade * ((on < off) - work.active[neuron])
            work.gap[neuron] += fade * (gap - work.gap[neuron])
        if value < least:
            least = value
            for flip in range(flips):
                work.best[flip] = False
            for pick in range(count):
                work.best[main[pick]] = True
        stalled += 1
        if bound > best:
            best, stalled = bound, 0
            _copy(problem, trial, duals)
        elif stalled >= _PATIENCE:
            damping, stalled = damping * _SHORTEN, 0
        if best > goal or square == 0.0 or damping < 0.02:
            break
        length = damping * (max(min(least, ceiling), best) - bound) / square
        for neuron in range(neurons):
            stride = length * work.scale[neuron]
            if problem.priced[neuron]:
                price, row = trial.price[neuron], direction.price[neuron]
                for flip in range(flips):
                    price[flip] += stride * row[flip]
                    row[flip] *= _MOMENTUM
            else:
                moved = trial.multiplier[neuron] + stride * direction.multiplier[neuron]
                trial.multiplier[neuron] = min(problem.most[neuron], max(problem.least[neuron], moved))
    return best, least


@inner
def _cutoffs(problem: Problem, score: Array, picks: Array, count: int, used: Array, out: Array) -> None:
    """Per source, the score that a further flip there would have to beat to change the greedy choice."""
    overall = 0.0 if count < problem.total else score[picks[count - 1]] if count else -np.inf
    for source in range(len(out)):
        out[source] = overall
    for pick in range(count):
        source = problem.source[picks[pick]]
        used[source] += 1
        if used[source] == problem.room[source]:
            out[source] = score[picks[pick]]
    for pick in range(count):
        used[problem.source[picks[pick]]] = 0


@kernel
def evaluate(problem: Problem, duals: Duals, work: Work, cutoffs: Array) -> float:
    """The bound of `duals`. Leaves the main part's scores in `work.score`, and fills `cutoffs` [part, source]."""
    bound = _main_scores(problem, duals, work.score)
    change, count = _greedy(problem, work.score, 0, work, work.picks[0])
    _cutoffs(problem, work.score, work.picks[0], count, work.used, cutoffs[0])
    for neuron in range(len(problem.clean)):
        if problem.priced[neuron]:
            off, off_count, on, on_count = _sides(problem, duals, neuron, work)
            bound += min(off, on)
            _cutoffs(problem, duals.price[neuron], work.picks[1], off_count, work.used, cutoffs[2 * neuron + 1])
            _cutoffs(problem, work.other, work.picks[2], on_count, work.used, cutoffs[2 * neuron + 2])
            # The side that is not the least can afford flips that are better by its lead.
            for source in range(len(problem.room)):
                cutoffs[2 * neuron + (1 if off > on else 2), source] -= abs(off - on) / problem.total
    return bound + change


@kernel
def swap_search(problem: Problem, chosen: Array, z: Array, value: Array, used: Array) -> float:
    """Exchange one flip of `chosen` at a time while that lowers the objective, and return the objective."""
    neurons, flips = problem.effect.shape
    for source in range(len(used)):
        used[source] = 0
    current, count = 0.0, 0
    for flip in range(flips):
        used[problem.source[flip]] += chosen[flip]
        count += chosen[flip]
        current += problem.cost[flip] * chosen[flip]
    spent = current
    for neuron in range(neurons):
        z[neuron] = problem.clean[neuron]
        for flip in range(flips):
            z[neuron] += problem.effect[neuron, flip] * chosen[flip]
        current += problem.weight[neuron] * max(z[neuron], 0.0)
    leaving, idle, effort = -1, 0, 0
    while idle <= flips and effort < _SWAP_EFFORT:
        # -1 stands for taking nothing out.
        if flips > 0 and (chosen[leaving] if leaving >= 0 else count < problem.total):
            effort += neurons * flips
            gone = 1.0 if leaving >= 0 else 0.0
            for flip in range(flips):
                value[flip] = spent - gone * problem.cost[leaving] + problem.cost[flip]
            for neuron in range(neurons):
                effect, weight = problem.effect[neuron], problem.weight[neuron]
                rest = z[neuron] - gone * effect[leaving]
                for flip in range(flips):
                    value[flip] += weight * max(rest + effect[flip], 0.0)
            entering, home = -1, problem.source[leaving] if leaving >= 0 else -1
            for flip in range(flips):
                source = problem.source[flip]
                fits = not chosen[flip] and (source == home or used[source] < problem.room[source])
                if fits and value[flip] < current - 1e-9 * (1.0 + abs(current)):
                    entering, current = flip, value[flip]
            for flip, change in ((leaving, -1), (entering, 1)):
                if entering >= 0 and flip >= 0:
                    chosen[flip] = change > 0
                    used[problem.source[flip]] += change
                    count, spent, idle = count + change, spent + change * problem.cost[flip], 0
                    for neuron in range(neurons):
                        z[neuron] += change * problem.effect[neuron, flip]
        leaving, idle = leaving + 1 if leaving + 1 < flips else -1, idle + 1
    return current
