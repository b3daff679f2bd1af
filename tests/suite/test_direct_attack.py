"""Fragile pairs that depend on the instance: all those with its own node at one end."""

import gc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import vnnlib
from edge_models import ARCHITECTURES, edge_budgets, model_on
from hypothesis import given, settings
from hypothesis import strategies as st

import gcnbench
from gcnbench import Budget, InputError, Instance, Model, Outcome, SoundnessError, registry
from gcnbench.baselines.milp.verifier import Milp
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.core.model import ABILITIES
from gcnbench.core.property import Properties
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import read_query
from gcnbench.harness.audit import OnnxCheck
from gcnbench.verifiers.edges.search import EdgeWorker
from support import adapter, answers, cli, never_enumerate, refusal, run, save_inputs, seeds

names = st.sampled_from(ARCHITECTURES)


def direct_model(seed, name, layers):
    """Directed or not, with either flow, and for some seeds with up to four listed pairs too."""
    random = np.random.default_rng([seed, 8])
    directed = random.random() < 0.3
    nodes = 5 if directed else 9
    links = (random.random((nodes, nodes)) < 0.3) & ~np.eye(nodes, dtype=bool)
    links[0, 1], links[1, 0] = True, False
    model = model_on(links if directed else np.triu(links) | np.triu(links).T, name, layers, random)
    topology = replace(model.graph.topology, reversed_flow=directed and random.random() < 0.5)
    model = Model(model.graph.with_topology(topology), model.blocks)
    listed = random.permutation(topology.pairs(topology.edges))[: random.choice([0, 4])]
    model = model.with_fragile("target", listed)
    return model.with_budgets_by_degree() if seed % 4 == 0 else model


@settings(max_examples=40)
@given(seeds, names, st.integers(1, 3), st.booleans())
def test_against_enumeration(seed, name, layers, bounds_only):
    model = direct_model(seed, name, layers)
    properties = Properties.sweep(model, edge_budgets(seed)[2:8], [0, 3])
    truths = {node: Enumeration(model.for_target(node)) for node in (0, 3)}
    with pytest.MonkeyPatch.context() as patch:
        if bounds_only:
            never_enumerate(patch)
        for verifier in ("poly-jensen", "exact"):
            for row, outcome in enumerate(answers(registry.one(verifier).for_model(model).load(), model, properties)):
                worst = truths[properties[row].node].worst(properties[row])
                assert outcome.bound is None or outcome.bound <= worst + 1e-9 * (1 + abs(worst))
                assert outcome.verdict in ("unsat" if worst > 0 else "sat", "unknown" * (verifier != "exact"))


@settings(max_examples=40)
@given(seeds, st.sampled_from(ARCHITECTURES[:4]))
def test_one_network_serves_every_target(tmp_path_factory, seed, name):
    model, random = direct_model(seed, name, 2), np.random.default_rng(seed)
    content = to_onnx(model)
    read, check = from_onnx(content), OnnxCheck(content, model)
    assert read.digest == model.digest and read.needs == model.needs
    for target in (0, 1, 4):
        listed = model.for_target(target)
        codes = np.sort(random.permutation(listed.graph.topology.fragile)[:5])
        witness = model.threat.decode(codes)
        scores, used = check.run(witness, target)
        np.testing.assert_allclose(scores, listed.scores(witness), atol=1e-4 * (1 + np.abs(scores).max()))
        assert used.tolist() == [*listed.threat.used(codes, target), target, -target]

        # Any input at all means the flips that `witness_at` reads from it.
        values = np.append(random.random(model.threat.input_shape[0] - 1), target + 0.5).astype(np.float32)
        _, used = check.runtime.run(None, {"flip": values})
        assert used.tolist() == model.threat.used(model.threat.encode(model.threat.witness_at(values)), target)

    item = Properties.sweep(model, [Budget(2, perturb="edges")], [4])[0]
    query = Instance(model, item, 1, tmp_path_factory.mktemp("files")).files().vnnlib
    assert vnnlib.parse_query_file(str(query)).networks and read_query(query, read).property == item
    query.write_text(query.read_text().replace("used[5] -4.0", "used[5] -3.0"))
    with pytest.raises(InputError, match="make it the target"):
        read_query(query, read)


@pytest.mark.parametrize("seed", range(1, 5))
def test_milp_and_a_cut_instance(seed):
    model = direct_model(seed, "gcn", 2)
    item = Properties.sweep(model, [Budget(2, perturb="edges")], [3])[0]
    instance, worst = Instance(model, item, 60, Path()), Enumeration(model.for_target(3)).worst(item)
    assert Milp().verify(instance).verdict == ("unsat" if worst > 0 else "sat")
    part = instance.cut()
    assert "direct" not in part.model.needs and Enumeration(part.model).worst(part.property) == pytest.approx(worst)


def test_a_pair_that_is_not_at_the_target_makes_a_bad_witness():
    class Elsewhere(gcnbench.Verifier):
        name, understands = "elsewhere", ABILITIES

        def verify(self, instance):
            return Outcome("sat", witness=[(1, 2)])

    model = direct_model(1, "gcn", 2).with_fragile("target")
    with pytest.raises(SoundnessError, match="neither listed as fragile nor at the target"):
        gcnbench.verify(model, Budget(1, perturb="edges", isolate=True), [0], verifier=Elsewhere())


def test_from_the_command_line(tmp_path, tiny_model):
    given = [*save_inputs(tmp_path, tiny_model), "--perturb", "edges", "--budgets", "1,2", "--fragile", "target"]
    cli("generate", *given, "--fragile", "present", "--local", 2, "--by-degree", "--out", tmp_path / "direct")
    assert len(list((tmp_path / "direct" / "onnx").iterdir())) == 1
    old = adapter(tmp_path, "old", "understands = ('edges',)\ndef verify(self, instance): return Outcome('unsat')")
    _, rows = run(tmp_path / "direct", "exact", old, options=["--onnx-checks", "all"])
    model = tiny_model.with_fragile(["target", "present"]).with_budgets_by_degree().under("edges")
    for row in rows:
        item = Properties.sweep(model, [Budget(int(row["global"]), 2, perturb="edges")], [int(row["node"])])[0]
        truth = "unsat" if Enumeration(model.for_target(item.node)).worst(item) > 0 else "sat"
        assert row["verdict"] == (truth if row["verifier"] == "exact" else "unsupported")
    assert "--local" in refusal("generate", *given, "--by-degree", "--out", tmp_path / "other")


def test_a_finished_target_leaves_no_arrays_for_the_garbage_collector():
    """A command seldom collects, and each target has a work space of its own."""
    model = direct_model(1, "gcn", 2)
    gc.collect()
    gc.disable()
    try:
        outcomes = gcnbench.verify(model, Budget(2, perturb="edges"), verifier="poly-jensen", jobs=1)
        workers = [kept for kept in gc.get_objects() if type(kept) is EdgeWorker]
    finally:
        gc.enable()
    assert any(outcome.verdict == "sat" for outcome in outcomes) and len(workers) <= 1
