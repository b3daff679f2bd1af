import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from scipy.optimize import linprog

import gcnbench
from gcnbench import Budget, registry
from gcnbench.conformance.enumeration import Enumeration
from gcnbench.experiments.collective import CollectiveSetup, certify_collectively
from gcnbench.instances.builtin import load_builtin
from gcnbench.report.collective import read_curve
from gcnbench.verifiers.collective.certificate import collective_curve
from support import cli, plain_model, plugin, read_csv, refusal, seeds


@settings(max_examples=25)
@given(seed=seeds)
def test_it_never_exceeds_the_true_collective_robustness(seed, tmp_path_factory):
    model = plain_model(seed, 6, 2, [(3, 2), (2,), (3, 3, 2)][seed % 3], density=0.25)
    flips, local = ["both", "add", "delete"][seed // 3 % 3], [None, 1][seed // 9 % 2]
    folder, question = tmp_path_factory.mktemp("collective"), CollectiveSetup(flips, local, tuple(range(6)))
    certify_collectively(folder, "tiny", model, registry.one("exact"), question, 1)
    curve, truth = read_curve(folder), Enumeration(model)
    for budget, certified, naive in curve[["budget", "certified", "naive"]].to_numpy():
        asked = Budget(int(budget), local, flips)
        others = [tuple(c for c in range(2) if c != label) for label in model.predictions]
        items = [gcnbench.Property(node, model.predictions[node], others[node], asked) for node in range(6)]
        kept = np.array([truth.margins(item)[1] > 0 for item in items])
        assert naive == pytest.approx(kept.all(axis=1).mean())
        assert naive - 1e-12 <= certified <= kept.mean(axis=0).min() + 1e-12


@settings(max_examples=20)
@given(seeds)
def test_it_reaches_the_primal_optimum_and_stays_valid_when_stopped(seed):
    random = np.random.default_rng(seed)
    fields, radii = (random.random((150, 150)) < 0.02) | np.eye(150, dtype=bool), random.integers(0, 12, 150)
    budgets = [0, 3, 11, 40]
    stopped = [collective_curve(sp.csr_array(fields), radii, budgets, seconds) for seconds in (1e-9, 3e-4)]
    for point, *early in zip(collective_curve(sp.csr_array(fields), radii, budgets), *stopped, strict=True):
        rows = np.block([[np.diag(radii), -1.0 * fields], [np.zeros((1, 150)), np.ones((1, 150))]])
        limits = [(0, int(radius <= point.budget)) for radius in radii] + [(0, None)] * 150
        lost = -linprog(np.repeat([-1, 0], 150), rows, [0] * 150 + [point.budget], bounds=limits).fun
        assert point.certified == 150 - np.floor(lost + 1e-7)
        assert all(point.naive <= other.certified <= point.certified for other in early)


@pytest.mark.parametrize(
    ("name", "true", "published"),
    [
        ("citeseer", [0.9230, 0.7648, 0.5097, 0.3599], [0.9746, 0.9173, 0.7539, 0.6395]),
        ("cora_ml", [0.8307, 0.5065, 0.2097, 0.0972], [0.8928, 0.6497, 0.3883, 0.2661]),
        ("pubmed", [0.7974, 0.5660], None),
    ],
)
def test_the_authors_radii_give_the_known_curves(data, author_radii, name, true, published):
    model = load_builtin(name, data)[0]
    count, budgets = model.graph.node_count, [20, 100, 500, 1000][: len(true)]

    def shares(fields):
        return [
            round(p.certified / count, 4)
            for p in collective_curve(fields, author_radii[f"{name}_poly_delete"], budgets)
        ]

    assert shares(model.receptive_fields(range(count))) == true
    if published:
        with np.load(data / "datasets" / f"{name}.npz") as raw:
            cites = sp.csr_array((raw["adj_data"], raw["adj_indices"], raw["adj_indptr"])) + sp.eye_array(count)
        assert shares(sp.csr_array((cites @ cites) > 0)) == published


@pytest.mark.draws
def test_the_command_takes_any_verifier_and_keeps_its_folder(tiny, tmp_path):
    for name, verifier in (("ours", "exact"), ("theirs", plugin(tmp_path, "honest", "pass"))):
        cli("collective", tiny, "--verifier", verifier, "--budgets", "0-4", "--out", tmp_path / name)
    curve = read_csv(tmp_path / "ours" / "collective.csv")
    assert curve == read_csv(tmp_path / "theirs" / "collective.csv")
    assert [row["budget"] for row in curve] == list("01234")
    assert float(curve[0]["certified"]) == 1 > float(curve[-1]["certified"])
    assert (tmp_path / "ours" / "plots" / "collective.png").stat().st_size
    assert "different settings" in refusal("collective", tiny, "--flips", "add", "--out", tmp_path / "ours")


def test_no_curve_rests_on_a_wrong_proof(tiny, tmp_path):
    arguments = [
        "collective",
        tiny,
        "--verifier",
        plugin(tmp_path, "yes", "return Outcome('unsat')"),
        "--budgets",
        "0-4",
    ]
    assert "yes certifies node" in cli(*arguments, "--out", tmp_path / "out", code=1).err
    assert not (tmp_path / "out" / "collective.csv").exists()
