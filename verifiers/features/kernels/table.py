"""The entry weights W, sorted in the two ways that let a search for harmful flips stop early. Made once for a model.

A flip's score is at most a multiple of ‖W[j]‖ in size, so the scan takes the features in falling norm. Its effect on
one neuron h is a multiple of W[j, h], so a box takes them in the order of that column.
"""

import math
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import BLOCK
from gcnbench.threats.flat_network import Net

ROUND_UP = 1.0 + 1e-9  # a computed norm times this is at least the true one
WINDOW_BITS = 6
WINDOW = 1 << WINDOW_BITS  # so many consecutive ranks make a *window*: a set of its features is one integer


@by_reference
class NormTable(NamedTuple):
    """Features in falling norm."""

    blocks: Array  # [block, column, BLOCK], with the columns padded to a multiple of 4; float32 holds every weight
    norm: Array  # [rank]
    feature: Array  # [rank]
    rank: Array  # [feature]


def new_norm_table(net: Net) -> NormTable:
    features, width = net.entry.shape
    norm = np.sqrt(np.einsum("jh,jh->j", net.entry, net.entry)) * ROUND_UP
    order = np.argsort(-norm, kind="stable")
    rank = np.empty(features, np.int64)
    rank[order] = np.arange(features)
    blocks = np.zeros((math.ceil(features / BLOCK), math.ceil(width / 4) * 4, BLOCK), np.float32)
    table = NormTable(blocks, norm=norm[order], feature=order, rank=rank)
    _fill(net.entry, table)
    return table


@kernel
def _fill(entry: Array, table: NormTable) -> None:
    for rank in range(len(entry)):
        for h in range(entry.shape[1]):
            table.blocks[rank // BLOCK, h, rank % BLOCK] = entry[table.feature[rank], h]


@by_reference
class Ranking(NamedTuple):
    """Each column's weights in falling size, or for normalised rows in falling value."""

    weight: Array  # [column, feature]
    order: Array  # [column, rank]
    bits: Array  # [feature, column], its bit if it is in the column's first window


def new_ranking(net: Net) -> Ranking:
    weight = np.ascontiguousarray(net.entry.T)
    order = np.argsort(-weight if net.normalised else -np.abs(weight), axis=1)
    bits = np.zeros(net.entry.shape, np.int64)
    np.put_along_axis(bits.T, order[:, :WINDOW], 1 << np.arange(min(WINDOW, len(bits))), axis=1)
    return Ranking(weight, order, bits)
