"""The branching rule. Any rule is sound if its subproblems cover the one that it was given."""

import numpy as np

from gcnbench.verifiers.features.search.bounding import Evidence
from gcnbench.verifiers.features.search.instance import OpenInstance, among
from gcnbench.verifiers.features.search.subproblem import NONE, Subproblem

_WORTH_SPLITTING = 1e-3  # of the distance from the bound to zero


def branch(instance: OpenInstance, subproblem: Subproblem, evidence: Evidence) -> list[Subproblem]:
    """Split the ReLU that the bound loses most to, in any layer, or else a flip. The last part is searched first.

    There are no parts if nothing is left to split.
    """
    ascended = evidence.ascended
    if ascended.looseness.max(initial=0) > _WORTH_SPLITTING * -subproblem.bound:
        at = ascended.looseness.argmax()
        sides = (-1.0, 1.0) if ascended.activity[at] > 0.5 else (1.0, -1.0)
        weight = max(abs(ascended.weight[at]), 1e-3 * np.abs(ascended.weight).max())
        return [subproblem.with_split(ascended.neurons[at], side, weight) for side in sides]
    free = among(evidence.codes, subproblem.columns) & (instance.decode(evidence.codes).feature < instance.features)
    if free.any():
        doubt = np.minimum(evidence.usage, 1 - evidence.usage) + 1e-9 * evidence.usage
        flip = evidence.codes[free][[doubt[free].argmax()]]
    else:
        flip = instance.free_flips(subproblem.made, subproblem.barred)[:1]
        if not len(flip):
            return []
        subproblem = subproblem.with_columns(instance, flip)
    return [subproblem.settling(instance, NONE, flip), subproblem.settling(instance, flip, NONE)]
