"""Any executable that speaks the VNN-LIB solver command or the VNN-COMP scripts, as a TOML file describes it."""

import math
import shutil
import subprocess
import tempfile
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.adapter import Instance, Verifier
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import Outcome, Verdict, as_pairs
from gcnbench.formats.answers import read_answer
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.portable import Cut
from gcnbench.formats.properties import property_text
from gcnbench.formats.text import read_text

FORMS = ("native", "portable-1.0", "portable-2.0")


@dataclass
class Program(Verifier):
    """Writes an instance out, runs a program on it, and maps its witness back. Subclasses implement `solve`."""

    name: str = ""
    form: str = "native"
    max_inputs: int = 100_000  # of a portable instance
    _written: dict[Model, Any] = field(default_factory=dict, repr=False)

    def solve(self, instance: Instance, network: Path, query: Path, inputs: int) -> tuple[Verdict, Array | None]:
        """The verdict and, after `sat`, the value of each input."""
        raise NotImplementedError

    def _native_network(self, model: Model) -> Path:
        """Written once, as it is the same file for every instance."""
        if model not in self._written:
            self._written[model] = folder = tempfile.TemporaryDirectory()
            Path(folder.name, "gcn.onnx").write_bytes(to_onnx(model))
        return Path(self._written[model].name, "gcn.onnx")

    def verify(self, instance: Instance) -> Outcome:
        model, item, query = instance.model, instance.property, instance.scratch / "query.vnnlib"
        if self.form == "native":
            query.write_text(property_text(model, item))
            inputs = math.prod(model.graph.features.shape)
            verdict, values = self.solve(instance, self._native_network(model), query, inputs)
            witness = None if values is None else as_pairs(np.flatnonzero(values > 0.5), model.graph.feature_count)
            return Outcome(verdict, witness=witness)
        cut, network = Cut.of(model, item.node), instance.scratch / "gcn.onnx"
        cut.check_size(self.max_inputs)
        network.write_bytes(cut.onnx())
        query.write_text(cut.text(item, self.form.removeprefix("portable-"), cut.free_inputs(item)))
        verdict, values = self.solve(instance, network, query, cut.inputs)
        return Outcome(verdict, witness=None if values is None else cut.witness(values))

    def read(self, path: Path, inputs: int) -> tuple[Verdict, Array | None]:
        with path.open(errors="replace") as lines:
            return read_answer(lines, "flip" if self.form == "native" else "X", inputs)


def call(arguments: list[Any], scratch: Path) -> Path:
    """Run a program, never through a shell, and return the file with its output. The harness keeps the time."""
    output = scratch / "stdout.txt"
    with output.open("wb") as stream:
        code = subprocess.run(list(map(str, arguments)), stdout=stream, cwd=scratch, check=False).returncode
    if code:
        with output.open(errors="replace") as text:
            raise RuntimeError(f"{Path(arguments[0]).name} ended with exit code {code}. {one_line(text.read(200))}")
    return output


@dataclass
class SolverCommand(Program):
    command: list[str] = field(default_factory=list)

    def missing(self) -> str | None:
        return None if shutil.which(self.command[0]) else f"the executable {self.command[0]} was not found"

    def solve(self, instance: Instance, network: Path, query: Path, inputs: int) -> tuple[Verdict, Array | None]:
        limit = ["--timeout", math.ceil(instance.timeout)] if math.isfinite(instance.timeout) else []
        return self.read(
            call([*self.command, "verify", query, "--network", f"gcn={network}", *limit], instance.scratch), inputs
        )


@dataclass
class CompetitionScripts(Program):
    scripts: Path = Path()
    category: str = "gcn"

    def missing(self) -> str | None:
        return None if (self.scripts / "run_instance.sh").is_file() else f"{self.scripts} has no run_instance.sh"

    def _call(self, script: str, scratch: Path, *arguments: Any) -> None:
        path = self.scripts / script
        call([*([] if shutil.which(path) else ["bash"]), path, "v1", self.category, *arguments], scratch)

    def solve(self, instance: Instance, network: Path, query: Path, inputs: int) -> tuple[Verdict, Array | None]:
        result = instance.scratch / "result.txt"
        if (self.scripts / "prepare_instance.sh").exists():
            self._call("prepare_instance.sh", instance.scratch, network, query)
        self._call("run_instance.sh", instance.scratch, network, query, result, math.ceil(min(instance.timeout, 10**9)))
        return self.read(result, inputs)


_KEYS: dict[str, Any] = {"name": str, "form": str, "max_inputs": int, "command": list, "scripts": str, "category": str}


def from_toml(path: Path) -> Program:
    text = read_text(path, 2**16)
    with located(path):
        try:
            table: dict[str, Any] = {key.lower(): value for key, value in tomllib.loads(text).items()}
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = "; write a path with / or in single quotes" if "\\" in text else ""
            raise InputError(f"not valid TOML: {one_line(error)}{hint}") from None
        if isinstance(table.get("command"), str):
            table["command"] = [table["command"]]
        for key, value in table.items():
            if key not in _KEYS:
                raise InputError(f"unknown key {one_line(key)!r}; the keys are {', '.join(_KEYS)}")
            if type(value) is not _KEYS[key] or not value or (key == "command" and set(map(type, value)) != {str}):
                raise InputError(f"{key} must be a non-empty {_KEYS[key].__name__}{' of strings' * (key == 'command')}")
        table["form"] = table.get("form", "native").lower()
        if table["form"] not in FORMS:
            raise InputError(f"form must be one of {', '.join(FORMS)}")
        if ("command" in table) == ("scripts" in table) or {"command", "category"} <= table.keys():
            raise InputError("give either command, or scripts with an optional category")
    table.setdefault("name", path.stem)

    def beside(word: str) -> Path:
        return path.parent / word.replace("\\", "/")

    if "scripts" in table:
        return CompetitionScripts(**table | {"scripts": beside(table["scripts"])})
    # The program runs in a scratch folder, so words that name a file beside the TOML file become full paths.
    command = [str(beside(word)) if beside(word).is_file() else word for word in table["command"]]
    return SolverCommand(**table | {"command": command})
