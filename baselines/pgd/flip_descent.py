"""Under flips: a descent on fractions of flips, which is then rounded to a set, and improved by swaps.

The descent follows Xu, Chen, Liu, Chen, Weng, Hong and Lin (IJCAI 2019).
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from gcnbench.baselines.pgd.flip_choices import EdgeChoices, FeatureChoices, FlipChoices
from gcnbench.baselines.pgd.objective import Objective
from gcnbench.core.arrays import Array
from gcnbench.core.threat import Witness

_MOST_FRACTIONS = 2000  # the descent keeps only the largest
_STARTING_FRACTIONS = 4  # a random start spreads each flip of the budget over so many
_BISECTIONS = 30
_ROUNDINGS = 20
_ADDITIONS_TRIED = 16  # a swap tries each of these, with each of the removals or with none
_REMOVALS_TRIED = 8
_MOST_SETS_AT_ONCE = 32
_MOST_ENTRIES_AT_ONCE = 2**22
_NO_FLIPS = np.empty(0, np.int64)


def _harms(objective: Objective, choices: FlipChoices, flips: Array, amounts: Array | float) -> Array:
    """For every flip, how fast it lowers the margin there."""
    _, gradient = objective.margin_and_gradient(choices.input_for(flips, amounts))
    return -(gradient.flatten() * choices.change).numpy()


def _largest_positive(values: Array, most: int) -> Array:
    """Their positions, the largest first."""
    top = torch.from_numpy(values).topk(min(most, len(values)))
    return top.indices[top.values > 0].numpy()


def _within_budget(choices: FlipChoices, flips: Array, amounts: Array) -> Array:
    """The nearest amounts in [0, 1] that keep the global budget, scaled down where they break a local one."""
    low, high = 0.0, float(amounts.max(initial=0))
    if np.clip(amounts, 0, 1).sum() > choices.budget.total:
        for _ in range(_BISECTIONS):
            shift = (low + high) / 2
            if np.clip(amounts - shift, 0, 1).sum() > choices.budget.total:
                low = shift
            else:
                high = shift
    amounts = np.clip(amounts - low, 0, 1)
    nodes = choices.nodes_of(flips)
    load = np.zeros(len(choices.room))
    np.add.at(load, nodes, amounts[:, None])
    share_that_fits = choices.room[nodes] / np.maximum(load[nodes], 1e-9)
    return amounts * share_that_fits.min(axis=1, initial=1)


def _fractions(
    objective: Objective, choices: FlipChoices, steps: int, random: np.random.Generator | None
) -> tuple[Array, Array]:
    """Some flips, and how much of each the descent ends with."""
    flips, amounts = _NO_FLIPS, np.empty(0)
    if random is not None:
        offered = choices.change.nonzero().flatten().numpy()
        flips = random.choice(offered, min(len(offered), _STARTING_FRACTIONS * choices.budget.total), replace=False)
        amounts = _within_budget(choices, flips, random.random(len(flips)))
    for step in range(steps):
        harms = _harms(objective, choices, flips, amounts)
        largest_harm = np.abs(harms).max(initial=0)
        if largest_harm == 0:
            break
        direction = harms / largest_harm
        moved = direction / math.sqrt(1 + step)  # the steps shrink, so that the descent settles
        moved[flips] += amounts
        flips = _largest_positive(moved, _MOST_FRACTIONS)
        amounts = _within_budget(choices, flips, moved[flips])
    return flips[amounts > 0], amounts[amounts > 0]


def _rounded(choices: FlipChoices, flips: Array, priority: Array) -> Array:
    """The flips in order of priority, as far as they fit."""
    chosen = _NO_FLIPS
    for flip in flips[np.argsort(-priority)]:
        if len(chosen) == choices.budget.total:
            break
        if choices.allows(np.append(chosen, flip)):
            chosen = np.append(chosen, flip)
    return chosen


def _best_set(objective: Objective, choices: FlipChoices, sets: list[Array]) -> tuple[float, Array]:
    """The least margin, and the set that leaves it."""
    at_once = int(np.clip(_MOST_ENTRIES_AT_ONCE // max(1, len(choices.change)), 1, _MOST_SETS_AT_ONCE))
    margins = []
    for first in range(0, len(sets), at_once):
        inputs = torch.stack([choices.input_for(flips) for flips in sets[first : first + at_once]])
        found = objective.margins(inputs)  # a single number, if the scores do not depend on the input
        margins += found.expand(len(inputs)).tolist()
    return min(margins), sets[int(np.argmin(margins))]


def _swaps(objective: Objective, choices: FlipChoices, chosen: Array) -> list[Array]:
    """The allowed sets that drop a flip which does little harm, add one which would do much, or both."""
    harms = _harms(objective, choices, chosen, 1.0)
    removals = np.argsort(harms[chosen])[:_REMOVALS_TRIED]
    harms[chosen] = 0
    additions = _largest_positive(harms, _ADDITIONS_TRIED)
    sets = []
    for kept in [chosen, *(np.delete(chosen, position) for position in removals)]:
        sets += [kept, *(np.append(kept, flip) for flip in additions)]
    return [flips for flips in sets if choices.allows(flips)]


def descend_on_flips(objective: Objective, steps: int, random: np.random.Generator | None) -> Iterator[Witness]:
    budget = objective.item.budget
    kind = EdgeChoices if budget.perturb == "edges" else FeatureChoices
    choices = kind(objective.model, budget)
    flips, amounts = _fractions(objective, choices, steps, random)

    # Randomised rounding: dividing by a uniform draw puts a flip first with odds that grow with its amount.
    draws = (random or np.random.default_rng(0)).random((_ROUNDINGS, len(flips)))
    roundings = [_rounded(choices, flips, priority) for priority in (amounts, *(amounts / draws))]
    margin, chosen = _best_set(objective, choices, roundings)
    while True:
        if margin < 0:
            yield choices.pairs_of(chosen)
        next_margin, next_chosen = _best_set(objective, choices, _swaps(objective, choices, chosen))
        if not next_margin < margin:
            return
        margin, chosen = next_margin, next_chosen
