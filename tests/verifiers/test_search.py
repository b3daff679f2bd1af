"""The search on its own: no attack finds the witness first, and nothing is enumerated, so a wrong bound must show."""

import itertools
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from dense_search import NormalisedRecomputation, Recomputation, inputs_of_blocks, mixing

from gcnbench import Block, Budget, Graph, Layer, Model, Property, verify
from gcnbench.core.layers import FEATURES
from gcnbench.core.property import Properties
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.jensen import Exact
from gcnbench.verifiers.features.kernels.sweep import new_answers
from gcnbench.verifiers.features.search import bounding, restriction
from gcnbench.verifiers.features.search.bounding import Bounder
from gcnbench.verifiers.features.search.branching import branch
from gcnbench.verifiers.features.search.instance import OpenInstance, Scratch
from gcnbench.verifiers.features.search.restriction import Restriction
from gcnbench.verifiers.features.search.subproblem import NO_FLIPS
from gcnbench.verifiers.features.search.tree import Tree
from gcnbench.verifiers.search.clock import Clock
from support import plain_model, random_blocks

SEEDS = range(24)
NORMALISED = range(24, 36)
MARGIN = -1e-4
DEPTH = 12
# With a few hundred features, these are the budgets whose sets of flips can still be listed.
BUDGETS = [(Budget(2), 0.1), (Budget(2, 1), 0.1), (Budget(3, 2, "delete"), 0.1), (Budget(4, 2, "add"), 0.95)]


def inputs_after(model, sets):
    """Every block's [set, node, neuron] before its ReLU, after each set of flips, in which -1 stands for none."""
    values = []
    bits = model.graph.features.toarray()
    signs, outputs = np.append(1.0 - 2 * bits.ravel(), 0), {}
    ones = bits.sum(1) + (signs[sets][:, :, None] * (sets[:, :, None] // bits.shape[1] == np.arange(3))).sum(axis=1)
    divisor = np.maximum(ones, 1)[:, :, None] if model.graph.row_normalised else 1
    for index, block in enumerate(model.blocks):
        total = block.bias
        for term in block.terms:
            if term.source == FEATURES:
                product = np.tile(bits @ term.weight, (len(sets), 1, 1))
                for node, feature, sign in ((*np.divmod(flips, bits.shape[1]), signs[flips]) for flips in sets.T):
                    product[np.arange(len(sets)), node] += sign[:, None] * term.weight[feature]
            total = total + mixing(model, term) @ (
                product / divisor if term.source == FEATURES else outputs[term.source] @ term.weight
            )
        values.append(total)
        outputs[index] = total.clip(0) if block.relu else total
    return values


def margins(item, values):
    return values[-1][:, 0, item.label] - values[-1][:, 0, item.rivals[0]]


class NearTie(NamedTuple):
    model: Model
    item: Property
    flips: np.ndarray  # that attain the worst margin
    worst: float
    sets: np.ndarray  # all that are allowed


@cache
def near_tie(seed):
    """A network whose worst margin is just below zero."""
    random, (budget, density) = np.random.default_rng(seed), BUDGETS[seed % 4]
    widths = [(12, 2), (8, 8, 2), (8, 4, 4, 2)][seed % 3]
    plain = plain_model(seed, 3, 200 if budget.total == 2 else 240, widths, density=1)
    bits = random.random(plain.graph.features.shape) < density
    if seed in NORMALISED and budget.flips != "add":
        bits[1, np.flatnonzero(bits[1])[2:]] = False  # a row that can be emptied
    operator = plain.graph.adjacency.toarray() * random.uniform(0.3, 1.7, (3, 3))
    graph = Graph(operator, bits, row_normalised=seed in NORMALISED)
    blocks = (
        random_blocks(random, graph, widths, lambda *shape: random.normal(size=shape))
        if seed % 24 >= 12 or seed >= 30
        else plain.blocks
    )
    # Each neuron starts near its kink, so that the bound has work to do.
    for index in range(len(blocks) - 1):
        values = inputs_of_blocks(Model(graph, blocks), bits)[index]
        blocks = [
            *blocks[:index],
            replace(blocks[index], bias=blocks[index].bias - values.mean(0), relu=True),
            *blocks[index + 1 :],
        ]
    free = np.flatnonzero({"both": bits | True, "add": ~bits, "delete": bits}[budget.flips])
    sets = np.array([*itertools.combinations([*[-1] * budget.total, *free], budget.total)])
    per_node = (sets[:, :, None] // bits.shape[1] == np.arange(3)).sum(axis=1)
    sets, item = sets[per_node.max(axis=1) <= (budget.local or budget.total)], Property(0, 0, (1,), budget)
    found = margins(item, inputs_after(Model(graph, blocks), sets))
    last = Block(blocks[-1].terms, blocks[-1].bias + np.array([MARGIN - found.min(), 0]))
    model, best = Model(graph, [*blocks[:-1], last]), sets[[found.argmin()]]
    return NearTie(model, item, best[best >= 0], margins(item, inputs_after(model, best))[0], sets)


def open_instance(model, item):
    group = Group.of(model, Properties.of(model, [item]), Exact.rule, 1, record=True)  # which prunes no neuron
    return OpenInstance(group, 0, Clock(), Scratch(group))


@pytest.fixture(autouse=True)
def search_alone(monkeypatch):
    monkeypatch.setattr(OpenInstance, "attack", lambda *_: None)
    monkeypatch.setattr(bounding, "BROADEST_SCAN", 1)
    monkeypatch.setattr(bounding, "BREADTH", 1)
    monkeypatch.setattr(bounding, "MOST_PRICES", 60)


def faults_of_normalised(view, duals, certificate, values):
    """The kernels' intercepts are only upper bounds here. So their constant may be lower than the dense one."""
    constant, scores = view.inequality(duals, certificate.free_gain)
    totals = view.totals(scores)
    tolerance = 1e-6 + 4 * view.instance.rounding_error
    if abs(certificate.least - totals.min()) > tolerance:
        yield f"the least total {certificate.least} is {totals.min()} over all flips"
    may_be_lower = np.inf if len(view.subproblem.priced) else tolerance
    if not 0 <= constant - certificate.constant <= may_be_lower:
        yield f"the constant {certificate.constant} is {constant} over all flips"
    on_its_sides = np.ones(len(totals), bool)
    for (block, node, h), side in zip(map(view.place, view.subproblem.split), view.subproblem.side, strict=True):
        on_its_sides &= side * values[block][view.inside, node, h] >= 0
    true_margins = margins(view.instance.property, values)[view.inside]
    if (constant + totals > true_margins + 1e-9)[on_its_sides].any():
        yield "the inequality fails on some set of flips"


def check_each_bound(case, instance, patch):
    """Returns a list, to which every later bound adds how it differs from a dense one."""
    faults = []
    dense_bounds = []
    certify = Restriction.certify
    bound = Bounder.bound
    normalised = case.model.graph.row_normalised
    values = inputs_after(case.model, case.sets) if normalised else None

    def certify_and_recompute(self, duals, breadth):
        certificate = certify(self, duals, breadth)
        if normalised:
            view = NormalisedRecomputation(instance, self.subproblem, 1, case.sets)
            faults.extend(faults_of_normalised(view, duals, certificate, values))
            dense_bounds.append(certificate.constant + certificate.least)  # both of which are now checked
        else:
            view = Recomputation(instance, self.subproblem, 1)
            constant, scores = view.inequality(duals, certificate.free_gain)
            dense_bounds.append(constant + view.least(scores))
        return certificate

    def bound_and_compare(self, subproblem, steps):
        subproblem, evidence = bound(self, subproblem, steps)
        if not 0 <= dense_bounds[-1] - evidence.bound <= 1e-6 + 4 * instance.rounding_error:
            faults.append(f"the bound {evidence.bound} is {dense_bounds[-1]} over all flips")
        return subproblem, evidence

    patch.setattr(Restriction, "certify", certify_and_recompute)
    patch.setattr(Bounder, "bound", bound_and_compare)
    return faults


def descend(seed, monkeypatch):
    """Follow the subproblems that hold the optimum. Returns what went wrong, and the last of them."""
    case = near_tie(seed)
    instance = open_instance(case.model, case.item)
    at_optimum = inputs_after(case.model, case.flips[None])

    def holds(subproblem):
        view = Recomputation(instance, subproblem, 1)
        inputs = [at_optimum[at][0, u, h] for at, u, h in map(view.place, subproblem.split)]
        return (
            np.isin(view.flips(subproblem.fixed_to_one), case.flips).all()
            and not np.isin(view.flips(subproblem.fixed_to_zero), case.flips).any()
            and (subproblem.side * inputs >= 0).all()
        )

    with monkeypatch.context() as patch:
        faults = check_each_bound(case, instance, patch)
        search = Tree(instance, 1)
        for _ in range(DEPTH):
            evidence = search.tighten(2, 40)
            if not search.open or not holds(search.open[0]) or search.open[0].bound > case.worst:
                return [*faults, "the optimum was lost"], None
            if evidence is None or len(search.open[0].fixed_to_one) == case.item.budget.total:
                break
            search.open = [part for part in branch(instance, search.open[0], evidence) if holds(part)][:1]
    return faults, search.open[0]


def is_caught(fault, seeds, monkeypatch):
    return any(fault in found for seed in seeds for found in descend(seed, monkeypatch)[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*SEEDS, *NORMALISED])
def test_every_bound_agrees_with_a_dense_one_and_the_optimum_is_kept(seed, monkeypatch):
    assert descend(seed, monkeypatch)[0] == []


def test_the_instances_reach_prices_and_splits_in_deep_layers(monkeypatch):
    reached = set()
    for seed in SEEDS[:12]:
        last, instance = descend(seed, monkeypatch)[1], open_instance(*near_tie(seed)[:2])
        view = Recomputation(instance, last, 1)
        reached |= {(kind, view.place(at)[0]) for kind in ("priced", "split") for at in getattr(last, kind)}
        reached |= {(kind, 0) for kind in ("fixed_to_one", "fixed_to_zero") if len(getattr(last, kind))}
    assert reached >= {
        ("priced", 0),
        ("priced", 1),
        ("split", 0),
        ("split", 1),
        ("fixed_to_one", 0),
        ("fixed_to_zero", 0),
    }


@pytest.mark.slow
def test_dropping_the_pricing_of_outside_flips_is_caught(monkeypatch):
    known_flips = Restriction._known_flips

    def unpriced(*arguments):
        known = known_flips(*arguments)
        return known._replace(free_gain=known.free_gain + 1e9, rebate=0 * known.rebate)

    monkeypatch.setattr(Restriction, "_known_flips", unpriced)
    assert is_caught("over all flips", SEEDS[:6], monkeypatch)
    assert is_caught("over all flips", NORMALISED, monkeypatch)
    assert is_caught("the optimum was lost", NORMALISED, monkeypatch)


def test_excesses_that_are_a_little_low_in_normalised_rows_are_caught(monkeypatch):
    describe = Restriction._describe

    def undercharged(self):
        problem = describe(self)
        problem.excess_value[: problem.excess_start[-1]] *= 0.99
        return problem

    monkeypatch.setattr(Restriction, "_describe", undercharged)
    assert is_caught("the least total", NORMALISED, monkeypatch)


def test_intercepts_that_leave_out_the_outside_flips_of_normalised_rows_are_caught(monkeypatch):
    constant_and_scores = restriction.constant_and_scores

    def too_generous(relaxed, duals, free_gain):
        constant = constant_and_scores(relaxed, duals, free_gain)
        free_gain *= 2
        return constant

    monkeypatch.setattr(restriction, "constant_and_scores", too_generous)
    assert is_caught("the constant", NORMALISED, monkeypatch)


def test_an_inflated_reduced_cost_is_caught(monkeypatch):
    greedy = bounding._greedy
    monkeypatch.setattr(bounding, "_greedy", lambda *given: (greedy(*given)[0], 3 * greedy(*given)[1]))
    assert is_caught("the optimum was lost", SEEDS, monkeypatch)


@pytest.mark.parametrize("seed", range(6))
def test_a_large_budget_selects_the_flips_that_sorting_would(seed, monkeypatch):
    model = plain_model(seed, 3, 200, (8, 2), density=1)
    instance = open_instance(model, Property(0, 0, (1,), Budget(40 + 30 * seed)))
    bounder = Bounder(instance, 1)
    subproblem = Tree(instance, 1).open[0].with_columns(instance, instance.free_flips(NO_FLIPS, NO_FLIPS)[::2])
    subproblem = bounder.bound(subproblem.with_priced(np.flatnonzero(instance.chords.shift[0] > 0)), 30)[0]
    selected = Restriction(instance, subproblem, 1)
    assert selected.problem.columns.unsorted
    found = selected.certify(selected.starting_duals(), 1)
    monkeypatch.setattr(restriction, "_LONGEST_SORT", np.inf)
    expected = Restriction(instance, subproblem, 1).certify(selected.starting_duals(), 1)
    assert found.free_gain.size and found.free_gain == pytest.approx(expected.free_gain)
    assert found.constant + found.least == pytest.approx(expected.constant + expected.least)


def test_a_rival_that_is_never_ruled_out_does_not_hide_the_witness_of_another(monkeypatch):
    model = plain_model(0, 3, 200, (8, 3), density=1)
    branch, stuck = Tree.branch, []

    def all_but_the_first(tree, effort, small):
        stuck.append(tree.rival)
        if tree.rival != stuck[0]:
            return branch(tree, effort, small)
        tree.effort += effort

    monkeypatch.setattr(Exact, "bound", lambda *_: None)
    monkeypatch.setattr(Tree, "bound_root", lambda _: None)
    monkeypatch.setattr(Tree, "branch", all_but_the_first)
    assert verify(model, Budget(60), [0], timeout=30)[0].verdict == "sat" and len(set(stuck)) == 2


def test_a_multipliers_rounding_error_has_the_gain_of_its_own_neuron():
    # The target reads node 1 with the weight 2^-20, and node 1 reads itself with 2^20.
    graph = Graph([[0, 2.0**-20], [0, 2.0**20]], [[0], [1]])
    model = Model(graph, [Layer(np.ones((1, 4)), np.zeros(4)), Layer(np.ones((4, 2)), np.zeros(2))])
    instance = open_instance(model, Property(0, 0, (1,), Budget(1)))
    root = Tree(instance, 1).open[0].with_split(neuron=4, side=1.0, weight=1.0)
    plain, pressed = (
        restriction.Restriction(instance, root, 1).certify(root.duals._replace(multiplier=np.array([size])), 1).constant
        for size in (0.0, 1.0)
    )
    assert plain - 2.0**20 - pressed >= 2.0**20 * 2.0**-53


def test_the_worked_example_of_prices():
    """That of docs/search.md. The second neuron is x1 + 1, which is always on."""
    first = Layer(np.array([[4, 1], [-4, 0]]), np.array([-2, 1]))
    second = Layer(np.array([[0, 1], [2, 0]]), np.array([-1.75, 0]))
    model = Model(Graph([[1.0]], [[0, 0]]), [first, second])
    item = Property(0, 0, (1,), Budget(2))
    sets = np.array([[[0, 0]], [[1, 0]], [[0, 1]], [[1, 1]]])
    values = inputs_of_blocks(model, sets)
    assert values[0][:, 0, 0].tolist() == [-2, 2, -6, -2]
    assert margins(item, values).tolist() == [0.25, 0.25, 0.25, 2.25]

    instance = open_instance(model, item)
    assert (instance.chords.up[0, 0], instance.chords.shift[0, 0]) == (0.25, 1.5)
    root = Tree(instance, 1).open[0].with_columns(instance, np.array([0, 1]))

    def bound(subproblem, **duals):
        certificate = Restriction(instance, subproblem, 1).certify(subproblem.duals._replace(**duals), 1)
        return certificate.constant + certificate.least

    for mix in np.linspace(0, 1, 9):
        expected = mix - 0.75 + min(0, 1 - 2 * mix)
        assert bound(root, mix=np.full(root.duals.mix.shape, mix)) == pytest.approx(expected, abs=1e-9)
    priced = root.with_priced(np.array([0]))
    assert bound(priced, tilt=np.zeros(1), price=np.array([[2.0, 0.0]])) == pytest.approx(0.25)

    group = Group.of(model, Properties.of(model, [item]), Exact.rule, 1)
    after_stage_2 = new_answers(group.job)
    Exact().bound(group, after_stage_2)
    assert after_stage_2.bounds.min() <= -0.25
    assert verify(model, item.budget, [0], verifier="poly-jensen")[0].verdict == "unsat"


def test_a_flip_without_a_slot_cannot_be_fixed():
    instance = open_instance(plain_model(0, 3, 20, (8, 3), density=1), Property(0, 0, (1,), Budget(2)))
    with pytest.raises(ValueError, match="with_columns"):
        Tree(instance, 1).open[0].with_fixed(instance, to_zero=np.array([0]))
