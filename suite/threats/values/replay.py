"""Replays witnesses in float64, many at a time."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.threats.replay import no_replays
from gcnbench.threats.values.blas import one_blas_thread
from gcnbench.threats.values.fields import Fields, Rows, batches, feature_weights, hops_to, least_margins
from gcnbench.threats.values.intervals import Intervals
from gcnbench.threats.values.rounding import ValueRounding
from gcnbench.threats.values.witness import DOWN, GIVEN, UP, Moves, unpack


def _joined(every: list[Moves]) -> Moves:
    """Witnesses with the same intervals, as one in which a node may stand several times."""
    pattern_starts = np.cumsum([0, *(len(moves.patterns) for moves in every[:-1])])
    _, nodes, pattern_of_node, patterns, given = zip(*every, strict=True)
    shifts = np.repeat(pattern_starts, [len(own) for own in nodes])
    parts = np.concatenate(nodes), np.concatenate(pattern_of_node) + shifts, np.concatenate(patterns)
    return Moves(every[0].intervals, *parts, np.concatenate(given))


def _new_products(model: Model, moves: Moves) -> Array:
    """The nodes' new values times the weights on the features, without spelling those values out.

    A pattern gives all its nodes the same values where their clean ones are 0. The rest is a sparse correction.
    """
    weight = feature_weights(model).weight
    clean = model.graph.features[moves.nodes]
    if moves.patterns.max() == GIVEN:
        return moves.new_values(clean.toarray().astype(float)) @ weight
    from_zero = np.array([*moves.intervals.float32_ends(np.zeros(())), 0.0])  # by symbol
    pattern_starts = moves.pattern_of_node * moves.patterns.shape[1]
    symbols = moves.patterns.ravel()[np.repeat(pattern_starts, np.diff(clean.indptr)) + clean.indices]
    values = np.ones(1) if model.graph.is_binary else clean.data
    ends = [*moves.intervals.float32_ends(values), values]
    corrections = np.stack(ends) - from_zero[:, None]  # [symbol, value]
    chosen = corrections[symbols, 0] if model.graph.is_binary else corrections[symbols, np.arange(len(values))]
    correction = sp.csr_array((chosen, clean.indices, clean.indptr), clean.shape)
    return (from_zero[moves.patterns] @ weight)[moves.pattern_of_node] + correction @ weight


class _Replayer:
    def __init__(self, model: Model, properties: Properties, witnesses: WitnessColumns) -> None:
        count = len(properties)
        self.model = model
        self.properties = properties
        self.witnesses = witnesses
        self.result = no_replays(count)._replace(
            peak=np.zeros(count), lowest=np.full(count, np.inf), highest=np.full(count, -np.inf)
        )
        self.errors = np.zeros(count)

    def _note_spending(self, moves: Moves, row_of_node: Array) -> None:
        """A value at an end of its interval is taken to use all that the interval allows."""
        result = self.result
        rising = (moves.patterns == UP).sum(axis=1)[moves.pattern_of_node]
        falling = (moves.patterns == DOWN).sum(axis=1)[moves.pattern_of_node]
        np.add.at(result.added, row_of_node, rising)
        np.add.at(result.deleted, row_of_node, falling)
        at_ends = row_of_node[rising + falling > 0]
        result.peak[at_ends], result.lowest[at_ends], result.highest[at_ends] = moves.intervals
        if len(moves.given):
            position, feature = np.nonzero(moves.patterns[moves.pattern_of_node] == GIVEN)
            changes = moves.given - self.model.graph.features[moves.nodes].toarray()[position, feature].astype(float)
            rows = row_of_node[position]
            np.add.at(result.added, rows, changes > 0)
            np.add.at(result.deleted, rows, changes < 0)
            np.maximum.at(result.peak, rows, np.abs(changes))
            np.minimum.at(result.lowest, rows, moves.given)
            np.maximum.at(result.highest, rows, moves.given)

    def _by_intervals(self, rows: slice) -> dict[Intervals, dict[int, Moves]]:
        """The witnesses that change something, by their position among these rows."""
        found: dict[Intervals, dict[int, Moves]] = defaultdict(dict)
        starts, lengths = self.witnesses.starts[rows].tolist(), self.witnesses.lengths[rows].tolist()
        for instance, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            if length > 0:
                moves = unpack(self.witnesses.codes[start : start + length])
                found[moves.intervals][instance] = moves
        return found

    def replay(self, rows: slice) -> None:
        model = self.model
        targets = self.properties.node[rows]
        fields = Fields(model, targets)
        sources = fields.rows[FEATURES]
        products = feature_weights(model).clean_products[sources.node]
        for by_instance in self._by_intervals(rows).values():
            moves = _joined(list(by_instance.values()))
            counts = [len(own.nodes) for own in by_instance.values()]
            moved = Rows(np.repeat(list(by_instance), counts), moves.nodes)
            self._note_spending(moves, rows.start + moved.instance)
            np.maximum.at(self.result.hops[rows], moved.instance, hops_to(model, targets, moved))
            position, is_read = sources.find(moved)
            products[position[is_read]] = _new_products(model, moves)[is_read]
        scores = fields.forward(fields.input_sums(products))[fields.top]
        margins = least_margins(scores, self.properties.label[rows], self.properties.rivals[rows])
        self.result.margin[rows], self.result.rival[rows] = margins
        self.errors[rows] = ValueRounding(model, self.result.peak[rows].max()).error(fields)


def replay_values(model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int) -> tuple[Replays, Array]:
    replayer = _Replayer(model, properties, witnesses)
    with one_blas_thread(), ThreadPoolExecutor(jobs) as threads:
        list(threads.map(replayer.replay, batches(model, properties.node)))
    return replayer.result, replayer.errors
