"""The branching rule. Any rule is sound if its subproblems cover the one that it was given."""

import numpy as np

from gcnbench.verifiers.features.search.bounding import Evidence
from gcnbench.verifiers.features.search.instance import OpenInstance, among
from gcnbench.verifiers.features.search.restriction import Ascended
from gcnbench.verifiers.features.search.subproblem import Subproblem

_WORTH_SPLITTING = 1e-3  # of the distance from the bound to zero


def _split_loosest_relu(subproblem: Subproblem, ascended: Ascended) -> list[Subproblem]:
    at = ascended.looseness.argmax()
    sides = (-1.0, 1.0) if ascended.activity[at] > 0.5 else (1.0, -1.0)  # the side that it was mostly on comes last
    weight = max(abs(ascended.weight[at]), 1e-3 * np.abs(ascended.weight).max())
    return [subproblem.with_split(ascended.neurons[at], side, weight) for side in sides]


def branch(instance: OpenInstance, subproblem: Subproblem, evidence: Evidence) -> list[Subproblem]:
    """Split the ReLU that the bound loses most to, in any layer, or else a flip. The last part is searched first.

    There are no parts if nothing is left to split.
    """
    if evidence.ascended.looseness.max(initial=0) > _WORTH_SPLITTING * -subproblem.bound:
        return _split_loosest_relu(subproblem, evidence.ascended)
    is_flip = instance.decode(evidence.codes).feature != instance.features  # and not EMPTY
    free = among(evidence.codes, subproblem.columns) & is_flip
    if free.any():  # the most fractional column, and of equals the most used
        usage = evidence.usage[free]
        fractionality = np.minimum(usage, 1 - usage) + 1e-9 * usage
        flip = evidence.codes[free][[fractionality.argmax()]]
    else:
        flip = instance.free_flips(subproblem.fixed_to_one, subproblem.fixed_to_zero)[:1]
        if not len(flip):
            return []
        subproblem = subproblem.with_columns(instance, flip)
    return [subproblem.with_fixed(instance, to_zero=flip), subproblem.with_fixed(instance, to_one=flip)]
