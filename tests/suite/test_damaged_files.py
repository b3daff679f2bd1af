"""Whatever is done to a file, a command reads it, or refuses it in one line that names a file."""

import contextlib
import io
import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from hypothesis import settings
from mutations import damaged
from onnx import helper, numpy_helper

import gcnbench
from gcnbench.cli import main
from support import ROOT, cli, plain_model, save_inputs

pytestmark = pytest.mark.slow

TABLES = "--graph edges.csv --features features.csv"
GENERATE = "generate --budgets 1 --nodes 0 --out out"
TRAIN = f"train {TABLES} --method ce --hidden 4 --labelled 1 --steps 300 --out weights.npz"
RUN = "run benchmark --verifiers poly-topk,exact --no-referee --jobs 1 --out run"
COLLECTIVE = "collective benchmark --verifier exact --budgets 0-3 --out collective"
QUERY = "vnnlib/edges_node1_global1_local2_both.vnnlib"
# By each file: the command that reads it, and how many times it is damaged.
READERS = {
    "edges.csv": (f"{GENERATE} {TABLES} --weights w.npz", 40),
    "features.csv": (f"{GENERATE} {TABLES} --weights w.npz", 40),
    "lists.json": (f"{GENERATE} --graph numbers.npy --features lists.json --weights w.npz", 20),
    "numbers.npy": (f"{GENERATE} --graph numbers.npy --features lists.json --weights w.npz", 20),
    "bits.mtx": (f"{GENERATE} --graph numbers.npy --features bits.mtx --weights w.npz", 20),
    "sparse.npz": (f"{GENERATE} --graph sparse.npz --features bits.mtx --weights w.npz", 20),
    "graph.npz": (f"{GENERATE} --graph graph.npz --weights w.npz", 20),
    "labels.csv": (f"{GENERATE} --graph graph.npz --weights w.npz --labels labels.csv", 20),
    "scores.csv": (f"{GENERATE} --graph graph.npz --weights w.npz --scores scores.csv", 10),
    "pairs.csv": (f"{GENERATE} --graph graph.npz --weights w.npz --perturb edges --fragile pairs.csv", 20),
    "nodes.txt": (f"{GENERATE} --graph graph.npz --weights w.npz --nodes-file nodes.txt", 10),
    "w.npz": (f"{GENERATE} {TABLES} --weights w.npz", 20),
    "sage.npz": (f"{GENERATE} {TABLES} --weights sage.npz", 20),
    "zipped.pt": (f"{GENERATE} {TABLES} --weights zipped.pt", 40),
    "legacy.pt": (f"{GENERATE} {TABLES} --weights legacy.pt", 40),
    "foreign.onnx": (f"{GENERATE} {TABLES} --weights foreign.onnx", 8),
    "benchmark/onnx/edges.onnx": (f"verify benchmark/{QUERY} --network benchmark/onnx/edges.onnx", 40),
    "flips/onnx/edges-edges.onnx": ("explain flips --node 0 --verifiers exact", 40),
    f"benchmark/{QUERY}": (f"verify benchmark/{QUERY} --network benchmark/onnx/edges.onnx", 40),
    "benchmark/instances.csv": ("explain benchmark --node 0 --verifiers exact", 15),
    "benchmark/nodes.csv": ("explain benchmark --node 0 --verifiers exact", 5),
    "benchmark/benchmark.json": (RUN.replace("out run", "out out"), 4),
    "benchmark/answers.csv": (RUN.replace("out run", "out out"), 4),
    "solver.toml": ("verifiers solver.toml", 20),
    "run/run.json": (RUN, 8),
    "run/results.csv": (RUN, 5),
    "run/runtime.csv": ("report run", 3),
    "wrong/run.json": ("report wrong", 8),
    "wrong/results.csv": ("report wrong", 5),
    "wrong/referee.csv": ("report wrong", 5),
    "wrong/witnesses/edges/exact.bin": ("report wrong", 2),
    "collective/collective.json": (COLLECTIVE, 5),
    "collective/collective.csv": (COLLECTIVE, 5),
    "unfinished/limits.npz": (COLLECTIVE.replace("out collective", "out unfinished"), 5),
    "weights.npz.checkpoint": (TRAIN, 4),
}
YES = """import gcnbench
class Yes(gcnbench.Verifier):
    name = "yes"
    def verify(self, instance): return gcnbench.Outcome("unsat", 0.5)
"""


def foreign_network():
    constants = {"W": np.ones((4, 3), "f4"), "first": np.int64(0), "second": np.int64(1), "axis": np.array([1])}
    nodes = [
        helper.make_node("MatMul", ["x", "W"], ["h"]),
        helper.make_node("Gather", ["edges", "first"], ["source"]),
        helper.make_node("Gather", ["edges", "second"], ["target"]),
        helper.make_node("Unsqueeze", ["target", "axis"], ["column"]),
        helper.make_node("Relu", ["h"], ["hidden"]),
        helper.make_node("Gather", ["hidden", "source"], ["messages"], axis=0),
        helper.make_node("ScatterND", ["h", "column", "messages"], ["y"], reduction="add"),
    ]
    inputs = [helper.make_tensor_value_info("x", 1, [5, 4]), helper.make_tensor_value_info("edges", 7, [2, "count"])]
    held = [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "net", inputs, [helper.make_tensor_value_info("y", 1, [5, 3])], held)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8).SerializeToString()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A folder in which every command of READERS succeeds."""
    folder = shutil.copytree(ROOT / "tests/released", tmp_path_factory.mktemp("whole") / "files")
    with contextlib.chdir(folder):
        model = plain_model(0, 5, 4, (4, 3), density=0.6)
        save_inputs(folder, model, labels=np.arange(5) % 3)
        Path("weights.npz").rename("w.npz")
        bits, links = model.graph.features.toarray(), sp.triu(model.graph.adjacency, 1).tocsr() > 0
        Path("lists.json").write_text(json.dumps({at: np.flatnonzero(row).tolist() for at, row in enumerate(bits)}))
        np.save("numbers.npy", np.stack(links.nonzero(), axis=1))
        scipy.io.mmwrite("bits.mtx", sp.coo_array(bits))
        sp.save_npz("sparse.npz", links)
        Path("labels.csv").write_text("id,age,label\n" + "".join(f"{node},30,{node % 3}\n" for node in range(5)))
        np.savetxt("scores.csv", np.c_[:5, model.scores()], "%.5g", ",", header="node,a,b,c", comments="")
        Path("pairs.csv").write_text("source,target\n0,1\n2,4\n1,3\n")
        Path("nodes.txt").write_text("id\n1\n3\n")
        state = {"a.bias": torch.ones(2), "a.lin.weight": torch.ones(2, 4), "b.weight": torch.eye(2)}
        torch.save({"epoch": 1, "net": state}, "zipped.pt")
        torch.save(state, "legacy.pt", _use_new_zipfile_serialization=False)
        Path("foreign.onnx").write_bytes(foreign_network())
        shutil.copy(ROOT / "examples/solver.toml", ".")
        shutil.copytree("collective", "unfinished", ignore=shutil.ignore_patterns("collective.csv"))
        cli(*f"train {TABLES} --architecture sage --hidden 2 --steps 2 --out sage.npz".split())
        cli(*f"generate {TABLES} --weights sage.npz --perturb edges --nodes 0 --budgets 1 --out flips".split())
        witness = gcnbench.load_witnesses("run", "edges", "exact").popitem()
        query = Path("benchmark/instances.csv").read_text().split()[witness[0]].split(",")[1]
        flips = " ".join(f"({node} {feature})" for node, feature in witness[1])
        Path("benchmark/answers.csv").write_text(f"vnnlib,answer,difficulty,witness\n{query},sat,easy,{flips}\n")
        Path("yes.py").write_text(YES)
        cli("run", "benchmark", "--verifiers", "exact,yes.py", "--out", "wrong", code=1)
        for report in ("tables", "plots"):
            shutil.rmtree(f"wrong/{report}")
    return folder


def ending(command):
    said = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said), pytest.raises(SystemExit) as stop:
        main(command.split())
    return stop.value.code, said.getvalue()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused_by_name(whole, tmp_path, monkeypatch, name):
    monkeypatch.setenv("GCNBENCH_TRACEBACK", "1")
    (command, count), content, faults = READERS[name], (whole / name).read_bytes(), []
    # Stored results may show a wrong verifier, and damage can make them show one.
    allowed = (0, 1, 2) if name.startswith(("run/", "wrong/")) else (0, 2)
    for seed in range(-1, count * settings.default.max_examples // 100):
        with contextlib.chdir(shutil.copytree(whole, tmp_path / "copy")):
            if seed >= 0:
                Path(name).write_bytes(damaged(name, content, random.Random(f"{name} {seed}")))
            code, said = ending(command)
        shutil.rmtree(tmp_path / "copy")
        if seed < 0:
            assert code == int(name.startswith("wrong/")), said
        elif code not in allowed or (code == 2 and Path(name).parts[0] not in said.splitlines()[-1]):
            faults.append(f"seed {seed}, exit code {code}: {said[-700:]}")
    assert not faults, "\n".join(faults)
