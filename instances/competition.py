"""A seeded VNN-COMP benchmark: a mix of easy and hard instances whose answers are known."""

import logging
import math
from collections.abc import Callable
from itertools import islice, product
from pathlib import Path

import numpy as np

from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Budget, Properties, default_local
from gcnbench.core.rounding import is_clear
from gcnbench.formats.files import write_text
from gcnbench.formats.folder import MANIFEST, Benchmark, remove_written, write_folder
from gcnbench.formats.known_answers import ANSWERS, witness_text
from gcnbench.instances.builtin import PAPER_BUDGETS

TIME_LIMIT = 6 * 3600
_PER_KIND = 15
_CANDIDATE_NODES = 1000

# The checked outcomes of a verifier, by its name.
Decide = Callable[[str, Model, Properties], list[Outcome]]


def _pick(model: Model, random: np.random.Generator, decide: Decide) -> tuple[Properties, list[str]]:
    """Some instances of each kind, and their cells in answers.csv."""
    nodes = np.sort(random.permutation(model.graph.node_count)[:_CANDIDATE_NODES])
    local = default_local(model.graph.feature_count)
    candidates = Properties.sweep(model, [Budget(total, local) for total in PAPER_BUDGETS], nodes)
    found, *cheap = (decide(name, model, candidates) for name in ("poly-jensen", "poly-topk", "dual-f"))
    hard = np.array([a.verdict is b.verdict is Verdict.UNKNOWN for a, b in zip(*cheap, strict=True)])
    answer, cells = np.array([outcome.verdict for outcome in found]), {}
    for verdict, kind in product((Verdict.SAT, Verdict.UNSAT), (False, True)):
        pool = random.permutation(np.flatnonzero((answer == verdict) & (hard == kind))).tolist()
        # The competition replays witnesses in float32, where a near-tie may have none.
        fair = (row for row in pool if (flips := found[row].witness) is None or is_clear(model, candidates[row], flips))
        for row in islice(fair, _PER_KIND):
            witness = witness_text(found[row].witness or []) * (verdict is Verdict.SAT)
            cells[row] = f"{verdict},{'hard' if kind else 'easy'},{witness}"
    return candidates.take(np.array(sorted(cells), int)), [cells[row] for row in sorted(cells)]


def write_competition(folder: Path, suites: dict[str, Model], seed: int, decide: Decide) -> int:
    """Hard instances are those that Poly-TopK and Dual leave open. No clock affects the choice. Returns the count."""
    random = np.random.default_rng(seed if seed >= 0 else [0, -seed, 1])
    picked = [(name, model, *_pick(model, random, decide)) for name, model in suites.items()]
    count = sum(len(properties) for _, _, properties, _ in picked)
    if not count:
        raise InputError("no instance with a known answer was found")
    if all((folder / name).exists() for name in (ANSWERS, MANIFEST, "instances.csv")):
        logging.getLogger("gcnbench").warning("Replacing the competition benchmark in %s", folder)
        remove_written(folder)
    timeout = min(100, math.floor(TIME_LIMIT / count))
    files = write_folder(folder, [Benchmark.in_memory(name, model, items, timeout) for name, model, items, _ in picked])
    cells = [text for *_, texts in picked for text in texts]
    lines = [f"{file},{text}\n" for file, text in zip(files, cells, strict=True)]
    write_text(folder / ANSWERS, "vnnlib,answer,difficulty,witness\n" + "".join(lines))
    return count
