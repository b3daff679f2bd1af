"""Speed and memory, measured and printed. Run with `make benchmark`, on an idle machine."""

import json
import statistics
import subprocess
import sys
import time

import pytest
import torch

from gcnbench import Budget, Model, registry
from gcnbench.batch import Batch
from gcnbench.core.outcome import VERDICTS
from gcnbench.core.property import Properties
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.harness.api import verdicts
from gcnbench.harness.session import Session, default_conditions
from gcnbench.harness.timing import time_once
from gcnbench.instances.builtin import GRAPHS, load_builtin
from gcnbench.instances.synthetic import synthetic_graph
from gcnbench.instances.training.loop import train
from gcnbench.instances.training.settings import Settings
from gcnbench.jit.threads import core_count
from gcnbench.verifiers.features import reference
from support import cli

LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def record(benchmark, **figures):
    benchmark.extra_info.update(figures)
    print(f"\n{benchmark.name}: {json.dumps(figures)}")


def command(benchmark, *arguments):
    """Time a whole command, and note its peak memory."""

    def once():
        # Through a small launcher, because a child's peak memory starts from its parent's.
        whole = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "gcnbench", *map(str, arguments)]
        return int(subprocess.check_output(whole).split()[-1]) // 1024

    peak = benchmark.pedantic(once)
    record(benchmark, seconds=round(benchmark.stats["mean"], 1), peak_mb=peak)


@pytest.fixture(scope="module")
def citeseer(data):
    model = load_builtin("citeseer", data)[0]
    return Batch.of(model, Properties.sweep(model, [Budget(10, 37)]), 10, core_count())


@pytest.mark.parametrize("name", [*registry.PAPER, "poly-jensen"])
def test_citeseer_at_budget_10(benchmark, citeseer, name):
    with Session(registry.one(name), citeseer.model, default_conditions(1)) as session:
        benchmark.pedantic(time_once, (session, citeseer), rounds=30, warmup_rounds=1)


def test_ratio_to_the_dense_reference(benchmark, citeseer):
    with Session(registry.one("poly-topk"), citeseer.model, default_conditions(1)) as session:
        ours = [VERDICTS[code] for code in verdicts(session, citeseer)]
        benchmark.pedantic(time_once, (session, citeseer), rounds=30)
    started, dense = time.perf_counter(), []
    for item in map(citeseer.properties.__getitem__, range(len(ours))):
        net = reference.Dense.around(citeseer.model, item.node, torch.float32)
        dense.append(reference.verdict(net, item.label, item.budget, "poly-topk"))
    seconds, fast = time.perf_counter() - started, benchmark.stats["median"]
    assert dense == ours
    record(benchmark, kernels=round(fast, 4), reference=round(seconds, 1), ratio=round(seconds / fast))


def test_help(benchmark):
    arguments = [sys.executable, "-m", "gcnbench", "--help"]
    assert b"Usage" in benchmark(subprocess.check_output, arguments)


def seconds_of(*arguments):
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - started


@pytest.fixture
def short_commands(data, tmp_path):
    cli("generate", "citeseer", "--nodes", 100, "--budgets", 10, "--data", data, "--out", tmp_path)
    (query,), out = (tmp_path / "vnnlib").iterdir(), ["--fresh", "--data", data, "--out", tmp_path / "run"]
    return {
        "run": ["run", "citeseer", "--verifiers", "poly-topk", "--budgets", 10, *out],
        "verify": ["verify", query, "--network", tmp_path / "onnx" / "citeseer.onnx"],
        "demo": ["run", "demo", *out],
        "edges": ["run", "citeseer", "--perturb", "edges", "--budgets", 5, "--local", 3, *out],
    }


@pytest.mark.parametrize("name", ["run", "verify"])
def test_short_command(benchmark, short_commands, name):
    """The unit is a process that only imports the libraries that no command can do without."""
    arguments, units = ("-m", "gcnbench", *short_commands[name]), []

    def time_unit():
        units.append(seconds_of("-c", "import numba, scipy.sparse, onnx"))

    benchmark.pedantic(lambda: seconds_of(*arguments), setup=time_unit, rounds=7, warmup_rounds=1)
    seconds, unit = benchmark.stats["median"], statistics.median(units)
    record(benchmark, seconds=round(seconds, 2), unit=round(unit, 2), units=round(seconds / unit, 2))


@pytest.mark.parametrize("name", ["run", "verify", "demo", "edges"])
def test_first_command(benchmark, short_commands, tmp_path, monkeypatch, name):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    command(benchmark, *short_commands[name])


@pytest.mark.parametrize("verifiers", [",".join(registry.PAPER), "poly-jensen", "exact"])
def test_tightness_sweep(benchmark, data, tmp_path, verifiers):
    for entry in registry.find(verifiers.split(",")):
        entry.load().warm_up()
    command(benchmark, "run", *GRAPHS, "--verifiers", verifiers, "--timeout", 5, "--data", data, "--out", tmp_path)


def test_semi_supervised_training(benchmark, data, tmp_path):
    command(benchmark, "train", "citeseer", "--unlabelled", "--data", data, "--out", tmp_path / "w.npz")


def pubmed_like(times):
    return synthetic_graph(19717 * times, features=500, classes=3, degree=4.5, words=50, seed=0, tail=1.7)


@pytest.mark.parametrize(("times", "hidden"), [(1, (32,)), (10, (32,)), (50, (32,)), (1, (128, 128))])
def test_scale(benchmark, tmp_path, times, hidden):
    """Poly-TopK with replay on every node at budget 10, in a fresh process that reads the ONNX file."""
    layers = train(pubmed_like(1), Settings("ce", hidden=hidden, steps=500), progress=False).layers
    model = Model(pubmed_like(times).graph, layers)
    (tmp_path / "gcn.onnx").write_bytes(to_onnx(model))
    script = """
import re, sys, time, gcnbench
from gcnbench.core.outcome import UNKNOWN
from gcnbench.core.property import Properties
from gcnbench.harness.api import unhurried_verdicts
model, budgets = gcnbench.load_model(sys.argv[1]), [gcnbench.Budget(10, 5)]
unhurried_verdicts("poly-topk", model, Properties.sweep(model, budgets, [0]), 1)
started = time.perf_counter()
codes = unhurried_verdicts("poly-topk", model, Properties.sweep(model, budgets), int(sys.argv[2]))
print(time.perf_counter() - started, (codes < UNKNOWN).mean())
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    arguments = [sys.executable, "-c", script, tmp_path / "gcn.onnx", str(core_count())]
    printed = benchmark.pedantic(subprocess.check_output, (arguments,))
    seconds, decided, peak = map(float, printed.split())
    assert decided > 0
    starts = range(0, model.graph.node_count, 50_000)
    fields = sum(model.receptive_fields(range(s, min(s + 50_000, model.graph.node_count))).nnz for s in starts)
    sizes = {"nodes": model.graph.node_count, "hub": int(model.graph.reach(1)[0].max()), "field_nodes": fields}
    record(benchmark, **sizes, seconds=round(seconds, 2), peak_mb=int(peak) // 1024, decided=round(decided, 3))


def test_a_run_under_changes_of_values(benchmark, data, tmp_path):
    command(benchmark, "run", "pubmed", "--perturb", "values", "--data", data, "--out", tmp_path)
    record(benchmark, disk_mb=sum(path.stat().st_size for path in tmp_path.rglob("*")) // 10**6)
