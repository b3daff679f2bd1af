"""Marabou, a general-purpose complete verifier, on the portable form."""

import importlib.util
import math
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gcnbench.adapter import Instance
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.verifiers.outside.command import Program, call

_SLIVER = 2.0**-12  # Marabou was seen to miss violations of 2**-15, and to find those of 2**-14
_VERDICTS = {"sat": Verdict.SAT, "unsat": Verdict.UNSAT, "timeout": Verdict.TIMEOUT, "unknown": Verdict.UNKNOWN}


@dataclass
class Marabou(Program):
    name: str = "marabou"
    form: str = "portable-1.0"
    max_inputs: int = 20_000

    def missing(self) -> str | None:
        if importlib.util.find_spec("maraboupy"):
            return None
        return 'maraboupy is not installed: install the "marabou" extra (it needs Python 3.11 on x86-64)'

    def verify(self, instance: Instance) -> Outcome:
        """Marabou answers `unsat` when the worst case is close to a tie, so the label gives up a sliver of its lead."""
        model, item = instance.model, instance.property
        last = model.layers[-1]
        sliver = _SLIVER * max(1.0, abs(last.bias[item.label]))
        handicapped = replace(last, bias=last.bias - sliver * (np.arange(model.class_count) == item.label))
        outcome = super().verify(replace(instance, model=Model(model.graph, [*model.layers[:-1], handicapped])))
        if outcome.witness is not None:
            scores = model.scores(outcome.witness)[item.node]
            if 0 < scores[item.label] - scores[list(item.rivals)].max() <= 2 * sliver:
                return Outcome(Verdict.UNKNOWN, note="the margin is within Marabou's tolerance of a tie")
        return outcome

    def solve(self, instance: Instance, network: Path, query: Path, inputs: int) -> tuple[Verdict, Array | None]:
        limit = math.ceil(min(instance.timeout, 10**6))
        command = [sys.executable, "-m", "maraboupy", network, query, "--verbosity", 0, "--timeout", limit]
        output = call(command, instance.scratch).read_text(errors="replace")
        words = [word for word in map(str.strip, output.lower().splitlines()) if word in _VERDICTS]
        if len(words) != 1:
            raise RuntimeError(f"Marabou gave no verdict: {output[-200:]}")
        if _VERDICTS[words[0]] is not Verdict.SAT:
            return _VERDICTS[words[0]], None
        values = dict(re.findall(r"^\s*x(\d+) = (\S+)$", output, re.MULTILINE))
        return Verdict.SAT, np.array([float(values[str(index)]) for index in range(inputs)])
