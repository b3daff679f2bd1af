"""Finds one source's most harmful flips without scoring most of them.

A flip's score is `pull · move`, less any charges. It is at least `lift - steepness * |move|`, so features are visited
in falling norm until that cannot beat the worst flip kept. Charges are worked out only where a cheaper bound beats it.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import clear
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import BLOCK, block_product, trailing_zeros
from gcnbench.threats.features.cone import collect
from gcnbench.threats.features.field import Field
from gcnbench.threats.features.forward import Target, move_of
from gcnbench.threats.flat_network import Net, flip_sign
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.charges import Charges, begin_source, charge, slot_of
from gcnbench.verifiers.features.kernels.heap import keep_least
from gcnbench.verifiers.features.kernels.knapsack import claim
from gcnbench.verifiers.features.kernels.table import SLACK, Table

PULL, HOPE, DOUBT, MEAN = range(4)


@by_reference
class SourceScan(NamedTuple):
    vectors: Array  # [PULL to MEAN, column], for the source in hand
    sign: Array  # [rank], all 1 between sources, and 0 in the padding
    scores: Array  # [BLOCK]
    features: Array


def new_source_scan(table: Table) -> SourceScan:
    sign = (np.arange(len(table.blocks) * BLOCK) < len(table.norm)).astype(float)
    return SourceScan(np.zeros((4, table.blocks.shape[1])), sign, np.empty(BLOCK), np.empty(BLOCK, np.int64))


@inlined
def dot(first: Array, second: Array, width: int) -> float:
    total = 0.0
    for h in range(width):
        total += first[h] * second[h]
    return total


@inlined
def _steepness(linear: Array, doubt: Array, charged: bool, width: int) -> float:
    square = 0.0
    for h in range(width):
        square += (abs(linear[h]) + doubt[h] if charged else linear[h]) ** 2
    return np.sqrt(square)


@inner
def bound_steepness(net: Net, field: Field, slope: Array, charges: Charges | None, out: Array) -> None:
    """For every source at once, by the triangle inequality over the rows that read it."""
    clear(out, field.within[-1])
    for term in range(len(net.terms)):
        layer, operator = net.terms[term].layer, net.terms[term].operator
        start, sources, weights = field.start[operator], field.source[operator], field.weight[operator]
        for reader in range(field.base[layer + 1] - field.base[layer] if net.terms[term].source < 0 else 0):
            row, width = field.base[layer] + reader, net.layers[layer].width
            if charges is None:
                steepness = _steepness(slope[row], slope[row], False, width)
            else:
                steepness = _steepness(charges.hope[row], charges.doubt[row], True, width)
            for edge in range(start[reader], start[reader + 1]):
                out[np.uint32(sources[edge])] += weights[edge] * steepness


@inner
def load_source(net: Net, target: Target, slope: Array, charges: Charges | None, source: int, vectors: Array) -> float:
    """Fill `vectors` for a source, and return its steepness."""
    collect(net, target.field, source, slope, vectors[PULL])
    for h in range(net.entry.shape[1] if net.normalised else 0):
        vectors[MEAN, h] = target.mean[source, h]
    if charges is None:
        return _steepness(vectors[PULL], vectors[PULL], False, net.entry.shape[1])
    collect(net, target.field, source, charges.hope, vectors[HOPE])
    collect(net, target.field, source, charges.doubt, vectors[DOUBT])
    return _steepness(vectors[HOPE], vectors[DOUBT], True, net.entry.shape[1])


@inner
def _doubt_block(block: Array, doubt: Array, mean: Array, scale: float, lift: float, scores: Array) -> None:
    for h in range(0, len(doubt), 2):
        a, b, first, second = scale * doubt[h], scale * doubt[h + 1], mean[h], mean[h + 1]
        for at in range(BLOCK):
            scores[at] -= a * abs(block[h, at] - first) + b * abs(block[h + 1, at] - second)
    for at in range(BLOCK):
        scores[at] += lift


@inner
def _mark(
    net: Net, rank: Array, charges: Charges | None, node: int, source: int, one: float, skipped: float, sign: Array
) -> None:
    for feature in net.one_feature[net.one_start[node] : net.one_start[node + 1]]:
        sign[np.uint64(rank[np.uint32(feature)])] = one
    if charges is not None:
        slot = slot_of(charges.known, source)
        for at in range(charges.known.start[slot], charges.known.start[slot + 1]):
            if charges.known.feature[at] < len(rank):
                sign[rank[charges.known.feature[at]]] = skipped


@inner
def score_flip(
    net: Net, target: Target, charges: Charges, source: int, feature: int, sign: float, room: int, pull: Array
) -> float:
    """With its charges, after `begin_source`. `room` is the most flips that any source can get."""
    move, ones = charges.effects.move, target.ones[source] if net.normalised else 0
    move_of(net, target.ones, target.mean, source, feature, sign, move)
    part = claim(net.normalised, sign, feature == len(net.entry), ones, room)
    lift = charges.known.lift[slot_of(charges.known, source)]
    return dot(pull, move, len(move)) + part * lift - charge(net, target.field, charges, part)


@inner
def scan_source(
    net: Net,
    table: Table,
    target: Target,
    charges: Charges | None,
    source: int,
    steepness: float,
    mode: int,
    room: int,
    cutoff: float,
    keys: Array,
    codes: Array,
    count: int,
    scan: SourceScan,
) -> int:
    """Offer the source's flips that score under `cutoff` to a heap of `count` items, after `load_source`.

    A flip's code is `source * (features + 1) + feature`. The heap is full at the length of `keys`. Returns its size.
    """
    node, features, width, capacity = target.field.nodes[source], len(table.norm), net.entry.shape[1], len(keys)
    scores, mean, lift, begun = scan.scores, scan.vectors[MEAN], 0.0, False
    linear, first_code = scan.vectors[PULL if charges is None else HOPE], source * (features + 1)
    scale, offset, apart = 1.0, 0.0, 0.0
    if net.normalised:
        scale, offset = 1.0 / (target.ones[source] + 1), -dot(linear, mean, width)
        apart = np.sqrt(dot(mean, mean, width)) * SLACK
    if charges is not None:
        known, slot = charges.known, slot_of(charges.known, source)
        lift = 0.0 if net.normalised and mode == DELETE else known.lift[slot]
        for at in range(known.start[slot], known.start[slot + 1]):
            feature = known.feature[at]
            if (
                feature < features
                and known.score[at] < cutoff
                and mode != (DELETE if flip_sign(net, node, feature) > 0 else ADD)
            ):
                count = keep_least(keys, codes, count, capacity, known.score[at], first_code + feature)
                cutoff = keys[0] if count == capacity else cutoff
    if lift - steepness * scale * (table.norm[0] + apart) >= cutoff:
        return count
    _mark(net, table.rank, charges, node, source, 0.0 if mode == ADD else -1.0, 0.0, scan.sign)
    one, position = net.one_start[node], 0
    while True:
        found = 0
        if mode == DELETE:  # a node has few ones: take them one by one
            if one == net.one_start[node + 1]:
                break
            while found < BLOCK and one < net.one_start[node + 1]:
                feature, one = net.one_feature[one], one + 1
                rank, weights = table.rank[feature], net.entry[feature]
                if scan.sign[rank] != 0.0 and lift - steepness * scale * (table.norm[rank] + apart) < cutoff:
                    scores[found], scan.features[found] = lift - scale * (dot(linear, weights, width) + offset), feature
                    if charges is not None:
                        for h in range(width):
                            scores[found] -= scale * scan.vectors[DOUBT, h] * abs(weights[h] - mean[h])
                    found += 1
        else:
            if position >= features or lift - steepness * scale * (table.norm[position] + apart) >= cutoff:
                break
            block, sign, hits = table.blocks[position // BLOCK], scan.sign[position : position + BLOCK], 0
            block_product(linear, block, scores)
            for at in range(BLOCK):
                scores[at] = (scores[at] + offset) * (scale * sign[at])
            if charges is not None:
                _doubt_block(block, scan.vectors[DOUBT], mean, scale, lift, scores)
            for at in range(BLOCK):
                hits |= ((scores[at] < cutoff) & (sign[at] != 0.0)) << at
            while hits:
                at, hits = trailing_zeros(hits), hits & (hits - 1)
                scores[found], scan.features[found] = scores[at], table.feature[position + at]
                found += 1
            position += BLOCK
        for at in range(found):
            score, feature = scores[at], scan.features[at]
            if charges is not None and score < cutoff:
                if not begun:
                    begin_source(net, target.field, charges, source)
                    begun = True
                score = score_flip(
                    net, target, charges, source, feature, scan.sign[table.rank[feature]], room, scan.vectors[PULL]
                )
            if score < cutoff:
                count = keep_least(keys, codes, count, capacity, score, first_code + feature)
                cutoff = keys[0] if count == capacity else cutoff
    _mark(net, table.rank, charges, node, source, 1.0, 1.0, scan.sign)
    return count
