"""The verifier: for each rival in turn, HiGHS looks for a change that takes the label's lead."""

import time

import numpy as np

from gcnbench.adapter import Instance, Verifier
from gcnbench.baselines.milp.flips import EdgeEncoding, FeatureEncoding
from gcnbench.baselines.milp.network import Encoding
from gcnbench.baselines.milp.program import Variables
from gcnbench.baselines.milp.values import ValueEncoding
from gcnbench.core.exact import exact_margin
from gcnbench.core.model import ABILITIES
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.rounding import plain_margin
from gcnbench.core.threat import Witness
from gcnbench.verifiers.outside.tolerances import required_margin, well_scaled

_ENCODINGS: dict[str, type[Encoding]] = {"features": FeatureEncoding, "edges": EdgeEncoding, "values": ValueEncoding}


class Milp(Verifier):
    name = "milp"
    understands = ABILITIES

    def verify(self, instance: Instance) -> Outcome:
        deadline = time.perf_counter() + instance.timeout
        item = instance.property
        if not item.rivals:
            return Outcome(Verdict.UNSAT)
        # HiGHS has absolute tolerances. So it gets weights near 1, and must prove a small positive margin.
        model = well_scaled(instance.model).for_target(item.node)
        required = required_margin(model, item.label)
        encoding = _ENCODINGS[item.budget.perturb](model, item)
        margins = encoding.margins()
        clean_scores = model.scores()[item.node, list(item.rivals)]

        def breaks(witness: Witness) -> bool:
            is_clear = plain_margin(model, item, witness) < -required
            return is_clear or exact_margin(model, item, model.threat.encode(witness))[0] <= 0

        def against(margin: Variables) -> Outcome:
            wants_least = False
            while margin.low <= required:
                solution = encoding.program.find_at_most(margin, required, deadline - time.perf_counter(), wants_least)
                if solution is None:
                    break
                witness = encoding.witness(solution)
                if breaks(witness):
                    return Outcome(Verdict.SAT, witness=witness)
                if wants_least:
                    return Outcome(Verdict.UNKNOWN, note="the margin is within the solver's tolerance of a tie")
                # This solution only comes near to a tie. Go on without it, or else to the very least margin.
                wants_least = not encoding.exclude(solution)
            return Outcome(Verdict.UNSAT)

        result = Outcome(Verdict.UNSAT)
        for position in np.argsort(-clean_scores):  # the closest rival first
            try:
                outcome = against(margins.at(position))
            except TimeoutError:
                return Outcome(Verdict.TIMEOUT)
            if outcome.verdict is Verdict.SAT:
                return outcome
            if outcome.verdict is Verdict.UNKNOWN:
                result = outcome
        return result
