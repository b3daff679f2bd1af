"""Runs in an outside tool's own Python, which need not have gcnbench, so it imports nothing of that.

    python tool_host.py find|serve SETTINGS

SETTINGS is JSON, with the `tool`'s name, the `path` of its checkout, and the fields of `Layout` in `installed.py`.
`find` prints as JSON whether the tool was found, and which packages are lacking.

`serve` imports the tool, which takes seconds, and prints an empty line. Then it reads a request from each line of its
input. For each it forks, runs the tool's own main program in the child, and prints the child's exit code. So every
instance has a fresh process, and none pays for the imports.
"""

from __future__ import annotations

import importlib
import importlib.util
import json
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NoReturn


def code_folder(settings: dict[str, Any]) -> Path | None:
    """In the checkout that the user has named, or else among this Python's packages."""
    for root in [settings["path"]] if settings["path"] else sys.path:
        for folder in settings["folders"]:
            if Path(root, folder, settings["landmark"]).is_file():
                return Path(root, folder).resolve()
    return None


def find(settings: dict[str, Any]) -> None:
    folder = code_folder(settings)
    if folder is not None:
        sys.path.insert(0, str(folder))
    lacking = [name for name in settings["packages"] if importlib.util.find_spec(name) is None]
    print(json.dumps({"found": folder is not None, "lacking": lacking}))


def run_nnenum() -> None:
    """Its main program writes no counterexample, so this listens in on its search, and adds that to the result file."""
    program: Any = importlib.import_module("nnenum.nnenum")
    search = program.enumerate_network
    results = []

    def search_and_keep(*arguments: Any) -> Any:
        results.append(search(*arguments))
        return results[-1]

    program.enumerate_network = search_and_keep
    program.main()
    result_file = Path(sys.argv[4])
    if results[-1].result_str == "unsafe":
        pairs = [f"(X_{index} {float(value)})" for index, value in enumerate(results[-1].cinput)]
        result_file.write_text("sat\n(" + "\n".join(pairs) + ")\n")
    elif "unconfirmed" in results[-1].result_str:
        result_file.write_text("unknown\n")


def run_in_child(settings: dict[str, Any], main: Path, request: dict[str, Any]) -> NoReturn:
    code = 0
    try:
        os.chdir(request["folder"])
        with open(request["log"], "w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
            os.dup2(log.fileno(), sys.stderr.fileno())
        sys.argv = [str(main), *request["arguments"]]
        if settings["tool"] == "nnenum":
            run_nnenum()
        else:
            runpy.run_path(str(main), run_name="__main__")
    except SystemExit as stop:
        code = int(bool(stop.code))
    except BaseException:
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)  # without waiting for any process that the tool has left; the harness ends those


def serve(settings: dict[str, Any]) -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what the tool prints must not be taken for a reply
    folder = code_folder(settings)
    assert folder is not None
    sys.path.insert(0, str(folder))
    for name in settings["imports"]:
        importlib.import_module(name)
    sys.stdout.flush()
    print(file=replies)
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            replies.close()
            run_in_child(settings, folder / settings["main"], json.loads(line))
        _, status = os.waitpid(child, 0)
        print(os.waitstatus_to_exitcode(status), file=replies)


if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if entry != os.path.dirname(os.path.realpath(__file__))]
    {"find": find, "serve": serve}[sys.argv[1]](json.loads(sys.argv[2]))
