"""Small random models, and helpers that many tests share."""

import contextlib
import csv
import html
import io
import itertools
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies as st

from gcnbench import Block, Budget, Graph, Layer, Model, Term
from gcnbench.batch import Batch
from gcnbench.cli import main
from gcnbench.conformance.trials import random_model
from gcnbench.core.property import Properties
from gcnbench.verifiers.search import driver

ROOT = Path(__file__).parent.parent
seeds = st.integers(0, 2**32 - 1)


def normalised(links):
    links = (links | links.T | np.eye(len(links), dtype=bool)).astype(float)
    scale = links.sum(axis=1) ** -0.5
    return scale[:, None] * links * scale


def plain_model(seed, nodes=8, features=12, widths=(6, 3), convolve=None, density=0.3):
    """Continuous weights, so that nothing ties."""
    return random_model(seed, nodes, features, widths, convolve, density)


def awkward_model(seed):
    """At most 12 inputs, with what breaks verifiers: isolated nodes, full and empty rows, ties, wild scales."""
    random = np.random.default_rng(seed)
    nodes = int(random.integers(1, 5))
    features = int(random.integers(1, min(6, 12 // nodes) + 1))
    ones = random.random((nodes, features)) < random.choice([0, 0.4, 0.6, 1], (nodes, 1))
    links = random.random((nodes, nodes)) < random.choice([0, 0.3, 0.7])
    adjacency = normalised(links) if random.random() < 0.7 else links * random.integers(1, 5, links.shape) / 4
    widths = [features, *random.integers(1, 6, random.integers(0, 3)), random.choice([1, 2, 2, 3, 3, 4])]
    style = random.choice(["normal", "normal", "ties", "scales"])

    def draw(*shape):
        if style == "ties":
            return random.integers(-2, 3, shape) / 2
        return random.normal(size=shape) * (10.0 ** random.integers(-4, 5, shape) if style == "scales" else 1)

    layers = [Layer(draw(a, b), draw(b) / 2, random.random() < 0.8) for a, b in itertools.pairwise(widths)]
    if seed % 2:
        return Model(Graph(adjacency, ones), layers)
    others = [(random.random(links.shape) < 0.5) * random.integers(1, 9, links.shape) / 4]
    graph = Graph(adjacency, ones, row_normalised=random.random() < 0.5, others=others)
    return Model(graph, random_blocks(random, graph, widths[1:], draw) if seed % 4 else layers)


def random_blocks(random, graph, widths, draw):
    """Any wiring: skips, several operators, layers without a ReLU, and biases by node."""
    blocks, inputs = [], [graph.feature_count, *widths]
    for index, width in enumerate(widths):
        sources = [index - 1, *random.integers(-1, index, random.integers(3)).tolist()]
        operators = [None, *range(len(graph.operators))]
        terms = [Term(s, draw(inputs[s + 1], width), operators[random.integers(len(operators))]) for s in sources]
        bias = draw(graph.node_count, width) if random.random() < 0.2 else draw(width)
        blocks.append(Block(terms, bias / 2, index < len(widths) - 1 and random.random() < 0.8))
    return blocks


def awkward_budgets(seed):
    random = np.random.default_rng([seed, 1])
    local, flips = [None, 0, 1, 1, 2, 50][random.integers(6)], ["both", "both", "add", "delete"][random.integers(4)]
    return [Budget(total, local, flips) for total in (0, 1, 2, 3, 5, 100)]


def answers(verifier, model, properties: Properties, timeout=60.0, jobs=1):
    """What a built-in verifier itself says, before the harness has seen it."""
    found = {}
    for part in verifier.answer(Batch.of(model, properties, timeout, jobs)):
        found |= dict(zip(part.rows.tolist(), part.unpack(model.threat), strict=True))
    return [found[row] for row in range(len(properties))]


@dataclass
class Ended:
    code: int
    out: str
    err: str


def cli(*arguments, code=0):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    assert stop.value.code == code, err.getvalue() + out.getvalue()
    return Ended(code, out.getvalue(), err.getvalue())


def refusal(*arguments):
    """The one line with which a command refuses bad input."""
    lines = cli(*arguments, code=2).err.splitlines()
    assert [line for line in lines if line.startswith("error: ")] == lines[-1:]
    return lines[-1]


def read_csv(path, without=("seconds",)):
    with path.open(newline="") as stream:
        return [{key: value for key, value in row.items() if key not in without} for row in csv.DictReader(stream)]


def save_inputs(folder, model, labels=None):
    """graph.npz and weights.npz, as a user would bring them."""
    arrays = {} if labels is None else {"labels": labels}
    links = sp.csr_array((model.graph.adjacency > 0).toarray() & ~np.eye(model.graph.node_count, dtype=bool))
    for name, matrix in (("adj", links), ("attr", model.graph.features)):
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
    np.savez(folder / "graph.npz", **arrays)
    weights = {f"W{index}": layer.weight for index, layer in enumerate(model.layers)}
    np.savez(folder / "weights.npz", **weights, **{f"b{index}": layer.bias for index, layer in enumerate(model.layers)})
    return ["--graph", folder / "graph.npz", "--weights", folder / "weights.npz"]


def plugin(folder, name, body):
    """A verifier file whose verify() runs `body`, with `node`, and `right` for the correct outcome."""
    indented = "\n".join("        " + line for line in body.splitlines())
    path = folder / f"{name}.py"
    path.write_text(
        "import os, subprocess, sys, time\nfrom gcnbench import *\n"
        "from gcnbench.conformance.enumeration import Enumeration\n\n"
        f"class Plugin(Verifier):\n    name = {name!r}\n\n    def verify(self, instance):\n"
        "        node = instance.property.node\n"
        "        flips, margins = Enumeration(instance.model).margins(instance.property)\n"
        "        worst = list(zip(*flips[margins.argmin()].nonzero()))\n"
        "        right = Outcome('unsat') if margins.min() > 0 else Outcome('sat', witness=worst)\n"
        f"{indented}\n        return right\n".replace("import *", "import Outcome, Unsupported, Verifier")
    )
    return path


def run(tiny, *verifiers, options=(), code=0):
    out = tiny.parent / "run"
    ended = cli("run", tiny, "--verifiers", ",".join(map(str, verifiers)), *options, "--out", out, code=code)
    return ended, read_csv(out / "results.csv")


def table(tiny, key, folder="run"):
    return read_csv(tiny.parent / folder / "tables" / f"{key}.csv")


def banner(tiny, folder="run"):
    """Its level, and its text."""
    page = (tiny.parent / folder / "report.html").read_text()
    level, text = re.search(r'<p class="(sound|doubtful|unsound)">(.*?)</p>', page).groups()
    return level, html.unescape(text)


def adapter(folder, name, members, base="Verifier", top=""):
    """A verifier file with a class of these members."""
    path = folder / f"{name}.py"
    path.write_text(
        f"import os, time\nimport gcnbench\nfrom gcnbench import Outcome\n{top}\n"
        f"class Plugin(gcnbench.{base}):\n    name = {name!r}\n{textwrap.indent(textwrap.dedent(members), '    ')}\n"
    )
    return path


def never_enumerate(patch):
    """The search then has to close every subproblem by its bounds, but for one that has no flip left."""
    patch.setattr(driver, "SMALL", 0.0)
    patch.setattr(driver, "PATIENCE", np.inf)
