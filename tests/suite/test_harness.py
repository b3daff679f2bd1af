import json
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import gcnbench
from gcnbench import Budget, Outcome, Property
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.harness.audit import OnnxCheck
from gcnbench.verifiers.features.poly import PolyTopK
from support import cli, plugin, read_csv, refusal, run


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(pid):
    return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


def test_stored_witnesses_break_the_model(tiny, tiny_model):
    _, rows = run(tiny, "exact", options=["--onnx-checks", "all"])
    witnesses = gcnbench.load_witnesses(tiny.parent / "run", "graph", "exact")
    broken = [row for row in rows if row["verdict"] == "sat"]
    assert 0 < len(broken) == len(witnesses) < len(rows)
    for row in broken:
        node, flips = int(row["node"]), witnesses[int(row["instance"])]
        assert tiny_model.scores(flips)[node].argmax() == int(row["rival"]) != int(row["label"])
    assert json.loads((tiny.parent / "run" / "run.json").read_text())["onnxruntime"]["checked"] == len(broken)


def test_onnxruntime_objects_to_what_is_not_a_witness(tiny_model):
    check, label = OnnxCheck(to_onnx(tiny_model), tiny_model), tiny_model.predictions[0]
    item = Property(0, label, ((label + 1) % 3,), Budget(1))
    assert "still leads" in check.objection(item, [])
    assert "counts" in check.objection(item, [(0, 0), (0, 1)])


@pytest.mark.parametrize(
    ("witness", "cause"),
    [
        ("[]", "still leads"),
        ("None", "without a witness"),
        ("[(0, 0), (0, 0)]", "twice"),
        ("[(0, 0), (0, 1), (0, 2)]", "local budget"),
        ("[(0, 0), (1, 0), (2, 0), (3, 0)]", "global budget"),
        ("[(0, 3)]", "has no (node, feature)"),
        ("[(-1, 0)]", "has no (node, feature)"),
        ("[(0.5, 1)]", "pairs of integers"),
    ],
)
def test_a_bad_witness_fails_the_run(tiny, tmp_path, witness, cause):
    liar = plugin(tmp_path, "liar", f"return Outcome('sat', witness={witness})")
    ended, (row,) = run(tiny, liar, options=["--nodes", 0, "--budgets", 3], code=1)
    assert row["verdict"] == "error" and cause in row["note"]
    assert "UNSOUND" in ended.out and "UNSOUND" in ended.err


def test_a_witness_of_the_wrong_kind_is_rejected(tiny_model):
    class Deleter(gcnbench.Verifier):
        name = "deleter"

        def verify(self, instance):
            return Outcome("sat", witness=np.argwhere(instance.model.graph.features.toarray())[:1])

    with pytest.raises(gcnbench.SoundnessError, match="only additions"):
        gcnbench.verify(tiny_model, Budget(2, flips="add"), [0], verifier=Deleter())


def test_an_unsat_is_contradicted_by_a_witness_from_a_smaller_budget(tiny, tmp_path):
    liar = plugin(tmp_path, "liar", "if instance.property.budget.total == 3: return Outcome('unsat')")
    ended, _ = run(tiny, liar, options=["--no-referee"], code=1)
    assert "unsat is contradicted: 1 flip from liar" in ended.out and "(2 2)" in ended.out
    run(tiny, liar, code=1)  # and again when the finished run is resumed


def test_a_bound_above_a_witness_is_reported(tiny, tmp_path):
    liar = plugin(tmp_path, "liar", "return Outcome('unknown', bound=0.0)")
    assert "the bound 0 is contradicted" in run(tiny, liar, "exact", code=1)[0].out


def test_a_misbehaving_verifier_costs_only_its_own_instances(tiny, tmp_path):
    body = f"""
budget = instance.property.budget.total
if budget == 0:
    print("rubbish" * 400000, end="")
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
    open({str(tmp_path)!r} + f"/child{{node}}", "w").write(str(child.pid))
    if node == 0: time.sleep(600)
    if node == 1: os.kill(os.getpid(), 11)
    if node == 2: hoard = b"x" * 2**29; time.sleep(600)
if budget == 1:
    if node == 0: raise ValueError("=broken\\nline")
    if node == 1: raise Unsupported("too odd")
    if node == 2: return "unsat"
    sys.exit(0)
"""
    _, rows = run(tiny, plugin(tmp_path, "wild", body), "exact", options=["--timeout", 4, "--memory", 400])
    wild, exact = ({(r["global"], r["node"]): r for r in rows if r["verifier"] == name} for name in ("wild", "exact"))
    expected = {
        ("0", "0"): ("timeout", "stopped by the harness"),
        ("0", "1"): ("error", "exit code -11"),
        ("0", "2"): ("error", "memory limit"),
        ("1", "0"): ("error", "ValueError: =broken line"),
        ("1", "1"): ("unsupported", "too odd"),
        ("1", "2"): ("error", "not an Outcome"),
        ("1", "3"): ("error", "SystemExit"),
    }
    for key, right in exact.items():
        verdict, note = expected.get(key, (right["verdict"], ""))
        assert wild[key]["verdict"] == verdict and note in wild[key]["note"]
    assert not any(alive(int((tmp_path / f"child{node}").read_text())) for node in range(4))
    assert (tmp_path / "run" / "logs" / "graph.wild.log").stat().st_size == 2**20


def test_a_built_in_verifier_that_raises_yields_error_rows(tiny, monkeypatch):
    monkeypatch.setattr(PolyTopK, "conclude", lambda *_: 1 / 0)
    _, rows = run(tiny, "poly-topk", "dual-f")
    assert {(row["verifier"], row["verdict"] == "error") for row in rows} == {("poly-topk", True), ("dual-f", False)}


@pytest.mark.slow
def test_a_killed_run_resumes_without_losing_or_repeating_work(tiny, tmp_path):
    calls, gate, out = tmp_path / "calls", tmp_path / "gate", tmp_path / "run"
    body = f"open({str(calls)!r}, 'a').write(f'{{node}} {{os.getpid()}}\\n')\n"
    body += f"while node == 2 and not os.path.exists({str(gate)!r}): time.sleep(0.05)"
    slow = plugin(tmp_path, "slow", body)
    arguments = ["run", tiny, "--verifiers", f"interval,{slow}", "--timeout", 600, "--jobs", 1]
    with subprocess.Popen([sys.executable, "-m", "gcnbench", *map(str, arguments), "--out", out]) as first:
        wait_until(lambda: calls.exists() and len(calls.read_text().splitlines()) == 7)
        assert "in use" in refusal(*arguments, "--out", out)
        first.send_signal(signal.SIGKILL)
    wait_until(lambda: not alive(int(calls.read_text().split()[-1])))
    for path in (out / "results.csv", out / "witnesses" / "graph" / "slow.bin"):
        with path.open("ab") as stream:
            stream.write(b"graph,2,cut short")
    assert "not finished" in cli("report", out).out
    gate.touch()
    cli(*arguments, "--out", out)
    assert [line[0] for line in calls.read_text().splitlines()] == list("0001112222333")
    cli(*arguments, "--out", tmp_path / "unbroken")
    assert read_csv(out / "results.csv") == read_csv(tmp_path / "unbroken" / "results.csv")
    assert gcnbench.load_witnesses(out, "graph", "slow") == gcnbench.load_witnesses(
        tmp_path / "unbroken", "graph", "slow"
    )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(tiny, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    # The first instance to run kills the Dask worker that it runs under.
    body = f"if not os.path.exists({str(tmp_path / 'killed')!r}):\n"
    body += f"    os.mkdir({str(tmp_path / 'killed')!r}); os.kill(os.getppid(), 9); time.sleep(60)\n"
    body += "if node == 1: raise KeyError('mine')"
    verifiers = f"poly-topk,{plugin(tmp_path, 'killer', body)},exact"
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        cli("run", tiny, "--verifiers", verifiers, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "dask")
    assert (tmp_path / "killed").exists()
    assert "KeyError: 'mine'" in (tmp_path / "dask" / "logs" / "graph.killer.errors.log").read_text()
    cli("run", tiny, "--verifiers", verifiers, "--out", tmp_path / "local")
    assert read_csv(tmp_path / "dask" / "results.csv") == read_csv(tmp_path / "local" / "results.csv")


def test_a_cluster_without_workers_says_so(tiny, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    said = []
    with distributed.LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        monkeypatch.setattr("gcnbench.harness.cluster.say", lambda text: said.append(text) or cluster.scale(1))
        _, rows = run(tiny, "interval", options=["--scheduler", cluster.scheduler_address])
    assert len(rows) == 12 and "has no workers" in said[0]
