"""Any executable that speaks the VNN-LIB solver command or the VNN-COMP scripts."""

import math
import os
import shutil
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gcnbench.adapter import Instance, Verifier
from gcnbench.core.errors import BadWitness, Unsupported, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.rounding import plain_margin
from gcnbench.formats.answers import Answer, read_answer
from gcnbench.formats.instance_files import Files, native_network, write_files
from gcnbench.verifiers.outside.tolerances import required_margin, well_scaled, with_lower_bias

_NEAR_TIE = Outcome(Verdict.UNKNOWN, note="the margin is within the solver's tolerance of a tie")


@dataclass
class Program(Verifier):
    """Writes an instance out, runs a program on it, and maps its witness back. Subclasses implement `solve`."""

    name: str = ""
    form: str = "native"
    max_inputs: int = 100_000  # in any form but the native one

    def solve(self, instance: Instance, files: Files) -> Answer:
        raise NotImplementedError

    def form_for(self, model: Model) -> str:
        return self.form

    def prepare(self, model: Model) -> None:
        if self.form == "native":
            native_network(model)

    def verify(self, instance: Instance) -> Outcome:
        return self.ask(instance, instance.model, lowered_by=0.0)

    def ask(self, instance: Instance, model: Model, lowered_by: float) -> Outcome:
        """Ask about `model`, whose label scores at most `lowered_by` less than in the instance's own."""
        files = write_files(model, instance.property, self.form_for(model), instance.scratch, self.max_inputs)
        verdict, values, note = self.solve(instance, files)
        if values is None:
            return Outcome(verdict, note=note)
        threat = instance.model.threat
        try:
            witness = threat.decode(threat.encode(files.witness(values), instance.property.budget))
        except ValueError as error:
            raise BadWitness(str(error)) from None
        tie_width = lowered_by + files.tie_width
        if tie_width > 0 and 0 < plain_margin(instance.model, instance.property, witness) <= tie_width:
            return _NEAR_TIE
        return Outcome(verdict, witness=witness, note=note)

    def read(self, path: Path, files: Files) -> Answer:
        with path.open(errors="replace") as lines:
            return read_answer(lines, files.input_name, files.inputs)


class ProgramWithTolerances(Program):
    """It gets the network well scaled, and must prove a small positive margin. Its `unsat` then holds at a tie."""

    def verify(self, instance: Instance) -> Outcome:
        started = time.perf_counter()
        item = instance.property
        if not item.rivals:
            return Outcome(Verdict.UNSAT)
        scaled = well_scaled(instance.model)
        required = required_margin(scaled, item.label)
        instance = replace(instance, model=scaled)
        # Twice that margin, since the solver's own counterexample may miss by its tolerance too.
        outcome = self.ask(instance, with_lower_bias(scaled, item.label, required), lowered_by=2 * required)
        if outcome is not _NEAR_TIE:
            return outcome
        # It stopped at its first counterexample. There may be a clear one as well.
        seconds_left = max(1.0, instance.timeout - (time.perf_counter() - started))
        raised = with_lower_bias(scaled, item.label, -required)
        second = self.ask(replace(instance, timeout=seconds_left), raised, lowered_by=0.0)
        return second if second.verdict in (Verdict.SAT, Verdict.TIMEOUT) else _NEAR_TIE


def call(arguments: list[Any], scratch: Path, variables: Mapping[str, str] | None = None) -> Path:
    """Run a program, never through a shell, and return the file with its output. The harness keeps the time."""
    output = scratch / "stdout.txt"
    command = list(map(str, arguments))
    environment = {**os.environ, **(variables or {})}
    with output.open("wb") as stream:
        finished = subprocess.run(command, stdout=stream, cwd=scratch, env=environment, check=False)
    if finished.returncode == 0:
        return output
    with output.open(errors="replace") as text:
        start = one_line(text.read(200))
    if start.lower().startswith("unsupported"):
        raise Unsupported(start[len("unsupported") :].lstrip(": "))
    raise RuntimeError(f"{Path(command[0]).name} ended with exit code {finished.returncode}. {start}")


def _as_word(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


@dataclass
class SolverCommand(Program):
    """A program with VNN-LIB's `verify` command. It gets each option as a flag."""

    command: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def missing(self) -> str | None:
        return None if shutil.which(self.command[0]) else f"the executable {self.command[0]} was not found"

    def solve(self, instance: Instance, files: Files) -> Answer:
        arguments: list[Any] = [*self.command, "verify", files.vnnlib, "--network", f"gcn={files.onnx}"]
        if math.isfinite(instance.timeout):
            arguments += ["--timeout", math.ceil(instance.timeout)]
        for key, value in self.options.items():
            arguments += [f"--{key.replace('_', '-')}", _as_word(value)]
        return self.read(call(arguments, instance.scratch), files)


@dataclass
class CompetitionScripts(Program):
    """A folder with VNN-COMP's scripts. They get each option as a variable of the environment."""

    scripts: Path = Path()
    category: str = "gcn"
    options: dict[str, Any] = field(default_factory=dict)

    def missing(self) -> str | None:
        return None if (self.scripts / "run_instance.sh").is_file() else f"{self.scripts} has no run_instance.sh"

    def _call(self, script: str, scratch: Path, *arguments: Any) -> None:
        path = self.scripts / script
        variables = {f"GCNBENCH_OPTION_{key.upper()}": _as_word(value) for key, value in self.options.items()}
        is_executable = shutil.which(path)
        command = [path] if is_executable else ["bash", path]
        call([*command, "v1", self.category, *arguments], scratch, variables)

    def solve(self, instance: Instance, files: Files) -> Answer:
        result = instance.scratch / "result.txt"
        seconds = math.ceil(min(instance.timeout, 10**9))
        if (self.scripts / "prepare_instance.sh").exists():
            self._call("prepare_instance.sh", instance.scratch, files.onnx, files.vnnlib)
        self._call("run_instance.sh", instance.scratch, files.onnx, files.vnnlib, result, seconds)
        return self.read(result, files)
