"""How far flips in normalised rows can move a term on the features, each way: by a knapsack over its sources."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import kernel
from gcnbench.jit.references import by_reference
from gcnbench.jit.sorting import shell_sort
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.features.field import Region
from gcnbench.threats.flat_network import Net, Records, flip_sign
from gcnbench.threats.flips import ADD, DELETE
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, Extremes, Rule, Scope
from gcnbench.verifiers.features.kernels.knapsack import profile, running_sums
from gcnbench.verifiers.features.kernels.table import Ranking


@by_reference
class _Work(NamedTuple):
    best: Array  # [source, flips]
    most: Array  # [source]
    scores: Array
    sums: Array  # [kind, flips]
    additions: Array
    totals: Array  # [2, budget]


def row_extremes(
    net: Net,
    ranking: Ranking,
    region: Region,
    scope: Scope,
    rule: Rule,
    owners: Records,
    extremes: Extremes,
    threads: int,
) -> None:
    """There is no Max rule here: a flip's effect depends on the others in its row."""
    sources, fullest, total = region.field.within[-1], int(np.diff(net.one_start).max()), int(scope.totals[-1])
    room = min(scope.local, total)

    def start_worker() -> Callable[[int, int], None]:
        lists = np.empty(max(fullest, room)), np.empty((2, room + 1)), np.empty(room + 1, np.int64)
        work = _Work(np.empty((sources, room + 1)), np.empty(sources, np.int64), *lists, np.empty((2, total + 1)))
        return lambda column, _: _column(
            net, ranking, region, scope, owners[column], column, work, extremes.moves[column]
        )

    in_ranges(len(owners), 1, threads, start_worker)


@kernel
def _column(
    net: Net, ranking: Ranking, region: Region, scope: Scope, term: Records, column: int, work: _Work, moves: Array
) -> None:
    field, weights, order, room = region.field, ranking.weight[column], ranking.order[column], work.best.shape[1] - 1
    operator, totals, before = term.operator, work.totals[0], work.totals[1]
    for side in (LOWER, UPPER):
        for source in range(field.within[-1]):
            node, mean = field.nodes[source], region.mean[source, column]
            ones = net.one_feature[net.one_start[node] : net.one_start[node + 1]]
            scale, count = (1.0 if side == LOWER else -1.0) / (len(ones) + 1), 0
            for rank in range(len(order) if scope.mode != DELETE else 0):
                feature = order[rank if side == UPPER else len(order) - 1 - rank]
                if count == room:
                    break
                if flip_sign(net, node, feature) > 0.0:
                    work.scores[count] = scale * (weights[feature] - mean)
                    count += 1
            running_sums(work.scores, count, work.sums[0])
            added, count = work.sums[0, : count + 1], len(ones) if scope.mode != ADD else 0
            for at in range(count):
                work.scores[at] = -scale * (weights[ones[at]] - mean)
            shell_sort(work.scores[:count])
            running_sums(work.scores, min(count, room), work.sums[1])
            deleted = work.sums[1, : min(count, room) + 1]
            empty = -scale * (len(ones) + 1) * mean if count else np.inf
            work.most[source] = profile(added, deleted, empty, len(ones), room, work.best[source], work.additions)
        for reader in range(field.base[term.layer + 1] - field.base[term.layer]):
            for budget in range(len(totals)):
                totals[budget] = 0.0
            for edge in range(field.start[operator, reader], field.start[operator, reader + 1]):
                source, least = field.source[operator, edge], 0.0
                for budget in range(len(totals)):
                    before[budget] = totals[budget]
                for flips in range(1, work.most[source] + 1):  # `merge`, without its record, which would slow this down
                    if field.weight[operator, edge] * work.best[source, flips] < least:
                        least, rest = field.weight[operator, edge] * work.best[source, flips], totals[flips:]
                        for budget in range(len(rest)):
                            rest[budget] = min(rest[budget], before[budget] + least)
            for budget in range(len(scope.totals)):
                moves[side, reader, budget] = -totals[scope.totals[budget]]
