"""Looks for a witness among the flips that the Lagrangian relaxation picks. Each is tried on the real network."""

from gcnbench.jit.compiling import inner, kernel
from gcnbench.threats.edges.forward import least_margin, margin_over
from gcnbench.threats.edges.rounding import pass_rounding_error
from gcnbench.verifiers.edges.bounding import best_multiplier
from gcnbench.verifiers.edges.costs import fill_costs
from gcnbench.verifiers.edges.half_edges import find_half_edges
from gcnbench.verifiers.edges.space import EdgeSpace
from gcnbench.verifiers.edges.subproblem import budget_left, fix_to_one, go_back, is_free, isolated_node, run_network
from gcnbench.verifiers.search.interface import Stop


@inner
def is_witness(space: EdgeSpace) -> bool:
    """Run the network on the flips that are fixed to 1. True only if rounding cannot be the cause."""
    run_network(space)
    margin = least_margin(space.now, space.question.label, space.question.rivals)[0]
    return margin < 0.0 and margin < -pass_rounding_error(space.network, space.now) and isolated_node(space) < 0


@inner
def _sort_picks(space: EdgeSpace, count: int) -> None:
    """The most harmful first, by insertion."""
    picks, cost = space.lagrangian.picks, space.lagrangian.picked_cost
    for end in range(1, count):
        flip = picks[end]
        at = end
        while at > 0 and cost[flip] < cost[picks[at - 1]]:
            picks[at] = picks[at - 1]
            at -= 1
        picks[at] = flip


@inner
def try_picks(space: EdgeSpace, count: int) -> bool:
    """Sort the picks, and fix as many to 1 as are allowed. They stay fixed only if they are a witness."""
    _sort_picks(space, count)
    trail_length = space.subproblem.trail_length[0]
    for flip in space.lagrangian.picks[:count]:
        if is_free(space, flip):
            fix_to_one(space, flip)
    if space.subproblem.trail_length[0] > trail_length and is_witness(space):
        return True
    go_back(space, trail_length)
    return False


@inner
def _pick_by_gradient(space: EdgeSpace, rival: int, budget: int) -> int:
    space.coefficients.sound[0] = False
    fill_costs(space, rival)
    guess = 0.25 * abs(margin_over(space.now, space.question.label, rival)) / budget
    count = best_multiplier(space, 0.0, budget, guess).picks
    if count == 0:  # at the best multiplier the last flips may just fail to pay, so ask again without a budget
        count = best_multiplier(space, 0.0, len(space.network.arcs.change), 0.0).picks
    return count


@kernel
def greedy_attack(space: EdgeSpace, rival: int, steps: int) -> tuple[Stop, int]:
    """In each step try all the picks, and if they fail keep only the first. Also returns how many steps it took."""
    for step in range(steps):
        if is_witness(space):
            return Stop.WITNESS, step
        budget = min(budget_left(space), find_half_edges(space))
        if budget == 0:
            return Stop.FINISHED, step
        count = _pick_by_gradient(space, rival, budget)
        if count == 0:
            return Stop.FINISHED, step + 1
        if try_picks(space, count):
            return Stop.WITNESS, step + 1
        fix_to_one(space, space.lagrangian.picks[0])
    return Stop.PAUSED, steps
