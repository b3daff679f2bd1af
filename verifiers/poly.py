"""The paper's polyhedra verifiers: the ReLU relaxation of least area, on TopK or Max activation bounds."""

import numpy as np

from gcnbench.compiled.jit import compile_notice
from gcnbench.core.model import Model
from gcnbench.core.property import Properties, Property
from gcnbench.verifiers.engine import Group, KernelVerifier
from gcnbench.verifiers.kernels.boxes import Rule
from gcnbench.verifiers.kernels.sweep import UNSCREENED, Answers, new_answers, sweep


class PolyTopK(KernelVerifier):
    name = "poly-topk"

    def bound(self, group: Group, answers: Answers) -> None:
        group.sweep(0.0, UNSCREENED, answers)


class PolyMax(PolyTopK):
    name = "poly-max"
    rule = Rule(topk=False, tight=False)


def rate_flips(model: Model, item: Property) -> tuple[int, list[tuple[int, int, float]]]:
    """The rival with Poly-TopK's least bound, and the (node, feature, change) that attain it, most harmful first."""
    with compile_notice():
        group = Group.of(model, Properties.of(model, [item]), PolyTopK.rule, 1)
        space, answers = group.new_space(), new_answers(group.job)
        sweep(group.job, 0.0, UNSCREENED, space, answers, 0, 1)
        rival, scores = int(answers.bounds[0].argmin()), space.search.score
        scores[:] = 0  # so that the chosen flips are the ones with a score
        sweep(
            group.job._replace(rivals=np.arange(model.class_count)[None] == rival),
            0.0,
            UNSCREENED,
            space,
            answers,
            0,
            1,
        )
    chosen, nodes = space.search.chosen, space.target.field.nodes
    order = np.argsort(scores, kind="stable")[: np.count_nonzero(scores)]
    return rival, [(int(nodes[chosen.source[at]]), int(chosen.feature[at]), float(scores[at])) for at in order]
