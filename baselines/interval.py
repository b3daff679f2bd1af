"""Interval abstract interpretation (Liu et al., 2020): boxes through every layer, and no counterexamples."""

import numpy as np

from gcnbench.verifiers.features.engine import Group, KernelVerifier
from gcnbench.verifiers.features.kernels.extremes import LOWER, UPPER, Rule
from gcnbench.verifiers.features.kernels.sweep import Answers


class Interval(KernelVerifier):
    name = "interval"
    rule = Rule(topk=True, tight=True)

    def bound(self, group: Group, answers: Answers) -> None:
        job = group.job
        rows = job.region.field.base[-2] + job.region.field.number[job.node] - 1
        scores = job.boxes[job.box, rows, :, : group.model.class_count]
        least = scores[np.arange(len(rows)), LOWER, job.label] - job.allowance
        np.copyto(answers.bounds, least[:, None] - scores[:, UPPER], where=job.rivals)
