"""Any executable that speaks the VNN-LIB solver command or the VNN-COMP scripts, as a TOML file describes it."""

import inspect
import keyword
import math
import os
import re
import shutil
import subprocess
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gcnbench.adapter import Instance, Verifier
from gcnbench.core.errors import InputError, Unsupported, located, one_line
from gcnbench.core.model import ABILITIES, Model
from gcnbench.core.outcome import Outcome
from gcnbench.formats.answers import Answer, read_answer
from gcnbench.formats.instance_files import FORMS, Files, native_network, write_files
from gcnbench.formats.text import read_text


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
    output, environment = scratch / "stdout.txt", {**os.environ, **(variables or {})}
    with output.open("wb") as stream:
        code = subprocess.run(
            list(map(str, arguments)), stdout=stream, cwd=scratch, env=environment, check=False
        ).returncode
    if code:
        with output.open(errors="replace") as text:
            start = one_line(text.read(200))
        if start.lower().startswith("unsupported"):
            raise Unsupported(start[len("unsupported") :].lstrip(": "))
        raise RuntimeError(f"{Path(arguments[0]).name} ended with exit code {code}. {start}")
    return output


def _as_word(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


@dataclass
class SolverCommand(Program):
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
    scripts: Path = Path()
    category: str = "gcn"
    options: dict[str, Any] = field(default_factory=dict)

    def missing(self) -> str | None:
        return None if (self.scripts / "run_instance.sh").is_file() else f"{self.scripts} has no run_instance.sh"

    def _call(self, script: str, scratch: Path, *arguments: Any) -> None:
        path = self.scripts / script
        variables = {f"GCNBENCH_OPTION_{key.upper()}": _as_word(value) for key, value in self.options.items()}
        call([*([] if shutil.which(path) else ["bash"]), path, "v1", self.category, *arguments], scratch, variables)

    def solve(self, instance: Instance, files: Files) -> Answer:
        result, paths = instance.scratch / "result.txt", (files.onnx, files.vnnlib)
        if (self.scripts / "prepare_instance.sh").exists():
            self._call("prepare_instance.sh", instance.scratch, *paths)
        self._call("run_instance.sh", instance.scratch, *paths, result, math.ceil(min(instance.timeout, 10**9)))
        return self.read(result, files)


_KEYS: dict[str, Any] = {
    "name": str,
    "form": str,
    "max_inputs": int,
    "command": list,
    "scripts": str,
    "category": str,
    "options": dict,
    "understands": list,
}


def _read_toml(path: Path) -> dict[str, Any]:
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
            if type(value) is not _KEYS[key] or not value or (_KEYS[key] is list and set(map(type, value)) != {str}):
                raise InputError(
                    f"{key} must be a non-empty {_KEYS[key].__name__}{' of strings' * (_KEYS[key] is list)}"
                )
        table["form"] = table.get("form", "native").lower()
        if table["form"] not in FORMS:
            raise InputError(f"form must be one of {', '.join(FORMS)}")
        if ("command" in table) == ("scripts" in table) or {"command", "category"} <= table.keys():
            raise InputError("give either command, or scripts with an optional category")
        if set(table.get("understands", ())) - set(ABILITIES):
            raise InputError(f"understands can list {', '.join(ABILITIES)}")
        table["options"] = {key.replace("-", "_"): value for key, value in table.get("options", {}).items()}
        for key, value in table["options"].items():
            usable = re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII) and key != "name" and not keyword.iskeyword(key)
            if not usable or not isinstance(value, bool | int | float | str):
                raise InputError(f"the option {one_line(key)!r} needs another name, or a number, word or boolean")
    return {"name": path.stem} | table


def from_toml(path: Path) -> Callable[..., Program]:
    """What makes the verifier. Its signature has the file's options."""
    table = _read_toml(path)

    def beside(word: str) -> Path:
        return path.parent / word.replace("\\", "/")

    program: CompetitionScripts | SolverCommand
    understands = table.pop("understands", [])
    if "scripts" in table:
        program = CompetitionScripts(**table | {"scripts": beside(table["scripts"])})
    else:  # the program runs in a scratch folder, so words that name a file beside the TOML file become full paths
        command = [str(beside(word)) if beside(word).is_file() else word for word in table["command"]]
        program = SolverCommand(**table | {"command": command})

    def make(**given: Any) -> Program:
        made = replace(program, options=program.options | given)
        made.understands = understands
        return made

    keywords = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=value) for key, value in program.options.items()
    ]
    make.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return make
