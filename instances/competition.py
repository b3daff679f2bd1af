"""A seeded VNN-COMP benchmark: a mix of easy and hard instances whose answers are known."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import holds_in_float32
from gcnbench.formats.folder import MANIFEST, Benchmark, remove_written, write_folder
from gcnbench.formats.known_answers import ANSWERS, EASY, HARD, HeldAnswers, Known
from gcnbench.instances.builtin import PAPER_BUDGETS, SHIPPED

TIME_LIMIT = 6 * 3600


class _Draw(NamedTuple):
    nodes: int  # the candidates are so many nodes at each budget
    budgets: tuple[int, ...]
    per_kind: int


_PAPERS = _Draw(1000, PAPER_BUDGETS, 15)
_CHALLENGES = _Draw(40, (1, 5, 10), 2)  # there are many of these models, and the deep ones take far longer

# The checked outcomes of a verifier, by its name.
Decide = Callable[[str, Model, Properties], list[Outcome]]


def _pick(model: Model, draw: _Draw, random: np.random.Generator, decide: Decide) -> dict[Property, Known]:
    """Some instances of each kind."""
    nodes = np.sort(random.permutation(model.graph.node_count)[: draw.nodes])
    local = model.threat.default_local
    candidates = Properties.sweep(model, [Budget(total, local) for total in draw.budgets], nodes)
    found, *cheap = (decide(name, model, candidates) for name in ("poly-jensen", "poly-topk", "dual-f"))
    hard = np.array([a.verdict is b.verdict is Verdict.UNKNOWN for a, b in zip(*cheap, strict=True)])
    answer, picked = np.array([outcome.verdict for outcome in found]), {}
    for verdict, kind in product((Verdict.SAT, Verdict.UNSAT), (False, True)):
        pool = random.permutation(np.flatnonzero((answer == verdict) & (hard == kind))).tolist()
        # The competition replays witnesses in float32, where a near-tie may have none.
        fair = (
            row
            for row in pool
            if (flips := found[row].witness) is None or holds_in_float32(model, candidates[row], flips)
        )
        for row in islice(fair, draw.per_kind):
            picked[row] = Known(verdict, witness=found[row].witness, tier=HARD if kind else EASY)
    return {candidates[row]: picked[row] for row in sorted(picked)}


def write_competition(folder: Path, suites: dict[str, Model], seed: int, decide: Decide) -> int:
    """Hard instances are those that Poly-TopK and Dual leave open. No clock affects the choice. Returns the count."""
    random = np.random.default_rng(seed if seed >= 0 else [0, -seed, 1])
    picked = {
        name: _pick(model, _CHALLENGES if name in SHIPPED else _PAPERS, random, decide)
        for name, model in suites.items()
    }
    count = sum(map(len, picked.values()))
    if not count:
        raise InputError("no instance with a known answer was found")
    if all((folder / name).exists() for name in (ANSWERS, MANIFEST, "instances.csv")):
        logging.getLogger("gcnbench").warning("Replacing the competition benchmark in %s", folder)
        remove_written(folder)
    timeout = min(100, math.floor(TIME_LIMIT / count))
    benchmarks = []
    for name, known in picked.items():
        benchmark = Benchmark.in_memory(name, suites[name], Properties.of(suites[name], list(known)), timeout)
        benchmarks += [replace(benchmark, answers=HeldAnswers(folder / ANSWERS, known))] * bool(known)
    write_folder(folder, benchmarks)
    return count
