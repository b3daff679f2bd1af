"""Marabou, a general-purpose complete verifier, on the portable form or the box form."""

import importlib.util
import math
import re
import sys
from dataclasses import dataclass

import numpy as np

from gcnbench.adapter import Instance
from gcnbench.core.errors import Unsupported
from gcnbench.core.model import BLOCKS, POOLING, VALUES, Model
from gcnbench.core.outcome import Verdict
from gcnbench.formats.answers import Answer
from gcnbench.formats.instance_files import Files
from gcnbench.verifiers.outside.command import ProgramWithTolerances, call
from gcnbench.verifiers.outside.narrow_neurons import remove_narrow_ranges

_VERDICTS = {"sat": Verdict.SAT, "unsat": Verdict.UNSAT, "timeout": Verdict.TIMEOUT, "unknown": Verdict.UNKNOWN}


@dataclass
class Marabou(ProgramWithTolerances):
    name: str = "marabou"
    form: str = "portable-1.0"
    max_inputs: int = 20_000
    understands = (BLOCKS, VALUES, POOLING)  # it cannot divide by a row's sum

    def form_for(self, model: Model) -> str:
        if VALUES in model.needs:
            return "box"  # changes of values have no portable form
        if any(len(block.terms) > 1 for block in model.blocks):
            return "box"  # that form has no branches. Marabou 2.0.0 can count a bias twice where two are added
        return self.form

    def missing(self) -> str | None:
        if importlib.util.find_spec("maraboupy"):
            return None
        return 'maraboupy is not installed: install the "marabou" extra (it needs Python 3.11 on x86-64)'

    def solve(self, instance: Instance, files: Files) -> Answer:
        if files.intervals is None:
            raise Unsupported("Marabou reads the portable form or the box form, not the native one")
        remove_narrow_ranges(files.onnx, *files.intervals)
        limit = math.ceil(min(instance.timeout, 10**6))
        command = [sys.executable, "-m", "maraboupy", files.onnx, files.vnnlib, "--verbosity", 0, "--timeout", limit]
        output = call(command, instance.scratch).read_text(errors="replace")
        words = [word for word in map(str.strip, output.lower().splitlines()) if word in _VERDICTS]
        if len(words) != 1:
            raise RuntimeError(f"Marabou gave no verdict: {output[-200:]}")
        verdict = _VERDICTS[words[0]]
        if verdict is not Verdict.SAT:
            return Answer(verdict)
        values = dict(re.findall(r"^[ \t]*x(\d+) = (\S+)$", output, re.MULTILINE))
        return Answer(Verdict.SAT, np.array([float(values[str(index)]) for index in range(files.inputs)]))
