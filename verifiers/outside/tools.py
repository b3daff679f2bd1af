"""Three tools of VNN-COMP, on the box form. docs/results.md has the versions that these adapters were run with."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gcnbench.adapter import Instance
from gcnbench.core.outcome import Verdict
from gcnbench.formats.answers import Answer
from gcnbench.formats.instance_files import Files
from gcnbench.verifiers.outside.installed import InstalledTool, Layout

_MOST_SECONDS = 10**6  # in place of no time limit


def _seconds(instance: Instance) -> float:
    return min(instance.timeout, _MOST_SECONDS)


@dataclass
class _TorchTool(InstalledTool):
    device: str = "cpu"
    config: Path | None = None  # a file in the tool's own format, with any other settings

    @property
    def config_file(self) -> Path | None:
        return self.config.expanduser().absolute() if self.config else None

    def missing(self) -> str | None:
        if self.config_file and not self.config_file.is_file():
            return f"{self.config}: no such file"
        return super().missing()


@dataclass
class AlphaBetaCrown(_TorchTool):
    name: str = "abcrown"
    method: str | None = None  # its --complete_verifier: mip, bab, bab-refine or auto

    layout = Layout(
        folders=("complete_verifier", "."),
        landmark="beta_CROWN_solver.py",
        main="abcrown.py",
        packages=("torch", "torchvision", "auto_LiRPA", "onnx2pytorch", "gurobipy"),
        imports=("abcrown",),
    )

    def _method_for(self, instance: Instance) -> str:
        """Its own default, `bab`, is made for boxes of real values. Under flips it decides far less than `mip`."""
        if self.method:
            return self.method
        return "bab" if instance.property.budget.perturb == "values" else "mip"

    def arguments(self, instance: Instance, files: Files, result: Path) -> list[Any]:
        config = self.config_file or instance.scratch / "config.yaml"
        if not self.config_file:  # it cannot start without one, and JSON is YAML too
            config.write_text(json.dumps({"general": {"device": self.device}}))
        return [
            *("--config", config, "--device", self.device, "--complete_verifier", self._method_for(instance)),
            *("--onnx_path", files.onnx, "--vnnlib_path", files.vnnlib, "--timeout", _seconds(instance)),
            *("--results_file", result, "--save_adv_example"),
            *("--mip_multi_proc", self.threads, "--mip_threads", 1),
        ]


@dataclass
class Nnenum(InstalledTool):
    name: str = "nnenum"
    settings: str = "auto"  # or control, image or exact

    layout = Layout(
        folders=("src", "."),
        landmark="nnenum/enumerate.py",
        main="nnenum/nnenum.py",
        packages=("onnx", "onnxruntime", "skl2onnx", "swiglpk", "termcolor", "threadpoolctl"),
        imports=("nnenum.nnenum",),
    )

    def variables(self) -> dict[str, str]:
        """It runs `threads` processes, and insists that each has one thread."""
        return super().variables() | {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}

    def arguments(self, instance: Instance, files: Files, result: Path) -> list[Any]:
        return [files.onnx, files.vnnlib, _seconds(instance), result, self.threads, self.settings]


@dataclass
class NeuralSat(_TorchTool):
    name: str = "neuralsat"
    split: str | None = None  # its --force_split: input or hidden

    layout = Layout(
        folders=("src", "."),
        landmark="helper/spec/objective.py",
        main="main.py",
        packages=("torch", "torchvision", "beartype", "gurobipy", "onnxruntime"),
        imports=("main",),
    )

    def arguments(self, instance: Instance, files: Files, result: Path) -> list[Any]:
        arguments: list[Any] = [
            *("--net", files.onnx, "--spec", files.vnnlib, "--timeout", _seconds(instance), "--device", self.device),
            *("--result_file", result, "--export_cex", "--verbosity", 1),
        ]
        if self.split:
            arguments += ["--force_split", self.split]
        if self.config_file:
            arguments += ["--setting_file", self.config_file]
        return arguments

    def read(self, path: Path, files: Files) -> Answer:
        """It has words of its own for giving up."""
        word = path.read_text(errors="replace").partition("\n")[0].strip()
        if word in ("early_stop", "restart", "invalid_counterexample"):
            return Answer(Verdict.UNKNOWN, note=word)
        return super().read(path, files)
