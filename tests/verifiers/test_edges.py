"""The verifiers under flips of edges, against enumeration."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from edge_models import ARCHITECTURES, edge_budgets, edge_model, hub_model, shifted
from hypothesis import given
from hypothesis import strategies as st

import gcnbench
from gcnbench import Block, Budget, Graph, Layer, Model, Property, Term, registry
from gcnbench.batch import Batch
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.exact import exact_margin
from gcnbench.core.network import Network
from gcnbench.core.property import Properties
from gcnbench.core.topology import Rule, Topology
from gcnbench.harness.api import outcomes
from gcnbench.instances.builtin import load_builtin
from gcnbench.instances.prepare import Choices, prepare
from gcnbench.verifiers.edges.search import EdgeRivalSearch
from gcnbench.verifiers.search import driver
from gcnbench.verifiers.search.interface import CALL_EFFORT
from support import never_enumerate, seeds

shapes = {"seed": seeds, "name": st.sampled_from(ARCHITECTURES), "layers": st.integers(1, 3)}


def as_it_is(patch):
    """Graphs as small as these are mostly enumerated whole."""


def only_branch_in_short_turns(patch):
    never_enumerate(patch)
    patch.setattr(driver, "TURN_EFFORT", 1)
    patch.setattr(EdgeRivalSearch, "attack", lambda _: None)


def enumerate_below_the_root(patch):
    only_branch_in_short_turns(patch)
    branch = EdgeRivalSearch.branch
    patch.setattr(EdgeRivalSearch, "branch", lambda search, effort, _: branch(search, effort, 20_000))


def check(model, properties):
    truth = Enumeration(model)
    worst = [truth.worst(properties[row]) for row in range(len(properties))]
    plain = [(name, as_it_is) for name in ("interval", "poly-jensen", "exact")]
    for name, steer in [*plain, ("exact", only_branch_in_short_turns), ("exact", enumerate_below_the_root)]:
        with pytest.MonkeyPatch.context() as patch:
            steer(patch)
            found = outcomes(registry.one(name), Batch.of(model, properties, 60))
        for row, (outcome, margin) in enumerate(zip(found, worst, strict=True)):
            assert outcome.bound <= margin + 1e-12, (name, properties[row])
            right = "unsat" if margin > 0 else "sat"
            assert outcome.verdict in ([right] if name == "exact" else [right, "unknown"]), (name, properties[row])


@given(**shapes, ties=st.booleans())
def test_exact_equals_enumeration_and_no_bound_is_too_high(seed, name, layers, ties):
    model = edge_model(seed, name, layers, ties=ties)
    check(model, Properties.sweep(model, edge_budgets(seed), [0, 1, 2]))


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_rival_that_is_never_ruled_out_does_not_hide_the_witness_of_another(monkeypatch, name):
    model = hub_model(3, name, 2)
    item = Property(0, 0, (1, 2), Budget(4, perturb="edges"))
    model = Model(model.graph, [*model.blocks[:-1], replace(model.blocks[-1], bias=np.array([-1e4, 0, 0]))])
    branch, turns = EdgeRivalSearch.branch, []

    def all_but_the_first(search, effort, small):
        turns.append(search)
        if search is not turns[0]:
            return branch(search, effort, small)
        search.effort += effort

    never_enumerate(monkeypatch)
    monkeypatch.setattr(EdgeRivalSearch, "bound_root", lambda _: None)
    monkeypatch.setattr(EdgeRivalSearch, "branch", all_but_the_first)
    (outcome,) = outcomes(registry.one("exact"), Batch.of(model, Properties.of(model, [item]), 30))
    assert outcome.verdict == "sat" and len(set(turns)) == 2


def test_bounding_gives_way_to_enumeration_once_it_has_cost_as_much(monkeypatch):
    model = hub_model(0, "gcn", 3)
    item = Property(0, 0, (1,), Budget(3, perturb="edges"))
    spent = []

    def never_done(search, effort, small):
        spent.append(effort / (search._instance.enumeration_effort() + CALL_EFFORT))
        search.effort += effort

    monkeypatch.setattr(EdgeRivalSearch, "bound_root", lambda _: None)
    monkeypatch.setattr(EdgeRivalSearch, "branch", never_done)
    model = Model(model.graph, [*model.blocks[:-1], replace(model.blocks[-1], bias=np.array([-1e4, 0, 0]))])
    (outcome,) = outcomes(registry.one("exact"), Batch.of(model, Properties.of(model, [item]), np.inf))
    assert outcome.verdict == "sat" and 1 <= sum(spent) < 1.5


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_near_ties(name, layers):
    for seed, margin in enumerate((-1e-3, 1e-3, -1e-6, 1e-6, 0, 0)):
        model = edge_model(seed, name, layers, most=11)
        item = Property(0, 0, (1,), edge_budgets(seed)[4 + seed])
        model = shifted(model, item, margin)
        check(model, Properties.of(model, [item]))


@given(**shapes)
def test_a_node_that_no_flip_can_affect_keeps_its_scores(seed, name, layers):
    model = edge_model(seed, name, layers, most=4)
    truth, budget = Enumeration(model), edge_budgets(seed)[8 + seed % 2]
    for node in np.flatnonzero(model.threat.unaffected(budget)):
        assert np.ptp(truth.margins(Property(node, 0, (1,), budget))[1]) < 1e-12


def path_gcn(weights, bias):
    """One layer on the path 0-1-2-3-4, in which node i has the feature i."""
    arcs = sp.csr_array(np.eye(5, k=1) + np.eye(5, k=-1))
    topology = Topology.of(arcs, [Rule(0.5, 0.5, np.ones(5))])
    return Model(
        Graph.of(topology, sp.csr_array(np.eye(5))), [Layer(np.stack([weights, np.zeros(5)], 1), np.array([bias, 0]))]
    )


def test_a_deletion_outside_the_receptive_field_counts():
    # Node 0 scores 1/2 - 1.125 / sqrt(2 * 3) > 0, and 1/2 - 1.125 / 2 once node 1 has lost its other edge.
    model = path_gcn(np.array([1, -1.125, 0, 0, 0]), 0)
    (outcome,) = gcnbench.verify(model, Budget(1, perturb="edges"), [0])
    assert (outcome.verdict, outcome.witness) == ("sat", [(1, 2)])


@pytest.mark.parametrize(("bias", "verdict"), [(0, "sat"), (2.0**-100, "unsat"), (-(2.0**-100), "sat")])
def test_a_tie_between_square_roots_is_settled_exactly(bias, verdict):
    # Without the edge 2-3, node 1 scores 3 / sqrt(6) - 3 / sqrt(6) + bias. Before, it scores more.
    model = path_gcn(np.array([3, 0, -3, 0, 0]), bias).with_fragile([(3, 2)])
    assert gcnbench.verify(model, Budget(1, perturb="edges"), [1])[0].verdict == verdict
    assert exact_margin(model, Property(1, 0, (1,), Budget(1, perturb="edges")), np.array([13]))[0] == bias


def test_a_leaf_may_lose_its_edge_if_it_gets_another_far_away():
    arcs = np.zeros((5, 5))
    arcs[[0, 0, 3], [1, 2, 4]] = 1
    topology = Topology.of(sp.csr_array(arcs + arcs.T), [Rule(0, 0, np.zeros(5))])
    weight = np.array([[0, 0], [2, 0], [0, 1], [0, 0], [0, 0]])
    model = Model(Graph.of(topology, sp.csr_array(np.eye(5))), [Layer(weight, np.zeros(2))]).with_fragile(
        [(0, 1), (1, 4)]
    )
    found = [gcnbench.verify(model, Budget(total, perturb="edges"), [0])[0] for total in (1, 2)]
    assert [(outcome.verdict, outcome.witness) for outcome in found] == [("unsat", None), ("sat", [(0, 1), (1, 4)])]


@pytest.mark.parametrize(("name", "robust"), [("citeseer", 432), ("cora_ml", 388), ("pubmed", 420)])
def test_the_sample_of_zuegner_and_guennemann(data, name, robust):
    model = load_builtin(name, data)[0]
    nodes = np.random.RandomState(481516).choice(model.graph.node_count, 500, replace=False)
    verdicts = [outcome.verdict for outcome in gcnbench.verify(model, Budget(5, 3, perturb="edges"), nodes, timeout=60)]
    assert (verdicts.count("unsat"), verdicts.count("sat")) == (robust, 500 - robust)


def test_the_cora_benchmark_of_scip_mpnn_is_decided_whole(data):
    if not (data / "scip-mpnn/cora.npz").exists():
        pytest.skip("needs scip-mpnn/cora.npz in GCNBENCH_DATA")
    saved = np.load(data / "scip-mpnn/cora.npz")
    bits = sp.csr_array(
        (np.ones(len(saved["attr_indices"])), saved["attr_indices"], saved["attr_indptr"]), saved["attr_shape"]
    )
    edges = sp.coo_array((np.ones(saved["edge_index"].shape[1]), saved["edge_index"][::-1]), (bits.shape[0],) * 2)
    blocks = [
        Block([Term(at - 1, saved[f"neighbour{at}"], 0), Term(at - 1, saved[f"root{at}"])], saved[f"bias{at}"], not at)
        for at in range(2)
    ]
    model = prepare(edges, bits, Choices(direction="keep")).model_of(Network(blocks, ["sum"]))
    assert (model.predictions[saved["targets"]] == saved["predicted"]).all()
    budget = Budget(10, local=5, perturb="edges", isolate=True)
    found = gcnbench.verify(model, budget, saved["targets"], timeout=60)
    assert {outcome.verdict for outcome in found} == {"sat", "unsat"}
    for target, outcome in list(zip(saved["targets"], found, strict=True))[::20]:
        small = model.under("edges").threat.around(target)[1]
        if len(small.graph.topology.fragile) <= 10:
            worst = Enumeration(small).worst(Properties.sweep(small, [budget], [0])[0])
            assert (outcome.verdict == "unsat") == (worst > 0)
