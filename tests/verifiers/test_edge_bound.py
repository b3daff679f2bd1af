"""The edge bound with the attack off, on graphs with hubs: against its dense reference, and against every set of flips.

Nothing here looks at a verdict, since an attack or an easy margin could hide a fault in a bound.
"""

import inspect
import itertools
import textwrap
from contextvars import Context
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from edge_models import ARCHITECTURES, hub_model, pooled

from gcnbench import Budget, Graph, Layer, Model, Property
from gcnbench.batch import Batch
from gcnbench.core.property import Properties
from gcnbench.core.topology import Rule, Topology
from gcnbench.jit.compiling import rehearsing
from gcnbench.verifiers.edges import boxes, coefficients, costs, half_edges, lagrangian, node_choice, reduced_costs
from gcnbench.verifiers.edges.attack import is_witness
from gcnbench.verifiers.edges.bounding import UNKNOWN_MULTIPLIER, bound_subproblem
from gcnbench.verifiers.edges.enumerator import EdgeEnumerator
from gcnbench.verifiers.edges.reference import DenseBound, DenseSubproblem
from gcnbench.verifiers.edges.search import EdgeSearch, EdgeWorker
from gcnbench.verifiers.edges.subproblem import (
    FIXED_TO_ZERO,
    cap_node,
    fix_to_one,
    fix_to_zero,
    forget_neighbourhood,
    is_free,
    isolated_node,
)
from gcnbench.verifiers.search.clock import Clock
from gcnbench.verifiers.search.interface import Stop

SEEDS = range(18)  # from 12 on, the network pools
SEEDS_WITH_A_SUM = range(19, 60, 3)  # the last of two layers also sums
CASES = [(seed, name) for seed in SEEDS for name in ARCHITECTURES] + [(seed, "sage-mean") for seed in SEEDS_WITH_A_SUM]
TOLERANCE = 1e-9


def margins_after(model, item, flipped):
    """By the plain dense network, for a mask [set, flip]. Also whether each set is allowed."""
    topology, budget = model.graph.topology, item.budget
    by_flip = np.array([topology.matrix(topology.fragile[[flip]]).toarray() for flip in range(flipped.shape[1])])
    arcs = np.abs(topology.matrix(topology.edges).toarray() - np.tensordot(flipped * 1.0, by_flip, 1))
    operators = []
    for target_power, source_power, loops in topology.rules:
        matrix = arcs + np.diag(loops)
        degree = matrix.sum(axis=-1)
        left, right = (np.maximum(degree, 1) ** -p * ((degree > 0) | (p == 0)) for p in (target_power, source_power))
        operators.append(left[:, :, None] * matrix * right[:, None, :])
    operators += [operator.toarray() for operator in model.graph.poolings]
    outputs = {-1: np.tile(model.graph.inputs().toarray(), (len(arcs), 1, 1))}
    for index, block in enumerate(model.blocks):
        total = block.bias
        for term in block.terms:
            product = outputs[term.source] @ term.weight
            total = total + (product if term.operator is None else operators[term.operator] @ product)
        outputs[index] = np.maximum(total, 0) if block.relu else total

    ends = np.array([topology.count_at_ends(topology.fragile[[flip]]) for flip in range(flipped.shape[1])])
    allowed = (flipped @ ends <= np.maximum((budget.local or np.inf) - topology.gaps, 0)).all(axis=1)
    if not budget.isolate:
        incident = topology.incident + flipped * np.where(topology.deletable, -1, 1) @ ends
        allowed &= ((incident > 0) | (topology.incident == 0)).all(axis=1)
    return total[:, item.node, item.label] - total[:, item.node, item.rivals[0]], allowed


@dataclass
class Case:
    model: Model
    item: Property
    sets: np.ndarray  # [set, flip], all that are allowed
    margins: np.ndarray
    seed: int


def with_a_sum_first(model):
    """The target's scores are then not scaled by its degree, so its mean can outgrow the coefficients passed down."""
    topology = model.graph.topology
    topology = replace(topology, rules=(*topology.rules, Rule(0.0, 0.0, np.zeros(topology.node_count))))
    *hidden, last = model.blocks
    summed = replace(last.terms[0], weight=last.terms[0].weight[::-1] / 8, operator=1)
    graph = Graph.of(topology, model.graph.features, model.graph.row_normalised)
    return Model(graph, [*hidden, replace(last, terms=[summed, *last.terms])])


@cache
def make_case(seed, name):
    """Its worst margin is a little below zero, so that the bound is negative and reduced costs can fix flips."""
    random = np.random.default_rng([seed, 5])
    model = hub_model(seed, name, layers=1 + seed % 3)
    budget = Budget(3 + seed % 2, [None, 2, 3][random.integers(3)], perturb="edges", isolate=random.random() < 0.5)
    item = Property(int(random.choice([0, 0, 1, 2])), 0, (1,), budget)
    if seed in SEEDS_WITH_A_SUM:
        model = with_a_sum_first(model)
    elif seed >= 12:
        model, item = pooled(model, np.zeros(12, int), seed), replace(item, node=0)
    if seed % 6 == 5:
        model, item = model.with_budgets_by_degree(), replace(item, budget=replace(budget, local=7))
    count = len(model.graph.topology.fragile)
    chosen = [flips for size in range(budget.total + 1) for flips in itertools.combinations(range(count), size)]
    sets = np.zeros((len(chosen), count), bool)
    for row, flips in enumerate(chosen):
        sets[row, list(flips)] = True
    margins, allowed = margins_after(model, item, sets)
    shift = -margins[allowed].min() - 0.02 * np.ptp(margins[allowed]) - 1e-3
    *hidden, last = model.blocks
    model = Model(model.graph, [*hidden, replace(last, bias=last.bias + shift * (np.arange(3) == 0))])
    return Case(model, item, sets[allowed], margins_after(model, item, sets[allowed])[0], seed)


def open_space(model, item):
    return EdgeSearch(EdgeWorker(Batch.of(model, Properties.of(model, [item]), np.inf), Clock()), 0).space


def members(case, space):
    """A mask of the sets that the subproblem in hand stands for."""
    subproblem, arcs = space.subproblem, space.network.arcs
    inside = case.sets[:, subproblem.ones[: subproblem.one_count[0]]].all(axis=1)
    inside &= ~case.sets[:, subproblem.status == FIXED_TO_ZERO].any(axis=1)
    receives = np.zeros((len(arcs.change), len(subproblem.cap)), int)
    receiver = np.repeat(np.arange(len(subproblem.cap)), np.diff(arcs.start))
    receives[arcs.flip[arcs.flip >= 0], receiver[arcs.flip >= 0]] = 1
    return inside & (case.sets @ receives <= subproblem.cap).all(axis=1)


def dense_bound(case, space):
    subproblem = space.subproblem
    ones = subproblem.ones[: subproblem.one_count[0]].tolist()
    zeros = np.flatnonzero(subproblem.status == FIXED_TO_ZERO).tolist()
    caps = dict(enumerate(subproblem.cap - subproblem.own_ones))
    return DenseBound(case.model, case.item, DenseSubproblem(case.model, case.item, ones, zeros, caps))


def scaled_margins(case, dense):
    topology, target = case.model.graph.topology, case.item.node
    change = np.where(topology.deletable, -1, 1) * np.isin(range(len(topology.fragile)), dense.now.flip[target])
    clean_degree = topology.matrix(topology.edges)[[target]].nnz
    changes = case.sets @ change + clean_degree - dense.now.degree[target]
    scales = {change: dense.scale(dense.form.layer_scales[-1], target, change) for change in set(changes.tolist())}
    return case.margins * np.array([scales[change] for change in changes.tolist()])


def kernel_tables(space, place):
    """As in the reference, but for the place's half-edges only: the senders, and the two tables."""
    senders = space.network.arcs.sender[space.halves.arc[space.halves.start[place] : space.halves.start[place + 1]]]
    entries = slice(space.costs.start[place], space.costs.start[place + 1])
    always = space.costs.always[entries].reshape(space.halves.most[place], len(senders))
    has_link = space.coefficients.link[place] >= 0
    return senders, always, space.costs.if_linked[entries].reshape(always.shape) if has_link else 0 * always


def kernel_costs(space, sets):
    """The sum of the kernels' tables over each set."""
    arcs, total = space.network.arcs, np.zeros(len(sets))
    for place in np.flatnonzero(space.halves.most[: space.now.around.within[-1]]):
        _, always, if_linked = kernel_tables(space, place)
        own = sets[:, arcs.flip[space.halves.arc[space.halves.start[place] : space.halves.start[place + 1]]]]
        link = space.coefficients.link[place]
        is_linked = sets[:, arcs.flip[link]] != space.now.graph.present[link]
        row = own.sum(axis=1) - 1
        total += ((always[row] + is_linked[:, None] * if_linked[row]) * own).sum(axis=1)
    return total


def differences_from_reference(space, dense, size):
    around = space.now.around
    for layer, box in enumerate(dense.boxes):
        rows = slice(around.first_row[layer], around.first_row[layer + 1])
        nodes, width = around.nodes[: rows.stop - rows.start], box.low.shape[1]
        ours = [space.now.value[rows], -space.boxes.value[boxes.MINUS, rows], space.boxes.value[boxes.PLUS, rows]]
        for found, expected in zip(ours, [dense.values[layer], *box], strict=True):
            if not np.allclose(found[:, :width], expected[nodes], rtol=1e-9, atol=1e-9):
                yield "values or boxes differ from the reference"
    for place, node in enumerate(around.nodes[: around.within[space.network.flip_hops]]):
        senders, *tables = kernel_tables(space, place)
        for found, expected in zip(tables, [dense.always[node], dense.if_linked[node]], strict=True):
            if found.shape != expected[1:, senders].shape or abs(found - expected[1:, senders]).max(initial=0) > size:
                yield "costs differ from the reference"


def faults_of_subproblem(case, space):
    """Bound the subproblem in hand and fix flips by their reduced costs, and check all that this claims."""
    relaxed = bound_subproblem(space, 1, UNKNOWN_MULTIPLIER)
    dense, inside = dense_bound(case, space), members(case, space)
    margins = scaled_margins(case, dense)
    tolerance = TOLERANCE * (1 + abs(margins).max() + max(abs(side).max() for side in dense.boxes[-1]))
    if relaxed.bound > margins[inside].min() + tolerance:
        yield "the bound is too high"
    if relaxed.bound > 0:  # perhaps by the boxes alone
        return
    yield from differences_from_reference(space, dense, tolerance)
    by_costs = np.full(len(margins), np.inf)
    by_costs[inside] = dense.margin + kernel_costs(space, case.sets[inside])
    if (by_costs[inside] > margins[inside] + tolerance).any():
        yield "the costs are too high"
    if relaxed.bound > by_costs.min() + tolerance:
        yield "the relaxation is too high"

    flips = space.network.arcs.flip[space.halves.arc[: space.halves.start[space.now.around.within[-1]]]]
    steps, claimed = reduced_costs.fix_by_reduced_costs(space, relaxed.bound, relaxed.multiplier)
    for flip in flips:
        if relaxed.bound + space.reduced.of_flip[flip] > by_costs[case.sets[:, flip]].min(initial=np.inf) + tolerance:
            yield "a reduced cost is too high"
    if (by_costs[inside & ~members(case, space)] < claimed - tolerance).any():
        yield "a set that is ruled out is below its bound"
    if steps:
        yield "(some flips were fixed)"


def findings(case, subproblems=4):
    """On the root and on some subproblems below it, by random branches that leave some set."""
    random, space = np.random.default_rng(case.seed), open_space(case.model, case.item)
    found = set()
    for _ in range(subproblems):
        is_witness(space)  # for its forward pass
        if isolated_node(space) >= 0 or not half_edges.find_half_edges(space) or not members(case, space).any():
            break
        found.update(faults_of_subproblem(case, space))
        free = [flip for flip in range(case.sets.shape[1]) if is_free(space, flip)]
        if len(free) < 2:
            break
        first, second = random.permutation(free)[:2]
        fix_to_zero(space, first)
        if random.random() < 0.5:
            forget_neighbourhood(space)
        if random.random() < 0.6:
            fix_to_one(space, second)
        elif space.halves.most[0] > 2:
            cap_node(space, case.item.node, 2)
    return found


def faults(found):
    return {finding for finding in found if not finding.startswith("(")}


@pytest.mark.slow
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_claim_about_a_subproblem_holds_on_all_its_sets(name):
    found = set().union(*(findings(make_case(*case)) for case in CASES if case[1] == name))
    assert found == {"(some flips were fixed)"}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_reference_states_a_true_inequality(name):
    for seed in (0, 1, 2, 12, 13):
        case = make_case(seed, name)
        dense = DenseBound(case.model, case.item, DenseSubproblem(case.model, case.item, [], [], {}))
        margins = scaled_margins(case, dense)
        assert dense.margin == pytest.approx(margins[0])
        for row in np.argsort(margins)[:: max(1, len(margins) // 300)]:
            assert (
                dense.margin + dense.cost_of(np.flatnonzero(case.sets[row])) <= margins[row] + 1e-9 * abs(margins).max()
            )


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_enumeration_with_partial_passes_finds_the_least_margin(name):
    for seed in SEEDS:
        case = make_case(seed, name)
        *hidden, last = case.model.blocks
        raised = replace(last, bias=last.bias + (1 - 2 * case.margins.min()) * (np.arange(3) == 0))
        model = Model(case.model.graph, [*hidden, raised])
        space = open_space(model, case.item)
        enumerator = EdgeEnumerator(space, [1], model.graph.topology.fragile)
        stop, bound = Stop.PAUSED, np.inf
        while stop == Stop.PAUSED:
            stop, least = enumerator.go_on(1e6)
            bound = min(bound, least)
        worst = margins_after(model, case.item, case.sets)[0].min()
        assert stop == Stop.FINISHED and bound < worst
        if space.sets.first_repair[0] == space.sets.listed_count[0]:  # or it counts sets that it has not repaired
            assert bound > worst - 1e-4 * (1 + worst)


@pytest.mark.parametrize(("lead", "total", "end"), [(6, 10, "FINISHED"), (3.5, 7, "FINISHED"), (3.5, 8, "WITNESS")])
def test_enumeration_does_not_try_every_repair(lead, total, end):
    """Each of five leaves adds 1 to the margin, and can lose its edge only by gaining one of 40 others."""
    links = np.zeros((46, 46))
    links[0, 1:6] = links[1:6, 0] = 1
    graph = Graph.of(Topology.of(sp.csr_array(links), [Rule(0, 0, np.zeros(46))]), sp.csr_array(np.ones((46, 1))))
    model = Model(graph, [Layer(np.array([[1, 0]]), np.array([lead - 5, 0]))])
    model = model.with_fragile([(leaf, other) for leaf in range(1, 6) for other in (0, *range(6, 46))])
    space = open_space(model, Property(0, 0, (1,), Budget(total, perturb="edges")))
    enumerator = EdgeEnumerator(space, [1], model.graph.topology.fragile)
    stops = (enumerator.go_on(0)[0] for _ in range(500))
    assert next((stop.name for stop in stops if stop != Stop.PAUSED), "not done") == end


PLANTED = [
    (costs._charge_move, "costs.charge[half] -= harm / kept", "costs.charge[half] -= harm / flips"),
    (costs._charge_move, "_harm(space, row, width, flips, ", "_harm(space, row, width, 1, "),
    (costs._add_term_to_move, "if not_passed > 0.0:", "if False:"),
    (costs._add_term_to_move, "add_scaled(scale * change, middle", "add_scaled(scale * flips, middle"),
    (costs._add_term_to_move, "scale * growth * network", "0 * growth * network"),
    (costs._prepare_term, "-harm if now.graph.present[arc] else harm", "-harm"),
    (costs._cost_row, "range(fewest, end)", "range(fewest, fewest + 1)"),
    (costs._cost_sender_scale, "growth < 0.0", "growth > 0.0"),
    (costs._add_term_to_move, "scale * costs.added_message_harm[term, half]", "0.0"),
    (costs._prepare_added_features, "further_flips > 0", "further_flips > 9"),
    (coefficients._from_row, "or (space.halves.is_free[arc] and sound)", "or False"),
    (coefficients._from_row, "can_vanish = may_not_count or", "can_vanish = False or"),
    (coefficients._from_row, "sender, loops, loops)", "sender, 1.0, 1.0)"),
    (coefficients.through_relu, "low[h] if low[h] < 0.0 else slope * low[h]", "slope * low[h]"),
    (boxes._add_aggregating_term, "halves.most[place] if deletions and additions else fewest_flips", "fewest_flips"),
    (node_choice.cost_of, "link_flipped == node.case", "link_flipped != node.case"),
    (lagrangian._raise_far_shares, "min(flips - forced, node.far_halves) + 1", "2"),
    (reduced_costs._add_node, "choice.values[chosen - 1]", "choice.values[0]"),
    (reduced_costs._add_node, "if excess <= gap:", "if 2 * excess <= gap:"),
]


def as_plain_python(function, *arguments):
    def run():
        rehearsing.set(lambda kernel, given: kernel.function(*given))
        with np.errstate(all="ignore"):
            return function(*arguments)

    return Context().run(run)


@pytest.mark.slow
@pytest.mark.parametrize(("part", "right", "wrong"), PLANTED, ids=[wrong for _, _, wrong in PLANTED])
def test_a_planted_error_is_caught(monkeypatch, part, right, wrong):
    """The kernels run as plain Python here, so that no wrong one is ever compiled into the cache."""
    source = textwrap.dedent(inspect.getsource(part.function))
    assert source.count(right) == 1
    made = {}
    exec("from __future__ import annotations\n" + source.replace(right, wrong), part.function.__globals__, made)
    monkeypatch.setattr(part, "function", made[part.__name__].function)
    assert any(faults(as_plain_python(findings, make_case(*case), 2)) for case in CASES)


@pytest.mark.slow
def test_without_an_error_plain_python_finds_none():
    assert not any(faults(as_plain_python(findings, make_case(*case), 2)) for case in CASES[:10])


def test_the_worked_example_of_the_manual():
    """Node 0 sums the messages of four neighbours into one neuron z, and its margin is 5 - relu(z)."""
    star = np.zeros((5, 5))
    star[0, 1:] = 1
    graph = Graph.of(Topology.of(sp.csr_array(star), [Rule(0, 0, np.zeros(5))]), sp.csr_array(np.eye(5)))
    hidden = Layer(np.array([[0], [-3], [-2], [-1], [4]]), np.zeros(1))
    model = Model(graph, [hidden, Layer(np.array([[0, 1]]), np.array([5, 0]), convolve=False)])
    item = Property(0, 0, (1,), Budget(2, perturb="edges", isolate=True))
    dense = DenseBound(model, item, DenseSubproblem(model, item, [], [], {}))
    assert (dense.margin, dense.boxes[0].high[0, 0]) == (5, 4)
    assert dense.always[0][1:, 1:].tolist() == [[-1, 0, 0, 0], [-2, -1, 0, 0]]
    space = open_space(model, item)
    assert 5 - space.boxes.value[boxes.PLUS, 0, 0] == 1
    space.coefficients.sound[0] = True
    costs.fill_costs(space, 1)
    assert kernel_tables(space, 0)[1].tolist() == [[-1, 0, 0, 0], [-2, -1, 0, 0]]
    assert 5 + lagrangian.least_total(space, 0.0)[0] == 2
