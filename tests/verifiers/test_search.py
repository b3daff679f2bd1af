"""The search on its own: no attack finds the witness first, and nothing is enumerated, so a wrong bound must show."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dense_search import Recomputation, inputs_of_blocks, mixing

from gcnbench import Block, Budget, Graph, Layer, Model, Property, verify
from gcnbench.core.layers import FEATURES
from gcnbench.core.property import Properties
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.jensen import Exact
from gcnbench.verifiers.features.search import bounding, restriction
from gcnbench.verifiers.features.search.bounding import Bounder
from gcnbench.verifiers.features.search.branching import branch
from gcnbench.verifiers.features.search.instance import OpenInstance, Scratch
from gcnbench.verifiers.features.search.restriction import Restriction
from gcnbench.verifiers.features.search.subproblem import NONE
from gcnbench.verifiers.features.search.tree import Tree
from gcnbench.verifiers.search.clock import Clock
from support import plain_model, random_blocks

SEEDS, NORMALISED, MARGIN, DEPTH = range(24), range(24, 36), -1e-4, 12
# With a few hundred features, these are the budgets whose sets of flips can still be listed.
BUDGETS = [(Budget(2), 0.1), (Budget(2, 1), 0.1), (Budget(3, 2, "delete"), 0.1), (Budget(4, 2, "add"), 0.95)]


def margins(model, item, sets):
    """After each set of flat flips, in which -1 stands for none."""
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
        outputs[index] = total.clip(0) if block.relu else total
    return total[:, 0, item.label] - total[:, 0, item.rivals[0]]


@cache
def near_tie(seed):
    """A network whose worst margin is just below zero, its property, and the flips that attain that."""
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
    found = margins(Model(graph, blocks), item, sets)
    last = Block(blocks[-1].terms, blocks[-1].bias + np.array([MARGIN - found.min(), 0]))
    model, best = Model(graph, [*blocks[:-1], last]), sets[[found.argmin()]]
    return model, item, best[best >= 0], margins(model, item, best)[0]


def open_instance(model, item):
    group = Group.of(model, Properties.of(model, [item]), Exact.rule, 1, record=True)  # which prunes no neuron
    return OpenInstance(group, 0, Clock(), Scratch(group))


@pytest.fixture(autouse=True)
def search_alone(monkeypatch):
    monkeypatch.setattr(OpenInstance, "attack", lambda *_: None)
    monkeypatch.setattr(bounding, "BROADEST_SCAN", 1)
    monkeypatch.setattr(bounding, "BREADTH", 1)
    monkeypatch.setattr(bounding, "MOST_PRICES", 60)


def descend(seed, monkeypatch):
    """Follow the subproblems that hold the optimum. Returns what went wrong, and the last of them."""
    model, item, flips, worst = near_tie(seed)
    instance, faults, certify = open_instance(model, item), [], Restriction.certify
    bits = model.graph.features.toarray().astype(float)
    bits.flat[flips] = 1 - bits.flat[flips]
    values, bounds = inputs_of_blocks(model, bits), []

    def holds(subproblem):
        view = Recomputation(instance, subproblem, 1)
        signs = [values[at][u, h] for at, u, h in map(view.place, subproblem.split)]
        settled = (
            np.isin(view.flat(subproblem.made), flips).all() and not np.isin(view.flat(subproblem.barred), flips).any()
        )
        return settled and (subproblem.side * signs >= 0).all()

    def recomputed(self, duals, breadth):
        certificate = certify(self, duals, breadth)
        bounds.append(Recomputation(instance, self.subproblem, 1).bound(duals, certificate.allowed))
        return certificate

    def checked(self, subproblem, steps, bound=Bounder.bound):
        subproblem, evidence = bound(self, subproblem, steps)
        if not 0 <= bounds[-1] - evidence.bound <= 1e-6 + 4 * instance.allowance:
            faults.append(f"the bound {evidence.bound} is {bounds[-1]} over all flips")
        return subproblem, evidence

    with monkeypatch.context() as patch:
        if seed not in NORMALISED:
            patch.setattr(Restriction, "certify", recomputed)
            patch.setattr(Bounder, "bound", checked)
        search = Tree(instance, 1)
        for _ in range(DEPTH):
            evidence = search.tighten(2, 40)
            if not search.open or not holds(search.open[0]) or search.open[0].bound > worst:
                return [*faults, "the optimum was lost"], None
            if evidence is None or len(search.open[0].made) == item.budget.total:
                break
            search.open = [part for part in branch(instance, search.open[0], evidence) if holds(part)][:1]
    return faults, search.open[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_bound_equals_a_dense_one_and_the_optimum_is_kept(seed, monkeypatch):
    assert descend(seed, monkeypatch)[0] == []


@pytest.mark.parametrize("seed", NORMALISED)
def test_the_optimum_is_kept_in_normalised_rows(seed, monkeypatch):
    assert descend(seed, monkeypatch)[0] == []


def test_the_instances_reach_prices_and_splits_in_deep_layers(monkeypatch):
    reached = set()
    for seed in SEEDS[:12]:
        last, instance = descend(seed, monkeypatch)[1], open_instance(*near_tie(seed)[:2])
        view = Recomputation(instance, last, 1)
        reached |= {(kind, view.place(at)[0]) for kind in ("priced", "split") for at in getattr(last, kind)}
        reached |= {(kind, 0) for kind in ("made", "barred") if len(getattr(last, kind))}
    assert reached >= {("priced", 0), ("priced", 1), ("split", 0), ("split", 1), ("made", 0), ("barred", 0)}


def test_dropping_the_pricing_of_outside_flips_is_caught(monkeypatch):
    known = Restriction._known

    def unpriced(*arguments):
        found = known(*arguments)
        return found._replace(allowed=found.allowed + 1e9, lift=0 * found.lift)

    monkeypatch.setattr(Restriction, "_known", unpriced)
    assert any("over all flips" in fault for seed in SEEDS[:6] for fault in descend(seed, monkeypatch)[0])
    assert any("the optimum was lost" in descend(seed, monkeypatch)[0] for seed in NORMALISED)


def test_an_inflated_reduced_cost_is_caught(monkeypatch):
    greedy = bounding._greedy
    monkeypatch.setattr(bounding, "_greedy", lambda *given: (greedy(*given)[0], 3 * greedy(*given)[1]))
    assert any("the optimum was lost" in descend(seed, monkeypatch)[0] for seed in SEEDS)


@pytest.mark.parametrize("seed", range(6))
def test_a_large_budget_selects_the_flips_that_sorting_would(seed, monkeypatch):
    model = plain_model(seed, 3, 200, (8, 2), density=1)
    instance = open_instance(model, Property(0, 0, (1,), Budget(40 + 30 * seed)))
    bounder = Bounder(instance, 1)
    subproblem = Tree(instance, 1).open[0].with_columns(instance, instance.free_flips(NONE, NONE)[::2])
    subproblem = bounder.bound(subproblem.with_priced(np.flatnonzero(instance.chords.shift[0] > 0)), 30)[0]
    selected = Restriction(instance, subproblem, 1)
    assert selected.problem.columns.unsorted
    found = selected.certify(selected.starting_duals(), 1)
    monkeypatch.setattr(restriction, "_LONGEST_SORT", np.inf)
    expected = Restriction(instance, subproblem, 1).certify(selected.starting_duals(), 1)
    assert found.allowed.size and found.allowed == pytest.approx(expected.allowed)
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


def test_a_multipliers_allowance_has_the_gain_of_its_own_neuron():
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
