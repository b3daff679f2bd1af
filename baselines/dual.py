"""The dual bound of Zügner and Günnemann (KDD 2019).

With its slope at the default, the dual objective equals the greedy minimum of the linear bound whose lower slope is
parallel to the chord, so no solver is needed. The two variants differ only in the float32 forward pass that judges a
candidate counterexample.
"""

from gcnbench.verifiers.features.engine import Group, KernelVerifier
from gcnbench.verifiers.features.kernels.relax import PARALLEL
from gcnbench.verifiers.features.kernels.sweep import GroupAnswers


class DualF(KernelVerifier):
    name = "dual-f"
    whole_field = True

    def bound(self, group: Group, answers: GroupAnswers) -> None:
        group.sweep(PARALLEL, answers, screened=True, whole_field=self.whole_field)


class DualO(DualF):
    name = "dual-o"
    whole_field = False
