"""Some targets' networks as functions of a point in a box, whose entries go from -1 to 1.

A value is the centre of its interval, plus its entry of the point times half the interval's width. The nodes that only
one row of a block reads are merged, since the network sees nothing but their weighted sum. So a point has a row for
each *group*: one such set of nodes, or one node that several rows read.

The *products* of some values are those values times the weights of the terms on the features, X·W. They are all that
the rest of the network needs.
"""

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.threats.values.fields import Fields, feature_weights, hops_to
from gcnbench.threats.values.intervals import Intervals
from gcnbench.threats.values.rounding import ValueRounding
from gcnbench.threats.values.witness import Moves, moves_to, pack

_CACHED_ENTRIES = 2**16


class GraphIntervals:
    """The intervals of all the graph's values under one budget: that of the value 0, and sparse differences from it."""

    def __init__(self, model: Model, budget: Budget) -> None:
        self.model = model
        self.budget = budget
        self.intervals = Intervals.of(budget)
        self.rounding = ValueRounding(model, budget.total)
        self.half_width = budget.total
        self.half_width_differences: sp.csr_array | None = None
        self.centre_products: Array | None = None  # what the move to the centres adds to each node's products
        if budget.clip is not None:
            features = model.graph.features
            weight = feature_weights(model).weight
            down, up = self.intervals.room(np.append(features.data, 0.0))
            half_widths = (up + down) / 2
            centres = (up - down) / 2

            def differences(values: Array) -> sp.csr_array:
                return sp.csr_array((values[:-1] - values[-1], features.indices, features.indptr), features.shape)

            self.half_width = half_widths[-1]
            self.half_width_differences = differences(half_widths)
            self.centre_products = centres[-1] * weight.sum(axis=0) + differences(centres) @ weight


class Problem:
    """`fields` may be those of any block. `targets` has for each the node from which the reach is measured."""

    def __init__(self, graph_intervals: GraphIntervals, fields: Fields, targets: Array) -> None:
        self.graph_intervals = graph_intervals
        self.model = model = fields.model
        self.fields = fields
        self.targets = targets
        self.on_features = feature_weights(model)
        self.feature_rows = fields.rows[FEATURES]
        reach = graph_intervals.budget.reach
        may_move = np.ones(len(self.feature_rows.node), bool)
        if reach is not None and reach < model.hops:
            may_move = hops_to(model, targets, self.feature_rows) <= reach
        products = self.on_features.clean_products[self.feature_rows.node]
        if graph_intervals.centre_products is not None:
            products[may_move] += graph_intervals.centre_products[self.feature_rows.node[may_move]]
        self.centre_sums = fields.input_sums(products)
        self._merge(may_move)

    def _merge(self, may_move: Array) -> None:
        """Sets `mixing`, by block and term, from the groups to the block's rows. Groups go instance by instance."""
        readers = [reader for reader in self.on_features.columns if reader in self.fields.mixing]
        stacked = sp.vstack([self.fields.mixing[reader] for reader in readers]).tocoo()
        row, source, weight = (part[may_move[stacked.col]] for part in (stacked.row, stacked.col, stacked.data))
        is_merged = np.bincount(source, minlength=len(may_move))[source] == 1
        # One source of each group stands for it.
        leader_of_row = np.zeros(stacked.shape[0], np.int64)
        leader_of_row[row[is_merged]] = source[is_merged]
        leader = np.where(is_merged, leader_of_row[row], source)
        leaders, group = np.unique(leader, return_inverse=True)
        self.instance_of_group = self.feature_rows.instance[leaders]
        self.group_of_source = np.full(len(may_move), -1)
        self.group_of_source[source] = group

        leads = source == leader
        entries = np.where(is_merged, 1.0, weight)[leads], (row[leads], group[leads])
        by_group = sp.csr_array(entries, shape=(stacked.shape[0], len(leaders)))
        ends = np.cumsum([self.fields.mixing[reader].shape[0] for reader in readers])
        self.mixing = {
            reader: by_group[start:end] for reader, start, end in zip(readers, [0, *ends], ends, strict=False)
        }

        share = np.zeros(len(may_move))  # of each source in its group's sum
        share[source] = np.where(is_merged, weight, 1.0)
        moving = np.flatnonzero(self.group_of_source >= 0)
        shape = len(leaders), self.model.graph.node_count
        members = sp.csr_array((share[moving], (self.group_of_source[moving], self.feature_rows.node[moving])), shape)
        # [group, feature], or [group, 1] where all features have the same
        self.half_widths = self.graph_intervals.half_width * members.sum(axis=1)[:, None]
        differences = self.graph_intervals.half_width_differences
        if differences is not None:
            self.half_widths = np.maximum(self.half_widths + (members @ differences).toarray(), 0)

    @property
    def group_count(self) -> int:
        return len(self.instance_of_group)

    def spread(self, by_group: Array) -> dict[int, Array]:
        """What some products [group, column] add to the sum of each block that reads the features."""
        sums: dict[int, Array] = {}
        for (index, number), mixing in self.mixing.items():
            sums[index] = sums.get(index, 0) + mixing @ by_group[:, self.on_features.columns[index, number]]
        return sums

    def gather(self, by_block: dict[int, Array]) -> Array:
        """The transpose of `spread`."""
        by_group = np.zeros((self.group_count, self.on_features.weight.shape[1]))
        for (index, number), mixing in self.mixing.items():
            by_group[:, self.on_features.columns[index, number]] = mixing.T @ by_block[index]
        return by_group

    @property
    def is_uniform(self) -> bool:
        """Whether all features of a group have the same half width."""
        return self.half_widths.shape[1] == 1

    def in_cache_sized_parts(self, count: int) -> list[slice]:
        """Of so many rows of a point. Work on all at once would spend most of its time waiting for memory."""
        step = max(1, _CACHED_ENTRIES // len(self.on_features.weight))
        return [slice(start, start + step) for start in range(0, count, step)]

    def corner_products(self, at_upper_end: Array, groups: Array, row_of_group: Array) -> Array:
        """What a corner adds to the products of these groups. Each takes a row of the mask, which several may share."""
        weight = self.on_features.weight
        rows, position = np.unique(row_of_group, return_inverse=True) if self.is_uniform else (row_of_group, None)
        products = np.empty((len(rows), weight.shape[1]))
        for part in self.in_cache_sized_parts(len(rows)):
            signs = (2 * at_upper_end[rows[part]].view(np.int8) - 1).astype(float)
            products[part] = (signs if self.is_uniform else signs * self.half_widths[groups[part]]) @ weight
        return products[position] * self.half_widths[groups] if self.is_uniform else products

    def products_at(self, point: Array) -> Array:
        return (point * self.half_widths) @ self.on_features.weight

    def gradient(self, coefficients: Array) -> Array:
        """Of a linear function of the products, by the point."""
        return (coefficients @ self.on_features.weight.T) * self.half_widths

    def input_sums_with(self, products: Array) -> dict[int, Array]:
        moved = self.spread(products)
        return {index: centre + moved.get(index, 0) for index, centre in self.centre_sums.items()}

    def moving_nodes(self, instance: int) -> tuple[Array, Array]:
        """Its nodes whose values may move, and the group of each, counted from its first."""
        first, end = self.feature_rows.instance.searchsorted([instance, instance + 1])
        group = self.group_of_source[first:end]
        moves = group >= 0
        return self.feature_rows.node[first:end][moves], group[moves] - self.instance_of_group.searchsorted(instance)

    def corner_codes(self, instance: int, at_upper_end: Array) -> Array:
        """The witness for a corner: a mask with a row for each of the instance's groups, or one for them all."""
        nodes, group = self.moving_nodes(instance)
        patterns = at_upper_end.view(np.uint8)
        if len(patterns) == 1:
            group = np.zeros_like(group)
        return pack(Moves(self.graph_intervals.intervals, nodes, group, patterns, given=np.empty(0)))

    def point_codes(self, point: Array) -> Array:
        """The witness for any point, where there is one instance."""
        nodes, group = self.moving_nodes(0)
        intervals = self.graph_intervals.intervals
        clean = self.model.graph.features[nodes].toarray().astype(float)
        down, up = intervals.room(clean)
        values = np.clip(clean - down + (point[group] + 1) / 2 * (down + up), *intervals.float32_ends(clean))
        return pack(moves_to(values.astype(np.float32), nodes, clean, intervals))
