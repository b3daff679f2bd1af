"""Interval abstract interpretation (Liu et al., 2020): boxes through every layer, and no counterexamples."""

import numpy as np

from gcnbench.verifiers.features.engine import Group, KernelVerifier
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, BoxRule
from gcnbench.verifiers.features.kernels.sweep import GroupAnswers


class Interval(KernelVerifier):
    name = "interval"
    rule = BoxRule(topk=True, tight=True)

    def bound(self, group: Group, answers: GroupAnswers) -> None:
        job = group.job
        field = job.joint.field
        score_rows = field.base[-2] + field.number[job.node] - 1
        boxes = job.boxes[job.box, score_rows, :, : group.model.class_count]  # [instance, side, class]
        label_lower = boxes[np.arange(len(boxes)), LOWER, job.label] - job.rounding_error
        np.copyto(answers.bounds, label_lower[:, None] - boxes[:, UPPER], where=job.rivals)
