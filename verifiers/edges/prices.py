"""Minimises the costs over the allowed sets of flips, by Lagrangian relaxation.

Every flip pays the *toll*, and the budget times the toll is given back. Its two ends share the toll, and then each node
chooses among its own arcs alone, exactly and within its local budget. Any toll and any shares give a lower bound.
The far end takes the least share at which the flip does not tempt it, which is exact on a tree.
"""

from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner
from gcnbench.jit.references import by_reference
from gcnbench.threats.edges.forward import Centre
from gcnbench.threats.edges.net import EdgeNet
from gcnbench.verifiers.edges.costs import ALWAYS, GATED, Costs
from gcnbench.verifiers.edges.subproblem import FIRST, MOST, Freedom

_NEVER = 1e200


@by_reference
class Prices(NamedTuple):
    share: Array  # [flip], the far end's part of the toll
    least: Array  # [gate flipped or not, source], of its own choice
    chosen: Array  # [flip]
    harm: Array  # [flip], its cost at both ends, if it is chosen
    regret: Array  # [flip], by how much the bound rises if it is made
    influence: Array  # [flip], the size of its cost alone
    picks: Array  # the chosen flips
    largest: Array  # [1], of the shares and the sums
    # For the node in hand:
    flip: Array  # [half]
    price: Array  # [half]: this end's part of the toll
    near: Array  # [half]: whether this is its near end
    sums: Array  # [flips, taken]: the least sum of so many halves
    lowest: Array  # those halves' values, in rising order
    which: Array
    doubt: Array  # [half]


def new_prices(model: EdgeNet, centre: Centre, most: int) -> Prices:
    flips, halves = len(model.wiring.change), np.diff(model.wiring.start).max()
    return Prices(
        np.zeros(flips),
        np.empty((2, centre.message.shape[1])),
        np.zeros(flips, bool),
        np.zeros(flips),
        np.zeros(flips),
        np.zeros(flips),
        np.empty(flips, np.int64),
        np.zeros(1),
        np.empty(halves, np.int64),
        np.empty(halves),
        np.empty(halves, bool),
        np.empty((most + 1, most + 1)),
        np.empty(most + 1),
        np.empty(most + 1, np.int64),
        np.empty(halves),
    )


class _Node(NamedTuple):
    start: int
    halves: int
    most: int
    gate: int  # its flip, or -1
    gate_half: int  # -1 also if the gate is not one of its own arcs
    far_halves: int  # without the gate
    open_if_flipped: bool


@inner
def _load(
    model: EdgeNet, centre: Centre, freedom: Freedom, costs: Costs, source: int, toll: float, out: Prices
) -> _Node:
    wiring, first, arc = model.wiring, freedom.room[source, FIRST], costs.gate[source]
    halves, gate, gate_half, far_halves = (
        freedom.room[source + 1, FIRST] - first,
        wiring.flip[arc] if arc >= 0 else -1,
        -1,
        0,
    )
    for half in range(halves):
        flip = out.flip[half] = wiring.flip[freedom.arc[first + half]]
        other = centre.zone.number[wiring.sender[freedom.arc[first + half]]] - 1
        out.near[half] = wiring.arcs[flip, 0] < 0 or not 0 <= other < source
        shared = other >= 0 and (source == 0 or (wiring.arcs[flip, 0] >= 0 and other < centre.zone.within[model.felt]))
        out.price[half] = toll - (out.share[flip] if shared else 0.0) if out.near[half] else out.share[flip]
        gate_half, far_halves = half if flip == gate else gate_half, far_halves + (not out.near[half] and flip != gate)
    return _Node(
        costs.start[source], halves, freedom.room[source, MOST], gate, gate_half, far_halves, wiring.change[gate] > 0
    )


@inlined
def _cost(costs: Costs, node: _Node, flipped: int, flips: int, half: int) -> float:
    entry, is_open = node.start + (flips - 1) * node.halves + half, node.gate >= 0 and flipped == node.open_if_flipped
    return costs.table[ALWAYS, entry] + (costs.table[GATED, entry] if is_open else 0.0)


@inner
def _lowest(costs: Costs, node: _Node, flipped: int, flips: int, count: int, far_too: bool, work: Prices) -> None:
    """Sort the `count` lowest halves, and fill `sums[flips]`. The gate is not among them."""
    lowest, which, sums = work.lowest, work.which, work.sums[flips]
    for at in range(count):
        lowest[at] = _NEVER
    for half in range(node.halves if count else 0):
        if work.near[half] or (far_too and half != node.gate_half):
            value, to = _cost(costs, node, flipped, flips, half) + work.price[half], count - 1
            if value < lowest[to]:
                while to > 0 and value < lowest[to - 1]:
                    lowest[to], which[to] = lowest[to - 1], which[to - 1]
                    to -= 1
                lowest[to], which[to] = value, half
    sums[0] = _cost(costs, node, flipped, flips, node.gate_half) if flipped and node.gate_half >= 0 else 0.0
    for at in range(count):
        sums[at + 1] = sums[at] + lowest[at]


@inner
def share_tolls(model: EdgeNet, centre: Centre, freedom: Freedom, costs: Costs, toll: float, out: Prices) -> float:
    """From the farthest node to the target. Returns the sum of the nodes' least totals."""
    total, largest = 0.0, toll
    for source in range(centre.zone.within[-1] - 1, -1, -1):
        if freedom.room[source, MOST] == 0 and costs.gate[source] < 0:
            continue
        node = _load(model, centre, freedom, costs, source, toll, out)
        for half in range(node.halves):
            out.doubt[half] = -_NEVER
        for flipped in range(1 + (node.gate >= 0)):
            forced = flipped * (node.gate_half >= 0)
            least = _NEVER if forced else 0.0
            for flips in range(1, node.most + 1):
                _lowest(costs, node, flipped, flips, flips - forced, False, out)
                least = min(least, out.sums[flips, flips - forced])
            out.least[flipped, source], largest = least, max(largest, abs(least))
            for flips in range(1 + forced, node.most + 1 if node.far_halves else 0):
                enough = -_NEVER
                for far in range(1, min(flips - forced, node.far_halves) + 1):
                    enough = max(enough, (least - out.sums[flips, flips - forced - far]) / far)
                for half in range(node.halves):
                    out.doubt[half] = max(out.doubt[half], enough - _cost(costs, node, flipped, flips, half))
        for half in range(node.halves):
            if not out.near[half] and half != node.gate_half:
                out.share[out.flip[half]], largest = out.doubt[half], max(largest, abs(out.doubt[half]))
        if node.gate >= 0:
            out.share[node.gate] = out.least[0, source] - out.least[1, source]
        total += out.least[0, source]
    out.largest[0] = largest
    return total


@inner
def pick(model: EdgeNet, centre: Centre, freedom: Freedom, costs: Costs, toll: float, out: Prices) -> int:
    """After `share_tolls`: from the target outwards, the flips that attain its total. Returns how many."""
    count = 0
    for source in range(centre.zone.within[-1]):
        if freedom.room[source, MOST] == 0:
            continue
        node, forced = _load(model, centre, freedom, costs, source, toll, out), 0
        flipped = int(node.gate >= 0 and out.chosen[node.gate])
        for half in range(node.halves):
            forced += out.chosen[out.flip[half]]
        if forced == 0 and out.least[flipped, source] == 0.0:
            continue
        best, least = 0, _NEVER if forced else 0.0
        for flips in range(max(forced, 1), node.most + 1):
            _lowest(costs, node, flipped, flips, flips - forced, False, out)
            value = out.sums[flips, flips - forced] - out.sums[flips, 0]
            for half in range(node.halves if forced else 0):
                value += _cost(costs, node, flipped, flips, half) if out.chosen[out.flip[half]] else 0.0
            best, least = (flips, value) if value < least else (best, least)
        if best:
            _lowest(costs, node, flipped, best, best - forced, False, out)
        for half in out.which[: max(0, best - forced)]:
            out.picks[count], out.chosen[out.flip[half]], out.harm[out.flip[half]] = out.flip[half], True, 0.0
            count += 1
        for half in range(node.halves if best else 0):
            out.harm[out.flip[half]] += _cost(costs, node, flipped, best, half)
    for flip in out.picks[:count]:
        out.chosen[flip] = False
    return count


@inner
def add_regrets(
    model: EdgeNet, centre: Centre, freedom: Freedom, costs: Costs, source: int, toll: float, gap: float, out: Prices
) -> int:
    """After `share_tolls`, nearer nodes first. Returns the most flips at this node whose regret is within `gap`."""
    node, most = _load(model, centre, freedom, costs, source, toll, out), 0
    for half in range(node.halves):
        out.doubt[half] = 0.0 if half == node.gate_half else _NEVER
    for flipped in range(1 + (node.gate >= 0)):
        forced = flipped * (node.gate_half >= 0)
        for flips in range(1, node.most + 1):
            _lowest(costs, node, flipped, flips, flips - forced, True, out)
            regret = out.sums[flips, flips - forced] - out.least[flipped, source]
            most = max(most, flips) if regret <= gap else most
            for half in range(node.halves if flips > forced else 0):
                beyond = _cost(costs, node, flipped, flips, half) + out.price[half] - out.lowest[flips - forced - 1]
                out.doubt[half] = min(out.doubt[half], regret + max(beyond, 0.0))
    for half in range(node.halves):
        out.regret[out.flip[half]] = out.doubt[half] + (0.0 if out.near[half] else out.regret[out.flip[half]])
        size = abs(_cost(costs, node, node.open_if_flipped, 1, half))
        out.influence[out.flip[half]] = size + (0.0 if out.near[half] else out.influence[out.flip[half]])
    return most
