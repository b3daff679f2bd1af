"""How far flips in normalised rows can move a term on the features, each way.

For one neuron and one side, a flip's score is its move away from that side. Each source has a profile, as in
knapsack.py, which is the same for all its readers. A reader's extreme is the knapsack of its neighbours' profiles,
each times the weight of its edge. There is no Max rule here: a flip's effect depends on the others in its row.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.arithmetic import clear
from gcnbench.jit.compiling import inlined, kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.sorting import shell_sort
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.features.field import JointField, ReceptiveField, reader_count, source_count
from gcnbench.threats.flat_network import Net, Records, flip_sign
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, Extremes, Scope, terms_by_column
from gcnbench.verifiers.features.kernels.knapsack import profile, running_sums
from gcnbench.verifiers.features.kernels.table import Ranking


@by_reference
class _Profiles(NamedTuple):
    """The sources' profiles for one neuron and side, and work space."""

    best: Array  # [source, flips]
    most: Array  # [source], the most flips in its profile
    scores: Array
    added: Array  # [flips], running sums
    deleted: Array
    additions: Array
    totals: Array  # [budget]
    before: Array


def row_extremes(net: Net, ranking: Ranking, joint: JointField, scope: Scope, extremes: Extremes, threads: int) -> None:
    """Fill `extremes.moves`, a column at a time."""
    sources = source_count(joint.field)
    most_ones = int(np.diff(net.one_start).max())
    total = int(scope.totals[-1])
    room = min(scope.local, total)
    terms = terms_by_column(net)

    def start_worker() -> Callable[[int, int], None]:
        work = _Profiles(
            best=np.empty((sources, room + 1)),
            most=np.empty(sources, np.int64),
            scores=np.empty(max(most_ones, room)),
            added=np.empty(room + 1),
            deleted=np.empty(room + 1),
            additions=np.empty(room + 1, np.int64),
            totals=np.empty(total + 1),
            before=np.empty(total + 1),
        )
        return lambda h, _: _column_extremes(net, ranking, joint, scope, terms[h], h, work, extremes.moves[h])

    in_ranges(len(terms), 1, threads, start_worker)


@inlined
def _set_profile(
    net: Net, ranking: Ranking, joint: JointField, direction: int, column: int, side: int, source: int, work: _Profiles
) -> None:
    weights = ranking.weight[column]
    order = ranking.order[column]
    room = work.best.shape[1] - 1
    node = joint.field.nodes[source]
    mean = joint.mean[source, column]
    ones = net.one_feature[net.one_start[node] : net.one_start[node + 1]]
    scale = (1.0 if side == LOWER else -1.0) / (len(ones) + 1)

    additions = 0
    if direction != DELETE:
        for rank in range(len(order)):
            if additions == room:
                break
            feature = order[rank if side == UPPER else len(order) - 1 - rank]
            if flip_sign(net, node, feature) > 0.0:
                work.scores[additions] = scale * (weights[feature] - mean)
                additions += 1
    running_sums(work.scores, additions, work.added)

    deletions = 0
    empty = np.inf
    if direction != ADD and len(ones) > 0:
        for at in range(len(ones)):
            work.scores[at] = -scale * (weights[ones[at]] - mean)
        shell_sort(work.scores[: len(ones)])
        deletions = min(len(ones), room)
        empty = -scale * (len(ones) + 1) * mean
    running_sums(work.scores, deletions, work.deleted)

    added = work.added[: additions + 1]
    deleted = work.deleted[: deletions + 1]
    work.most[source], _ = profile(added, deleted, empty, len(ones), room, work.best[source], work.additions)


@inlined
def _reader_totals(field: ReceptiveField, operator: int, reader: int, work: _Profiles) -> None:
    """Fill `work.totals`. This is knapsack.py's `merge` without its record, which would slow it down."""
    totals = work.totals
    before = work.before
    clear(totals, len(totals))
    for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
        source = field.source[operator, edge]
        weight = field.weight[operator, edge]
        for budget in range(len(totals)):
            before[budget] = totals[budget]
        least = 0.0
        for flips in range(1, work.most[source] + 1):
            if weight * work.best[source, flips] < least:
                least = weight * work.best[source, flips]
                rest = totals[flips:]
                for budget in range(len(rest)):
                    rest[budget] = min(rest[budget], before[budget] + least)


@kernel
def _column_extremes(
    net: Net,
    ranking: Ranking,
    joint: JointField,
    scope: Scope,
    term: Records,
    column: int,
    work: _Profiles,
    moves: Array,
) -> None:
    for side in (LOWER, UPPER):
        for source in range(source_count(joint.field)):
            _set_profile(net, ranking, joint, scope.direction, column, side, source, work)
        for reader in range(reader_count(joint.field, term.layer)):
            _reader_totals(joint.field, term.operator, reader, work)
            for budget in range(len(scope.totals)):
                moves[side, reader, budget] = -work.totals[scope.totals[budget]]
