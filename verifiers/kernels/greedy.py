"""Finds the most harmful allowed flips under a per-flip score, without scoring most of them.

Flip (k, j) moves the first layer by x = sign * W[j], scaled per neighbour. Its score is

    lift[k] + <pull[k], x> + sum over k's edges and neurons h of kink * a * (relu(knee + x[h]) - relu(knee)),

where the last part is absent from linear bounds. The score is at least lift[k] - steepness[k] * |W[j]|, so sources
and features are visited in falling norm until that cannot beat the worst flip kept.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.compiled.field import Field, Net, flip_sign
from gcnbench.compiled.forward import FlipList, new_flip_list
from gcnbench.compiled.jit import inner, kernel
from gcnbench.core.model import Array
from gcnbench.core.property import ADD, DELETE
from gcnbench.verifiers.kernels.heap import heapify, keep_least, sink

BLOCK = 64
_SLACK = 1.0 + 1e-9  # keeps the norm test on the safe side of rounding


class Table(NamedTuple):
    """The first layer's weight, with features in falling norm."""

    blocks: Array  # [block, neuron, BLOCK], with the neurons padded to a multiple of 4
    norm: Array  # [rank]
    feature: Array  # [rank]
    rank: Array  # [feature]
    peak: Array  # [neuron], its largest absolute weight


def new_table(net: Net) -> Table:
    features, width = net.first.shape
    norm = np.sqrt(np.einsum("jh,jh->j", net.first, net.first)) * _SLACK
    order = np.argsort(-norm, kind="stable")
    rank = np.empty(features, np.int64)
    rank[order] = np.arange(features)
    blocks = np.zeros((-(-features // BLOCK), -(-width // 4) * 4, BLOCK))
    table = Table(blocks, norm[order], order, rank, np.zeros(width))
    _fill_table(net.first, table)
    return table


@kernel
def _fill_table(weight: Array, table: Table) -> None:
    for rank in range(len(weight)):
        for h in range(weight.shape[1]):
            value = weight[table.feature[rank], h]
            table.blocks[rank // BLOCK, h, rank % BLOCK] = value
            table.peak[h] = max(table.peak[h], abs(value))


class Kinks(NamedTuple):
    """The non-linear part of a score, and the flips to leave out. Linear bounds pass an empty one."""

    weight: Array  # [row, neuron], at most 0
    knee: Array  # [edge by source, neuron]
    lift: Array  # [source], at least 0
    skip_start: Array  # CSR by source
    skip_feature: Array


def no_kinks() -> Kinks:
    return Kinks(np.empty((0, 0)), np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))


class Search(NamedTuple):
    chosen: FlipList
    score: Array  # of the chosen flips
    code: Array
    own_score: Array  # the best flips of the source in hand
    own_code: Array
    steepness: Array
    sources: Array
    pull: Array  # [2, neuron]
    sign: Array  # [rank], all at their default between sources
    scores: Array  # [BLOCK]
    gathered: Array  # a block of one source's deletions
    gathered_rank: Array
    minus: Array


def new_search(table: Table, capacity: int, flips: int, mode: int) -> Search:
    sign = np.zeros(len(table.blocks) * BLOCK)
    sign[: len(table.norm)] = 0.0 if mode == DELETE else 1.0
    own, padded = min(flips, len(table.norm)), table.blocks.shape[1]
    return Search(
        new_flip_list(flips),
        np.empty(flips),
        np.empty(flips, np.int64),
        np.empty(own),
        np.empty(own, np.int64),
        np.empty(capacity),
        np.empty(capacity, np.int64),
        np.zeros((2, padded)),
        sign,
        np.empty(BLOCK),
        np.zeros((padded, BLOCK)),
        np.empty(BLOCK, np.int64),
        np.full(BLOCK, -1.0),
    )


@inner
def _gather(field: Field, values: Array, source: int, width: int, total: Array) -> None:
    for h in range(width):
        total[h] = 0.0
    for edge in range(field.fan_start[source], field.fan_start[source + 1]):
        row, weight = values[field.fan_row[edge]], field.fan_weight[edge]
        for h in range(width):
            total[h] += weight * row[h]


@inner
def _score_linear(block: Array, sign: Array, pull: Array, scores: Array) -> None:
    for at in range(BLOCK):
        scores[at] = 0.0
    for h in range(0, len(pull), 4):
        a, b, c, d = pull[h], pull[h + 1], pull[h + 2], pull[h + 3]
        for at in range(BLOCK):
            scores[at] += a * block[h, at] + b * block[h + 1, at] + c * block[h + 2, at] + d * block[h + 3, at]
    for at in range(BLOCK):
        scores[at] *= sign[at]


@inner
def _score_kinks(
    field: Field, kinks: Kinks, peak: Array, source: int, block: Array, sign: Array, scores: Array
) -> None:
    offset = kinks.lift[source]
    for edge in range(field.fan_start[source], field.fan_start[source + 1]):
        for h in range(len(peak)):
            weight, knee = kinks.weight[field.fan_row[edge], h] * field.fan_weight[edge], kinks.knee[edge, h]
            if weight != 0.0 and knee > -peak[h]:
                column, rest = block[h], max(knee, 0.0)
                for at in range(BLOCK):
                    scores[at] += weight * (max(knee + sign[at] * column[at], 0.0) - rest)
    if offset != 0.0:
        for at in range(BLOCK):
            scores[at] += offset


@inner
def _mark(
    net: Net, table: Table, kinks: Kinks, node: int, source: int, one: float, skipped: float, sign: Array
) -> None:
    for at in range(net.one_start[node], net.one_start[node + 1]):
        sign[table.rank[net.one_feature[at]]] = one
    if len(kinks.skip_start):
        for at in range(kinks.skip_start[source], kinks.skip_start[source + 1]):
            sign[table.rank[kinks.skip_feature[at]]] = skipped


@inner
def _scan_source(
    net: Net,
    table: Table,
    field: Field,
    kinks: Kinks,
    source: int,
    steepness: float,
    mode: int,
    cutoff: float,
    keys: Array,
    codes: Array,
    count: int,
    capacity: int,
    search: Search,
) -> int:
    """Offer the source's flips that score under `cutoff` to the heap. Returns its new size."""
    node, features, scores = field.nodes[source], len(table.norm), search.scores
    lift = kinks.lift[source] if len(kinks.lift) else 0.0
    _mark(net, table, kinks, node, source, 0.0 if mode == ADD else -1.0, 0.0, search.sign)
    one, position = net.one_start[node], 0
    while True:
        if mode == DELETE:  # a node has few ones: pack them, and leave the rest alone
            filled = 0
            while filled < BLOCK and one < net.one_start[node + 1]:
                rank = table.rank[net.one_feature[one]]
                if search.sign[rank] != 0.0 and lift - steepness * table.norm[rank] < cutoff:
                    for h in range(net.width[0]):
                        search.gathered[h, filled] = net.first[net.one_feature[one], h]
                    search.gathered_rank[filled] = rank
                    filled += 1
                one += 1
            block, sign = search.gathered, search.minus
        else:
            filled = min(BLOCK, features - position)
            if filled <= 0 or lift - steepness * table.norm[position] >= cutoff:
                break
            block, sign = table.blocks[position // BLOCK], search.sign[position : position + BLOCK]
        if filled == 0:
            break
        _score_linear(block, sign, search.pull[0], scores)
        if len(kinks.lift):
            _score_kinks(field, kinks, table.peak, source, block, sign, scores)
        hits = 0
        for at in range(BLOCK):
            hits += scores[at] < cutoff
        for at in range(filled if hits else 0):
            if scores[at] < cutoff and sign[at] != 0.0:
                rank = search.gathered_rank[at] if mode == DELETE else position + at
                count = keep_least(keys, codes, count, capacity, scores[at], source * features + rank)
                if count == capacity:
                    cutoff = keys[0]
        position += BLOCK
    default = 0.0 if mode == DELETE else 1.0
    _mark(net, table, kinks, node, source, default, default, search.sign)
    return count


@kernel
def most_harmful(
    net: Net,
    table: Table,
    field: Field,
    slope: Array,
    kinks: Kinks,
    total: int,
    local: int,
    mode: int,
    search: Search,
    cutoff: float,
) -> tuple[float, int]:
    """The least sum of scores within the budget, and how many flips, left in `search.chosen`, attain it.

    With a `cutoff` below 0, only flips under it are sought, and the rest of the budget is charged at the cutoff. That
    is a lower bound, and the same answer if the flips found fill the budget.
    """
    if total == 0 or local == 0:
        return 0.0, 0
    width, waiting, pull, bend = net.width[0], field.size[0], search.pull[0], search.pull[1]
    for source in range(waiting):
        _gather(field, slope, source, width, pull)
        square = 0.0
        if len(kinks.lift):
            _gather(field, kinks.weight, source, width, bend)
            for h in range(width):
                square += max(pull[h], -pull[h] - bend[h]) ** 2
        else:
            for h in range(width):
                square += pull[h] ** 2
        search.steepness[source], search.sources[source] = square, source
    heapify(search.steepness, search.sources, waiting)
    count = 0
    while waiting > 0:
        steepness, source = np.sqrt(search.steepness[0]), search.sources[0]
        if -steepness * table.norm[0] >= cutoff:
            break
        waiting -= 1
        sink(search.steepness, search.sources, waiting, 0, search.steepness[waiting], search.sources[waiting])
        _gather(field, slope, source, width, pull)
        binds = local < min(total, len(table.norm))
        keys, codes = (search.own_score, search.own_code) if binds else (search.score, search.code)
        size, capacity = (0, local) if binds else (count, total)
        size = _scan_source(
            net, table, field, kinks, source, steepness, mode, cutoff, keys, codes, size, capacity, search
        )
        if binds:
            for at in range(size):
                if count < total or keys[at] < search.score[0]:
                    count = keep_least(search.score, search.code, count, total, keys[at], codes[at])
        else:
            count = size
        if count == total:
            cutoff = search.score[0]
    change = (total - count) * cutoff
    for at in range(count):
        source, rank = divmod(search.code[at], len(table.norm))
        search.chosen.source[at], search.chosen.feature[at] = source, table.feature[rank]
        search.chosen.sign[at] = flip_sign(net, field.nodes[source], table.feature[rank])
        change += search.score[at]
    return change, count


@kernel
def score_flips(net: Net, field: Field, slope: Array, kinks: Kinks, flips: FlipList, scores: Array) -> None:
    """The scores of some given flips, without the lift."""
    for flip in range(len(scores)):
        weights, sign, score = net.first[flips.feature[flip]], flips.sign[flip], 0.0
        for edge in range(field.fan_start[flips.source[flip]], field.fan_start[flips.source[flip] + 1]):
            row, knee, part = field.fan_row[edge], kinks.knee[edge], 0.0
            for h in range(net.width[0]):
                move = sign * weights[h]
                part += slope[row, h] * move + kinks.weight[row, h] * (max(knee[h] + move, 0.0) - max(knee[h], 0.0))
            score += field.fan_weight[edge] * part
        scores[flip] = score
