"""Poly-Jensen's second stage, on a run of instances: a few steps on the mixed bound, each with a scan of all flips.

The bound is `constant + the least total score`, where a flip's score is linear in its move, less its charges. Every
step's bound is sound, and the best is kept. The steps are Polyak's: their length is what would take the bound, to
first order, to the least margin of a real attack, which no bound can pass.
"""

import math
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import inject_flip, margin_over, move_of
from gcnbench.threats.features.reached import ReachedRows, clear_rows, find_reached, new_reached_rows
from gcnbench.threats.flat_network import Capacity, Net
from gcnbench.verifiers.features.kernels.ascent import (
    Ascent,
    Relaxation,
    Smoothing,
    new_ascent,
    new_relaxation,
    relaxed_pass,
    start_from_tangents,
    take_steps,
)
from gcnbench.verifiers.features.kernels.charges import Charges, new_charges, set_charges
from gcnbench.verifiers.features.kernels.effects import (
    HeaviestPaths,
    excess,
    new_hinges,
    propagate,
    set_hinges,
    set_source,
)
from gcnbench.verifiers.features.kernels.knapsack import share_factor
from gcnbench.verifiers.features.kernels.relax import PARALLEL, new_lines, tangents
from gcnbench.verifiers.features.kernels.scan import bound_harm, most_harmful
from gcnbench.verifiers.features.kernels.sweep import (
    GroupAnswers,
    Job,
    Workspace,
    attack,
    is_broken,
    limits_of,
    linear_bound,
    list_rivals,
    load,
    pop_closest_rival,
)

_MOMENTUM = 0.5
_SHORTEN = 0.75  # the steps, after one that found no better bound
_ATTACK_ROUNDS = 4
_DEEP_SPARE = 0.9  # the `spare` of `mixed_bound` where charges pass through a layer, which makes the scan slow


@by_reference
class Tuning(NamedTuple):
    """One thread's, beside its Workspace."""

    relaxation: Relaxation  # its lines are the Workspace's
    charges: Charges
    ascent: Ascent
    heaviest: HeaviestPaths
    seen: Array  # the sources that were chosen in some step,
    reached: ReachedRows  # and what they reach


def new_tuning(job: Job, capacity: Capacity, space: Workspace) -> Tuning:
    shape = space.target.clean.shape
    filled_sources = min(capacity.sources, math.ceil(job.total.max() / max(job.local, 1)))
    return Tuning(
        relaxation=new_relaxation(space.lines, chords=new_lines(shape)),
        charges=new_charges(job.net, job.operators, capacity, new_hinges(shape)),
        ascent=new_ascent(shape),
        heaviest=HeaviestPaths(np.empty((capacity.rows, filled_sources)), np.empty(capacity.rows, np.int64)),
        seen=np.empty(capacity.sources, np.int64),
        reached=new_reached_rows(job.net, job.operators, capacity),
    )


@inner
def load_hinges(job: Job, instance: int, space: Workspace, tuning: Tuning) -> None:
    chords = tuning.relaxation.chords
    charges = tuning.charges
    total = job.total[instance]
    load(job, instance, PARALLEL, space.target, chords)
    set_hinges(job.net, space.target, chords, total, job.local, tuning.heaviest, charges.effects, charges.hinges)


@inner
def mixed_bound(
    job: Job, instance: int, rival: int, spare: float, space: Workspace, tuning: Tuning
) -> tuple[float, int]:
    """The bound for the present slopes and mixes, and the number of flips, in `space.scan.chosen`, that attain it.

    A positive bound may instead give up the share `spare` of the margin, to save most of the scan.
    """
    relaxation = tuning.relaxation
    rounding_error = job.rounding_error[instance]
    constant = linear_bound(job, instance, rival, space)
    set_charges(job.net, space.target, space.margin, relaxation.mix, relaxation.tilt, tuning.charges)
    tolerated = spare * (constant - rounding_error)
    change, count = bound_harm(space.linear, tuning.charges, limits_of(job, instance), tolerated, space.scan)
    return constant + change - rounding_error, count


@inlined
def _add_excesses(net: Net, charges: Charges, factor: float, extent: float, charged: Array) -> None:
    """Those of the flip in hand, which has this share factor and extent."""
    effects = charges.effects
    reached = effects.reached
    for layer in range(net.hidden):
        for row in reached.rows[reached.row_start[layer] : reached.row_start[layer + 1]]:
            on = charges.hinges.on[row]
            gap = charges.hinges.gap[row]
            low = effects.low[row]
            high = effects.high[row]
            total = charged[row]
            share = factor * effects.share[row]
            for h in range(net.layers[layer].width):
                total[h] += extent * excess(on[h], gap[h], share, low[h], high[h])


@inner
def _supergradient(job: Job, instance: int, count: int, space: Workspace, tuning: Tuning) -> float:
    """Set the steps from the chosen flips. Returns what the bound gains along them."""
    net = job.net
    target = space.target
    chosen = space.scan.chosen
    hinges = tuning.charges.hinges
    effects = tuning.charges.effects
    room = min(job.total[instance], job.local)
    clear_rows(net.layers, tuning.reached, net.hidden, tuning.ascent.charged)
    clear_rows(net.layers, tuning.reached, net.hidden, space.tried.change)
    for flip in range(count):
        source = chosen.source[flip]
        extent = chosen.extent[flip]
        if flip == 0 or source != chosen.source[flip - 1]:
            set_source(net, target.field, hinges, source, effects)
        move_of(net, target, source, chosen.feature[flip], chosen.sign[flip], effects.move)
        inject_flip(net, target.field, chosen.source[:count], flip, extent, effects.move, net.hidden, space.tried)
        factor = share_factor(net, target, source, chosen.feature[flip], chosen.sign[flip], room)
        propagate(net, target.field, hinges, factor, effects)
        _add_excesses(net, tuning.charges, factor, extent, tuning.ascent.charged)
    smoothing = Smoothing(_MOMENTUM, 0.0)
    weights = space.margin.weight
    return relaxed_pass(
        net, target.clean, tuning.reached, tuning.relaxation, weights, smoothing, space.tried, tuning.ascent
    )


@inner
def _iterated_attack(job: Job, instance: int, rival: int, space: Workspace, answers: GroupAnswers) -> float:
    """Linearise where the last pass ended, and choose the flips afresh. Returns the least margin over the rival."""
    target = space.target
    least = np.inf
    for turn in range(_ATTACK_ROUNDS):
        tangents(job.net, target, target.all_rows, space.tried, False, space.lines)
        if turn > 0:
            tangents(job.net, target, space.reached, space.tried, True, space.lines)
        linear_bound(job, instance, rival, space)
        _, count = most_harmful(space.linear, None, limits_of(job, instance), 0.0, space.scan)
        broken = attack(job, instance, count, space, answers)
        margin = margin_over(target, space.tried, job.label[instance], rival)
        if broken or margin >= least:
            break
        least = margin
    return least


@inlined
def _add_new(values: Array, pool: Array, size: int) -> int:
    """Append the values that are not among the first `size` of `pool`. Returns its new size."""
    for value in values:
        at = 0
        while at < size and pool[at] != value:
            at += 1
        if at == size:
            pool[size] = value
            size += 1
    return size


@inner
def _tune(
    job: Job,
    instance: int,
    rival: int,
    steps: int,
    ceiling: float,
    space: Workspace,
    tuning: Tuning,
    answers: GroupAnswers,
) -> None:
    """Raise one rival's bound by up to so many steps. `ceiling` is the least margin of an attack so far."""
    net = job.net
    target = space.target
    start_from_tangents(net, target, tuning.charges.hinges, tuning.relaxation)
    clear_rows(net.layers, target.all_rows, net.hidden, tuning.ascent.slope_step)
    clear_rows(net.layers, target.all_rows, net.hidden, tuning.ascent.mix_step)
    spare = _DEEP_SPARE if net.hidden > 1 else 0.0
    best = -np.inf
    damping = 1.0
    seen = 0
    for step in range(steps):
        bound, count = mixed_bound(job, instance, rival, spare, space, tuning)
        answers.bounds[instance, rival] = max(answers.bounds[instance, rival], bound)
        if bound > 0.0 or attack(job, instance, count, space, answers) or step == steps - 1:
            return
        if bound > best:
            best = bound
        else:
            damping *= _SHORTEN
        ceiling = min(ceiling, margin_over(target, space.tried, job.label[instance], rival))
        seen = _add_new(space.scan.chosen.source[:count], tuning.seen, seen)
        find_reached(net, target.field, tuning.seen[:seen], net.hidden, tuning.reached)
        gain = _supergradient(job, instance, count, space, tuning)
        if gain == 0.0:
            return
        take_steps(net, tuning.reached, damping * (ceiling - bound) / gain, tuning.ascent, tuning.relaxation)


@kernel
def tighten(
    job: Job, steps: int, space: Workspace, tuning: Tuning, answers: GroupAnswers, begin: int, end: int
) -> None:
    """Work on the (instance, rival) pairs that are still open, the closest rival first."""
    for instance in range(begin, end):
        bounds = answers.bounds[instance]
        still_open = False
        for bound in bounds:
            if bound <= 0.0:
                still_open = True
        if not still_open or is_broken(job, instance, answers):
            continue
        load(job, instance, PARALLEL, space.target, space.lines)
        has_hinges = False
        for _ in range(list_rivals(space.target, job.rivals[instance], space.rival_scores)):
            rival = pop_closest_rival(space.rival_scores)
            if bounds[rival] > 0.0 or is_broken(job, instance, answers):
                continue
            ceiling = _iterated_attack(job, instance, rival, space, answers)
            if is_broken(job, instance, answers):
                break
            if not has_hinges:
                load_hinges(job, instance, space, tuning)
                has_hinges = True
            _tune(job, instance, rival, steps, ceiling, space, tuning, answers)
