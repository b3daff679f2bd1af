"""The three ways to add a verifier, Marabou, and the VNN-COMP scripts."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gcnbench
from gcnbench import Block, Budget, Graph, Layer, Model, Term, registry
from gcnbench.batch import Batch
from gcnbench.conformance.trials import trials
from gcnbench.core.property import Properties
from gcnbench.formats.answers import read_answer
from gcnbench.formats.folder import read_folder
from gcnbench.harness.api import outcomes
from gcnbench.harness.audit import OnnxCheck
from support import ROOT, cli, plain_model, plugin, read_csv, refusal

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"
needs_marabou = pytest.mark.skipif(not importlib.util.find_spec("maraboupy"), reason="maraboupy has no wheel here")


@pytest.fixture(autouse=True)
def our_commands(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("GCNBENCH", "gcnbench")


def verdicts_beside_exact(suite, out, verifier, *options):
    cli("run", suite, "--verifiers", f"exact,{verifier}", "--timeout", 100, *options, "--out", out)
    verdicts = [row["verdict"] for row in read_csv(out / "results.csv")]
    exact, other = verdicts[: len(verdicts) // 2], verdicts[len(verdicts) // 2 :]
    assert set(exact) == {"sat", "unsat"}
    return exact, other


@pytest.mark.parametrize("example", ["one_flip.py", "solver.toml", "scripts.toml"])
def test_the_examples_agree_with_exact(tiny, tmp_path, example):
    exact, other = verdicts_beside_exact(tiny, tmp_path / "run", EXAMPLES / example, "--budgets", 1)
    assert exact == other


def test_the_docs_show_the_examples_as_they_are():
    page = (ROOT / "docs" / "adding-a-verifier.md").read_text()
    assert all((EXAMPLES / name).read_text() in page for name in ("one_flip.py", "solver.toml", "scripts.toml"))
    assert len((EXAMPLES / "one_flip.py").read_text().splitlines()) < 30


def test_an_installed_package_is_found(tiny, tmp_path, monkeypatch):
    source = shutil.copytree(EXAMPLES, tmp_path / "source")
    install = ["-m", "pip", "install", "--quiet", "--no-build-isolation", "--no-index", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, *install, source], check=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert re.search(r"one-flip +package gcnbench-one-flip 1.0 +ready", cli("verifiers").out)
    exact, other = verdicts_beside_exact(tiny, tmp_path / "run", "one-flip", "--budgets", "0,1")
    assert exact == other


def test_a_class_registered_in_python_is_found(tiny_model, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})

    @gcnbench.register
    class Shrug(gcnbench.Verifier):
        name = "shrug"

        def verify(self, instance):
            return gcnbench.Outcome("unknown", note=f"node {instance.property.node}")

    assert gcnbench.verify(tiny_model, Budget(1), [2], verifier="shrug")[0].note == "node 2"


@pytest.mark.parametrize(
    ("rule", "form", "verdict"),
    [
        ('result = "unknown"', "portable-2.0", "unknown"),
        ('result = "timed-out"', "native", "timeout"),
        ("nonsense = 1", "native", "error"),
    ],
)
def test_the_standards_test_solver(tiny_model, tmp_path, rule, form, verdict):
    (tmp_path / "rules.toml").write_text(
        f'[solver]\nname = "x"\nversion = "1.0.0"\n[[rules]]\nmatch = "*.vnnlib"\n{rule}\n'
    )
    (tmp_path / "test.toml").write_text(f'command = ["vnnlibTestSolver", "--config", "rules.toml"]\nform = "{form}"\n')
    assert gcnbench.verify(tiny_model, Budget(1), [0], verifier=str(tmp_path / "test.toml"))[0].verdict == verdict


@pytest.mark.parametrize(
    ("script", "verdict", "note"),
    [
        ("echo unsupported; echo too deep", "unsupported", "too deep"),
        ("echo 'Unsupported: too wide'; exit 3", "unsupported", "too wide"),
        ("echo sat; echo '((X_0 -7.0) (X_1 42.0))'", "error", "bad witness: input 0 is -7"),
        ("echo sat; echo '((X_0 0.4) (X_1 1.0))'", "error", "bad witness: input 0 is 0.4"),
        ("echo sat; echo '((X_0 0.000001) (X_1 1.0))'", "sat", ""),
        ('echo error "${@: -4}"', "error", "--depth 7 --quick-start true"),
    ],
)
def test_what_an_executable_may_answer(tmp_path, script, verdict, note):
    (tmp_path / "t.sh").write_text(script)
    (tmp_path / "t.toml").write_text(
        'command = ["bash", "t.sh"]\nform = "portable-1.0"\n[options]\ndepth = 1\nquick-start = true'
    )
    model = Model(Graph([[1]], [[1, 0]]), [Layer(np.eye(2), np.array([0.5, 0]))])
    batch = Batch.of(model, Properties.sweep(model, [Budget(2)]), 60)
    (outcome,) = outcomes(registry.one(f"{tmp_path / 't.toml'}:depth=7"), batch, strict=False)
    assert outcome.verdict == verdict and outcome.note.startswith(note)


def test_answers_in_both_syntaxes():
    assert read_answer(["sat", "((X_0 0.0)", " (X_1 1.0)", " (Y_0 0.3))"], "X", 2)[1].tolist() == [0, 1]
    assert read_answer(["sat", "Y real [1]", "7", "X float32 [1,2]", "1", "0"], "X", 2)[1].tolist() == [1, 0]
    for lines in (["not unsat"], [], ["sat", "((X_0 0.0))"], ["sat", "X real [2]", "nan", "1"]):
        with pytest.raises(ValueError, match=r"verdict|assignment"):
            read_answer(lines, "X", 2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "command = ['absent-solver']", "absent-solver was not found"),
        ("a.toml", "comand = ['x']", "unknown key 'comand'"),
        ("a.toml", 'scripts = "C:\\solver"', "single quotes"),
        ("a.toml", "command = ['x']\nname = '../x'", "name"),
        ("a.py", "x = 1\nimport absent_module", "a.py, line 2: ModuleNotFoundError"),
        ("a.py", "x = 1", "no subclass"),
    ],
)
def test_a_verifier_that_cannot_run_says_why(tiny, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    assert message in refusal("run", tiny, "--verifiers", tmp_path / name, "--out", tmp_path / "run")


@pytest.mark.parametrize("name", ["exact", "interval"])
def test_check_verifier_passes_sound_ones(name):
    shown = cli("check-verifier", name).out
    assert "passed" in shown
    assert bool(re.search(r"needle +8 +0 +0", shown)) == (name == "exact")


@pytest.mark.parametrize(
    ("flaw", "kind"),
    [
        ("margins.min() > -2e-5", "near-tie"),
        ("margins.min() >= 0", "exact tie"),
        ("(margins <= 0).mean() < 1e-3", "needle"),
    ],
)
def test_check_verifier_catches_unsound_ones(tmp_path, flaw, kind):
    shown = cli(
        "check-verifier", plugin(tmp_path, "flawed", f"if {flaw}: return Outcome('unsat')"), "--jobs", 1, code=1
    ).out
    assert re.search(f"{kind} model.*wrong unsat", shown)


@needs_marabou
def test_marabou_agrees_with_exact(tiny, tmp_path):
    exact, other = verdicts_beside_exact(tiny, tmp_path / "run", "marabou")
    assert exact == other


@needs_marabou
@pytest.mark.parametrize(
    ("budget", "convolve"), [(Budget(2, 1, "add"), (True, False)), (Budget(3, 2, "delete"), (True,) * 3)]
)
def test_marabou_on_other_budgets_and_layers(budget, convolve):
    model = plain_model(5, 4, 3, (4,) * (len(convolve) - 1) + (2,), convolve, density=0.5)
    exact, marabou = (
        [o.verdict for o in gcnbench.verify(model, budget, verifier=v, timeout=100)] for v in ("exact", "marabou")
    )
    assert exact == marabou


@needs_marabou
def test_marabou_reads_blocks_but_no_normalised_rows():
    models = {trial.kind: trial.model for trial in trials(0)}
    exact, marabou, refused = (
        [o.verdict for total in (0, 3) for o in gcnbench.verify(models[kind], Budget(total, 2), [0, 2], verifier=v)]
        for kind, v in (("blocks", "exact"), ("blocks", "marabou"), ("row-normalised", "marabou"))
    )
    assert (marabou, set(exact), set(refused)) == (exact, {"sat", "unsat"}, {"unsupported"})


@needs_marabou
@pytest.mark.parametrize(("lead", "verdict"), [(1.5, "sat"), (2.5, "unsat")])
def test_marabou_on_two_terms_that_no_relu_follows(lead, verdict):
    """The one flip costs 2. In the portable form, Marabou would double the lead."""
    graph = Graph(np.eye(1), np.zeros((1, 1)))
    weight = np.array([[-1.0, 0.0]])
    first = Block([Term(-1, weight, 0), Term(-1, weight, None)], np.array([lead, 0.0]), relu=False)
    last = Block([Term(0, np.eye(2), None)], np.zeros(2), relu=False)
    assert gcnbench.verify(Model(graph, [first, last]), Budget(1), verifier="marabou")[0].verdict == verdict


@needs_marabou
def test_marabou_does_not_certify_an_exact_tie():
    tie = next(trial for trial in trials(0) if trial.kind == "exact tie")
    assert gcnbench.verify(tie.model, Budget(5), verifier="marabou", timeout=100)[0].verdict == "sat"


@needs_marabou
def test_marabou_on_weights_of_very_different_sizes():
    for trial in (trial for trial in trials(0) if trial.kind == "badly scaled"):
        exact, marabou = (
            [o.verdict for o in gcnbench.verify(trial.model, Budget(4, 2), verifier=v, timeout=100)]
            for v in ("exact", "marabou")
        )
        assert exact == marabou and "sat" in exact


def with_a_faded_neuron(bias, outgoing, lead):
    """The rival gains the first neuron, which reads feature 0. Weight decay has left little of the second."""
    graph = Graph(np.ones((1, 1)), np.zeros((1, 2)))
    first = Layer(np.array([[1.0, 2e-10], [0.0, 2e-10]]), np.array([0.0, bias]))
    last = Layer(np.array([[0.0, 1.0], [outgoing, 0.0]]), np.array([lead, 0.0]))
    return Model(graph, [first, last])


@needs_marabou
@pytest.mark.parametrize("budget", [Budget(1), Budget(1.0, perturb="values")], ids=["flips", "values"])
@pytest.mark.parametrize("bias", [-1.0, 1.0], ids=["off", "on"])
@pytest.mark.parametrize(("lead", "verdict"), [(0.5, "sat"), (1.5, "unsat")])
def test_marabou_on_a_neuron_that_hardly_moves(budget, bias, lead, verdict):
    """Left to itself, it would fix that neuron at its lowest value, and with it both features."""
    model = with_a_faded_neuron(bias, outgoing=0.01, lead=lead)
    assert gcnbench.verify(model, budget, verifier="marabou")[0].verdict == verdict


@needs_marabou
@pytest.mark.parametrize(("weight", "bias"), [(1.0, -1 + 4e-6), (-1.0, 1 - 4e-6)], ids=["barely on", "barely off"])
@pytest.mark.parametrize(("lead", "verdict"), [(0.5, "sat"), (1.5, "unsat")])
def test_marabou_on_a_relu_that_only_just_crosses_zero(weight, bias, lead, verdict):
    """The second neuron crosses zero only where feature 0 is flipped, and the rival needs that flip."""
    first = Layer(np.array([[1.0, weight], [0.0, 0.0]]), np.array([0.0, bias]))
    last = Layer(np.array([[0.0, 1.0], [0.01, 0.0]]), np.array([lead, 0.0]))
    model = Model(Graph(np.ones((1, 1)), np.zeros((1, 2))), [first, last])
    assert gcnbench.verify(model, Budget(1), verifier="marabou")[0].verdict == verdict


@needs_marabou
def test_marabou_is_not_asked_where_a_narrow_range_matters():
    model = with_a_faded_neuron(1.0, outgoing=1e6, lead=0.5)
    (outcome,) = gcnbench.verify(model, Budget(1e-6, perturb="values"), verifier="marabou")
    assert outcome.verdict == "unsupported" and "for a point" in outcome.note

    first, last = model.layers
    copies = [0] + [1] * 200  # of the faded neuron, which together move the score
    wide = Model(
        model.graph, [Layer(first.weight[:, copies], first.bias[copies]), Layer(last.weight[copies], last.bias)]
    )
    (outcome,) = gcnbench.verify(wide, Budget(1.0, perturb="values"), verifier="marabou")
    assert outcome.verdict == "unsupported" and "for a constant" in outcome.note


@needs_marabou
def test_an_instance_too_large_to_write_out_is_unsupported():
    (outcome,) = gcnbench.verify(plain_model(0, 3, 9000, density=1), Budget(1), [0], verifier="marabou")
    assert outcome.verdict == "unsupported" and "27,000 inputs" in outcome.note


def test_the_competition_benchmark(tmp_path):
    script = [sys.executable, ROOT / "vnncomp" / "generate_properties.py", "7", "--suites", "demo"]
    subprocess.run(script, cwd=tmp_path, check=True)
    listing = (tmp_path / "instances.csv").read_text()
    for seed in (-7, 2**256 - 1, 7):
        cli("competition", seed, "--suites", "demo", "--out", tmp_path)
        assert ((tmp_path / "instances.csv").read_text() == listing) == (seed == 7)
    assert len(list((tmp_path / "vnnlib").iterdir())) == len(listing.splitlines())
    assert sum(float(line.split(",")[2]) for line in listing.splitlines()) <= 6 * 3600
    answers = read_csv(tmp_path / "answers.csv")
    assert {("sat", "easy"), ("unsat", "easy"), ("unsat", "hard")} <= {(r["answer"], r["difficulty"]) for r in answers}
    cli("run", tmp_path, "--verifiers", "exact", "--out", tmp_path / "run")
    assert [row["verdict"] for row in read_csv(tmp_path / "run" / "results.csv")] == [row["answer"] for row in answers]
    (benchmark,) = read_folder(tmp_path)
    check = OnnxCheck(benchmark.onnx_bytes(), benchmark.model)
    broken = {item: known.witness for item, known in benchmark.answers.read().items() if known.verdict == "sat"}
    assert len(broken) >= 15 and not any(check.objection(*pair, strict=True) for pair in broken.items())
