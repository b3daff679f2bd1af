"""The verifiers under changes of values, against a linear program for each region, a MILP, and dense equations."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import zoo
from hypothesis import assume, given, settings
from value_models import interval_ends, least_margin_by_milp, value_budget, value_model, with_label_raised

import gcnbench
from gcnbench import Budget, Graph, Instance, Layer, Model, Property, registry
from gcnbench.baselines.milp.verifier import Milp
from gcnbench.conformance.regions import LinearRegions
from gcnbench.conformance.trials import with_real_features
from gcnbench.core.exact import exact_margin
from gcnbench.core.property import Properties
from gcnbench.threats.values import fields
from gcnbench.verifiers.search.clock import Clock, OutOfTime
from gcnbench.verifiers.values import ascent, hull, search
from gcnbench.verifiers.values.attack import Attack
from gcnbench.verifiers.values.sweep import Sweep
from support import answers, plain_model, seeds


def answer(name, model, item, timeout=60.0):
    (outcome,) = answers(registry.one(name).for_model(model).load(), model, Properties.of(model, [item]), timeout)
    return outcome


def without_attack(patch):
    patch.setattr(Sweep, "_try_corners", lambda *_: None)
    patch.setattr(Attack, "_submit", lambda *_: None)


def check_witness(model, item, witness):
    low, high = interval_ends(model, item)
    values = model.features_after(witness).toarray()
    assert (values == values.astype(np.float32)).all() and (low <= values).all() and (values <= high).all()
    assert exact_margin(model, item, model.threat.encode(witness))[0] <= 0


def instance_of(seed):
    """With few enough ReLUs for a linear program in each region."""
    model = value_model(seed)
    needed = model.needed_nodes(0)
    assume(sum(len(needed[index]) * block.width for index, block in enumerate(model.blocks) if block.relu) <= 9)
    return model, Properties.sweep(model, [value_budget(seed)], [0])[0]


@settings(max_examples=80)
@given(seeds)
def test_no_bound_exceeds_the_true_margin_with_the_attack_off(seed):
    model, item = instance_of(seed)
    with pytest.MonkeyPatch.context() as patch:
        without_attack(patch)
        bounds = {name: answer(name, model, item).bound for name in registry.NATIVE[:-1] if item.budget.total > 0}
    worst = LinearRegions(model).worst(item)
    size = np.abs(model.scores()).max() + abs(worst)
    assert all(bound <= worst + 1e-9 * size for bound in bounds.values()), (bounds, worst)
    if bounds and bounds["poly-topk"] <= 0 and bounds["dual-f"] <= 0:
        assert bounds["poly-jensen"] >= max(bounds["poly-topk"], bounds["dual-f"])


@pytest.mark.parametrize("seed", range(12))
def test_branching_proves_nothing_false_with_the_attack_off(seed, tmp_path, monkeypatch):
    model = with_real_features(plain_model(seed, 4, 3, [(4, 3), (2, 2, 2)][seed % 2], density=0.6), seed)
    item = Properties.sweep(model, [Budget(0.4, perturb="values", clip=(-1, 1) if seed % 3 else None)], [0])[0]
    model = with_label_raised(model, item, -1e-3 - least_margin_by_milp(model, item, tmp_path))
    without_attack(monkeypatch)
    outcome = answer("exact", model, item)
    assert outcome.verdict == "unknown" and outcome.bound <= -0.98e-3


@settings(max_examples=60)
@given(seeds)
def test_exact_and_milp_agree_with_the_linear_regions(seed):
    model, item = instance_of(seed)
    worst = LinearRegions(model).worst(item)
    near = 1e-5 * (np.abs(model.scores()).max() + abs(worst))
    for outcome in (answer("exact", model, item), Milp().verify(Instance(model, item, 60, Path()))):
        if outcome.verdict == "sat":
            check_witness(model, item, outcome.witness)
        assert outcome.verdict != "unsat" or worst > 0
        assert outcome.verdict != "unknown" or "tie" in outcome.note or abs(worst) <= near


@pytest.mark.slow
@pytest.mark.parametrize("clip", [None, (0, 1)])
@pytest.mark.parametrize("name", zoo.ARCHITECTURES)
def test_exact_agrees_with_a_milp_on_every_architecture_near_a_tie(name, clip, tmp_path):
    data = zoo.small_graph(1)
    model = gcnbench.from_pyg(zoo.build(name, 3, 1), data).under("values")
    item = Properties.sweep(model, [Budget(0.2, perturb="values", clip=clip)], [2])[0]
    worst = least_margin_by_milp(model, item, tmp_path)
    for margin in (-1e-2, -1e-4, 1e-4, 1e-2):
        shifted = with_label_raised(model, item, margin - worst)
        outcome = answer("exact", shifted, item)
        assert outcome.verdict == ("unsat" if margin > 0 else "sat")
        if margin < 0:
            check_witness(shifted, item, outcome.witness)


def dense_bound(model, item, lower_slope):
    """Back-substitution on the whole graph, with interval boxes."""
    operators = {None: np.eye(model.graph.node_count)} | dict(enumerate(a.toarray() for a in model.graph.operators))
    low, high = interval_ends(model, item)
    outputs, boxes = {-1: (low, high)}, {}
    for index, block in enumerate(model.blocks):
        centre = block.bias + sum(operators[t.operator] @ sum(outputs[t.source]) / 2 @ t.weight for t in block.terms)
        widths = {source: top - bottom for source, (bottom, top) in outputs.items()}
        radius = sum(operators[t.operator] @ widths[t.source] / 2 @ abs(t.weight) for t in block.terms)
        boxes[index] = centre - radius, centre + radius
        outputs[index] = [np.maximum(side, 0) for side in boxes[index]] if block.relu else boxes[index]
    if lower_slope is None:
        return boxes[index][0][item.node, item.label] - boxes[index][1][item.node, list(item.rivals)].max()
    bounds = []
    for rival in item.rivals:
        weights = {source: np.zeros_like(bottom) for source, (bottom, _) in outputs.items()}
        weights[len(model.blocks) - 1][item.node, [item.label, rival]] = 1, -1
        constant = 0.0
        for index, block in reversed(list(enumerate(model.blocks))):
            weight, (bottom, top) = weights[index], boxes[index]
            if block.relu:
                unstable = (bottom < 0) & (top > 0)
                chord = np.where(unstable, top / np.where(unstable, top - bottom, 1), bottom >= 0)
                constant -= (np.minimum(weight, 0) * chord * bottom)[unstable].sum()
                weight = weight * np.where(unstable & (weight > 0), lower_slope(bottom, top, chord), chord)
            constant += (weight * block.bias).sum()
            for term in block.terms:
                weights[term.source] += operators[term.operator].T @ weight @ term.weight.T
        bounds.append(constant + np.minimum(weights[-1] * low, weights[-1] * high).sum())
    return min(bounds)


LOWER_SLOPES = {"interval": None, "poly-topk": lambda low, high, _: high >= -low, "dual-f": lambda *box: box[2]}


@pytest.mark.slow
@settings(max_examples=60)
@given(seeds)
def test_the_papers_bounds_are_the_dense_equations_in_any_batch(seed):
    model = value_model(seed) if seed % 2 else with_real_features(plain_model(seed, 9, 4, (5, 4, 3), density=0.2), seed)
    properties = Properties.sweep(model, [value_budget(seed), value_budget(seed + 1)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "_NODES_AT_ONCE", [1, 7, 1000][seed % 3])
        for name, slope in LOWER_SLOPES.items():
            found = answers(registry.one(name).for_model(model).load(), model, properties, jobs=2)
            for row, outcome in enumerate(found):
                expected = dense_bound(model, properties[row], slope)
                size = np.abs(model.scores()).max() + abs(expected)
                assert outcome.bound <= expected + 1e-12 * size
                assert seed % 2 or outcome.bound == pytest.approx(expected, abs=1e-7)
                if outcome.verdict == "sat":
                    check_witness(model, properties[row], outcome.witness)


def test_the_hull_proves_what_no_chord_can(monkeypatch):
    """The margin is 4.2 - relu(x + y) - 2·(x - y). It is least at (1, -1), where the chord is 1 above the ReLU."""
    layers = [Layer([[1, 1], [1, -1]], [0, 5]), Layer([[0, 1], [0, 2]], [4.2 + 10, 0])]
    model = Model(Graph([[1]], [[0, 0]]), layers).under("values")
    item = Property(0, 0, (1,), Budget(1, perturb="values"))
    assert answer("poly-jensen", model, item).verdict == "unsat"
    monkeypatch.setattr(hull, "_MOST_SLOPES", 0)
    assert answer("poly-jensen", model, item).bound == pytest.approx(-0.8, abs=1e-5)
    assert answer("exact", model, item).verdict == "unsat"


def one_value(clean, lead):
    """The margin is `lead - (x - clean)`."""
    return Model(Graph([[1]], [[clean]]), [Layer([[-1, 0]], [lead, -clean])]).under("values")


@pytest.mark.parametrize("name", registry.NATIVE)
def test_an_exact_tie_is_never_proven(name):
    for lead, radius in ((0.25, 0.25), (0, 0)):
        outcome = answer(name, one_value(1, lead), Property(0, 0, (1,), Budget(radius, perturb="values")))
        assert outcome.verdict == ("unknown" if name == "interval" else "sat")


def test_a_violation_that_no_float32_reaches_is_neither_proven_nor_claimed():
    """1 + 0.75 · 2^-23 breaks it, but the only float32 numbers within the radius are 1 and below."""
    outcome = answer("exact", one_value(1, 2.0**-24), Property(0, 0, (1,), Budget(0.75 * 2.0**-23, perturb="values")))
    assert outcome.verdict == "unknown" and "float32" in outcome.note
    assert answer("exact", one_value(1, 2.0**-80), Property(0, 0, (1,), Budget(0, perturb="values"))).verdict == "unsat"


def test_the_bound_holds_wherever_the_time_runs_out(tmp_path, monkeypatch):
    model = with_real_features(plain_model(1, 4, 3, (3, 3, 2), density=0.6), 1)
    item = Properties.sweep(model, [Budget(0.6, perturb="values")], [0])[0]
    model = with_label_raised(model, item, -1e-3 - least_margin_by_milp(model, item, tmp_path))
    without_attack(monkeypatch)
    monkeypatch.setattr(search, "_STEPS_AT_ROOT", 1)
    monkeypatch.setattr(search, "_STEPS_AFTER_SPLIT", 1)
    for allowed in range(25):
        looks = itertools.count()

        def check(clock, looks=looks, allowed=allowed):
            if next(looks) >= allowed:
                raise OutOfTime

        monkeypatch.setattr(Clock, "check", check)
        outcome = answer("exact", model, item)
        assert outcome.verdict == "timeout" and outcome.bound < 0


def test_exact_keeps_its_time_limit_and_its_bound(monkeypatch):
    model = with_real_features(plain_model(0, 6, 4, (6, 6, 3)), 0)
    item = Properties.sweep(model, [Budget(0.5, perturb="values")], [0])[0]
    without_attack(monkeypatch)
    monkeypatch.setattr(search, "_STEPS_AT_ROOT", 10**9)
    monkeypatch.setattr(ascent, "_has_stalled", lambda _: False)
    outcome = answer("exact", model, item, timeout=0.2)
    assert outcome.verdict == "timeout" and outcome.bound >= answer("poly-topk", model, item).bound
