"""A seeded VNN-COMP benchmark: a mix of easy and hard instances whose answers are known."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import holds_in_float32
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.files import LATEST_VERSION, read_json
from gcnbench.formats.folder import MANIFEST, remove_written, write_folder
from gcnbench.formats.known_answers import ANSWERS, COMPETITION_TIERS, EASY, HARD, HeldAnswers, KnownAnswer
from gcnbench.formats.listing import LISTING
from gcnbench.formats.text import read_rows
from gcnbench.instances.builtin import NAMES, PAPER_BUDGETS, SHIPPED

TIME_LIMIT = 6 * 3600  # seconds, for all instances together
_LONGEST_TIMEOUT = 100


class _Draw(NamedTuple):
    nodes: int  # the candidates are so many nodes at each budget
    budgets: tuple[int, ...]
    per_kind: int  # instances for each verdict and tier


_DRAW_FOR_PAPER_MODEL = _Draw(nodes=1000, budgets=PAPER_BUDGETS, per_kind=15)
# There are many of these models, and the deep ones take far longer.
_DRAW_FOR_CHALLENGE_MODEL = _Draw(nodes=40, budgets=(1, 5, 10), per_kind=2)

# The checked outcomes of a verifier, by its name.
Decide = Callable[[str, Model, Properties], list[Outcome]]


def _pick(model: Model, draw: _Draw, random: np.random.Generator, decide: Decide) -> dict[Property, KnownAnswer]:
    """Some easy and some hard instances of each verdict, with Poly-Jensen's answers."""
    nodes = np.sort(random.permutation(model.graph.node_count)[: draw.nodes])
    local = model.threat.default_local
    candidates = Properties.sweep(model, [Budget(total, local) for total in draw.budgets], nodes)
    answers = decide("poly-jensen", model, candidates)
    verdicts = np.array([answer.verdict for answer in answers])
    hard = _undecided(decide("poly-topk", model, candidates)) & _undecided(decide("dual-f", model, candidates))

    def survives_float32(row: int) -> bool:
        """The competition replays witnesses in float32, where a near-tie may have none."""
        witness = answers[row].witness
        return witness is None or holds_in_float32(model, candidates[row], witness)

    picked = {}
    for verdict in (Verdict.SAT, Verdict.UNSAT):
        for tier, in_tier in ((EASY, ~hard), (HARD, hard)):
            pool = random.permutation(np.flatnonzero((verdicts == verdict) & in_tier)).tolist()
            for row in islice(filter(survives_float32, pool), draw.per_kind):
                picked[row] = KnownAnswer(verdict, witness=answers[row].witness, tier=tier)
    return {candidates[row]: picked[row] for row in sorted(picked)}


def _undecided(outcomes: list[Outcome]) -> Array:
    return np.array([outcome.verdict is Verdict.UNKNOWN for outcome in outcomes], bool)


def _is_competition(folder: Path) -> bool:
    """No release marks a competition, so it is told by what it holds."""
    notes_by_network = read_json(folder / MANIFEST, LATEST_VERSION).get("about")
    if not isinstance(notes_by_network, dict) or not notes_by_network:
        return False
    for name, notes in notes_by_network.items():
        if name not in NAMES or notes:  # `generate` writes notes, also on a built-in network
            return False
    rows = [cells for _, cells in read_rows(folder / ANSWERS)]
    if len(rows) < 2 or rows[0][:3] != ["vnnlib", "answer", "difficulty"]:
        return False
    return all(len(cells) > 2 and cells[2] in COMPETITION_TIERS for cells in rows[1:])


def write_competition(folder: Path, suites: dict[str, Model], seed: int, decide: Decide) -> int:
    """Hard instances are those that Poly-TopK and Dual leave open. No clock affects the choice. Returns the count."""
    is_taken = all((folder / name).exists() for name in (ANSWERS, MANIFEST, LISTING))
    if is_taken and not _is_competition(folder):
        raise InputError(f"{folder} holds a benchmark that is not a competition; choose another --out")
    random = np.random.default_rng(seed if seed >= 0 else [0, -seed, 1])  # NumPy takes no negative seed
    picked = {
        name: _pick(model, _DRAW_FOR_CHALLENGE_MODEL if name in SHIPPED else _DRAW_FOR_PAPER_MODEL, random, decide)
        for name, model in suites.items()
    }
    count = sum(map(len, picked.values()))
    if not count:
        raise InputError("no instance with a known answer was found")
    if is_taken:
        logging.getLogger("gcnbench").warning("Replacing the competition benchmark in %s", folder)
        remove_written(folder)
    timeout = min(_LONGEST_TIMEOUT, math.floor(TIME_LIMIT / count))
    benchmarks = []
    for name, known in picked.items():
        model = suites[name]
        benchmark = Benchmark.in_memory(name, model, Properties.of(model, list(known)), timeout)
        if known:
            benchmarks.append(replace(benchmark, answers=HeldAnswers(folder / ANSWERS, known)))
    write_folder(folder, benchmarks)
    return count
