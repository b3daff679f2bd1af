"""The paper's polyhedra verifiers: the ReLU relaxation of least area, on TopK or Max activation bounds."""

from gcnbench.verifiers.engine import Group, KernelVerifier
from gcnbench.verifiers.kernels.boxes import Rule
from gcnbench.verifiers.kernels.sweep import UNSCREENED, Answers


class PolyTopK(KernelVerifier):
    name = "poly-topk"

    def bound(self, group: Group, answers: Answers) -> None:
        group.sweep(0.0, UNSCREENED, answers)


class PolyMax(PolyTopK):
    name = "poly-max"
    rule = Rule(topk=False, tight=False)
