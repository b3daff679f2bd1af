"""Finds one source's most harmful flips without scoring most of them.

A flip with the move m has the score `slope · m`, less any charges. Charges take a pass through the network, so a flip
must first get by two cheaper lower bounds on its score:

    score  >=  rebate + centre · m - radius · |m|  >=  rebate - steepness * ‖m‖.

The first comes from charges.py. Without charges it is the score itself: `centre` is the slope, and the radius and the
rebate are 0. The second is Cauchy and Schwarz's inequality, with `steepness = ‖|centre| + radius‖`.

The best flips so far are kept in a heap. Once that is full, its worst score is the *cutoff*, which a flip must beat.
Features are visited in falling norm, so the scan can stop when the second bound reaches the cutoff. Until then the
first bound screens them, a block at a time, and only those that pass get their charges.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import BLOCK, block_product, trailing_zeros
from gcnbench.threats.features.field import reader_count, source_count
from gcnbench.threats.features.forward import Target, empty_feature, move_of
from gcnbench.threats.features.reached import collect
from gcnbench.threats.flat_network import Net, flip_sign
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.charges import Charges, KnownFlips, begin_source, charge, slot_of
from gcnbench.verifiers.features.kernels.heap import keep_least
from gcnbench.verifiers.features.kernels.knapsack import share_factor
from gcnbench.verifiers.features.kernels.table import ROUND_UP, NormTable


@by_reference
class LinearScores(NamedTuple):
    """What gives each flip its score, apart from any charges."""

    net: Net
    table: NormTable
    target: Target
    slope: Array  # [row, neuron], the margin's coefficients after back-substitution


@by_reference
class SourceScan(NamedTuple):
    """Work space. The first four are [column], for the source in hand, and padded with zeros like the table."""

    slope: Array  # only with charges
    centre: Array
    radius: Array
    mean: Array  # of a normalised row, and otherwise 0
    sign: Array  # [rank], of the source's flip, or 0 to skip it; between sources 1, and 0 in the padding
    scores: Array  # [BLOCK], the first bound for the flips that have passed it,
    features: Array  # and their features


class SourceRequest(NamedTuple):
    """Which flips to look for."""

    source: int
    direction: int  # for a normalised row, one of ADD and DELETE
    room: int  # the most flips that any source can get, for the share factors
    steepness: float  # from `load_source`
    cutoff: float  # only scores under this are wanted


class _Screen(NamedTuple):
    """The constants of the two bounds. A move is `±scale * (W[j] - mean)`."""

    rebate: float
    steepness: float
    scale: float
    offset: float  # -centre · mean
    mean_norm: float


def new_source_scan(table: NormTable) -> SourceScan:
    width = table.blocks.shape[1]
    return SourceScan(
        slope=np.zeros(width),
        centre=np.zeros(width),
        radius=np.zeros(width),
        mean=np.zeros(width),
        sign=(np.arange(len(table.blocks) * BLOCK) < len(table.norm)).astype(float),
        scores=np.empty(BLOCK),
        features=np.empty(BLOCK, np.int64),
    )


@inlined
def dot(first: Array, second: Array, width: int) -> float:
    total = 0.0
    for h in range(width):
        total += first[h] * second[h]
    return total


@inlined
def norm(vector: Array, width: int) -> float:
    return np.sqrt(dot(vector, vector, width))


@inlined
def _steepness(centre: Array, radius: Array, width: int) -> float:
    square = 0.0
    for h in range(width):
        square += (abs(centre[h]) + radius[h]) ** 2
    return np.sqrt(square)


@inlined
def first_code(net: Net, source: int) -> int:
    """A flip's *code* is this plus its feature. Each source has one more code than features, for EMPTY."""
    return source * (len(net.entry) + 1)


@inner
def bound_steepness(linear: LinearScores, charges: Charges | None, out: Array) -> None:
    """An upper bound for every source at once, by the triangle inequality over the rows that read it."""
    net = linear.net
    field = linear.target.field
    clear(out, source_count(field))
    for term in range(len(net.terms)):
        if net.terms[term].source >= 0:
            continue
        layer = net.terms[term].layer
        width = net.layers[layer].width
        start = field.start[net.terms[term].operator]
        sources = field.source[net.terms[term].operator]
        weights = field.weight[net.terms[term].operator]
        for reader in range(reader_count(field, layer)):
            row = field.base[layer] + reader
            if charges is None:
                steepness = norm(linear.slope[row], width)
            else:
                steepness = _steepness(charges.slope_centre[row], charges.slope_radius[row], width)
            for edge in range(start[reader], start[reader + 1]):
                out[np.uint32(sources[edge])] += weights[edge] * steepness


@inner
def load_source(linear: LinearScores, charges: Charges | None, source: int, scan: SourceScan) -> float:
    """Fill the vectors of `scan` for a source, and return its steepness."""
    net = linear.net
    field = linear.target.field
    width = net.entry.shape[1]
    if net.normalised:
        for h in range(width):
            scan.mean[h] = linear.target.mean[source, h]
    if charges is None:
        collect(net, field, source, linear.slope, scan.centre)
        return norm(scan.centre, width)
    collect(net, field, source, linear.slope, scan.slope)
    collect(net, field, source, charges.slope_centre, scan.centre)
    collect(net, field, source, charges.slope_radius, scan.radius)
    return _steepness(scan.centre, scan.radius, width)


@inner
def score_flip(
    linear: LinearScores, charges: Charges, source: int, feature: int, sign: float, room: int, scan: SourceScan
) -> float:
    """With its charges, after `load_source` and `begin_source`. `room` is the most flips that any source can get."""
    net = linear.net
    move = charges.effects.move
    move_of(net, linear.target, source, feature, sign, move)
    factor = share_factor(net, linear.target, source, feature, sign, room)
    rebate = charges.known.rebate[slot_of(charges.known, source)]
    return dot(scan.slope, move, len(move)) + factor * rebate - charge(net, linear.target.field, charges, factor)


@inlined
def _screen_for(linear: LinearScores, charges: Charges | None, request: SourceRequest, scan: SourceScan) -> _Screen:
    net = linear.net
    rebate = 0.0
    # A deletion in a normalised row is sure of no rebate, since its share factor can be 0.
    if charges is not None and not (net.normalised and request.direction == DELETE):
        rebate = charges.known.rebate[slot_of(charges.known, request.source)]
    if not net.normalised:
        return _Screen(rebate, request.steepness, 1.0, 0.0, 0.0)
    width = net.entry.shape[1]
    scale = 1.0 / (linear.target.ones[request.source] + 1)
    offset = -dot(scan.centre, scan.mean, width)
    return _Screen(rebate, request.steepness, scale, offset, norm(scan.mean, width) * ROUND_UP)


@inlined
def _norm_bound(screen: _Screen, weight_norm: float) -> float:
    """The second bound, for any feature whose weights have at most this norm."""
    return screen.rebate - screen.steepness * screen.scale * (weight_norm + screen.mean_norm)


@inner
def _offer_known(
    linear: LinearScores, known: KnownFlips, request: SourceRequest, keys: Array, codes: Array, count: int
) -> tuple[int, float]:
    """Offer the flips whose scores are known to the heap. Returns its size and the cutoff."""
    net = linear.net
    node = linear.target.field.nodes[request.source]
    slot = slot_of(known, request.source)
    cutoff = request.cutoff
    for at in range(known.start[slot], known.start[slot + 1]):
        feature = known.feature[at]
        if feature != empty_feature(net) and known.score[at] < cutoff:
            opposite = DELETE if flip_sign(net, node, feature) > 0 else ADD
            if request.direction != opposite:
                code = first_code(net, request.source) + feature
                count = keep_least(keys, codes, count, len(keys), known.score[at], code)
                if count == len(keys):
                    cutoff = keys[0]
    return count, cutoff


@inner
def _set_signs(
    linear: LinearScores, charges: Charges | None, source: int, of_ones: float, of_known: float, sign: Array
) -> None:
    """Set `sign` at the features that the source has, and then at those of its known flips."""
    net = linear.net
    rank = linear.table.rank
    node = linear.target.field.nodes[source]
    for feature in net.one_feature[net.one_start[node] : net.one_start[node + 1]]:
        sign[np.uint64(rank[np.uint32(feature)])] = of_ones
    if charges is not None:
        known = charges.known
        slot = slot_of(known, source)
        for at in range(known.start[slot], known.start[slot + 1]):
            if known.feature[at] != empty_feature(net):
                sign[rank[known.feature[at]]] = of_known


@inlined
def _screen_deletions(
    linear: LinearScores,
    charges: Charges | None,
    screen: _Screen,
    first: int,
    end: int,
    cutoff: float,
    scan: SourceScan,
) -> tuple[int, int]:
    """A node has few ones, so they are taken singly: those of `net.one_feature[first:end]`, until a block is full.

    Returns how many flips it has left in `scan`, and where to go on.
    """
    net = linear.net
    width = net.entry.shape[1]
    found = 0
    one = first
    while found < BLOCK and one < end:
        feature = net.one_feature[one]
        one += 1
        rank = linear.table.rank[feature]
        if scan.sign[rank] != 0.0 and _norm_bound(screen, linear.table.norm[rank]) < cutoff:
            weights = net.entry[feature]
            score = screen.rebate - screen.scale * (dot(scan.centre, weights, width) + screen.offset)
            if charges is not None:
                for h in range(width):
                    score -= screen.scale * scan.radius[h] * abs(weights[h] - scan.mean[h])
            scan.scores[found] = score
            scan.features[found] = feature
            found += 1
    return found, one


@inner
def _allow_for_charges(block: Array, radius: Array, mean: Array, scale: float, rebate: float, scores: Array) -> None:
    """Add `rebate - radius · |m|` to a block's scores. Two columns at a time halves the loads and stores."""
    for h in range(0, len(radius), 2):
        first_radius = scale * radius[h]
        second_radius = scale * radius[h + 1]
        first_mean = mean[h]
        second_mean = mean[h + 1]
        for at in range(BLOCK):
            first = first_radius * abs(block[h, at] - first_mean)
            second = second_radius * abs(block[h + 1, at] - second_mean)
            scores[at] -= first + second
    for at in range(BLOCK):
        scores[at] += rebate


@inlined
def _screen_block(
    table: NormTable, charges: Charges | None, screen: _Screen, rank: int, cutoff: float, scan: SourceScan
) -> int:
    """Screen the block of features that starts at `rank`. Returns how many flips it has left in `scan`."""
    block = table.blocks[rank // BLOCK]
    sign = scan.sign[rank : rank + BLOCK]
    scores = scan.scores
    block_product(scan.centre, block, scores)
    for at in range(BLOCK):
        scores[at] = (scores[at] + screen.offset) * (screen.scale * sign[at])
    if charges is not None:
        _allow_for_charges(block, scan.radius, scan.mean, screen.scale, screen.rebate, scores)
    passed = 0  # a bit for each flip, so that the comparisons are vector instructions and not branches
    for at in range(BLOCK):
        passed |= ((scores[at] < cutoff) & (sign[at] != 0.0)) << at
    found = 0
    while passed:
        at = trailing_zeros(passed)
        passed &= passed - 1
        scores[found] = scores[at]
        scan.features[found] = table.feature[rank + at]
        found += 1
    return found


@inner
def scan_source(
    linear: LinearScores,
    charges: Charges | None,
    request: SourceRequest,
    keys: Array,
    codes: Array,
    count: int,
    scan: SourceScan,
) -> int:
    """Offer the requested flips to a heap of `count` scores and codes, after `load_source`. Returns its new size.

    The heap is full at the length of `keys`. If it is full already, the request's cutoff must be its worst score.
    """
    net = linear.net
    table = linear.table
    source = request.source
    cutoff = request.cutoff
    screen = _screen_for(linear, charges, request, scan)
    if charges is not None:
        count, cutoff = _offer_known(linear, charges.known, request, keys, codes, count)
    if _norm_bound(screen, table.norm[0]) >= cutoff:
        return count

    _set_signs(linear, charges, source, 0.0 if request.direction == ADD else -1.0, 0.0, scan.sign)
    node = linear.target.field.nodes[source]
    next_one = int(np.int64(net.one_start[node]))
    end_of_ones = net.one_start[node + 1]
    next_rank = 0
    begun = False
    while True:
        if request.direction == DELETE:
            if next_one == end_of_ones:
                break
            found, next_one = _screen_deletions(linear, charges, screen, next_one, end_of_ones, cutoff, scan)
        else:
            if next_rank >= len(table.norm) or _norm_bound(screen, table.norm[next_rank]) >= cutoff:
                break
            found = _screen_block(table, charges, screen, next_rank, cutoff, scan)
            next_rank += BLOCK
        for at in range(found):
            score = scan.scores[at]
            feature = scan.features[at]
            if charges is not None and score < cutoff:
                if not begun:  # most sources never get this far
                    begin_source(net, linear.target.field, charges, source)
                    begun = True
                score = score_flip(linear, charges, source, feature, scan.sign[table.rank[feature]], request.room, scan)
            if score < cutoff:
                count = keep_least(keys, codes, count, len(keys), score, first_code(net, source) + feature)
                if count == len(keys):
                    cutoff = keys[0]
    _set_signs(linear, charges, source, 1.0, 1.0, scan.sign)
    return count
