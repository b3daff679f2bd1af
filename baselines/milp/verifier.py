"""The verifier: for each rival in turn, HiGHS looks for a change that takes the label's lead."""

import time

import numpy as np

from gcnbench.adapter import Instance, Verifier
from gcnbench.baselines.milp.flips import EdgeEncoding, FeatureEncoding
from gcnbench.baselines.milp.network import Encoding
from gcnbench.core.exact import exact_margin
from gcnbench.core.model import BLOCKS, EDGES, REVERSED_FLOW, ROW_NORMALISED
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.rounding import plain_margin
from gcnbench.verifiers.outside.tolerances import required_margin, well_scaled

_ENCODINGS: dict[str, type[Encoding]] = {"features": FeatureEncoding, "edges": EdgeEncoding}


class Milp(Verifier):
    name = "milp"
    understands = (BLOCKS, ROW_NORMALISED, EDGES, REVERSED_FLOW)

    def verify(self, instance: Instance) -> Outcome:
        deadline = time.perf_counter() + instance.timeout
        item = instance.property
        if not item.rivals:
            return Outcome(Verdict.UNSAT)
        # HiGHS has absolute tolerances. So it gets weights near 1, and must prove a small positive margin.
        model = well_scaled(instance.model)
        required = required_margin(model, item.label)
        encoding = _ENCODINGS[item.budget.perturb](model, item)
        margins = encoding.margins()
        clean_scores = model.scores()[item.node, list(item.rivals)]

        for position in np.argsort(-clean_scores):  # the closest rival first
            if margins.low[position] > required:
                continue
            while True:
                seconds = deadline - time.perf_counter()
                try:
                    solution = encoding.program.find_at_most(margins.at(position), required, seconds)
                except TimeoutError:
                    return Outcome(Verdict.TIMEOUT)
                if solution is None:
                    break
                witness = encoding.witness(solution)
                is_clear = plain_margin(model, item, witness) < -required
                if is_clear or exact_margin(model, item, model.threat.encode(witness))[0] <= 0:
                    return Outcome(Verdict.SAT, witness=witness)
                encoding.exclude(solution)  # it only comes near to a tie
        return Outcome(Verdict.UNSAT)
