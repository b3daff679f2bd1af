"""The threat model at work: the allowed set of flips with the least total score.

With plain features the greedy choice finds it: the best `local` flips of each source, and the best `total` of those.
With normalised rows a knapsack does. Either way the sources are visited from the steepest down, until none can matter.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner, kernel
from gcnbench.jit.references import by_reference
from gcnbench.threats.features.forward import FlipList, Target, new_flip_list
from gcnbench.threats.flat_network import Net, flip_sign
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.charges import Charges, begin_source, slot_of
from gcnbench.verifiers.features.kernels.heap import heapify, keep_least, sink, sort_pairs
from gcnbench.verifiers.features.kernels.knapsack import EMPTIED, marginal_gain, merge, profile, running_sums
from gcnbench.verifiers.features.kernels.source_scan import (
    MEAN,
    PULL,
    SourceScan,
    bound_steepness,
    dot,
    load_source,
    new_source_scan,
    scan_source,
    score_flip,
)
from gcnbench.verifiers.features.kernels.table import SLACK, Table

_FIRST = 1e300  # the steepness of a source with known scores, which no norm bounds


class Limits(NamedTuple):
    total: int
    local: int
    mode: int
    # Above 1, the scan also lists the flips that come next, and only `Scan.chosen` and its scores have a meaning.
    breadth: int


@by_reference
class _Knapsack(NamedTuple):
    """For each source that was kept: its sorted additions and deletions, and its part in each total."""

    source: Array
    score: Array  # [kept, kind, rank]
    code: Array
    counts: Array  # [kept, kind]
    empty: Array
    additions: Array  # [kept, flips]
    taken: Array  # [kept, budget]
    sums: Array  # [5, budget]


@by_reference
class Scan(NamedTuple):
    chosen: FlipList
    score: Array  # of the chosen flips
    code: Array
    own_score: Array  # the best flips of the source in hand
    own_code: Array
    steepness: Array
    sources: Array
    one: SourceScan
    knapsack: _Knapsack


def new_scan(net: Net, table: Table, sources: int, limits: Limits) -> Scan:
    total, room = limits.total, min(limits.total, limits.local)
    flips, kept = total * (limits.breadth + 2 * net.normalised), sources if net.normalised else 0
    knapsack = _Knapsack(
        np.empty(kept, np.int64),
        np.empty((kept, 2, room)),
        np.empty((kept, 2, room), np.int64),
        np.empty((kept, 2), np.int64),
        np.empty(kept),
        np.empty((kept, room + 1), np.int32),
        np.empty((kept, total + 1), np.int32),
        np.empty((5, total + 1)),
    )
    scores, codes = np.empty((2, flips)), np.empty((2, flips), np.int64)
    queue = np.empty(sources), np.empty(sources, np.int64)
    return Scan(
        new_flip_list(flips), scores[0], codes[0], scores[1], codes[1], *queue, new_source_scan(table), knapsack
    )


@inlined
def _spent(charges: Charges | None, source: int) -> int:
    return 0 if charges is None else charges.known.spent[slot_of(charges.known, source)]


@inner
def _queue(
    net: Net, table: Table, target: Target, slope: Array, charges: Charges | None, limits: Limits, scan: Scan
) -> None:
    """A heap of the sources by a bound on the most that any one flip of theirs can gain."""
    bound_steepness(net, target.field, slope, charges, scan.steepness)
    for source in range(target.field.within[-1]):
        size = table.norm[0]
        if net.normalised:
            mean, fewest = (
                target.mean[source],
                target.ones[source] - min(limits.total, limits.local) * (limits.mode != ADD),
            )
            size = (size + np.sqrt(dot(mean, mean, len(mean))) * SLACK) / max(fewest, 1)
        scan.steepness[source], scan.sources[source] = scan.steepness[source] * size, source
        if charges is not None and slot_of(charges.known, source) < len(charges.known.lift) - 1:
            scan.steepness[source] = _FIRST
    heapify(scan.steepness, scan.sources, target.field.within[-1])


@inner
def _note(net: Net, target: Target, scan: Scan, at: int, code: int, score: float, extent: float) -> int:
    source, feature = divmod(code, len(net.entry) + 1)
    scan.chosen.source[at], scan.chosen.feature[at], scan.score[at] = source, feature, score
    scan.chosen.sign[at], scan.chosen.extent[at] = flip_sign(net, target.field.nodes[source], feature), extent
    return at + 1


@inner
def _greedy(
    net: Net,
    table: Table,
    target: Target,
    slope: Array,
    charges: Charges | None,
    limits: Limits,
    cutoff: float,
    scan: Scan,
) -> tuple[float, int]:
    total, count, lift = limits.total * limits.breadth, 0, 0.0
    if charges is not None:
        lift = charges.known.lift[-1]
    for waiting in range(target.field.within[-1] - 1, -1, -1):
        source = scan.sources[0]
        if lift - scan.steepness[0] >= cutoff:
            break
        sink(scan.steepness, scan.sources, waiting, 0, scan.steepness[waiting], scan.sources[waiting])
        room = limits.breadth * (limits.local - _spent(charges, source))
        binds = room < min(total, len(table.norm))
        if room <= 0:
            continue
        keys, codes = (scan.own_score[:room], scan.own_code) if binds else (scan.score[:total], scan.code)
        steepness, size = load_source(net, target, slope, charges, source, scan.one.vectors), 0 if binds else count
        size = scan_source(
            net, table, target, charges, source, steepness, limits.mode, room, cutoff, keys, codes, size, scan.one
        )
        for at in range(size if binds else 0):
            if count < total or keys[at] < scan.score[0]:
                count = keep_least(scan.score, scan.code, count, total, keys[at], codes[at])
        count = count if binds else size
        if count == total:
            cutoff = scan.score[0]
    change = (total - count) * cutoff
    for at in range(count):
        _note(net, target, scan, at, scan.code[at], scan.score[at], 1.0)
        change += scan.score[at]
    return change, count


@inner
def _score_empty(net: Net, target: Target, charges: Charges | None, source: int, room: int, vectors: Array) -> float:
    if charges is None:
        return -dot(vectors[PULL], vectors[MEAN], net.entry.shape[1])
    known, slot = charges.known, slot_of(charges.known, source)
    if known.start[slot + 1] > known.start[slot] and known.feature[known.start[slot + 1] - 1] == len(net.entry):
        return known.score[known.start[slot + 1] - 1]
    begin_source(net, target.field, charges, source)
    return score_flip(net, target, charges, source, len(net.entry), 1.0, room, vectors[PULL])


@inner
def _knapsack(
    net: Net, table: Table, target: Target, slope: Array, charges: Charges | None, limits: Limits, scan: Scan
) -> tuple[float, int]:
    sack, kept, widest = scan.knapsack, 0, min(limits.total, limits.local)
    totals, best = sack.sums[0, : limits.total + 1], sack.sums[1]
    for budget in range(len(totals)):
        totals[budget] = 0.0
    for waiting in range(target.field.within[-1] - 1, -1, -1):
        source = scan.sources[0]
        if scan.steepness[0] <= marginal_gain(totals, totals[-1]):
            break
        sink(scan.steepness, scan.sources, waiting, 0, scan.steepness[waiting], scan.sources[waiting])
        ones, room = target.ones[source], min(limits.total, limits.local - _spent(charges, source))
        steepness, counts = load_source(net, target, slope, charges, source, scan.one.vectors), sack.counts[kept]
        for kind, mode in enumerate((ADD, DELETE)):
            counts[kind], keys, codes = 0, sack.score[kept, kind, :room], sack.code[kept, kind]
            if room > 0 and limits.mode != ADD + DELETE - mode:
                # A harmless deletion makes the rest count for more, and a harmless addition lets all of them go.
                cutoff = np.inf if mode == DELETE or ones < room else 0.0
                counts[kind] = scan_source(
                    net, table, target, charges, source, steepness, mode, widest, cutoff, keys, codes, 0, scan.one
                )
                sort_pairs(keys, codes, counts[kind])
        sack.empty[kept] = (
            _score_empty(net, target, charges, source, widest, scan.one.vectors) if 0 < ones == counts[1] else np.inf
        )
        for kind in range(2):
            running_sums(sack.score[kept, kind], counts[kind], sack.sums[2 + kind])
        added, deleted = sack.sums[2, : counts[0] + 1], sack.sums[3, : counts[1] + 1]
        most = profile(added, deleted, sack.empty[kept], ones, room, best, sack.additions[kept])
        sack.source[kept] = source
        kept += merge(totals, sack.sums[4], best, most, sack.taken[kept])
    budget, count = limits.total, 0
    for at in range(kept - 1, -1, -1):
        flips, source = sack.taken[at, budget], sack.source[at]
        ones, additions, budget = target.ones[source], sack.additions[at, flips] if flips else 0, budget - flips
        if additions == EMPTIED:
            count = _note(net, target, scan, count, (source + 1) * (len(net.entry) + 1) - 1, sack.empty[at], 1.0)
        extent = 0.0 if additions == EMPTIED or not flips else (ones + 1) / (ones + 2 * additions - flips)
        additions = max(additions, 0)
        listed = min(sack.counts[at, 0], additions + flips * (limits.breadth - 1))
        for kind, number in enumerate((listed, flips - additions)):
            for rank in range(number):
                count = _note(net, target, scan, count, sack.code[at, kind, rank], sack.score[at, kind, rank], extent)
    return totals[-1], count


@kernel
def most_harmful(
    net: Net,
    table: Table,
    target: Target,
    slope: Array,
    charges: Charges | None,
    limits: Limits,
    cutoff: float,
    scan: Scan,
) -> tuple[float, int]:
    """The least sum of scores within the limits, and how many flips, left in `scan.chosen`, attain it.

    With a `cutoff` below 0, the greedy choice seeks only flips under it, and charges the rest of the budget at the
    cutoff. That is a lower bound, and the same answer if the flips found fill the budget.
    """
    if limits.total == 0 or limits.local == 0:
        return 0.0, 0
    _queue(net, table, target, slope, charges, limits, scan)
    if net.normalised:
        return _knapsack(net, table, target, slope, charges, limits, scan)
    return _greedy(net, table, target, slope, charges, limits, cutoff, scan)


@inner
def within_slack(
    net: Net,
    table: Table,
    target: Target,
    slope: Array,
    charges: Charges | None,
    limits: Limits,
    slack: float,
    scan: Scan,
) -> tuple[float, int]:
    """As `most_harmful`, but any lower bound above `-slack` will do, which takes far fewer flips to show."""
    hurried = slack > 0.0 and limits.total > 0 and not net.normalised
    cutoff = -0.999 * slack / limits.total if hurried else 0.0
    while True:
        change, count = most_harmful(net, table, target, slope, charges, limits, cutoff, scan)
        if cutoff == 0.0 or count == limits.total or change > -slack:
            return change, count
        cutoff = 0.0
