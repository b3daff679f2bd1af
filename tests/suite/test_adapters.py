"""What the harness offers a verifier, beyond verify()."""

import json
import os
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from edge_models import edge_model
from hypothesis import given, settings

import gcnbench
from gcnbench import Budget, Instance
from gcnbench.core.property import Properties
from gcnbench.formats.properties import read_query
from gcnbench.threats import torch_module
from support import ROOT, adapter, awkward_model, banner, cli, plain_model, read_csv, refusal, run, seeds, table

TUNABLE = """
def __init__(self, steps: int = 1, rate: float = 1, fast=False, device="cpu"):
    self.shown = repr((steps, rate, fast, device))
def verify(self, instance):
    return Outcome("sat", witness=[(2, 2)], note=self.shown)
"""
ONE = ["--nodes", 2, "--budgets", 1]


def test_prepare_is_untimed_and_runs_once_in_each_process(tiny, tmp_path):
    members = f"""
    def prepare(self, model):
        time.sleep(1)
        self.model = model
        open({str(tmp_path / "calls")!r}, "a").write(str(self.worker))
    def verify(self, instance):
        assert self.model is instance.model and os.environ["GCNBENCH_WORKER"] == str(self.worker)
        return Outcome("unknown")
    """
    _, rows = run(tiny, adapter(tmp_path, "slow", members), options=["--timeout", 0.9, "--jobs", 2])
    assert {row["verdict"] for row in rows} == {"unknown"} and sorted((tmp_path / "calls").read_text()) == ["0", "1"]
    assert json.loads((tmp_path / "run" / "run.json").read_text())["warm_up_seconds"]["slow"] >= 1


def test_prepare_can_decline_a_model(tiny, tmp_path):
    _, rows = run(tiny, adapter(tmp_path, "picky", "def prepare(self, model): raise gcnbench.Unsupported('too deep')"))
    assert {(row["verdict"], row["note"]) for row in rows} == {("unsupported", "too deep")}
    assert banner(tiny)[0] == "doubtful"


def test_two_settings_of_a_verifier_are_compared(tiny, tmp_path):
    mine = adapter(tmp_path, "mine", TUNABLE)
    _, rows = run(tiny, mine, f"{mine}:steps=3:rate=2,fast=yes:device=cuda:0/a", options=ONE)
    tuned = "mine:device=cuda:0/a:fast=yes:rate=2:steps=3"
    assert [(row["verifier"], row["note"]) for row in rows] == [
        ("mine", "(1, 1, False, 'cpu')"),
        (tuned, "(3, 2.0, True, 'cuda:0/a')"),
    ]
    assert list(gcnbench.load_witnesses(tmp_path / "run", "graph", tuned).values()) == [[(2, 2)]]
    recorded = json.loads((tmp_path / "run" / "run.json").read_text())["verifiers"]
    assert recorded["mine"]["options"] == {"steps": "1", "rate": "1", "fast": "False", "device": "cpu"}
    for option, message in (
        ("step=3", "its options are steps, rate"),
        ("steps=1.5", "type int"),
        ("fast=1:fast=0", "twice"),
    ):
        assert message in refusal("run", tiny, "--verifiers", f"{mine}:{option}", "--out", tmp_path / "other")


def test_an_error_leaves_its_traceback(tiny, tmp_path):
    buggy = adapter(
        tmp_path, "buggy", "def verify(self, instance): print('x' * 2**20); helper()", top="def helper(): 1 / 0"
    )
    _, rows = run(tiny, buggy)
    assert rows[0]["note"] == "ZeroDivisionError: division by zero (buggy.py, line 4)"
    assert (tmp_path / "run" / "logs" / "graph.buggy.errors.log").read_text().count('buggy.py", line 4, in helper') == 1
    assert banner(tiny)[0] == "doubtful" and "12 instances ended in an error" in banner(tiny)[1]


BATCHED = """
batch_size = 5
def verify_batch(self, instances):
    time.sleep(0.05)
    for at, instance in enumerate(instances):
        if at == 3 and instance.property.node == 1: os._exit(1)
        if at == 3: return
        yield Outcome("unknown", note=f"{len(instances)} {instance.property.node}")
"""


def test_a_batch_shares_its_time_and_keeps_what_it_handed_in(tiny, tmp_path):
    run(tiny, adapter(tmp_path, "many", BATCHED, "BatchVerifier"))
    rows = read_csv(tmp_path / "run" / "results.csv", without=())
    assert "".join(row["verdict"][0] for row in rows) == "uuueeuuueeuu"
    assert [row["note"] for row in rows if row["verdict"] == "unknown"] == ["5 0"] * 3 + [
        "5 1",
        "5 2",
        "5 2",
        "2 3",
        "2 3",
    ]
    assert "exit code 1" in rows[3]["note"] and "fewer outcomes" in rows[8]["note"]
    assert rows[-1]["seconds"] == rows[-2]["seconds"] and table(tiny, "summary")[0]["timing"] == "shared"


def test_one_at_a_time_treats_every_verifier_alike(tiny, tmp_path):
    members = """
    def verify_batch(self, instances):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
        return [Outcome("unknown", note=f"{len(instances)} {cores} {os.environ['OMP_NUM_THREADS']}")] * len(instances)
    """
    _, together = run(tiny, "exact")
    many = adapter(tmp_path, "many", members, "BatchVerifier")
    assert "without --one-at-a-time" in refusal("run", tiny, "--one-at-a-time", "--out", tmp_path / "run")
    _, rows = run(tiny, "exact", many, options=["--one-at-a-time", "--fresh"])
    assert rows[:12] == together and {row["note"] for row in rows[12:]} == {"1 1 1"}
    assert {row["timing"] for row in table(tiny, "ranking")} == {"one-core"}


POOLED = """
def verify(self, instance):
    context = multiprocessing.get_context(self.method)
    self.kept = getattr(self, "kept", None) or ProcessPoolExecutor(1, context)
    with ProcessPoolExecutor(1, context) as pool:
        doubled = self.kept.submit(twice, instance.property.node).result()
        return Outcome("unknown", note=str(pool.submit(twice, doubled).result()))
"""
POOL_IMPORTS = "import multiprocessing\nfrom concurrent.futures import ProcessPoolExecutor\ndef twice(x): return 2 * x"


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_an_adapter_may_use_multiprocessing(tiny, tmp_path, method):
    pooled = adapter(tmp_path, "my.pool-1", f"method = {method!r}{POOLED}", top=POOL_IMPORTS)
    _, rows = run(tiny, pooled, options=["--budgets", 1, "--nodes", "1-2", "--jobs", 1, "--timeout", 100])
    assert [row["note"] for row in rows] == ["4", "8"]


def test_so_may_one_in_a_script(tmp_path):
    script = adapter(tmp_path, "script", f"method = 'spawn'{POOLED}", top=POOL_IMPORTS)
    with script.open("a") as stream:
        print("import numpy as np; from gcnbench import Budget, Graph, Layer, Model", file=stream)
        print("model = Model(Graph(np.eye(2), np.eye(2)), [Layer(np.eye(2), np.zeros(2))])", file=stream)
        print("print(gcnbench.verify(model, Budget(1), [1], verifier=Plugin(), timeout=100)[0].note)", file=stream)
    assert subprocess.check_output([sys.executable, script], text=True) == "4\n"


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux says which pages are shared")
def test_shared_pages_count_once_towards_the_memory_limit(tiny, tmp_path):
    members = """
    def warm_up(self): self.table = b"x" * (200 * 2**20)
    def verify(self, instance):
        with multiprocessing.get_context("fork").Pool(4) as pool: pool.map(time.sleep, [0.4] * 4)
        return Outcome("unknown")
    """
    _, (row,) = run(tiny, adapter(tmp_path, "forked", members, top=POOL_IMPORTS), options=[*ONE, "--memory", 600])
    assert row["verdict"] == "unknown"


@settings(max_examples=40)
@given(seeds)
def test_a_cut_instance_and_the_torch_module_are_the_same_network(seed):
    model = awkward_model(seed) if seed % 2 else plain_model(seed, 30, 6, (5, 4, 3), [True, False, True], 0.06)
    random, node = np.random.default_rng(seed), seed % model.graph.node_count
    part = Instance(model, Properties.sweep(model, [Budget(3)], [node])[0], 1, ROOT).cut()
    assert part.property.node == 0 and set(model.receptive_fields(node).indices) <= set(part.nodes)
    flips = random.random(part.model.graph.features.shape) < 0.3
    expected = model.scores(part.restore(np.argwhere(flips)))[node]
    np.testing.assert_allclose(part.model.scores(np.argwhere(flips))[0], expected, rtol=1e-9, atol=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch_module, "_MOST_DENSE_NODES", 1000 * (seed % 3))
        network = gcnbench.to_torch(part.model).double()
    features = torch.tensor(part.model.graph.features.toarray() ^ flips).double()
    np.testing.assert_allclose(network(torch.stack([features * 0, features]))[1, 0], expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=60)
@given(seeds)
def test_a_torch_module_for_some_nodes_has_their_scores(seed):
    model = awkward_model(seed) if seed % 2 else edge_model(seed, "any", 1 + seed % 3)
    random = np.random.default_rng(seed)
    nodes = random.integers(model.graph.node_count, size=random.integers(1, 4))
    inputs = torch.tensor(random.random((2, *model.threat.input_shape)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch_module, "_MOST_DENSE_NODES", 1000 * (seed % 3))
        trimmed = gcnbench.to_torch(model, nodes).double()
    expected = gcnbench.to_torch(model).double()(inputs)[..., nodes, :]
    np.testing.assert_allclose(trimmed(inputs), expected, rtol=1e-9, atol=1e-9)


def test_a_torch_module_for_one_node_has_relus_only_at_its_neighbours():
    model = gcnbench.builtin_model("demo")
    with torch.profiler.profile(record_shapes=True) as profile:
        gcnbench.to_torch(model, [7])(torch.zeros(300, 300))
    shapes = [event.input_shapes[0] for event in profile.events() if event.name == "aten::relu"]
    assert shapes == [[model.graph.adjacency[[7]].nnz, 16]]


def test_a_built_in_model_by_name(data, monkeypatch):
    assert gcnbench.builtin_model("cora_ml-sage4").under("edges").graph.node_count == 2995
    monkeypatch.delenv("GCNBENCH_DATA")
    assert gcnbench.builtin_model("citeseer", str(data)).class_count == 6
    with pytest.raises(gcnbench.InputError, match="not a built-in model"):
        gcnbench.builtin_model("challenge")


@pytest.mark.parametrize("form", ["native", "portable-2.0"])
def test_an_instance_as_files(tiny_model, tmp_path, form):
    item = Properties.sweep(tiny_model, [Budget(2, 1)], [2])[0]
    files = Instance(tiny_model, item, 1, tmp_path).files(form)
    runtime, values = onnxruntime.InferenceSession(files.onnx), np.arange(files.inputs, dtype=np.float32) % 2
    (entry,) = runtime.get_inputs()
    scores = runtime.run(None, {entry.name: values.reshape(entry.shape)})[0][2 if form == "native" else 0]
    np.testing.assert_allclose(scores, tiny_model.scores(files.witness(values))[2], atol=1e-5)
    assert (
        read_query(files.vnnlib, tiny_model).property == item
        if form == "native"
        else "X[0,0]" in files.vnnlib.read_text()
    )


def test_the_gradient_attack_finds_counterexamples(tmp_path):
    example, asked = ROOT / "examples" / "gradient_attack.py", ["--nodes", "0-19", "--budgets", 30, "--jobs", 1]
    cli("run", "demo", "--verifiers", f"exact,{example}:steps=3", *asked, "--out", tmp_path)
    verdicts = [row["verdict"] for row in read_csv(tmp_path / "results.csv")]
    found = set(zip(verdicts[:20], verdicts[20:], strict=True))
    assert found - {("sat", "unknown")} == {("sat", "sat"), ("unsat", "unknown")}
    assert len(example.read_text().splitlines()) < 60
