"""An attack that needs no gradient: it runs the network on each flip that it considers.

It first measures the *effect* of every flip on its own. Then it goes in rounds. A round drops some flips of the set
that it holds, and adds the most harmful flip, step by step, while there is one. A step tries the flips whose last
measured effect was best, and some random ones. The new set is held if it is better, or not much worse, as in simulated
annealing.

So there are two sets: the *held* one is from earlier rounds, and the one *in hand* is being built. Its flips are the
subproblem's `ones`, and its `trail` takes them back: see `subproblem.py`.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import margin_over, target_scale
from gcnbench.threats.edges.neighbourhood import place_count
from gcnbench.threats.flat_network import Records
from gcnbench.verifiers.edges.attack import is_witness
from gcnbench.verifiers.edges.effort import update_effort
from gcnbench.verifiers.edges.half_edges import find_half_edges, is_near_end
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import budget_left, fits, fix_to_one, go_back, isolated_node
from gcnbench.verifiers.search.interface import Stop

_BEST_TRIED = 16  # in each step
_RANDOM_TRIED = 32
_RANDOM_START = 0.3  # the share of the rounds that begin with a random flip
_TEMPERATURE = 0.03  # as a share of the most that any set has taken off the margin
_NO_FLIP = -1
_NOT_LISTED = -1

_PROGRESS = [
    ("random", np.int64),  # the state of its random numbers
    ("listed", np.int64),  # how many flips there are to choose from,
    ("measured", np.int64),  # and how many of those have an effect yet
    ("rounds", np.int64),
    ("is_in_round", np.bool_),
    ("base_trail", np.int64),  # the length of the trail, and the number of ones, without any flip of its own
    ("base_ones", np.int64),
    ("held_count", np.int64),
    ("base_margin", np.float64),
    ("held_margin", np.float64),
    ("least_margin", np.float64),
    ("margin", np.float64),  # of the set in hand; infinite if that isolates a node
]


@by_reference
class LocalSearch(NamedTuple):
    """Against one rival. It lasts from call to call."""

    flips: Array
    effect: Array  # [flip]
    held: Array  # flips
    shortlist: Array  # flips, the best first
    progress: Records  # [1]


def new_local_search(space: EdgeSpace, seed: int) -> LocalSearch:
    flip_count = len(space.network.arcs.change)
    progress = np.zeros(1, _PROGRESS).view(np.recarray)
    progress.random = 1 + seed
    progress.listed = _NOT_LISTED
    progress.least_margin = np.inf
    return LocalSearch(
        flips=np.empty(flip_count, np.int64),
        effect=np.empty(flip_count),
        held=np.empty(flip_count, np.int64),
        shortlist=np.empty(_BEST_TRIED + _RANDOM_TRIED, np.int64),
        progress=progress,
    )


@inlined
def _random_share(search: LocalSearch) -> float:
    """Between 0 and 1, from Lehmer's generator, so that every machine draws the same."""
    progress = search.progress[0]
    progress.random = progress.random * 48271 % 2147483647
    return progress.random / 2147483647


@inlined
def _random_entry(search: LocalSearch, values: Array) -> int:
    return values[int(_random_share(search) * len(values))]


@inner
def _margin_now(space: EdgeSpace, rival: int) -> float:
    """After `is_witness` has run the network."""
    if isolated_node(space) >= 0:
        return np.inf
    return margin_over(space.now, space.question.label, rival) / target_scale(space.network, space.now, 0)


@inner
def _list_flips(space: EdgeSpace, rival: int, search: LocalSearch) -> None:
    progress, halves = search.progress[0], space.halves
    find_half_edges(space)
    progress.listed = 0
    for place in range(place_count(space.now.around)):
        for arc in halves.arc[halves.start[place] : halves.start[place + 1]]:
            if is_near_end(space, place, arc):
                search.flips[progress.listed] = space.network.arcs.flip[arc]
                progress.listed += 1
    progress.base_trail = space.subproblem.trail_length[0]
    progress.base_ones = space.subproblem.one_count[0]
    progress.base_margin = progress.held_margin = progress.least_margin = _margin_now(space, rival)


@inner
def _measure(space: EdgeSpace, rival: int, search: LocalSearch, flip: int, margin: float) -> bool:
    """Set a flip's effect on the set in hand, which has this margin. True, with the flip made, if that is a witness."""
    fix_to_one(space, flip)
    if is_witness(space):
        return True
    before = margin if margin < np.inf else search.progress[0].base_margin
    search.effect[flip] = _margin_now(space, rival) - before
    go_back(space, space.subproblem.trail_length[0] - 1)
    return False


@inner
def _start_round(space: EdgeSpace, search: LocalSearch) -> None:
    progress = search.progress[0]
    go_back(space, progress.base_trail)
    if progress.rounds > 0 and _random_share(search) < _RANDOM_START:
        fix_to_one(space, _random_entry(search, search.flips[: progress.listed]))
    # Mostly a small share of the held flips is dropped, but on average no less than about one.
    dropped_share = max(_random_share(search) ** 2, 1 / (1 + progress.held_count))
    for flip in search.held[: progress.held_count]:
        if _random_share(search) > dropped_share and fits(space, flip):
            fix_to_one(space, flip)


@inner
def _end_round(space: EdgeSpace, search: LocalSearch) -> None:
    progress, subproblem = search.progress[0], space.subproblem
    progress.rounds += 1
    progress.least_margin = min(progress.least_margin, progress.margin)
    temperature = _TEMPERATURE * (progress.base_margin - progress.least_margin)
    if progress.margin <= progress.held_margin - temperature * np.log(_random_share(search)):
        progress.held_margin = progress.margin
        progress.held_count = subproblem.one_count[0] - progress.base_ones
        for at in range(progress.held_count):
            search.held[at] = subproblem.ones[progress.base_ones + at]


@inner
def _random_flip(space: EdgeSpace, search: LocalSearch) -> int:
    """Flips at one node can strengthen each other, so half of these share an end with one that is made."""
    arcs, subproblem = space.network.arcs, space.subproblem
    if subproblem.one_count[0] == 0 or _random_share(search) < 0.5:
        return _random_entry(search, search.flips[: search.progress[0].listed])
    made = _random_entry(search, subproblem.ones[: subproblem.one_count[0]])
    node = _random_entry(search, arcs.ends[made])
    return _random_entry(search, arcs.flips_at[arcs.flips_start[node] : arcs.flips_start[node + 1]])


@inner
def _fill_shortlist(space: EdgeSpace, search: LocalSearch) -> int:
    """With flips that fit the set in hand. Returns how many."""
    shortlist, effect = search.shortlist, search.effect
    count = 0
    for flip in search.flips[: search.progress[0].listed]:
        if (count < _BEST_TRIED or effect[flip] < effect[shortlist[count - 1]]) and fits(space, flip):
            count = min(count + 1, _BEST_TRIED)
            at = count - 1
            while at > 0 and effect[flip] < effect[shortlist[at - 1]]:  # insertion sort
                shortlist[at] = shortlist[at - 1]
                at -= 1
            shortlist[at] = flip
    if count == _BEST_TRIED:  # or it has all that fit
        for _ in range(_RANDOM_TRIED):
            flip = _random_flip(space, search)
            if fits(space, flip):
                shortlist[count] = flip
                count += 1
    return count


@inner
def _step(space: EdgeSpace, rival: int, search: LocalSearch) -> tuple[bool, int]:
    """Add one flip, or end the round. Returns whether the set in hand is a witness, and how many it has tried."""
    progress = search.progress[0]
    if is_witness(space):
        return True, 1
    progress.margin = _margin_now(space, rival)
    count = _fill_shortlist(space, search) if budget_left(space) > 0 else 0
    best = _NO_FLIP
    best_effect = 0.0 if progress.margin < np.inf else np.inf
    for flip in search.shortlist[:count]:
        if _measure(space, rival, search, flip, progress.margin):
            return True, count
        if search.effect[flip] < best_effect:
            best = flip
            best_effect = search.effect[flip]
    if best == _NO_FLIP:
        _end_round(space, search)
        progress.is_in_round = False
    else:
        fix_to_one(space, best)
    return False, 1 + count


@kernel
def search_locally(space: EdgeSpace, rival: int, search: LocalSearch, rounds: int, effort: float) -> tuple[Stop, float]:
    """Until it has had so many rounds in all, or for about so much effort. Also returns the effort that it took.

    The space must hold the subproblem in which it began, or be as the last call left it. A witness is the flips that
    are fixed to 1.
    """
    progress = search.progress[0]
    if is_witness(space):
        return Stop.WITNESS, 0.0
    if progress.listed == _NOT_LISTED:
        _list_flips(space, rival, search)
    per_set = 2 * update_effort(space)  # unlike in an enumeration, one set has little in common with the last
    spent = 0.0
    while spent < effort:
        if progress.measured < progress.listed:
            if _measure(space, rival, search, search.flips[progress.measured], progress.base_margin):
                return Stop.WITNESS, spent
            progress.measured += 1
            spent += per_set
            continue
        if progress.listed == 0 or progress.rounds >= rounds:
            return Stop.FINISHED, spent
        if not progress.is_in_round:
            _start_round(space, search)
            progress.is_in_round = True
        has_witness, tried = _step(space, rival, search)
        spent += tried * per_set + progress.listed
        if has_witness:
            return Stop.WITNESS, spent
    return Stop.PAUSED, spent
