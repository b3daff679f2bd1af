"""The harness's own checks of a verifier's answers."""

import os

import numpy as np

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes, segments
from gcnbench.core.property import Property
from gcnbench.core.rounding import float32_noise
from gcnbench.core.threat import Replays, Witness, WitnessColumns
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.replay import replay


def audit(batch: Batch, part: Outcomes) -> Replays:
    """Replay the witnesses, and turn bad ones into errors and late answers into timeouts, in place.

    Returns what each remaining `sat` spends and achieves, in their order.
    """
    threat = batch.model.threat
    claimed = np.flatnonzero(part.verdict == SAT)
    starts = part.witnesses.starts
    asked = batch.properties.take(part.rows[claimed])
    witnesses = WitnessColumns(starts[claimed], part.lengths[claimed], part.codes)
    with compile_notice():
        found = replay(batch.model, asked, witnesses, batch.jobs)
    faults = [  # where several apply, the last one is reported
        (~(found.margin <= 0), "the label still leads by {margin:.6g}"),
        *threat.overspending(asked.budgets, found.spending),
        (found.repeated > 0, f"it lists a {threat.change_noun} twice"),
    ]
    size = threat.size(found.spending)
    for failing, cause in faults:
        for at in np.flatnonzero(failing).tolist():
            part.reject(int(claimed[at]), cause.format(margin=found.margin[at], peak=found.peak[at], size=size[at]))
    late = (part.seconds > batch.timeouts[part.rows]) & np.isin(part.verdict, [UNSAT, SAT, UNKNOWN])
    part.verdict[late] = TIMEOUT
    kept = part.verdict[claimed] == SAT
    if not kept.all():
        part.lengths[claimed[~kept]] = 0
        part.codes = part.codes[segments(starts, part.lengths)]
    return Replays(*(column[kept] for column in found))


class OnnxCheck:
    """Runs witnesses through onnxruntime on the ONNX file itself, which shares no code with the replay."""

    def __init__(self, content: bytes, model: Model) -> None:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # nothing should leave the machine, or need a home
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        self.runtime = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        self.model = model

    def run(self, witness: Witness) -> list[Array]:
        """The outputs score and used."""
        threat = self.model.threat
        positions, values = threat.input_entries(threat.encode(witness))
        dense = np.zeros(threat.input_shape, np.float32)
        dense.flat[positions] = values
        return self.runtime.run(None, {self.runtime.get_inputs()[0].name: dense})

    def objection(self, item: Property, witness: Witness, strict: bool = False) -> str | None:
        """Unless `strict`, float32 may tip a near-tie the other way."""
        threat = self.model.threat
        scores, used = self.run(witness)
        for limit in threat.limits(item.budget):
            amount = float(used[list(limit.entries)].sum())
            if amount > limit.most:
                what = " and ".join(threat.used_names[entry] for entry in limit.entries)
                return f"onnxruntime counts {amount:g} {what}, but the property allows {limit.most}"
        own = scores[item.node].astype(np.float64)
        margin = own[item.label] - own[list(item.rivals)].max()
        if margin <= 0 or not (strict or margin > float32_noise(self.model, item.node, witness)):
            return None
        return f"in onnxruntime the label still leads by {margin:.6g}"
