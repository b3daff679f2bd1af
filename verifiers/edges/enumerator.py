"""Runs the network on every allowed set of flips of a subproblem, each time on the rows that have changed."""

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import kernel
from gcnbench.threats.edges.forward import least_margin, target_scale, update, update_scores
from gcnbench.threats.edges.rounding import pass_rounding_error
from gcnbench.verifiers.edges.effort import update_effort
from gcnbench.verifiers.edges.far_flips import measure_next_flip, note_set, start_far_flips
from gcnbench.verifiers.edges.flip_sets import may_be_repaired, next_set, start_sets
from gcnbench.verifiers.edges.half_edges import find_half_edges, has_links
from gcnbench.verifiers.edges.space import EdgeSpace, ones_as_codes
from gcnbench.verifiers.edges.subproblem import isolated_node, run_network
from gcnbench.verifiers.search.interface import Enumerator, Stop

_SAFE_FACTOR = 100  # a margin so far above the error of any set loses little to it, and needs none of its own


@kernel
def _try_sets(space: EdgeSpace, rivals: Array, effort: float, is_first_call: bool) -> tuple[Stop, float]:
    if is_first_call:
        run_network(space)
        find_half_edges(space)
        start_sets(space)
        start_far_flips(space)
    bound = np.inf
    widest_error = space.sets.widest_error[0]
    can_gain_links = has_links(space) and space.halves.additions[0] > 0 and not space.network.arcs.directed
    for _ in range(1 + int(effort / update_effort(space))):
        if measure_next_flip(space):
            continue
        if not next_set(space):
            return Stop.FINISHED, min(bound, space.far.state[0].least_passed)
        isolates = isolated_node(space) >= 0
        if isolates and not may_be_repaired(space):
            note_set(space, rivals, has_run=False)
            continue
        if can_gain_links:
            update_scores(space.network, space.now)
        else:
            update(space.network, space.now)
        note_set(space, rivals, has_run=True)
        margin = least_margin(space.now, space.question.label, rivals)[0]
        error = widest_error if margin > _SAFE_FACTOR * widest_error else pass_rounding_error(space.network, space.now)
        if margin > error:  # and so it is with any repairs
            bound = min(bound, (margin - error) / target_scale(space.network, space.now, 0))
        elif isolates:
            space.sets.wants_repairs[space.sets.size[0]] = True
        elif margin < -error:
            return Stop.WITNESS, bound
        else:
            return Stop.NEAR_TIE, bound
    return Stop.PAUSED, bound


class EdgeEnumerator(Enumerator):
    """Of the subproblem that `space` has in hand. Nothing else may use the space until this has finished."""

    def __init__(self, space: EdgeSpace, rivals: list[int], fragile: Array) -> None:
        self._space = space
        self._rivals = np.zeros(len(space.question.rivals), bool)
        self._rivals[rivals] = True
        self._fragile = fragile
        self._has_started = False

    def go_on(self, effort: float) -> tuple[Stop, float]:
        result = _try_sets(self._space, self._rivals, float(effort), not self._has_started)
        self._has_started = True
        return result

    @property
    def codes(self) -> Array:
        return ones_as_codes(self._space, self._fragile)
