"""Marabou, a general-purpose complete verifier, on the portable form."""

import importlib.util
import math
import re
import sys
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gcnbench.adapter import Instance
from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import BLOCKS, Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.rounding import plain_margin
from gcnbench.formats.answers import Answer
from gcnbench.formats.instance_files import Files
from gcnbench.verifiers.outside.command import Program, call

_SLIVER = 2.0**-12  # Marabou was seen to miss violations of 2**-15, and to find those of 2**-14
_VERDICTS = {"sat": Verdict.SAT, "unsat": Verdict.UNSAT, "timeout": Verdict.TIMEOUT, "unknown": Verdict.UNKNOWN}


def _power_of_two_below(values: Array) -> Array:
    """The largest that is at most each positive value."""
    _, exponents = np.frexp(values)
    return np.ldexp(1.0, exponents - 1)


@lru_cache(maxsize=1)
def _well_scaled(model: Model) -> Model:
    """The same verdicts with each neuron's largest weight near 1, as Marabou's tolerances are absolute.

    A ReLU commutes with a positive factor, and powers of two change no digit. The scores share one factor.
    """
    blocks = []
    factors = {FEATURES: np.ones(model.graph.feature_count)}  # by source, what each neuron has been divided by
    for index, block in enumerate(model.blocks):
        weights = [term.weight * factors[term.source][:, None] for term in block.terms]
        largest = np.abs(np.vstack([*weights, block.bias * _SLIVER])).max(axis=0)
        gives_scores = index == len(model.blocks) - 1
        factor = _power_of_two_below(largest.max() if gives_scores else largest)
        terms = [replace(term, weight=weight / factor) for term, weight in zip(block.terms, weights, strict=True)]
        blocks.append(Block(terms, block.bias / factor, block.relu))
        factors[index] = np.where(largest > 0, factor, 0.0)  # a neuron that is always 0 must not set a later scale
    return Model(model.graph, blocks)


@dataclass
class Marabou(Program):
    name: str = "marabou"
    form: str = "portable-1.0"
    max_inputs: int = 20_000
    understands = (BLOCKS,)  # it cannot divide by a row's sum

    def missing(self) -> str | None:
        if importlib.util.find_spec("maraboupy"):
            return None
        return 'maraboupy is not installed: install the "marabou" extra (it needs Python 3.11 on x86-64)'

    def verify(self, instance: Instance) -> Outcome:
        """Marabou answers `unsat` when the worst case is close to a tie, so the label gives up a sliver of its lead."""
        model = _well_scaled(instance.model)
        item = instance.property
        *hidden, last = model.blocks
        bias = last.bias.copy()
        sliver = _SLIVER * max(1.0, np.abs(bias[..., item.label]).max())  # large enough to survive rounding
        bias[..., item.label] -= sliver
        lowered = Model(model.graph, [*hidden, replace(last, bias=bias)])
        outcome = super().verify(replace(instance, model=lowered))
        if outcome.witness is not None and 0 < plain_margin(model, item, outcome.witness) <= 2 * sliver:
            return Outcome(Verdict.UNKNOWN, note="the margin is within Marabou's tolerance of a tie")
        return outcome

    def solve(self, instance: Instance, files: Files) -> Answer:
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
