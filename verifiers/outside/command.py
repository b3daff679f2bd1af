"""Any executable that speaks the VNN-LIB solver command or the VNN-COMP scripts."""

import math
import os
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gcnbench.adapter import Instance, Verifier
from gcnbench.core.errors import Unsupported, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome
from gcnbench.formats.answers import Answer, read_answer
from gcnbench.formats.instance_files import Files, native_network, write_files


@dataclass
class Program(Verifier):
    """Writes an instance out, runs a program on it, and maps its witness back. Subclasses implement `solve`."""

    name: str = ""
    form: str = "native"
    max_inputs: int = 100_000  # of a portable instance

    def solve(self, instance: Instance, files: Files) -> Answer:
        raise NotImplementedError

    def prepare(self, model: Model) -> None:
        if self.form == "native":
            native_network(model)

    def verify(self, instance: Instance) -> Outcome:
        files = write_files(instance.model, instance.property, self.form, instance.scratch, self.max_inputs)
        verdict, values, note = self.solve(instance, files)
        return Outcome(verdict, witness=None if values is None else files.witness(values), note=note)

    def read(self, path: Path, files: Files) -> Answer:
        with path.open(errors="replace") as lines:
            return read_answer(lines, "flip" if self.form == "native" else "X", files.inputs)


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
