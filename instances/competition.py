"""A seeded VNN-COMP benchmark: a mix of easy and hard instances whose answers are known."""

import logging
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gcnbench.core.errors import InputError
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import SAT, UNKNOWN, UNSAT, VERDICTS
from gcnbench.core.property import Budget, Properties, default_local
from gcnbench.formats.files import write_text
from gcnbench.formats.folder import MANIFEST, Benchmark, remove_written, write_folder
from gcnbench.instances.builtin import PAPER_BUDGETS

ANSWERS = "answers.csv"
TIME_LIMIT = 6 * 3600
_PER_KIND = 15
_CANDIDATE_NODES = 1000

# The checked verdicts of a verifier, by its name.
Decide = Callable[[str, Model, Properties], Array]


def write_competition(folder: Path, suites: dict[str, Model], seed: int, decide: Decide) -> int:
    """Hard instances are those that Poly-TopK and Dual leave open. No clock affects the choice. Returns the count."""
    random, picked = np.random.default_rng(seed), []
    for name, model in suites.items():
        nodes = np.sort(random.permutation(model.graph.node_count)[:_CANDIDATE_NODES])
        local = default_local(model.graph.feature_count)
        candidates = Properties.sweep(model, [Budget(total, local) for total in PAPER_BUDGETS], nodes)
        answer = decide("poly-jensen", model, candidates)
        hard = (decide("poly-topk", model, candidates) == UNKNOWN) & (decide("dual-f", model, candidates) == UNKNOWN)
        pools = [np.flatnonzero((answer == code) & (hard == kind)) for code in (SAT, UNSAT) for kind in (False, True)]
        rows = np.sort(np.concatenate([random.permutation(pool)[:_PER_KIND] for pool in pools]))
        picked.append((name, model, candidates.take(rows), answer[rows], hard[rows]))
    count = sum(len(properties) for _, _, properties, _, _ in picked)
    if not count:
        raise InputError("no instance with a known answer was found")
    if all((folder / name).exists() for name in (ANSWERS, MANIFEST, "instances.csv")):
        logging.getLogger("gcnbench").warning("Replacing the competition benchmark in %s", folder)
        remove_written(folder)
    timeout = min(100, math.floor(TIME_LIMIT / count))
    files = write_folder(
        folder, [Benchmark.in_memory(name, model, items, timeout) for name, model, items, _, _ in picked]
    )
    answers, hardness = (np.concatenate([entry[column] for entry in picked]) for column in (3, 4))
    lines = [
        f"{file},{VERDICTS[a]},{'hard' if h else 'easy'}\n" for file, a, h in zip(files, answers, hardness, strict=True)
    ]
    write_text(folder / ANSWERS, "vnnlib,answer,difficulty\n" + "".join(lines))
    return count
