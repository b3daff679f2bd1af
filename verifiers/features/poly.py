"""The paper's polyhedra verifiers: the ReLU relaxation of least area, on TopK or Max activation bounds."""

import numpy as np

from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.jit.readiness import compile_notice
from gcnbench.verifiers.features.engine import Group, KernelVerifier
from gcnbench.verifiers.features.kernels.choose import choose, new_chosen
from gcnbench.verifiers.features.kernels.extremes import Rule
from gcnbench.verifiers.features.kernels.sweep import Answers, new_answers


class PolyTopK(KernelVerifier):
    name = "poly-topk"

    def bound(self, group: Group, answers: Answers) -> None:
        group.sweep(0.0, answers)


class PolyMax(PolyTopK):
    name = "poly-max"
    rule = Rule(topk=False, tight=False)


def rate_flips(model: Model, item: Property) -> tuple[int, list[tuple[int, int, float]]]:
    """The rival with Poly-TopK's least bound, and the (node, feature, change) that attain it, most harmful first."""
    with compile_notice():
        group = Group.of(model, Properties.of(model, [item]), PolyTopK.rule, 1)
        answers, chosen = new_answers(group.job), new_chosen(group.job)
        group.sweep(0.0, answers)
        choose(group.job, 0.0, group.new_workspace(), None, chosen)
    rival, nodes = int(answers.bounds[0].argmin()), group.job.region.field.nodes
    source, feature, score = (values[0, rival] for values in (chosen.source, chosen.feature, chosen.score))
    real = np.flatnonzero((score != 0) & (feature < model.graph.feature_count))
    return rival, [
        (int(nodes[source[at]]), int(feature[at]), float(score[at]))
        for at in real[np.argsort(score[real], kind="stable")]
    ]
