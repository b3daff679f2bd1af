"""The entry weights, sorted in the ways that let a scan stop early. It is made once for a model."""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.vectors import BLOCK
from gcnbench.threats.flat_network import Net

SLACK = 1.0 + 1e-9  # keeps a test on norms on the safe side of rounding


@by_reference
class Table(NamedTuple):
    """Features in falling norm."""

    blocks: Array  # [block, column, BLOCK], with the columns padded to a multiple of 4; float32 holds every weight
    norm: Array  # [rank]
    feature: Array  # [rank]
    rank: Array  # [feature]


def new_table(net: Net) -> Table:
    features, width = net.entry.shape
    norm = np.sqrt(np.einsum("jh,jh->j", net.entry, net.entry)) * SLACK
    order = np.argsort(-norm, kind="stable")
    rank = np.empty(features, np.int64)
    rank[order] = np.arange(features)
    table = Table(np.zeros((-(-features // BLOCK), -(-width // 4) * 4, BLOCK), np.float32), norm[order], order, rank)
    _fill(net.entry, table)
    return table


@kernel
def _fill(entry: Array, table: Table) -> None:
    for rank in range(len(entry)):
        for h in range(entry.shape[1]):
            table.blocks[rank // BLOCK, h, rank % BLOCK] = entry[table.feature[rank], h]


@by_reference
class Ranking(NamedTuple):
    """Each column's weights in falling size, or for normalised rows in falling value.

    A window is 64 of them, so that a set of its features is one word.
    """

    weight: Array  # [column, feature]
    order: Array  # [column, rank]
    bits: Array  # [feature, column], its bit if it is in the column's first window


def new_ranking(net: Net) -> Ranking:
    weight, bits = np.ascontiguousarray(net.entry.T), np.zeros(net.entry.shape, np.int64)
    order = np.argsort(-weight if net.normalised else -np.abs(weight), axis=1)
    np.put_along_axis(bits.T, order[:, :64], 1 << np.arange(min(64, len(bits))), axis=1)
    return Ranking(weight, order, bits)
