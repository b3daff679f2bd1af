"""Runs the commands and the Python that the README and the manual show. Long commands get options that shorten them."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import global_mean_pool

import gcnbench
from gcnbench.cli import challenge
from gcnbench.experiments.challenge import models as challenge_models
from support import ROOT, cli, plain_model

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORTER = {
    "run": "--sample 2 --timeout 2",
    "train": "--steps 2 --warm-up 0",
    "generate": "--nodes 0",
    "collective": "--budgets 0-1",
    "paper": "--only tightness --graphs citeseer",
}
# What starts the tests themselves or installs a package, and the scripts that tests/verifiers/test_outside.py runs.
NOT_HERE = re.compile(r"make |pytest |cd |python -m pip |python generate_properties|vnncomp/(install|prepare|run)_")
PLACEHOLDERS = {
    "QUERY": "tiny/vnnlib/graph_node0_global1_local2_both.vnnlib",
    "MODEL.onnx": "tiny/onnx/graph.onnx",
    "[--verifier NAME] [--timeout N]": "--verifier exact --timeout 9",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def spans(page, start):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return [span for span in re.findall(r"`([^`]+)`", prose) if re.match(start, span)]


def recipes():
    """Lists of commands, each to run in one folder."""
    texts = [text for page in PAGES for text in blocks(page, "sh") + spans(page, r"\S*gcnbench \w+ [^A-Z]*--out [a-z]")]
    for text in dict.fromkeys(texts):
        lines = text.replace("\\\n", "").replace(".venv/bin/", "").splitlines()
        if commands := [line for line in lines if not NOT_HERE.match(line)]:
            yield pytest.param(commands, id=commands[0][:60])


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = zoo.build("gcn", 7, 0)

    def forward(self, x, edge_index, batch):
        return global_mean_pool(self.body(x, edge_index), batch)


def some_graphs():
    """With the one-hot features and the undirected edges of a TU dataset."""
    graphs = []
    for size in (7, 8):
        path = torch.stack([torch.arange(size - 1), torch.arange(1, size)])
        graphs.append(Data(torch.eye(7)[torch.arange(size) % 7], torch.cat([path, path.flip(0)], dim=1)))
    return graphs


def write_tu_folder():
    batch = Batch.from_data_list(some_graphs())
    Path("TOY").mkdir()
    tables = {"A": batch.edge_index.T + 1, "graph_indicator": batch.batch + 1, "node_labels": batch.x.argmax(dim=1)}
    for name, values in tables.items():
        np.savetxt(f"TOY/TOY_{name}.txt", values, "%d", ", ")
    if not Path("classifier.onnx").exists():
        sizes = {"input_names": ["x", "edges", "batch"], "dynamic_axes": {"edges": {1: "count"}}}
        torch.onnx.export(
            Pooled().eval(), (batch.x, batch.edge_index, batch.batch), "classifier.onnx", dynamo=False, **sizes
        )


def write_users_files():
    """Under the names that the manual uses."""
    net, graph = zoo.build("gcn", 7, 0), zoo.small_graph(0, 12, 7)
    edges, bits, labels = graph.edge_index.T.numpy(), graph.x.numpy(), np.arange(12) % 3
    for name in ("edges.csv", "edge.csv.gz", "citeseer.cites"):
        np.savetxt(name, edges, "%d", ",")
    for name in ("features.csv", "node-feat.csv.gz"):
        np.savetxt(name, bits, "%d", ",")
    np.savetxt("citeseer.content", np.c_[:12, bits, labels], "%d")
    np.savetxt("node-label.csv.gz", labels, "%d")
    Path("pairs.csv").write_text("source,target\n0,5\n1,7\n")
    if not Path("model.onnx").exists():
        edge_count = {"input_names": ["x", "edges"], "dynamic_axes": {"edges": {1: "count"}}}
        torch.onnx.export(net, (graph.x, graph.edge_index), "model.onnx", dynamo=False, **edge_count)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copy("examples/gradient_attack.py", "mine.py")


def run_script(command, arguments, monkeypatch):
    """`train` runs on one model. The other commands take hours, and test_challenge_making.py has them in small."""
    if command != "train":
        challenge.main.commands[command].make_context(command, arguments)
        return
    monkeypatch.setattr(challenge_models, "_EPOCHS", 1)
    challenge.main(["train", "citeseer-gcn2", *arguments], standalone_mode=False)
    assert Path("models/citeseer-gcn2.npz").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("commands", list(recipes()))
def test_the_commands_run(commands, data, tiny, monkeypatch):
    monkeypatch.chdir(tiny.parent)
    monkeypatch.setenv("GCNBENCH_DATA", str(data))
    write_users_files()
    if "TOY" in commands[0]:
        write_tu_folder()
    for command in commands:
        for placeholder, value in PLACEHOLDERS.items():
            command = command.replace(placeholder, value)
        program, *words = shlex.split(command, comments=True)
        if program == "python":
            assert words[:2] == ["-m", challenge.__name__]
            run_script(words[2], words[3:], monkeypatch)
            continue
        assert program == "gcnbench"
        if words[0] == "train":  # two examples in one block write the same file
            Path("w.npz").unlink(missing_ok=True)
        if words[0] == "report":
            for folder in words[1 : words.index("--out")]:
                cli("run", tiny, "--verifiers", "exact", "--out", folder)
        assert cli(*words, *SHORTER.get(words[0], "").split()).out


class Dense(nn.Linear):
    def forward(self, x, adj):
        return adj @ super().forward(x)


class TwoOutputs(nn.Linear):
    def forward(self, x, edge_index, edge_attr=None):
        return super().forward(x), x


def names_for(code):
    """What the manual takes for granted that its reader has."""
    data, model = zoo.small_graph(0, 12, 7), plain_model(0, 12, 7)
    data.test_mask, (first, last) = torch.arange(12) < 3, model.layers
    adj, gcn = torch.tensor(model.graph.adjacency.toarray()).float(), Dense(7, 3)
    gcn.features, gcn.adj_norm = data.x, adj
    net = gcn if "adj" in code else TwoOutputs(7, 3) if code.endswith("[0])") else zoo.build("gcn", 7, 0)
    names = {name: getattr(gcnbench, name) for name in gcnbench.__all__}
    names |= {"gcnbench": gcnbench, "torch": torch, "net": net, "gcn": gcn, "data": data, "model": model}
    names |= {"x": data.x, "features": data.x, "edge_index": data.edge_index, "adj": adj, "adjacency": np.eye(12)}
    names |= {"W0": first.weight, "b0": first.bias, "W1": last.weight, "b1": last.bias, "graph": model.graph}
    names |= {"nodes": np.arange(12), "labels": np.arange(12) % 3, "pairs": [(0, 5)]}
    names |= {"classifier": Pooled(), "graphs": some_graphs(), "Batch": Batch}
    for key in ("weight", "bias"):
        tensors = [torch.tensor(getattr(layer, key), requires_grad=True) for layer in model.layers]
        names["weights" if key == "weight" else "biases"] = tensors
    return names


def snippets():
    for page in PAGES:
        if page.name == "api.md":  # which shows signatures, and has a test of its own
            continue
        if page.name != "search.md":  # which shows lines of the source
            yield from blocks(page, "python")
        yield from spans(page, r"(from_pyg|from_torch|torch\.onnx\.export|Model|model\.with_fragile)\(")
        yield from (f"from_pyg(net, data, {option})" for option in spans(page, "call=lambda"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", list(dict.fromkeys(snippets())), ids=lambda code: code[:50])
def test_the_python_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, names_for(code))
    if "classifier.onnx" in code:
        write_tu_folder()
        cli("generate", "--graph", "TOY", "--weights", "classifier.onnx", "--perturb", "edges", "--out", "out")
    elif "onnx.export" in code:
        write_users_files()
        graph = "--graph edges.csv --features features.csv --direction keep --weights model.onnx --out out"
        cli("generate", *graph.split(), *(["--perturb", "edges"] if "dynamic_shapes" in code else []))
