"""The harness's own checks of a verifier's answers."""

import os

import numpy as np

from gcnbench.batch import Batch
from gcnbench.compiled.readiness import compile_notice
from gcnbench.compiled.replay import replay
from gcnbench.compiled.witnesses import Replays
from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.outcome import SAT, TIMEOUT, UNKNOWN, UNSAT, Outcomes, segments
from gcnbench.core.property import ADD, DELETE, Property
from gcnbench.core.rounding import float32_noise
from gcnbench.core.threats import Witness


def audit(batch: Batch, part: Outcomes) -> Replays:
    """Replay the witnesses, and turn bad ones into errors and late answers into timeouts, in place.

    Returns what each remaining `sat` spends and achieves, in their order.
    """
    claimed, starts = np.flatnonzero(part.verdict == SAT), part.offsets[:-1]
    asked = batch.properties.take(part.rows[claimed])
    with compile_notice():
        found = replay(batch.model, asked, starts[claimed], part.lengths[claimed], part.flips, batch.jobs)
    spent, perturb = found.added + found.deleted, batch.model.graph.threat.perturb
    faults = [
        (~(found.margin <= 0), "the label still leads by {margin:.6g}"),
        ((asked.mode == ADD) & (found.deleted > 0), f"it deletes {perturb}, but only additions are allowed"),
        ((asked.mode == DELETE) & (found.added > 0), f"it adds {perturb}, but only deletions are allowed"),
        (~asked.isolate & (found.isolates > 0), "it takes a node's last edge"),
        (found.peak > asked.local, "it makes {peak} flips at one node, over the local budget"),
        (spent > asked.total, "it makes {spent} flips, over the global budget"),
        (found.repeated > 0, "it lists a flip twice"),
    ]
    for failing, cause in faults:
        for at in np.flatnonzero(failing).tolist():
            part.reject(int(claimed[at]), cause.format(margin=found.margin[at], peak=found.peak[at], spent=spent[at]))
    late = (part.seconds > batch.timeouts[part.rows]) & np.isin(part.verdict, [UNSAT, SAT, UNKNOWN])
    part.verdict[late] = TIMEOUT
    kept = part.verdict[claimed] == SAT
    if not kept.all():
        part.lengths[claimed[~kept]] = 0
        part.flips = part.flips[segments(starts, part.lengths)]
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
        threat = self.model.graph.threat
        dense = np.zeros(threat.input_shape, np.float32)
        dense.flat[threat.positions(threat.flat(witness))] = 1
        return self.runtime.run(None, {self.runtime.get_inputs()[0].name: dense})

    def objection(self, item: Property, witness: Witness, strict: bool = False) -> str | None:
        """Unless `strict`, float32 may tip a near-tie the other way."""
        scores, (added, deleted, peak, *isolated) = self.run(witness)
        budget, own = item.budget, scores[item.node].astype(np.float64)
        barred = {"both": 0, "add": deleted, "delete": added}[budget.flips]
        if added + deleted > budget.total or (budget.local is not None and peak > budget.local) or barred:
            return f"onnxruntime counts {added:g} additions, {deleted:g} deletions and {peak:g} flips at one node"
        if any(isolated) and not budget.isolate:
            return "in onnxruntime a node loses its last edge"
        margin = own[item.label] - own[list(item.rivals)].max()
        if margin <= 0 or not (strict or margin > float32_noise(self.model, item.node, witness)):
            return None
        return f"in onnxruntime the label still leads by {margin:.6g}"
