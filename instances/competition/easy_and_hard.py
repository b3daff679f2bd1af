"""The instances of the default benchmark: a mix of easy and hard ones, at the paper's budgets."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import holds_in_float32
from gcnbench.formats.known_answers import EASY, HARD, KnownAnswer
from gcnbench.instances.builtin import PAPER_BUDGETS, SHIPPED


class _Draw(NamedTuple):
    nodes: int  # the candidates are so many nodes at each budget
    budgets: tuple[int, ...]
    per_kind: int  # instances for each verdict and tier


_DRAW_FOR_PAPER_MODEL = _Draw(nodes=1000, budgets=PAPER_BUDGETS, per_kind=15)
# There are many of these models, and the deep ones take far longer.
_DRAW_FOR_CHALLENGE_MODEL = _Draw(nodes=40, budgets=(1, 5, 10), per_kind=2)

# The checked outcomes of a verifier, by its name.
Decide = Callable[[str, Model, Properties], list[Outcome]]


def pick_easy_and_hard(
    name: str, model: Model, random: np.random.Generator, decide: Decide
) -> dict[Property, KnownAnswer]:
    """Some of each verdict, with Poly-Jensen's answers. The hard ones are those that Poly-TopK and Dual leave open."""
    draw = _DRAW_FOR_CHALLENGE_MODEL if name in SHIPPED else _DRAW_FOR_PAPER_MODEL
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
