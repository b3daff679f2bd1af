import subprocess
import sys

import numpy as np
import onnxruntime
import pytest

import gcnbench
from gcnbench import Budget, Graph, Layer, Model, Property
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.properties import property_text
from support import cli, read_csv, refusal


def test_help_imports_nothing_heavy():
    code = "import sys, gcnbench.cli; print(sorted({'numpy', 'numba', 'torch', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize("beside_torch", [False, True])
def test_objects_are_collected_at_the_exit_only_beside_torch(beside_torch):
    code = "import atexit, gc, sys, gcnbench.cli; atexit.register(lambda: print(gc.get_freeze_count() > 10_000));"
    code += "sys.modules['torch'] = sys;" * beside_torch + "gcnbench.cli.main(['--name'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == f"gcnbench\n{not beside_torch}\n"


def test_every_public_name_exists():
    assert all(getattr(gcnbench, name).__name__ == name for name in gcnbench.__all__)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run demo --verifiers magic", "unknown verifier 'magic'"),
        ("run demo --verifiers none.py", "none.py: no such file"),
        ("run demo --verifiers exact:depth=3", "no option 'depth'"),
        ("run demo --verifiers exact:deep", "written :key=value"),
        ("run demo --open-in nowhere", "run.json: no such file"),
        ("run demo --one-at-a-time --jobs 1000", "lower --jobs"),
        ("competition soon", "not an integer"),
        ("run demo --nodes 0-999999999999", "node 999999999999 is out of range"),
        ("run demo --nodes 5-2", "--nodes"),
        ("run demo --budgets 1,-3", "the budget -3 is negative"),
        ("run demo --local -1", "--local"),
        ("run demo --timeout nan", "--timeout"),
        ("run nowhere", "neither a benchmark folder nor a built-in"),
        ("run citeseer --data nowhere", "citeseer.npz: no such file"),
        ("generate", "either a built-in SUITE"),
        ("generate demo --free 3", "--portable"),
        ("paper --only proofs", "proofs"),
        ("paper --graphs cora", "cora_ml, pubmed, not 'cora'"),
    ],
)
def test_bad_arguments_get_one_line(tmp_path, arguments, message):
    assert message in refusal(*arguments.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_verify_prints_an_assignment_that_the_network_confirms(tiny, tmp_path):
    cli("run", tiny, "--verifiers", "exact", "--out", tmp_path / "run")
    network = tiny / "onnx" / "graph.onnx"
    queries = [tiny / line.split(",")[1] for line in (tiny / "instances.csv").read_text().splitlines()]
    for query, row in zip(queries, read_csv(tmp_path / "run" / "results.csv"), strict=True):
        verdict, *lines = cli("verify", query, "--network", f"gcn={network}", "--timeout", 30).out.splitlines()
        assert verdict == row["verdict"] and bool(lines) == (verdict == "sat")
        if lines:
            assert lines[::13] == ["flip real [4,3]", "score real [4,3]", "used real [3]"]
            score, used = onnxruntime.InferenceSession(network).run(
                None, {"flip": np.float32(lines[1:13]).reshape(4, 3)}
            )
            np.testing.assert_allclose(np.float32(lines[14:26] + lines[27:]), [*score.ravel(), *used], atol=1e-5)
    assert cli("verify", queries[0], "--network", f"gcn={network}", "--timeout", 1e-9).out == "timed-out\n"
    assert "declares the network 'gcn'" in refusal("verify", queries[0], "--network", f"other={network}")
    assert "2 are given" in refusal("verify", queries[0], "--network", "other=x.onnx", "--network", f"gcn={network}")


def answer(folder, model, budget, *options):
    (folder / "m.onnx").write_bytes(to_onnx(model))
    (folder / "q.vnnlib").write_text(property_text(model, Property(0, 0, (1,), budget)))
    return cli("verify", folder / "q.vnnlib", "--network", folder / "m.onnx", *options)


def test_verify_prefers_a_witness_with_a_clear_margin(tmp_path, monkeypatch):
    # The clean features tie. Each of the first two flips helps the label, and only both together harm it.
    hidden = Layer(np.array([[1, 1], [1, 1], [0, 0]]), np.array([-1, 1]))
    model = Model(Graph([[1]], [[0, 0, 0]]), [hidden, Layer(np.array([[0, 3], [1, 0]]), np.array([-1, 0]))])
    monkeypatch.setattr("gcnbench.harness.api.answers", lambda *_: [gcnbench.Outcome("sat", witness=[])])
    assert answer(tmp_path, model, Budget(2)).out.splitlines()[:5] == ["sat", "flip real [1,3]", "1.0", "1.0", "0.0"]


def test_the_result_file_holds_no_witness_that_float32_rejects(tmp_path):
    # In exact arithmetic both scores are 1 + 2**-24 + 2**-24. Only the label's sum keeps that in float32.
    small = 2.0**-24
    model = Model(Graph([[1]], [[1, 1]]), [Layer(np.array([[1, 1], [0, small]]), np.array([2 * small, small]))])
    assert answer(tmp_path, model, Budget(0)).out.startswith("sat")
    assert "near a tie" in answer(tmp_path, model, Budget(0), "--result-file", tmp_path / "result").err
    assert (tmp_path / "result").read_text() == "unknown\n"


def test_the_standards_other_queries():
    assert cli("--name").out == "gcnbench\n"
    assert cli("--version").out == gcnbench.__version__ + "\n"
    assert cli("supports", "--vnnlib-versions").out == "2.0\n2.0\n"
    assert cli("supports", "--multiple-node-comparison-theories").out == "SNC\n"
    assert "unknown capability" in refusal("supports", "--flying")


def test_explain(tiny, tiny_model):
    node = next(n for n, o in enumerate(gcnbench.verify(tiny_model, gcnbench.Budget(3, 2))) if o.verdict == "sat")
    shown = cli("explain", tiny, "--node", node, "--budget", 3).out
    query = tiny / "vnnlib" / f"graph_node{node}_global3_local2_both.vnnlib"
    assert shown == cli("explain", query, "--network", f"gcn={tiny / 'onnx' / 'graph.onnx'}").out
    witness = shown.split("Witness from ")[1].split("\n\n")[0].splitlines()[1:]
    flips = [(int(words[1][:-1]), int(words[4])) for words in map(str.split, witness)]
    assert all(("delete" in line) == tiny_model.graph.features[flip] for line, flip in zip(witness, flips, strict=True))
    after = next(line for line in shown.splitlines() if line.startswith("after")).split()[1:]
    np.testing.assert_allclose(np.float64(after), tiny_model.scores(flips)[node], atol=1e-4)
    assert "poly-jensen" in shown and "Most harmful flips" in shown
