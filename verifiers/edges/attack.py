"""Tries the flips that the costs pick on the real network."""

from gcnbench.jit.compiling import inner, kernel
from gcnbench.threats.edges.forward import allowance, forward, least_margin
from gcnbench.threats.edges.net import EdgeNet
from gcnbench.verifiers.edges.bounding import Question, Space, seek_toll
from gcnbench.verifiers.edges.costs import fill_costs
from gcnbench.verifiers.edges.subproblem import DEPTH, MADE, MADE_COUNT, go_back, is_free, step, stranded_node, survey

GOING, STUCK, BROKEN = range(3)


@inner
def is_witness(model: EdgeNet, question: Question, space: Space) -> bool:
    """Run the network on the flips that are made. True only if rounding cannot be the cause."""
    centre = space.centre
    forward(model, centre)
    slack = allowance(model, centre.zone, centre.gain[centre.zone.base[-1] - 1])
    allowed = stranded_node(model.wiring, centre.edges, space.state, question.limits) < 0
    return allowed and least_margin(centre, question.label, question.rivals)[0] < -slack


@inner
def try_picks(model: EdgeNet, question: Question, count: int, space: Space) -> bool:
    """Sort the picks by their harm, and make as many as are allowed. They stay made if they are a witness."""
    edges, state, picks, harm = space.centre.edges, space.state, space.prices.picks, space.prices.harm
    for at in range(1, count):
        flip, to = picks[at], at
        while to > 0 and harm[flip] < harm[picks[to - 1]]:
            picks[to], to = picks[to - 1], to - 1
        picks[to] = flip
    depth = state.counts[DEPTH]
    for flip in picks[:count]:
        if is_free(model.wiring, edges, state, question.limits, flip):
            step(model.wiring, edges, state, MADE, flip, 0)
    if state.counts[DEPTH] > depth and is_witness(model, question, space):
        return True
    go_back(model.wiring, edges, state, depth)
    return False


@kernel
def greedy_step(model: EdgeNet, question: Question, rival: int, space: Space) -> int:
    """Pick flips by the costs of the network as it stands, which are no bound. Try them all, or else make the first."""
    centre, state, limits = space.centre, space.state, question.limits
    if is_witness(model, question, space):
        return BROKEN
    left = min(limits.total - state.counts[MADE_COUNT], survey(model, centre, state, limits, space.freedom))
    if left == 0:
        return STUCK
    fill_costs(model, centre, space.freedom, space.boxes, question.label, rival, left < 0, space.costs, space.backward)
    scores = centre.value[centre.zone.base[-1] - 1]
    count = seek_toll(model, space, 0.0, left, 0.25 * abs(scores[question.label] - scores[rival]) / left)[2]
    if count == 0:  # at the best toll, the last flips may just fail to pay
        count = seek_toll(model, space, 0.0, len(model.wiring.change), 0.0)[2]
    if try_picks(model, question, count, space):
        return BROKEN
    if count == 0:
        return STUCK
    step(model.wiring, centre.edges, state, MADE, space.prices.picks[0], 0)
    return GOING
