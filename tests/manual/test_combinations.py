"""The manual's table of what goes together, against the code."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from edge_models import pooled, stacked

from gcnbench import Budget, Graph, InputError, Instance, Model, Unsupported, registry
from gcnbench.core.property import Properties
from gcnbench.core.topology import Rule, Topology
from support import ROOT

BUDGETS = {"features": Budget(1), "edges": Budget(1, perturb="edges"), "values": Budget(0.1, perturb="values")}
TARGETS = ("nodes", "graphs")
FEATURES = ("bits", "normalised bits", "real")
FORMS = {"native": "native", "portable": "portable-1.0", "box": "box"}


def documented():
    """By (threat, target, features): the forms and the verifiers."""
    section = (ROOT / "docs" / "running.md").read_text().split("## What goes together")[1].split("\n## ")[0]
    table = {}
    for line in [line for line in section.splitlines() if line.startswith("|")][2:]:
        threat, targets, features, forms, *verifiers = (cell.strip() for cell in line.strip("|").split("|"))
        names = set(re.findall(r"`([\w-]+)`", " ".join(verifiers)))
        if "all seven" in verifiers:
            names |= set(registry.NATIVE)
        for target, kind in itertools.product(targets.split(", "), features.split(", ")):
            table[re.search(r"`(\w+)`", threat)[1], target, kind] = set(forms.split(", ")), names
    return table


def network(target, features):
    random = np.random.default_rng(0)
    topology = Topology.of(sp.csr_array(1 - np.eye(3)), [Rule(0.5, 0.5, np.ones(3))])
    values = random.normal(size=(3, 4)) if features == "real" else np.eye(3, 4) + np.eye(3, 4, 1)
    graph = Graph.of(topology, sp.csr_array(values), features == "normalised bits")
    model = Model(graph, stacked("gcn", [4, 3, 3], lambda *shape: random.normal(size=shape)))
    return pooled(model, [0, 0, 0], seed=0) if target == "graphs" else model


def writes(instance, form, folder):
    folder.mkdir(exist_ok=True)
    try:
        return replace(instance, scratch=folder).files(form).onnx.exists()
    except Unsupported:
        return False


def runs(entry, instance, folder):
    model = instance.model
    verifier = entry.for_model(model).load()
    if not entry.serves(model) or not model.needs <= set(verifier.understands):
        return False
    return not hasattr(verifier, "form_for") or writes(instance, verifier.form_for(model), folder)


@pytest.mark.parametrize(("threat", "target", "features"), list(itertools.product(BUDGETS, TARGETS, FEATURES)))
def test_the_table_is_true(threat, target, features, tmp_path):
    try:
        model = network(target, features).under(threat)
        instance = Instance(model, Properties.sweep(model, [BUDGETS[threat]], [0])[0], 10, tmp_path)
    except InputError:
        assert (threat, target, features) not in documented()
        return
    forms = {name for name, form in FORMS.items() if writes(instance, form, tmp_path / name)}
    built_in = [entry for entry in registry.known().values() if entry.origin == registry.BUILT_IN]
    verifiers = {entry.name for entry in built_in if runs(entry, instance, tmp_path / entry.name)}
    assert documented()[threat, target, features] == (forms, verifiers)
