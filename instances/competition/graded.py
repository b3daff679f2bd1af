"""The instances of the benchmark in the box form: graded by their number of inputs, with both answers in each tier."""

from itertools import pairwise

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import Budget
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import float32_noise, plain_margin
from gcnbench.formats.box import BoxInstance
from gcnbench.formats.known_answers import KnownAnswer
from gcnbench.instances.builtin import SHIPPED
from gcnbench.instances.competition.easy_and_hard import Decide

_INPUT_COUNTS = (10, 30, 100, 300, 1000, 3000)  # a tier goes from one of these to just below the next
SIZE_TIERS = {f"inputs-{least}-{beyond - 1}": range(least, beyond) for least, beyond in pairwise(_INPUT_COUNTS)}
_BUDGETS = (1, 2, 3, 5, 10, 20)
_NODES_PER_TIER = 20  # the candidates
_PER_KIND_FOR_PAPER_MODEL = 3
_PER_KIND_FOR_CHALLENGE_MODEL = 1  # there are many of these
_MOST_NETWORK_BYTES = 20 * 2**20
_LEAST_GAP = 0.01  # between a margin and a tie. VNN-COMP's tools and its checker have tolerances of about 1e-4


def _deletions(model: Model, total: int) -> Budget:
    """Deletions give all sizes, with an input for each feature that equals 1. Additions would give thousands."""
    return Budget(total, model.threat.default_local, flips="delete")


def _nodes_of_tier(model: Model, input_counts: Array, sizes: range, random: np.random.Generator) -> list[int]:
    nodes: list[int] = []
    for node in random.permutation(
        np.flatnonzero((sizes.start <= input_counts) & (input_counts < sizes.stop))
    ).tolist():
        item = Properties.sweep(model, [_deletions(model, max(_BUDGETS))], [node])[0]
        if BoxInstance(model, item).network_bytes <= _MOST_NETWORK_BYTES:
            nodes.append(node)
        if len(nodes) == _NODES_PER_TIER:
            break
    return nodes


def _is_clear(model: Model, item: Property, answer: Outcome) -> bool:
    """Whether it is decided, and far from a tie."""
    if answer.verdict is Verdict.SAT:
        gap = max(_LEAST_GAP, float32_noise(model, item.node, answer.witness))
        return plain_margin(model, item, answer.witness) < -gap
    return answer.verdict is Verdict.UNSAT and answer.bound is not None and answer.bound > _LEAST_GAP


def pick_graded(name: str, model: Model, random: np.random.Generator, decide: Decide) -> dict[Property, KnownAnswer]:
    """A few instances of each tier and verdict, with Poly-Jensen's answers, and no two on one node.

    A node's instance is its least budget that is clearly `sat`, or its largest that is clearly `unsat`.
    """
    if model.graph.row_normalised:  # it has no box form
        return {}
    per_kind = _PER_KIND_FOR_CHALLENGE_MODEL if name in SHIPPED else _PER_KIND_FOR_PAPER_MODEL
    input_counts = model.receptive_fields(np.arange(model.target_count)) @ np.diff(model.graph.features.indptr)
    budgets = [_deletions(model, total) for total in _BUDGETS]
    picked = {}
    for tier, sizes in SIZE_TIERS.items():
        nodes = _nodes_of_tier(model, input_counts, sizes, random)
        if not nodes:
            continue
        candidates = Properties.sweep(model, budgets, nodes)
        answers = decide("poly-jensen", model, candidates)
        wanted = {Verdict.SAT: per_kind, Verdict.UNSAT: per_kind}
        for rows in np.arange(len(candidates)).reshape(len(nodes), len(budgets)).tolist():
            for verdict, in_order in ((Verdict.SAT, rows), (Verdict.UNSAT, rows[::-1])):
                fitting = (row for row in in_order if answers[row].verdict is verdict)
                clear = (row for row in fitting if _is_clear(model, candidates[row], answers[row]))
                row = next(clear, None) if wanted[verdict] > 0 else None
                if row is not None:
                    picked[candidates[row]] = KnownAnswer(verdict, witness=answers[row].witness, tier=tier)
                    wanted[verdict] -= 1
                    break
    return picked
