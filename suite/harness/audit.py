"""The harness's own checks of a verifier's answers."""

import os

import numpy as np

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcome, Outcomes, segments
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import float32_noise
from gcnbench.core.threat import Replays, Witness, WitnessColumns
from gcnbench.jit.readiness import compile_notice
from gcnbench.threats.replay import replay


def audit(batch: Batch, part: Outcomes) -> Replays:
    """Replay the witnesses, and turn bad ones into errors and late answers into timeouts, in place.

    Returns what each remaining `sat` spends and achieves, in their order.
    """
    claimed = np.flatnonzero(part.verdict == SAT)
    replays = _replay_or_reject(batch, part, claimed)
    late = (part.seconds > batch.timeouts[part.rows]) & np.isin(part.verdict, [UNSAT, SAT, UNKNOWN])
    part.verdict[late] = TIMEOUT
    still_sat = part.verdict[claimed] == SAT
    if not still_sat.all():
        _drop_witnesses(part, claimed[~still_sat])
    return Replays(*(column[still_sat] for column in replays))


def why_rejected(model: Model, item: Property, sat: Outcome) -> str | None:
    """Why the audit rejects this `sat` as an answer to the property, or None if its witness holds."""
    part = Outcomes.single(model.threat, row=0, outcome=sat, seconds=0.0, budget=item.budget)
    audit(Batch.of(model, Properties.of(model, [item]), np.inf), part)
    return None if part.verdict[0] == SAT else part.notes[0]


def _replay_or_reject(batch: Batch, part: Outcomes, claimed: Array) -> Replays:
    """Replay the witnesses at the positions `claimed`, and reject those that break no property or break a rule."""
    threat = batch.model.threat
    properties = batch.properties.take(part.rows[claimed])
    witnesses = WitnessColumns(part.witnesses.starts[claimed], part.lengths[claimed], part.codes)
    with compile_notice():
        replays = replay(batch.model, properties, witnesses, batch.jobs)
    faults = [  # where several apply, the last one is reported
        (~(replays.margin <= 0), "the label still leads by {margin:.6g}"),  # so written that NaN fails too
        *threat.overspending(properties.budgets, replays.spending),
        (replays.repeated > 0, f"it lists a {threat.change_noun} twice"),
    ]
    size = threat.size(replays.spending)
    for failing, template in faults:
        for index in np.flatnonzero(failing).tolist():
            cause = template.format(margin=replays.margin[index], peak=replays.peak[index], size=size[index])
            part.reject(int(claimed[index]), cause)
    return replays


def _drop_witnesses(part: Outcomes, positions: Array) -> None:
    old_starts = part.witnesses.starts
    part.lengths[positions] = 0
    part.codes = part.codes[segments(old_starts, part.lengths)]


class OnnxCheck:
    """Runs witnesses through onnxruntime on the ONNX file itself, which shares no code with the replay."""

    def __init__(self, content: bytes, model: Model) -> None:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # nothing should leave the machine, or need a home
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        self.runtime = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        self.model = model

    def run(self, witness: Witness, target: int = 0) -> list[Array]:
        """The outputs score and used."""
        threat = self.model.threat
        positions, values = threat.input_entries(threat.encode(witness), target)
        dense = np.zeros(threat.input_shape, np.float32)
        dense.flat[positions] = values
        return self.runtime.run(None, {self.runtime.get_inputs()[0].name: dense})

    def objection(self, item: Property, witness: Witness, strict: bool = False) -> str | None:
        """Why the witness fails here, if it does. Unless `strict`, float32 may tip a near-tie the other way."""
        threat = self.model.threat
        scores, used = self.run(witness, item.node)
        for limit in threat.limits(item):
            amount = float(used[list(limit.entries)].sum())
            if amount > limit.most:
                what = " and ".join(dict.fromkeys(np.array(threat.used_names)[list(limit.entries)]))
                return f"onnxruntime counts {amount:g} {what}, but the property allows {limit.most}"
        own = scores[item.node].astype(np.float64)
        margin = own[item.label] - own[list(item.rivals)].max()
        if margin <= 0:
            return None
        if strict or margin > float32_noise(self.model, item.node, witness):
            return f"in onnxruntime the label still leads by {margin:.6g}"
        return None
