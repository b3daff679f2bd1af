"""Networks whose values are far from 1: each gets the right verdict, or is refused."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from edge_models import edge_model
from hypothesis import given, settings

import gcnbench
from gcnbench import Block, Budget, Graph, InputError, Layer, Model, Property, Term, registry
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.exact import exact_margin
from gcnbench.core.outcome import UNSAT, Outcomes
from gcnbench.harness.referee import Claim, Referee
from gcnbench.harness.thresholds import with_lower_score
from gcnbench.verifiers.features.poly import PolyTopK
from support import cli, plain_model, refusal, save_inputs, seeds


def scaled(model, powers):
    """A network without biases, with further layers after its first that only multiply by these powers of two."""
    first, *rest = (replace(block, bias=0 * block.bias) for block in model.blocks)
    blocks = [first]
    for power in powers:
        blocks.append(Block([Term(len(blocks) - 1, 2.0**power * np.eye(first.width))], first.bias, relu=power % 2))
    for block in rest:
        blocks.append(replace(block, terms=[replace(term, source=len(blocks) - 1) for term in block.terms]))
    return Model(model.graph, blocks)


@settings(max_examples=settings.default.max_examples // 3)
@given(seeds)
def test_positive_factors_change_no_verdict(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        model, budget = plain_model(seed, 3, 3, (4, 3, 2), density=0.7), Budget(2)
    else:
        model, budget = edge_model(seed, "gcn", 3, most=6), Budget(2, perturb="edges", isolate=True)
    down, up = random.integers(-126, -80, random.integers(10)), random.integers(60, 118, random.integers(3))
    powers = [*down, *up] if random.random() < 0.5 else [*up, *down]
    plain, extreme = scaled(model, []), scaled(model, powers)
    truth = Enumeration(plain)
    for name in registry.NATIVE:
        entry = registry.one(name)
        if not entry.serves(extreme):
            continue
        (outcome,) = gcnbench.verify(extreme, budget, [0], verifier=name, jobs=1)
        label = int(extreme.predictions[0])  # which underflow may have changed
        worst = truth.worst(Property(0, label, tuple(set(range(plain.class_count)) - {label}), budget))
        right = "unsat" if worst > 0 else "sat"
        assert outcome.verdict in ([right] if name == "exact" else [right, "unknown"]), (name, powers)
        assert Fraction(outcome.bound) <= Fraction(worst + truth.noise) * Fraction(2) ** int(sum(powers))


@pytest.mark.parametrize("perturb", ["features", "edges"])
@pytest.mark.parametrize("powers", [[120] * 9, [112] * 3, [-120] * 9 + [120] * 9])
def test_a_network_outside_the_range_is_refused(perturb, powers):
    model = scaled(plain_model(0, 4, 3, density=1).under(perturb), powers)
    with pytest.raises(InputError, match=r"layer \d+, .* 2\*\*250"):
        gcnbench.verify(model, Budget(1, perturb=perturb))


def test_commands_refuse_such_a_network_but_serve_one_that_only_overflows_float32(tmp_path):
    def generate(power):
        model = plain_model(13, 4, 3, (5, 4, 3), density=0.5)
        layers = [Layer(layer.weight * 2.0**power, 0 * layer.bias) for layer in model.layers]
        inputs = save_inputs(tmp_path, Model(model.graph, layers))
        return "generate", *inputs, "--budgets", 3, "--out", tmp_path / "folder"

    assert "2**250" in refusal(*generate(100))
    cli(*generate(60))
    cli("run", tmp_path / "folder", "--verifiers", "exact", "--onnx-checks", "all", "--out", tmp_path / "run")
    assert ",sat," in (tmp_path / "run/results.csv").read_text()


@pytest.mark.parametrize("bound", [np.inf, np.nan])
def test_a_bound_that_is_not_finite_proves_nothing(monkeypatch, bound):
    def answer(self, batch):
        yield replace(Outcomes.blank(np.arange(1), UNSAT), bound=np.array([bound]))

    monkeypatch.setattr(PolyTopK, "answer", answer)
    (outcome,) = gcnbench.verify(plain_model(0), Budget(1), [0], verifier="poly-topk")
    assert outcome.verdict == "error" and "proves nothing" in outcome.note


def with_shared_bias(shared):
    """The margin is 40 - 39 x, for one feature x that is 0."""
    layers = [Layer(np.array([[1, 0]]), np.array([0, 1])), Layer(np.array([[0, 39], [40, 0]]), np.full(2, shared))]
    return Model(Graph(np.eye(1), np.zeros((1, 1))), layers)


@pytest.mark.parametrize("shared", [0, 2.0**60])
@pytest.mark.parametrize(("bound", "ruling"), [(30, "contradicted"), (1.01, "contradicted"), (0.99, "confirmed")])
def test_no_bias_absorbs_the_referees_threshold(shared, bound, ruling):
    claim = Claim(Property(0, 0, (1,), Budget(1, 1)), proof=True, bound=bound)
    ((found,),) = Referee(with_shared_bias(shared), {}, 60, 1).review([claim])
    assert (found.on_proof, found.on_bound) == ("confirmed", ruling)


@pytest.mark.parametrize("amount", [0.1, -1 / 3, 1e30 / 7, 1e-60, -1e-60])
def test_a_score_is_lowered_exactly(amount):
    lowered = with_lower_score(with_shared_bias(2.0**60), 0, amount)
    margin, _ = exact_margin(lowered, Property(0, 0, (1,), Budget(0)), np.empty(0, int))
    surplus = 40 - margin - Fraction(amount)
    assert surplus == 0 if abs(amount) > 1e-20 else 0 <= surplus <= Fraction(2) ** -149


def test_a_search_through_many_near_ties():
    """Both classes have the same weights, so every graph leaves the margin at the bias."""
    model = gcnbench.from_arrays(1 - np.eye(8), np.ones((8, 1)), [np.ones((1, 2))], [np.array([1e-20, 0])])
    budget = Budget(2, perturb="edges")
    assert gcnbench.verify(model, budget, [0], timeout=600)[0].verdict == "unsat"
