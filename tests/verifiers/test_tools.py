"""The adapters for α,β-CROWN, nnenum and NeuralSAT, on stand-ins that answer in the words of the real tools.

The tools on PyPI all need Gurobi. A stand-in tries the corners of the box, and `STAND_IN` can make it misbehave.
"""

import importlib.util
import os
import re
import sys

import psutil
import pytest
from edge_models import shifted

import gcnbench
from gcnbench import Budget, registry
from gcnbench.core.property import Properties
from gcnbench.verifiers.outside import tools
from support import ROOT, adapter, cli, plain_model, read_csv, refusal, run

pytestmark = pytest.mark.slow

SEARCH = f"""
import itertools, os, pathlib, subprocess, sys
import numpy as np
sys.path.append({str(ROOT / "tests")!r})
from box_solver import read_box, read_chain, run_chain

with open(os.environ["STAND_IN_LOG"], "a") as log:
    print("imported", file=log)
print("a banner on standard output")

def option(name):
    return sys.argv[sys.argv.index(name) + 1]

def search(network, spec):
    exec(os.environ.get("STAND_IN", ""))
    layers, (low, high, cases) = read_chain(network), read_box(pathlib.Path(spec))
    corners = np.array(list(itertools.product(*zip(low, high))))
    scores = run_chain(layers, corners)
    broken = np.any([scores[:, rival] >= scores[:, label] for rival, label in cases], axis=0)
    return corners[broken.argmax()] if broken.any() else None
"""
ABCROWN = """
from searching import *
if __name__ == "__main__":
    assert pathlib.Path(option("--config")).is_file() and "--save_adv_example" in sys.argv
    point = search(option("--onnx_path"), option("--vnnlib_path"))
    pairs = [] if point is None else [f"(X_{i}  {x})" for i, x in enumerate(point)] + ["(Y_0  0.25)"]
    pathlib.Path(option("--results_file")).write_text("sat\\n(" + "\\n".join(pairs) + ")" if pairs else "unsat")
"""
NEURALSAT = """
from searching import *
if __name__ == "__main__":
    point = search(option("--net"), option("--spec"))
    pairs = [] if point is None else [f"(X_{i} {x})" for i, x in enumerate(point)] + ["(Y_0 0.25)"]
    answer = "sat\\n(" + "\\n ".join(pairs) + ")" if pairs and "--export_cex" in sys.argv else "unsat"
    pathlib.Path(option("--result_file")).write_text(os.environ.get("STAND_IN_WORD", answer) + "\\n")
"""
NNENUM = """
from types import SimpleNamespace
from searching import *
def enumerate_network(network, spec):
    point = search(network, spec)
    word = os.environ.get("STAND_IN_WORD", "safe" if point is None else "unsafe")
    return SimpleNamespace(result_str=word, cinput=point)
def main():
    assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
    word = enumerate_network(sys.argv[1], sys.argv[2]).result_str
    pathlib.Path(sys.argv[4]).write_text("violated" if "unsafe" in word else "holds" if word == "safe" else word)
"""
STAND_INS = {
    "abcrown": (tools.AlphaBetaCrown, ABCROWN),
    "nnenum": (tools.Nnenum, NNENUM),
    "neuralsat": (tools.NeuralSat, NEURALSAT),
}


@pytest.fixture(autouse=True)
def no_real_tools(monkeypatch, tmp_path):
    for name in list(os.environ):
        if re.match("GCNBENCH_(ABCROWN|NNENUM|NEURALSAT)", name):
            monkeypatch.delenv(name)
    monkeypatch.setenv("STAND_IN_LOG", str(tmp_path / "imports.txt"))


def install(folder, name):
    """A checkout, with empty modules for the packages that our Python lacks."""
    tool, program = STAND_INS[name]
    code = folder / f"{name} checkout" / tool.layout.folders[0]
    lacking = [f"{package}.py" for package in tool.layout.packages if not importlib.util.find_spec(package)]
    files = dict.fromkeys([tool.layout.landmark, *lacking], "") | {tool.layout.main: program, "searching.py": SEARCH}
    for file, text in files.items():
        (code / file).parent.mkdir(parents=True, exist_ok=True)
        (code / file).write_text(text)
    return code.parent


@pytest.mark.parametrize("name", STAND_INS)
def test_a_tool_agrees_with_exact_is_refereed_and_starts_once(name, tiny, tmp_path, monkeypatch):
    checkout = install(tmp_path, name)
    before = sorted(checkout.rglob("*"))
    monkeypatch.setenv(f"GCNBENCH_{name.upper()}", str(checkout))
    monkeypatch.setenv(f"GCNBENCH_{name.upper()}_PYTHON", sys.executable)
    _, rows = run(tiny, "exact", name, options=["--jobs", 1])
    verdicts = [row["verdict"] for row in rows]
    assert verdicts[:12] == verdicts[12:] and set(verdicts) == {"sat", "unsat"}
    assert [row["on_proof"] for row in read_csv(tmp_path / "run" / "referee.csv")] == ["confirmed"] * (
        verdicts.count("unsat") // 2
    )
    assert (tmp_path / "imports.txt").read_text() == "imported\n"
    assert sorted(checkout.rglob("*")) == before


@pytest.mark.parametrize(
    ("options", "perturb", "method"),
    [({}, "features", "mip"), ({}, "values", "bab"), ({"method": "mip"}, "values", "mip")],
)
def test_abcrown_gets_the_method_that_suits_the_threat(options, perturb, method, tmp_path):
    model = plain_model(0, 4, 3).under(perturb)
    instance = gcnbench.Instance(model, Properties.sweep(model, [Budget(1, perturb=perturb)], [0])[0], 10, tmp_path)
    arguments = tools.AlphaBetaCrown(**options).arguments(instance, instance.files("box"), tmp_path / "result.txt")
    assert arguments[arguments.index("--complete_verifier") + 1] == method


def test_the_list_says_what_is_missing(tmp_path):
    listed = cli("verifiers").out
    assert set(re.findall(r"^(\S+) +built in", listed, re.MULTILINE)) == set(registry.NATIVE)
    assert all(re.search(f"{name} .*cannot run.*GCNBENCH_{name.upper()}_PYTHON", listed) for name in STAND_INS)
    checkout = install(tmp_path, "nnenum")
    (tmp_path / "not-python").write_text("#!/bin/sh\necho hello\n")
    (tmp_path / "not-python").chmod(0o755)
    assert registry.find([f"nnenum:path={checkout}"])[0].missing() is None
    (checkout / "src" / "swiglpk.py").unlink()
    for spec, cause in {
        f"nnenum:path={checkout}": "lacks swiglpk",
        f"abcrown:path={checkout}": "has no complete_verifier/",
        "abcrown:config=absent.yaml": "absent.yaml: no such file",
        "neuralsat:python=absent": "absent is not a program",
        f"neuralsat:python={tmp_path / 'not-python'}": "does not run as Python",
    }.items():
        assert cause in refusal("run", "demo", "--verifiers", spec, "--out", tmp_path / "run")


GUROBI = "Model too large for size-limited license; visit the vendor's site for more information"


@pytest.mark.parametrize(
    ("name", "variable", "value", "verdict", "note"),
    [
        ("abcrown", "STAND_IN", "raise KeyError('alpha')", "error", "KeyError: 'alpha'"),
        ("abcrown", "STAND_IN", f"raise RuntimeError({GUROBI!r})", "unsupported", "full licence"),
        ("abcrown", "STAND_IN", "sys.exit()", "error", "no answer"),
        ("neuralsat", "STAND_IN_WORD", "early_stop", "unknown", "early_stop"),
        ("neuralsat", "STAND_IN_WORD", "timeout", "timeout", ""),
        ("nnenum", "STAND_IN_WORD", "unsafe (unconfirmed)", "unknown", ""),
    ],
)
def test_when_a_tool_gives_no_answer(tiny_model, tmp_path, monkeypatch, name, variable, value, verdict, note):
    monkeypatch.setenv(variable, value)
    verifier = f"{name}:path={install(tmp_path, name)}"
    for outcome in gcnbench.verify(tiny_model, Budget(1), [0, 1], verifier=verifier, jobs=1):
        assert outcome.verdict == verdict and note in outcome.note


@pytest.mark.parametrize("hangs", [False, True])
def test_its_children_are_ended(tiny_model, tmp_path, monkeypatch, hangs):
    pid_file = tmp_path / "pid"
    leave_child = f"child = subprocess.Popen(['sleep', '600'], start_new_session=True); pathlib.Path({str(pid_file)!r})"
    monkeypatch.setenv("STAND_IN", f"{leave_child}.write_text(str(child.pid)); {hangs} and child.wait()")
    verifier = f"nnenum:path={install(tmp_path, 'nnenum')}"
    (outcome,) = gcnbench.verify(tiny_model, Budget(1), [0], verifier=verifier, timeout=2 if hangs else 60)
    assert (outcome.verdict == "timeout") == hangs
    left = [process for process in psutil.process_iter() if process.pid == int(pid_file.read_text())]
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in psutil.wait_procs(left, 1)[1])


@pytest.mark.parametrize(("clean", "budget", "verdict"), [(1e-5, 0, "unknown"), (1e-5, 3, "sat"), (0.1, 0, "unsat")])
def test_near_a_tie(tmp_path, clean, budget, verdict):
    """The stand-in stops at its first counterexample, which here is the clean graph."""
    model = plain_model(1, 2, 4, density=1)
    model = shifted(model, Properties.sweep(model, [Budget(0)], [0])[0], clean)
    verifier = f"abcrown:path={install(tmp_path, 'abcrown')}"
    assert gcnbench.verify(model, Budget(budget), [0], verifier=verifier)[0].verdict == verdict


def test_a_program_gets_the_box_form_from_its_toml_file(tiny, tmp_path):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool" / "solve.py").write_text(
        SEARCH + "point = search(sys.argv[3], sys.argv[4])\n"
        "pairs = [] if point is None else [f'(X_{i} {x})' for i, x in enumerate(point)]\n"
        "pathlib.Path(sys.argv[5]).write_text('sat\\n' + ' '.join(pairs) if pairs else 'unsat')\n"
    )
    (tmp_path / "tool" / "run_instance.sh").write_text(f'"{sys.executable}" "$(dirname "$0")/solve.py" "$@"')
    (tmp_path / "tool.toml").write_text('scripts = "tool"\nform = "box"')
    _, rows = run(tiny, "exact", tmp_path / "tool.toml", options=["--budgets", 1])
    verdicts = [row["verdict"] for row in rows]
    assert verdicts[:4] == verdicts[4:] and set(verdicts) == {"sat", "unsat"}


def test_a_users_verifier_keeps_a_name_that_was_built_in_later(tiny, tmp_path, monkeypatch):
    mine = adapter(tmp_path, "milp", "def verify(self, instance):\n    return Outcome('unknown', note='mine')")
    assert {row["note"] for row in run(tiny, mine)[1]} == {"mine"}
    assert "file milp.py" in cli("verifiers", mine).out
    monkeypatch.setattr(registry, "_registered", {})
    gcnbench.register(type("Mine", (gcnbench.Verifier,), {"name": "abcrown"}))
    assert registry.one("abcrown").origin == "registered in Python"


def test_the_auto_lirpa_example(tmp_path):
    example = ROOT / "examples" / "lirpa.py"
    if not importlib.util.find_spec("auto_LiRPA"):
        assert "auto_LiRPA is not installed" in cli("verifiers", example).out
        pytest.skip("auto_LiRPA is not installed, and PyPI's release needs a torch below 1.13")
    model = gcnbench.builtin_model("demo")
    theirs, ours = (gcnbench.verify(model, Budget(5, 3), range(10), verifier=name) for name in (example, "poly-topk"))
    assert [outcome.bound for outcome in theirs] == pytest.approx([outcome.bound for outcome in ours], abs=0.01)


@pytest.mark.parametrize("clip", [None, (0, 1)])
@pytest.mark.parametrize("name", ["pubmed", "cora_ml-tfidf"])
def test_poly_is_crown_under_changes_of_values(data, name, clip):
    """On two layers, where both have the same boxes, and so the same lines."""
    pytest.importorskip("auto_LiRPA", reason="PyPI's release of auto_LiRPA needs a torch below 1.13")
    model, budget = gcnbench.builtin_model(name, data), Budget(0.002, perturb="values", clip=clip)
    nodes = [node for node in range(200) if model.receptive_fields(node).nnz < 20][:15]
    crown = gcnbench.verify(model, budget, nodes, verifier=f"{ROOT / 'examples' / 'lirpa.py'}:tolerance=0")
    poly = gcnbench.verify(model, budget, nodes, verifier="poly-topk")
    assert [outcome.bound for outcome in crown] == pytest.approx([outcome.bound for outcome in poly], abs=2e-5)
