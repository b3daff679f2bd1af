"""The paper's polyhedra verifiers: the ReLU relaxation of least area, on TopK or Max activation bounds."""

import numpy as np

from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.jit.readiness import compile_notice
from gcnbench.verifiers.features.engine import Group, KernelVerifier
from gcnbench.verifiers.features.kernels.choose import choose, new_chosen
from gcnbench.verifiers.features.kernels.extremes import BoxRule
from gcnbench.verifiers.features.kernels.relax import LEAST_AREA
from gcnbench.verifiers.features.kernels.sweep import GroupAnswers, new_answers


class PolyTopK(KernelVerifier):
    name = "poly-topk"

    def bound(self, group: Group, answers: GroupAnswers) -> None:
        group.sweep(LEAST_AREA, answers)


class PolyMax(PolyTopK):
    name = "poly-max"
    rule = BoxRule(topk=False, tight=False)


def rate_flips(model: Model, item: Property) -> tuple[int, list[tuple[int, int, float]]]:
    """The rival with Poly-TopK's least bound, and the (node, feature, change) that attain it, most harmful first."""
    with compile_notice():
        group = Group.of(model, Properties.of(model, [item]), PolyTopK.rule, threads=1)
        answers = new_answers(group.job)
        chosen = new_chosen(group.job)
        group.sweep(LEAST_AREA, answers)
        choose(group.job, LEAST_AREA, group.new_workspace(), None, chosen)
    rival = int(answers.bounds[0].argmin())
    nodes = group.job.joint.field.nodes
    source = chosen.source[0, rival]
    feature = chosen.feature[0, rival]
    score = chosen.score[0, rival]
    real = np.flatnonzero((score != 0) & (feature < model.graph.feature_count))  # neither padding nor EMPTY
    by_harm = real[np.argsort(score[real], kind="stable")]
    return rival, [(int(nodes[source[at]]), int(feature[at]), float(score[at])) for at in by_harm]
