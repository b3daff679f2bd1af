"""The per-flip convexity bound, mixed with the chord, and supergradient ascent on the mixes and lower slopes."""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Net, aggregate
from gcnbench.compiled.forward import apply_weight
from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array
from gcnbench.verifiers.kernels.greedy import Kinks
from gcnbench.verifiers.kernels.heap import heapify, sink
from gcnbench.verifiers.kernels.relax import PARALLEL, back_substitute, linearise
from gcnbench.verifiers.kernels.sweep import Answers, Job, Space, attack, load, minimise

_STEPS = 15
_MOMENTUM = 0.5
_FORGET, _STEP, _SAVE, _RESTORE = range(4)
_ATTACK_ROUNDS = 4


class Tuning(NamedTuple):
    kinks: Kinks
    share: Array  # [edge by source]
    mix: Array  # [row, neuron]: 1 is Jensen's bound, 0 the chord
    convex: Array  # [row, neuron], Jensen's bound at the chosen flips
    moved: Array  # [layer, row, neuron], the relaxed network at the chosen flips
    ascent: Array  # [layer, row, neuron], for the lower slopes; one more layer, for the mixes
    best: Array  # likewise, the best of them so far
    floor: Array  # [row]
    mass: Array  # [row]
    sums: Array


def new_tuning(net: Net, space: Space) -> Tuning:
    layers, capacity, width = space.relaxation.low.shape
    edges = len(space.target.field.fan_row)
    empty = np.empty(0, np.int64)
    kinks = Kinks(np.empty((capacity, width)), np.empty((edges, net.width[0])), np.zeros(capacity), empty, empty)
    mix, convex = np.empty((2, capacity, width))
    moved, ascent, best = np.empty((3, layers + 1, capacity, width))
    floor, mass = np.empty((2, capacity))
    return Tuning(kinks, np.empty(edges), mix, convex, moved, ascent, best, floor, mass, np.empty(width))


@inner
def set_shares(job: Job, total: int, space: Space, tuning: Tuning) -> None:
    """Share each clean value out among the flips, so that no allowed set of them holds more than all of it.

    The heaviest edges that the budget can fill get shares in proportion to their weight, and lighter edges the least
    of those. Where the local budget does not bind, that is 1 / total each.
    """
    field, keys, items = space.target.field, space.search.steepness, space.search.sources
    for row in range(field.size[1]):
        first = field.start[0, row]
        degree, left = field.start[0, row + 1] - first, total
        for at in range(degree):
            keys[at] = field.weight[first + at]
        heapify(keys, items, degree)
        tuning.floor[row] = tuning.mass[row] = 0.0
        while degree > 0 and left > 0 and job.local > 0:
            tuning.floor[row] = keys[0]
            tuning.mass[row] += min(left, job.local) * keys[0]
            left -= job.local
            degree -= 1
            sink(keys, items, degree, 0, keys[degree], 0)
    for edge in range(field.fan_start[field.size[0]]):
        row, weight = field.fan_row[edge], field.fan_weight[edge]
        share = max(weight, tuning.floor[row]) / tuning.mass[row] if tuning.mass[row] > 0.0 else 0.0
        tuning.share[edge] = share
        for h in range(job.net.width[0]):
            tuning.kinks.knee[edge, h] = share / weight * space.target.clean[row, h]


@kernel
def mixed_bound(job: Job, instance: int, rival: int, space: Space, tuning: Tuning) -> tuple[float, int]:
    """The bound for the present slopes and mixes, and the number of flips, in `space.search.chosen`, that attain it."""
    net, field, relaxation = job.net, space.target.field, space.relaxation
    value = back_substitute(net, field, relaxation, job.label[instance], rival)
    for row in range(field.size[1]):
        part = 0.0
        for h in range(net.width[0]):
            weight, clean, shift = relaxation.weight[0, row, h], space.target.clean[row, h], relaxation.shift[0, row, h]
            kink = weight * tuning.mix[row, h] if weight < 0.0 < shift else 0.0
            slope = weight * relaxation.low[0, row, h] if weight > 0.0 else (weight - kink) * relaxation.up[0, row, h]
            relaxation.slope[row, h], tuning.kinks.weight[row, h] = slope, kink
            part += slope * clean + min(weight - kink, 0.0) * shift + kink * max(clean, 0.0)
        value += part
    change, count = minimise(job, instance, tuning.kinks, space, 0.0)
    return value + change - job.allowance[instance], count


@inner
def _push(ascent: Array, position: Array, row: int, h: int, gradient: float) -> float:
    """Fold a gradient into the direction, unless that points out of [0, 1]. Returns its square."""
    direction = _MOMENTUM * ascent[row, h] + gradient
    if (direction > 0.0 and position[row, h] >= 1.0) or (direction < 0.0 and position[row, h] <= 0.0):
        direction = 0.0
    ascent[row, h] = direction
    return direction * direction


@inner
def _supergradient(net: Net, count: int, space: Space, tuning: Tuning) -> float:
    """Run the relaxed network on the chosen flips, after `attack` has run the real one. Returns the squared norm."""
    field, relaxation, chosen = space.target.field, space.relaxation, space.search.chosen
    for row in range(field.size[1]):
        for h in range(net.width[0]):
            tuning.convex[row, h] = max(space.target.clean[row, h], 0.0)
            tuning.moved[0, row, h] = space.exact.values[0, row, h]
    for flip in range(count):
        weights, sign = net.first[chosen.feature[flip]], chosen.sign[flip]
        for edge in range(field.fan_start[chosen.source[flip]], field.fan_start[chosen.source[flip] + 1]):
            convex, knee, scale = tuning.convex[field.fan_row[edge]], tuning.kinks.knee[edge], field.fan_weight[edge]
            for h in range(net.width[0]):
                convex[h] += scale * (max(knee[h] + sign * weights[h], 0.0) - max(knee[h], 0.0))
    square, mixes = 0.0, tuning.ascent[len(relaxation.low)]
    for layer in range(len(net.width) - 1):
        for row in range(field.size[layer + 1]):
            values = tuning.moved[layer, row]
            if layer:
                aggregate(field, layer, row, tuning.moved[layer - 1], net.width[layer - 1], tuning.sums)
                apply_weight(net, layer, tuning.sums, values)
            for h in range(net.width[layer]):
                weight, shift, z = relaxation.weight[layer, row, h], relaxation.shift[layer, row, h], values[h]
                values[h] = (
                    relaxation.low[layer, row, h] * z if weight > 0.0 else relaxation.up[layer, row, h] * z + shift
                )
                if shift > 0.0:
                    square += _push(tuning.ascent[layer], relaxation.low[layer], row, h, max(weight, 0.0) * z)
                    if layer == 0:
                        gap = tuning.convex[row, h] - values[h] if weight < 0.0 else 0.0
                        square += _push(mixes, tuning.mix, row, h, weight * gap)
                        values[h] += tuning.mix[row, h] * gap
    return square


@inner
def _update(net: Net, space: Space, tuning: Tuning, action: int, amount: float) -> None:
    """For every slope and mix: forget its direction, step along it by `amount`, save it or restore it."""
    layers = len(space.relaxation.low)
    for index in range(layers + 1):
        layer = index % layers
        position = space.relaxation.low[index] if index < layers else tuning.mix
        for row in range(space.target.field.size[layer + 1]):
            for h in range(net.width[layer]):
                if action == _FORGET:
                    tuning.ascent[index, row, h] = 0.0
                elif action == _STEP:
                    position[row, h] = min(1.0, max(0.0, position[row, h] + amount * tuning.ascent[index, row, h]))
                elif action == _SAVE:
                    tuning.best[index, row, h] = position[row, h]
                else:
                    position[row, h] = tuning.best[index, row, h]


@inner
def reset(job: Job, instance: int, flat: float, mix: float, space: Space, tuning: Tuning) -> None:
    load(job, instance, flat, space)
    set_shares(job, job.total[instance], space, tuning)
    for row in range(space.target.field.size[1]):
        for h in range(job.net.width[0]):
            tuning.mix[row, h] = mix


@inner
def descend(job: Job, instance: int, rival: int, space: Space, answers: Answers) -> bool:
    """Iterated attack: linearise the network where the last pass ended, and choose the flips afresh."""
    net, field, relaxation = job.net, space.target.field, space.relaxation
    label, scores = job.label[instance], space.exact.values[len(net.width) - 1, 0]
    for _ in range(_ATTACK_ROUNDS):
        before = scores[label] - scores[rival]
        for layer in range(len(net.width) - 1):
            for row in range(field.size[layer + 1]):
                for h in range(net.width[layer]):
                    active = 1.0 if space.exact.values[layer, row, h] > 0.0 else 0.0
                    relaxation.low[layer, row, h] = relaxation.up[layer, row, h] = active
        linearise(net, space.target, relaxation, label, rival)
        count = minimise(job, instance, space.linear, space, 0.0)[1]
        if attack(job, instance, count, space, answers):
            return True
        if scores[label] - scores[rival] >= before:
            break
    return False


@kernel
def tune(job: Job, instance: int, rival: int, space: Space, tuning: Tuning, answers: Answers) -> bool:
    """Raise one pair's bound, and leave the best slopes and mixes in place. True if a witness turned up."""
    reset(job, instance, PARALLEL, 1.0, space, tuning)
    _update(job.net, space, tuning, _FORGET, 0.0)
    best, ceiling, damping = -np.inf, np.inf, 1.0
    scores = space.exact.values[len(job.net.width) - 1, 0]
    for _ in range(_STEPS):
        bound, count = mixed_bound(job, instance, rival, space, tuning)
        answers.bounds[instance, rival] = max(answers.bounds[instance, rival], bound)
        if bound > 0.0:
            return False
        if attack(job, instance, count, space, answers):
            return True
        if bound > best:
            best = bound
            _update(job.net, space, tuning, _SAVE, 0.0)
        else:
            damping *= 0.75
        # No bound can pass the margin of a real attack, which makes that the goal of a Polyak step.
        ceiling = min(ceiling, scores[job.label[instance]] - scores[rival])
        square = _supergradient(job.net, count, space, tuning)
        if square == 0.0:
            break
        _update(job.net, space, tuning, _STEP, damping * (ceiling - bound) / square)
    _update(job.net, space, tuning, _RESTORE, 0.0)
    return False


@kernel
def tighten(job: Job, space: Space, tuning: Tuning, answers: Answers, begin: int, end: int) -> None:
    """Work on the (instance, rival) pairs that are still open."""
    for instance in range(begin, end):
        for rival in range(job.rivals.shape[1]):
            if answers.bounds[instance, rival] > 0.0 or answers.margin[instance] <= -job.allowance[instance]:
                continue
            broken = tune(job, instance, rival, space, tuning, answers)
            if not broken and answers.bounds[instance, rival] <= 0.0:
                descend(job, instance, rival, space, answers)
