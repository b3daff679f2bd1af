"""A tool that the user has installed, with a Python of its own. `tool_host.py` is the other end of its pipes."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from gcnbench.adapter import Instance
from gcnbench.core.errors import Unsupported, one_line
from gcnbench.core.model import BLOCKS, POOLING, VALUES
from gcnbench.formats.answers import Answer
from gcnbench.formats.instance_files import Files
from gcnbench.verifiers.outside.command import ProgramWithTolerances

_HOST = Path(__file__).with_name("tool_host.py")
_FIND_SECONDS = 60
_OVER_GUROBI_LIMIT = "too large for size-limited license"


class Layout(NamedTuple):
    """Where a tool's parts are. The files are relative to its code folder."""

    folders: tuple[str, ...]  # where the code folder may be, in a checkout or among a Python's packages
    landmark: str  # a file that tells that folder from any other
    main: str
    packages: tuple[str, ...]  # that it cannot run without
    imports: tuple[str, ...]  # the modules to load before the clock starts


@dataclass
class InstalledTool(ProgramWithTolerances):
    """Subclasses give the `layout` and the `arguments`.
    `path` and `python` default to the variables GCNBENCH_<NAME> and GCNBENCH_<NAME>_PYTHON.
    """

    form: str = field(default="box", init=False)
    path: Path | None = None  # its checkout, unless it is installed as a package
    python: Path | None = None  # the Python that has its dependencies, by default our own
    threads: int = 1

    understands = (BLOCKS, VALUES, POOLING)
    layout: ClassVar[Layout]

    def arguments(self, instance: Instance, files: Files, result: Path) -> list[Any]:
        """For its main program, which must write VNN-COMP's result file to `result`."""
        raise NotImplementedError

    # ---- Finding it

    @property
    def _variable(self) -> str:
        return f"GCNBENCH_{self.name.upper()}"

    @property
    def _checkout(self) -> str | None:
        named = self.path or os.environ.get(self._variable)
        return os.path.abspath(os.path.expanduser(named)) if named else None

    @property
    def _python(self) -> str:
        return os.path.expanduser(self.python or os.environ.get(f"{self._variable}_PYTHON") or sys.executable)

    def _host_command(self, action: str) -> list[str]:
        settings = {"tool": self.name, "path": self._checkout, **self.layout._asdict()}
        # -B keeps it from writing into the user's installation.
        return [self._python, "-B", str(_HOST), action, json.dumps(settings)]

    def missing(self) -> str | None:
        name_python = f"name the Python that has it with {self._variable}_PYTHON or :python="
        if not shutil.which(self._python):
            return f"{self._python} is not a program; {name_python}"
        try:
            printed = subprocess.run(
                self._host_command("find"), stdin=subprocess.DEVNULL, capture_output=True, timeout=_FIND_SECONDS
            )
            report = json.loads(printed.stdout.splitlines()[-1])
        except (OSError, subprocess.TimeoutExpired, IndexError, ValueError):
            return f"{self._python} does not run as Python 3.9 or later; {name_python}"
        if not report["found"] and self._checkout:
            return f"{self._checkout} has no {self.layout.folders[0]}/{self.layout.landmark}"
        if not report["found"]:
            return f"it is not installed: name its checkout with {self._variable} or :path=, and {name_python}"
        if report["lacking"]:
            return f"{self._python} lacks {', '.join(report['lacking'])}; {name_python}"
        return None

    # ---- Running it

    def variables(self) -> dict[str, str]:
        """To add to its environment."""
        threads = {f"{library}_NUM_THREADS": str(self.threads) for library in ("OMP", "OPENBLAS", "MKL")}
        # Without the second, torch starts CUDA on looking for a GPU, and a forked process can then use none.
        return threads | {"ORT_DISABLE_TELEMETRY": "1", "PYTORCH_NVML_BASED_CUDA_CHECK": "1"}

    def warm_up(self) -> None:
        self._host = subprocess.Popen(
            self._host_command("serve"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | self.variables(),
        )
        self._reply()

    def _reply(self) -> str:
        assert self._host.stdout is not None
        line = self._host.stdout.readline()
        if not line:
            raise RuntimeError(f"{self.name} ended with exit code {self._host.wait()}; the run's logs/ has its output")
        return line

    def solve(self, instance: Instance, files: Files) -> Answer:
        folder = files.vnnlib.parent
        result = folder / "result.txt"
        log = folder / "log.txt"
        arguments = list(map(str, self.arguments(instance, files, result)))
        request = {"folder": str(folder), "log": str(log), "arguments": arguments}
        print(json.dumps(request), file=self._host.stdin, flush=True)
        exit_code = int(self._reply())
        output = log.read_text(errors="replace")
        print(output, flush=True)  # for the run's logs/
        if exit_code == 0 and result.exists():
            return self.read(result, files)
        if _OVER_GUROBI_LIMIT in output:
            raise Unsupported("it is too large for Gurobi without a full licence")
        last_line = output.strip().rpartition("\n")[2]
        raise RuntimeError(f"{self.name} ended with exit code {exit_code} and no answer: {one_line(last_line, 200)}")
