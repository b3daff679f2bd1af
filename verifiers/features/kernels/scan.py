"""The *scan*: among all flips of a receptive field, the allowed set with the least total score.

With plain features the greedy choice finds it: the best `local` flips of each source, and the best `total` of those.
With normalised rows a knapsack does. Either way, norms bound what one flip of each source can gain. The sources are
visited in the falling order of that bound, until none that is left could change the answer.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import clear
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.field import source_count
from gcnbench.threats.features.forward import FlipList, empty_feature, new_flip_list
from gcnbench.threats.flat_network import Net, flip_sign
from gcnbench.threats.flips import ADD, BOTH, DELETE
from gcnbench.verifiers.features.kernels.charges import Charges, begin_source, has_own_slot, slot_of
from gcnbench.verifiers.features.kernels.heap import heapify, keep_least, sink, sort_pairs
from gcnbench.verifiers.features.kernels.knapsack import (
    Knapsack,
    marginal_gain,
    merge,
    new_knapsack,
    profile,
    running_sums,
)
from gcnbench.verifiers.features.kernels.source_scan import (
    LinearScores,
    SourceRequest,
    SourceScan,
    bound_steepness,
    dot,
    first_code,
    load_source,
    new_source_scan,
    norm,
    scan_source,
    score_flip,
)
from gcnbench.verifiers.features.kernels.table import ROUND_UP, NormTable

_UNBOUNDED = 1e300  # the gain of a source with known scores, which no norm bounds


class Limits(NamedTuple):
    total: int
    local: int
    direction: int
    # Above 1, both budgets are multiplied by it, so that the flips that come next are listed too. The greedy choice's
    # total then means nothing. The knapsack's, for normalised rows, is still that of the true budgets.
    breadth: int


@by_reference
class _SortedFlips(NamedTuple):
    """The best additions, or deletions, of each source that has an entry in the knapsack."""

    score: Array  # [entry, rank]
    code: Array
    length: Array  # [entry]


@by_reference
class Scan(NamedTuple):
    """What a scan finds, and its work space."""

    chosen: FlipList
    score: Array  # of the chosen flips
    code: Array
    own_score: Array  # the best flips of the source in hand
    own_code: Array
    waiting_gain: Array  # a heap of the sources that are yet to be visited, by the most that one flip can gain
    waiting_source: Array
    in_hand: SourceScan
    knapsack: Knapsack  # the rest is for normalised rows
    entry_source: Array  # [entry]
    empty_score: Array  # [entry]
    additions: _SortedFlips
    deletions: _SortedFlips


def new_scan(net: Net, table: NormTable, sources: int, limits: Limits) -> Scan:
    room = min(limits.total, limits.local)
    flips = limits.total * limits.breadth
    entries = 0
    if net.normalised:
        flips += 2 * limits.total  # for deletions and EMPTY, beside the broad list of additions
        entries = sources

    def new_sorted_flips() -> _SortedFlips:
        return _SortedFlips(np.empty((entries, room)), np.empty((entries, room), np.int64), np.empty(entries, np.int64))

    return Scan(
        chosen=new_flip_list(flips),
        score=np.empty(flips),
        code=np.empty(flips, np.int64),
        own_score=np.empty(flips),
        own_code=np.empty(flips, np.int64),
        waiting_gain=np.empty(sources),
        waiting_source=np.empty(sources, np.int64),
        in_hand=new_source_scan(table),
        knapsack=new_knapsack(entries, limits.total, room),
        entry_source=np.empty(entries, np.int64),
        empty_score=np.empty(entries),
        additions=new_sorted_flips(),
        deletions=new_sorted_flips(),
    )


@inlined
def _spent(charges: Charges | None, source: int) -> int:
    """Of a source's local budget, by flips that are fixed to 1."""
    return 0 if charges is None else charges.known.spent[slot_of(charges.known, source)]


@inner
def _queue_sources(linear: LinearScores, charges: Charges | None, limits: Limits, scan: Scan) -> None:
    """One flip gains at most its source's steepness times the longest move, at the largest extent."""
    target = linear.target
    most_deleted = 0 if limits.direction == ADD else min(limits.total, limits.local)
    bound_steepness(linear, charges, scan.waiting_gain)
    for source in range(source_count(target.field)):
        longest_move = linear.table.norm[0]
        if linear.net.normalised:
            # This covers EMPTY too: its move is the mean, and where it is possible `fewest_ones` is 1.
            mean = target.mean[source]
            fewest_ones = max(target.ones[source] - most_deleted, 1)
            longest_move = (longest_move + norm(mean, len(mean)) * ROUND_UP) / fewest_ones
        scan.waiting_gain[source] *= longest_move
        scan.waiting_source[source] = source
        if charges is not None and has_own_slot(charges.known, source):
            scan.waiting_gain[source] = _UNBOUNDED
    heapify(scan.waiting_gain, scan.waiting_source, source_count(target.field))


@inlined
def _pop_source(scan: Scan, left: int) -> int:
    """The source that can gain most. `left` are waiting after it."""
    source = scan.waiting_source[0]
    sink(scan.waiting_gain, scan.waiting_source, left, 0, scan.waiting_gain[left], scan.waiting_source[left])
    return source


@inner
def _set_chosen(linear: LinearScores, at: int, code: int, score: float, extent: float, scan: Scan) -> None:
    source, feature = divmod(code, len(linear.net.entry) + 1)
    scan.chosen.source[at] = source
    scan.chosen.feature[at] = feature
    scan.chosen.sign[at] = flip_sign(linear.net, linear.target.field.nodes[source], feature)
    scan.chosen.extent[at] = extent
    scan.score[at] = score


@inner
def _greedy(
    linear: LinearScores, charges: Charges | None, limits: Limits, cutoff: float, scan: Scan
) -> tuple[float, int]:
    total = limits.total * limits.breadth
    count = 0
    rebate = 0.0  # of the sources without a slot of their own; the others are always visited
    if charges is not None:
        rebate = charges.known.rebate[-1]
    for left in range(source_count(linear.target.field) - 1, -1, -1):
        if rebate - scan.waiting_gain[0] >= cutoff:
            break
        source = _pop_source(scan, left)
        room = limits.breadth * (limits.local - _spent(charges, source))
        if room <= 0:
            continue
        steepness = load_source(linear, charges, source, scan.in_hand)
        request = SourceRequest(source, limits.direction, room, steepness, cutoff)
        if room < min(total, len(linear.table.norm)):  # the local budget binds, so the source chooses first
            found = scan_source(linear, charges, request, scan.own_score[:room], scan.own_code, 0, scan.in_hand)
            for at in range(found):
                if count < total or scan.own_score[at] < scan.score[0]:
                    count = keep_least(scan.score, scan.code, count, total, scan.own_score[at], scan.own_code[at])
        else:
            count = scan_source(linear, charges, request, scan.score[:total], scan.code, count, scan.in_hand)
        if count == total:
            cutoff = scan.score[0]
    change = (total - count) * cutoff  # no flip that was passed over scores less than the cutoff
    for at in range(count):
        _set_chosen(linear, at, scan.code[at], scan.score[at], 1.0, scan)
        change += scan.score[at]
    return change, count


@inner
def _score_empty(linear: LinearScores, charges: Charges | None, source: int, room: int, scan: SourceScan) -> float:
    """The score of EMPTY, after `load_source`."""
    net = linear.net
    if charges is None:
        return -dot(scan.centre, scan.mean, net.entry.shape[1])
    known = charges.known
    slot = slot_of(known, source)
    last = known.start[slot + 1] - 1  # EMPTY has a source's last code
    if last >= known.start[slot] and known.feature[last] == empty_feature(net):
        return known.score[last]
    begin_source(net, linear.target.field, charges, source)
    return score_flip(linear, charges, source, empty_feature(net), 1.0, room, scan)


@inner
def _list_flips(
    linear: LinearScores, charges: Charges | None, limits: Limits, source: int, room: int, entry: int, scan: Scan
) -> None:
    """Fill an entry with a source's best `room` additions and deletions, sorted, and its score for EMPTY."""
    ones = linear.target.ones[source]
    widest_room = min(limits.total, limits.local)
    steepness = load_source(linear, charges, source, scan.in_hand)
    for direction in (ADD, DELETE):
        listed = scan.additions if direction == ADD else scan.deletions
        listed.length[entry] = 0
        if room > 0 and limits.direction in (BOTH, direction):
            # A deletion with a positive score can still help, by shrinking the denominator. Such an addition helps
            # only by keeping the row from being empty while all its ones are deleted, which needs ones < room.
            cutoff = np.inf if direction == DELETE or ones < room else 0.0
            request = SourceRequest(source, direction, widest_room, steepness, cutoff)
            scores = listed.score[entry, :room]
            listed.length[entry] = scan_source(linear, charges, request, scores, listed.code[entry], 0, scan.in_hand)
            sort_pairs(scores, listed.code[entry], listed.length[entry])
    scan.entry_source[entry] = source
    scan.empty_score[entry] = np.inf
    if ones > 0 and scan.deletions.length[entry] == ones:
        scan.empty_score[entry] = _score_empty(linear, charges, source, widest_room, scan.in_hand)


@inner
def _join_knapsack(entry: int, ones: int, room: int, totals: Array, scan: Scan) -> bool:
    """True if the entry's source has a part in any total."""
    sack = scan.knapsack
    added = sack.added[: scan.additions.length[entry] + 1]
    deleted = sack.deleted[: scan.deletions.length[entry] + 1]
    running_sums(scan.additions.score[entry], len(added) - 1, added)
    running_sums(scan.deletions.score[entry], len(deleted) - 1, deleted)
    empty = scan.empty_score[entry]
    most, sack.emptied[entry] = profile(added, deleted, empty, ones, room, sack.best, sack.additions[entry])
    return merge(totals, sack.before, sack.best, most, sack.taken[entry])


@inner
def _trace_back(linear: LinearScores, limits: Limits, entries: int, scan: Scan) -> int:
    """List the flips behind the knapsack's total for the whole budget, and count them."""
    sack = scan.knapsack
    budget = limits.total
    count = 0
    for entry in range(entries - 1, -1, -1):
        flips = sack.taken[entry, budget]
        if flips == 0:
            continue
        budget -= flips
        source = scan.entry_source[entry]
        ones = linear.target.ones[source]
        additions = sack.additions[entry, flips]
        deletions = flips - additions
        if sack.emptied[entry] and flips == ones:
            code = first_code(linear.net, source) + empty_feature(linear.net)
            _set_chosen(linear, count, code, scan.empty_score[entry], 1.0, scan)
            count += 1
            extent = 0.0  # EMPTY has the whole move, and the deletions are listed for the real network
        else:
            extent = (ones + 1) / (ones + additions - deletions)
        runners_up = flips * (limits.breadth - 1)
        for rank in range(min(scan.additions.length[entry], additions + runners_up)):
            _set_chosen(
                linear, count, scan.additions.code[entry, rank], scan.additions.score[entry, rank], extent, scan
            )
            count += 1
        for rank in range(deletions):
            _set_chosen(
                linear, count, scan.deletions.code[entry, rank], scan.deletions.score[entry, rank], extent, scan
            )
            count += 1
    return count


@inner
def _knapsack(linear: LinearScores, charges: Charges | None, limits: Limits, scan: Scan) -> tuple[float, int]:
    totals = scan.knapsack.totals[: limits.total + 1]
    clear(totals, len(totals))
    entries = 0
    for left in range(source_count(linear.target.field) - 1, -1, -1):
        if scan.waiting_gain[0] <= marginal_gain(totals, totals[-1]):
            break
        source = _pop_source(scan, left)
        room = min(limits.total, limits.local - _spent(charges, source))
        _list_flips(linear, charges, limits, source, room, entries, scan)
        if _join_knapsack(entries, linear.target.ones[source], room, totals, scan):
            entries += 1
    return totals[-1], _trace_back(linear, limits, entries, scan)


@kernel
def most_harmful(
    linear: LinearScores, charges: Charges | None, limits: Limits, cutoff: float, scan: Scan
) -> tuple[float, int]:
    """The least sum of scores within the limits, and how many flips, left in `scan.chosen`, attain it.

    With a `cutoff` below 0, the greedy choice seeks only flips under it, and charges the rest of the budget at the
    cutoff. That is a lower bound, and the same answer if the flips found fill the budget.
    """
    if limits.total == 0 or limits.local == 0:
        return 0.0, 0
    _queue_sources(linear, charges, limits, scan)
    if linear.net.normalised:
        return _knapsack(linear, charges, limits, scan)
    return _greedy(linear, charges, limits, cutoff, scan)


@inner
def bound_harm(
    linear: LinearScores, charges: Charges | None, limits: Limits, tolerated: float, scan: Scan
) -> tuple[float, int]:
    """As `most_harmful`, but any lower bound above `-tolerated` will do, which takes far fewer flips to show."""
    cutoff = 0.0
    if tolerated > 0.0 and limits.total > 0 and not linear.net.normalised:
        cutoff = -0.999 * tolerated / limits.total
    while True:  # at most twice
        change, count = most_harmful(linear, charges, limits, cutoff, scan)
        if cutoff == 0.0 or count == limits.total or change > -tolerated:
            return change, count
        cutoff = 0.0
