"""The receptive fields of many targets as one graph, in which each target has its own copy of the nodes that it needs.

So a few sparse products run the network for all of them. A *row* is one such copy of a node, in one block.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.outcome import segments

_VALUES_AT_ONCE = 2**24
_NODES_AT_ONCE = 2**15


class Rows(NamedTuple):
    instance: Array  # the position of its target
    node: Array

    @property
    def keys(self) -> Array:
        return self.instance << 32 | self.node

    @classmethod
    def with_keys(cls, keys: Array) -> "Rows":
        return cls(keys >> 32, keys & 0xFFFFFFFF)

    def find(self, wanted: "Rows") -> tuple[Array, Array]:
        """For each of the wanted, its position here, and whether it is here at all. These must be in rising order."""
        keys = np.append(self.keys, -1)
        position = keys[:-1].searchsorted(wanted.keys)
        return position, keys[position] == wanted.keys


class FeatureWeights(NamedTuple):
    """The terms on the features, side by side."""

    weight: Array  # [feature, column]
    columns: dict[tuple[int, int], slice]  # by the numbers of the block and the term
    clean_products: Array  # [node, column]


_feature_weights: WeakKeyDictionary[Model, FeatureWeights] = WeakKeyDictionary()


def feature_weights(model: Model) -> FeatureWeights:
    if model not in _feature_weights:
        weights = []
        columns = {}
        width = 0
        for index, block in enumerate(model.blocks):
            for number, term in enumerate(block.terms):
                if term.source == FEATURES:
                    weights.append(term.weight)
                    columns[index, number] = slice(width, width + block.width)
                    width += block.width
        weight = np.hstack(weights)
        _feature_weights[model] = FeatureWeights(weight, columns, model.graph.features @ weight)
    return _feature_weights[model]


def _reads(operator: sp.csr_array | None, rows: Rows) -> tuple[Array, Rows, Array]:
    """For each row how many nodes it reads, and then all those nodes, and their weights."""
    if operator is None:
        return np.ones(len(rows.node), np.int64), rows, np.ones(len(rows.node))
    starts = operator.indptr[rows.node]
    counts = operator.indptr[rows.node + 1] - starts
    entries = segments(starts, counts)
    return counts, Rows(np.repeat(rows.instance, counts), operator.indices[entries]), operator.data[entries]


def hops_to(model: Model, targets: Array, rows: Rows) -> Array:
    """How far each row's node is from its target. Any distance of `model.hops` or more counts as that."""
    within = Rows(np.arange(len(targets)), model.score_nodes[targets])
    hops = np.zeros(len(rows.node), np.int64)
    for distance in range(model.hops):
        if distance > 0:
            _, read, _ = _reads(model.graph.links, within)
            within = Rows.with_keys(np.union1d(within.keys, read.keys))
        _, is_within = within.find(rows)
        hops += ~is_within
    return hops


class Fields:
    """`targets` are the model's. But if a block is given as `top`, they are nodes in that block.

    Each block's `rows` are in rising order. `mixing[block, term]` takes a term from the rows of its source to those
    of its block.
    """

    def __init__(self, model: Model, targets: Array, top: int | None = None) -> None:
        self.model = model
        self.count = len(targets)
        self.top = len(model.blocks) - 1 if top is None else top
        self.rows = {self.top: Rows(np.arange(self.count), model.score_nodes[targets] if top is None else targets)}
        self.mixing: dict[tuple[int, int], sp.csr_array] = {}
        for source in range(self.top - 1, FEATURES - 1, -1):
            self._add_rows(source)
        self.blocks = sorted(index for index in self.rows if index != FEATURES)

    def _add_rows(self, source: int) -> None:
        """Once all the blocks that may read it have their rows."""
        graph = self.model.graph
        readers = {}
        keys = []
        for index, rows in self.rows.items():
            for number, term in enumerate(self.model.blocks[index].terms):
                if term.source == source:
                    counts, read, weights = _reads(
                        None if term.operator is None else graph.operators[term.operator], rows
                    )
                    readers[index, number] = counts, weights
                    keys.append(read.keys)
        if not readers:
            return
        distinct, positions = np.unique(np.concatenate(keys), return_inverse=True)
        self.rows[source] = Rows.with_keys(distinct)
        start = 0
        for reader, (counts, weights) in readers.items():
            parts = weights, positions[start : start + len(weights)], np.append(0, np.cumsum(counts))
            self.mixing[reader] = sp.csr_array(parts, shape=(len(counts), len(distinct)))
            start += len(weights)

    def hidden_terms(self, index: int) -> Iterator[tuple[Term, sp.csr_array]]:
        """Those that read an earlier block, each with its mixing."""
        for number, term in enumerate(self.model.blocks[index].terms):
            if term.source != FEATURES:
                yield term, self.mixing[index, number]

    def input_sums(self, products: Array) -> dict[int, Array]:
        """For each block, its bias and its terms on the features. `products` has the features' rows times `weight`."""
        sums = {index: self.model.bias_at(index, self.rows[index].node) for index in self.blocks}
        for reader, columns in feature_weights(self.model).columns.items():
            if reader in self.mixing:
                sums[reader[0]] += self.mixing[reader] @ products[:, columns]
        return sums

    def forward(
        self, input_sums: dict[int, Array], relu: Callable[[int, Array], Array] | None = None
    ) -> dict[int, Array]:
        """Each block's sum, before its ReLU. `relu(block, sum)` may stand in for the true one."""
        sums = {}
        outputs: dict[int, Array] = {}
        for index in self.blocks:
            total = input_sums[index]
            for term, mixing in self.hidden_terms(index):
                total = total + (mixing @ outputs[term.source]) @ term.weight
            sums[index] = outputs[index] = total
            if self.model.blocks[index].relu:
                outputs[index] = np.maximum(total, 0) if relu is None else relu(index, total)
        return sums


def stretches(sizes: Array, most: int) -> list[slice]:
    """Cuts a list into parts whose sizes add up to about `most`."""
    starts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // most, prepend=-1)).tolist()
    return list(map(slice, starts, [*starts[1:], len(sizes)]))


def batches(model: Model, targets: Array) -> list[slice]:
    """Stretches of the targets whose fields fit in memory together."""
    most_nodes = _VALUES_AT_ONCE // model.graph.feature_count
    return stretches(model.field_sizes(targets), max(1, min(most_nodes, _NODES_AT_ONCE)))


def least_margins(scores: Array, labels: Array, rivals: Array) -> tuple[Array, Array]:
    """For each row of scores, the least margin over a mask of rivals, and that rival."""
    margins = np.where(rivals, np.take_along_axis(scores, labels[:, None], axis=1) - scores, np.inf)
    return margins.min(axis=1), margins.argmin(axis=1)
