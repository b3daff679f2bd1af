"""Poly-Jensen's second stage, on a run of instances: a few steps on the mixed bound, each with a scan of all flips."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.cone import Cone, clear_rows, new_cone, spread
from gcnbench.threats.features.forward import enter, margin_over, move_of
from gcnbench.threats.flat_network import Capacity
from gcnbench.verifiers.features.kernels.ascent import (
    Ascent,
    Relaxation,
    new_ascent,
    new_relaxation,
    relaxed_pass,
    start_from_tangents,
    take_steps,
)
from gcnbench.verifiers.features.kernels.charges import Charges, new_charges, set_charges
from gcnbench.verifiers.features.kernels.effects import excess, focus, new_hinges, propagate, set_hinges
from gcnbench.verifiers.features.kernels.knapsack import claim
from gcnbench.verifiers.features.kernels.relax import PARALLEL, back_substitute, new_lines, tangents
from gcnbench.verifiers.features.kernels.scan import most_harmful, within_slack
from gcnbench.verifiers.features.kernels.sweep import (
    Answers,
    Job,
    Workspace,
    attack,
    limits_of,
    list_rivals,
    load,
    next_rival,
)

_MOMENTUM = 0.5
_ATTACK_ROUNDS = 4
_DEEP_SPARE = 0.9  # charges that pass through a layer are dear


@by_reference
class Tuning(NamedTuple):
    """One thread's, beside its Workspace."""

    relaxation: Relaxation
    charges: Charges
    ascent: Ascent
    heaviest: Array
    seen: Array  # the sources that were chosen in some step
    cone: Cone  # and what they reach


def new_tuning(job: Job, capacity: Capacity, space: Workspace) -> Tuning:
    shape, total = space.target.clean.shape, int(job.total.max())
    return Tuning(
        new_relaxation(space.lines, new_lines(shape)),
        new_charges(job.net, job.edges, capacity, new_hinges(shape)),
        new_ascent(shape),
        np.empty((capacity.rows, min(capacity.sources, -(-total // max(job.local, 1))))),
        np.empty(capacity.sources, np.int64),
        new_cone(job.net, job.edges, capacity),
    )


@inner
def load_hinges(job: Job, instance: int, space: Workspace, tuning: Tuning) -> None:
    target, chords, charges = space.target, tuning.relaxation.chords, tuning.charges
    load(job, instance, PARALLEL, target, chords)
    set_hinges(
        job.net,
        target.field,
        target.clean,
        chords,
        job.total[instance],
        job.local,
        tuning.heaviest,
        charges.effects,
        charges.hinges,
    )


@inner
def mixed_bound(
    job: Job, instance: int, rival: int, spare: float, space: Workspace, tuning: Tuning
) -> tuple[float, int]:
    """The bound for the present slopes and mixes, and the number of flips, in `space.scan.chosen`, that attain it.

    A positive bound may instead give up the share `spare` of the margin, to save most of the scan.
    """
    net, target, relaxation = job.net, space.target, tuning.relaxation
    constant = back_substitute(
        net, target.clean, target.whole, relaxation.lines, space.unsplit, job.label[instance], rival, space.margin
    )
    set_charges(net, target, space.margin, relaxation.mix, relaxation.tilt, tuning.charges)
    slack = spare * (constant - job.allowance[instance])
    change, count = within_slack(
        net, job.table, target, space.margin.slope, tuning.charges, limits_of(job, instance), slack, space.scan
    )
    return constant + change - job.allowance[instance], count


@inner
def _supergradient(job: Job, instance: int, count: int, space: Workspace, tuning: Tuning) -> float:
    net, target, chosen, charged = job.net, space.target, space.scan.chosen, tuning.ascent.charged
    hinges, effects, room = tuning.charges.hinges, tuning.charges.effects, min(job.total[instance], job.local)
    clear_rows(net.layers, tuning.cone, net.hidden, charged)
    clear_rows(net.layers, tuning.cone, net.hidden, space.tried.change)
    for flip in range(count):
        source, feature, sign, extent = (
            chosen.source[flip],
            chosen.feature[flip],
            chosen.sign[flip],
            chosen.extent[flip],
        )
        if flip == 0 or source != chosen.source[flip - 1]:
            focus(net, target.field, hinges, source, effects)
        move_of(net, target.ones, target.mean, source, feature, sign, effects.move)
        enter(net, target.field, chosen.source[:count], flip, extent, effects.move, net.hidden, space.tried)
        part = claim(
            net.normalised, sign, feature == len(net.entry), target.ones[source] if net.normalised else 0, room
        )
        propagate(net, target.field, hinges, part, effects)
        for layer in range(net.hidden):
            for row in effects.cone.rows[effects.cone.row_start[layer] : effects.cone.row_start[layer + 1]]:
                on, gap, low, high, total = (
                    hinges.on[row],
                    hinges.gap[row],
                    effects.low[row],
                    effects.high[row],
                    charged[row],
                )
                for h in range(net.layers[layer].width):
                    total[h] += extent * excess(on[h], gap[h], part * effects.share[row], low[h], high[h])
    return relaxed_pass(
        net,
        target.clean,
        tuning.cone,
        tuning.relaxation,
        space.margin.weight,
        _MOMENTUM,
        0.0,
        space.tried,
        tuning.ascent,
    )


@inner
def _descend(job: Job, instance: int, rival: int, space: Workspace, answers: Answers) -> float:
    """The margin of an iterated attack: linearise where the last pass ended, and choose the flips afresh."""
    net, target, label, least = job.net, space.target, job.label[instance], np.inf
    for turn in range(_ATTACK_ROUNDS):
        tangents(net, target, target.whole, space.tried, 0.0, space.lines)
        if turn:
            tangents(net, target, space.cone, space.tried, 1.0, space.lines)
        back_substitute(net, target.clean, target.whole, space.lines, space.unsplit, label, rival, space.margin)
        count = most_harmful(
            net, job.table, target, space.margin.slope, None, limits_of(job, instance), 0.0, space.scan
        )[1]
        broken, margin = attack(job, instance, count, space, answers), margin_over(target, space.tried, label, rival)
        if broken or margin >= least:
            break
        least = margin
    return least


@inner
def _tune(
    job: Job, instance: int, rival: int, steps: int, ceiling: float, space: Workspace, tuning: Tuning, answers: Answers
) -> None:
    net, target, seen = job.net, space.target, 0
    start_from_tangents(net, target, tuning.charges.hinges, tuning.relaxation)
    clear_rows(net.layers, target.whole, net.hidden, tuning.ascent.slope_step)
    clear_rows(net.layers, target.whole, net.hidden, tuning.ascent.mix_step)
    best, damping = -np.inf, 1.0
    for step in range(steps):
        bound, count = mixed_bound(job, instance, rival, _DEEP_SPARE * (net.hidden > 1), space, tuning)
        answers.bounds[instance, rival] = max(answers.bounds[instance, rival], bound)
        if bound > 0.0 or attack(job, instance, count, space, answers) or step == steps - 1:
            return
        best, damping = max(best, bound), damping if bound > best else 0.75 * damping
        # No bound can pass the margin of a real attack, which makes that the goal of a Polyak step.
        ceiling = min(ceiling, margin_over(target, space.tried, job.label[instance], rival))
        for source in space.scan.chosen.source[:count]:
            at = 0
            while at < seen and tuning.seen[at] != source:
                at += 1
            tuning.seen[at], seen = source, max(seen, at + 1)
        spread(net, target.field, tuning.seen[:seen], net.hidden, tuning.cone)
        gain = _supergradient(job, instance, count, space, tuning)
        if gain == 0.0:
            return
        take_steps(net, tuning.cone, damping * (ceiling - bound) / gain, tuning.ascent, tuning.relaxation)


@kernel
def tighten(job: Job, steps: int, space: Workspace, tuning: Tuning, answers: Answers, begin: int, end: int) -> None:
    """Work on the (instance, rival) pairs that are still open, the closest rival first."""
    for instance in range(begin, end):
        bounds, allowance, loaded = answers.bounds[instance], job.allowance[instance], False
        still_open = False
        for rival in range(len(bounds)):
            still_open |= bounds[rival] <= 0.0
        if not still_open or answers.margin[instance] <= -allowance:
            continue
        load(job, instance, PARALLEL, space.target, space.lines)
        list_rivals(space.target, job.rivals[instance], space.threat)
        for _ in range(len(bounds)):
            rival = next_rival(space.threat)
            if rival < 0 or bounds[rival] > 0.0 or answers.margin[instance] <= -allowance:
                continue
            ceiling = _descend(job, instance, rival, space, answers)
            if answers.margin[instance] > -allowance:
                if not loaded:
                    load_hinges(job, instance, space, tuning)
                    loaded = True
                _tune(job, instance, rival, steps, ceiling, space, tuning, answers)
