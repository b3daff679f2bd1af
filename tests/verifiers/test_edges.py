"""The verifiers under flips of edges, against enumeration."""

import numpy as np
import pytest
import scipy.sparse as sp
from edge_models import ARCHITECTURES, edge_budgets, edge_model, shifted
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
from gcnbench.verifiers.edges import costs, subproblem
from gcnbench.verifiers.edges.verifiers import Worker
from support import seeds

shapes = {"seed": seeds, "name": st.sampled_from(ARCHITECTURES), "layers": st.integers(1, 3)}


def check(model, properties):
    truth = Enumeration(model)
    worst = [truth.worst(properties[row]) for row in range(len(properties))]
    for name in ("interval", "poly-jensen", "exact"):
        found = outcomes(registry.one(name), Batch.of(model, properties, 60))
        for row, (outcome, margin) in enumerate(zip(found, worst, strict=True)):
            assert outcome.bound <= margin + 1e-12, (name, properties[row])
            right = "unsat" if margin > 0 else "sat"
            assert outcome.verdict in ([right] if name == "exact" else [right, "unknown"]), (name, properties[row])


@given(**shapes, ties=st.booleans())
def test_exact_equals_enumeration_and_no_bound_is_too_high(seed, name, layers, ties):
    model = edge_model(seed, name, layers, ties=ties)
    check(model, Properties.sweep(model, edge_budgets(seed), [0, 1, 2]))


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_near_ties(name, layers):
    for seed, margin in enumerate((-1e-3, 1e-3, -1e-6, 1e-6, 0, 0)):
        model = edge_model(seed, name, layers, most=11)
        item = Property(0, 0, (1,), edge_budgets(seed)[4 + seed])
        model = shifted(model, item, margin)
        check(model, Properties.of(model, [item]))


def cost_tables(model, item):
    """The scaled margin, and for a set of flips the sum of the root's costs, with the gates as the set leaves them."""
    worker = Worker(Batch.of(model, Properties.of(model, [item]), np.inf), lambda _: None)
    worker.begin(0)
    space, wiring = worker.space, worker.net.wiring
    costs.fill_costs(
        worker.net,
        space.centre,
        space.freedom,
        space.boxes,
        item.label,
        item.rivals[0],
        True,
        space.costs,
        space.backward,
    )

    def total(flipped):
        cost = 0.0
        for source in range(space.centre.zone.within[-1]):
            first, end = space.freedom.room[source : source + 2, subproblem.FIRST]
            own, gate = flipped[wiring.flip[space.freedom.arc[first:end]]] > 0, space.costs.gate[source]
            is_open = gate >= 0 and flipped[wiring.flip[gate]] == (wiring.change[wiring.flip[gate]] > 0)
            start = space.costs.start[source] + (own.sum() - 1) * len(own)
            cost += space.costs.table[: 1 + is_open, start : start + len(own)][:, own].sum() if own.any() else 0
        return cost

    return worker, total


@given(**shapes)
def test_the_costs_bound_the_margin_on_every_allowed_set(seed, name, layers):
    """The verdicts rest on this, but an attack or an easy margin could hide a fault in it."""
    model = edge_model(seed, name, layers)
    item, topology = Property(0, 0, (1,), edge_budgets(seed)[6 + seed % 4]), model.graph.topology
    (worker, total), (sets, margins) = cost_tables(model, item), Enumeration(model).margins(item)
    (code, operator), _ = worker.net.layer_scales[-1]
    degrees = [topology.matrix(np.setxor1d(topology.edges, topology.fragile[flips > 0]))[[0]].nnz for flips in sets]
    scaled = margins * worker.net.powers[code, degrees + worker.net.offsets[operator, 0]]
    for flips, margin in zip(sets, scaled, strict=True):
        assert scaled[0] + total(flips) <= margin + 1e-9 * (1 + np.abs(scaled).max())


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
