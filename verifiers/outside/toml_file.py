"""Makes a verifier from a TOML file that describes its program."""

import inspect
import keyword
import re
import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import ABILITIES
from gcnbench.formats.instance_files import FORMS
from gcnbench.formats.text import read_text
from gcnbench.verifiers.outside.command import CompetitionScripts, Program, SolverCommand

_KEY_TYPES: dict[str, type] = {
    "name": str,
    "form": str,
    "max_inputs": int,
    "command": list,
    "scripts": str,
    "category": str,
    "options": dict,
    "understands": list,
}


def _parse(text: str) -> dict[str, Any]:
    try:
        return {key.lower(): value for key, value in tomllib.loads(text).items()}
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write a path with / or in single quotes" if "\\" in text else ""
        raise InputError(f"not valid TOML: {one_line(error)}{hint}") from None


def _check_entry(key: str, value: Any) -> None:
    if key not in _KEY_TYPES:
        raise InputError(f"unknown key {one_line(key)!r}; the keys are {', '.join(_KEY_TYPES)}")
    expected = _KEY_TYPES[key]
    fits = type(value) is expected and bool(value)
    if expected is list:
        if not fits or not all(isinstance(item, str) for item in value):
            raise InputError(f"{key} must be a non-empty list of strings")
    elif not fits:
        raise InputError(f"{key} must be a non-empty {expected.__name__}")


def _check_option(key: str, value: Any) -> None:
    """An option becomes a keyword argument, so it needs a name that one can have."""
    is_usable_name = re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII) and key != "name" and not keyword.iskeyword(key)
    if not is_usable_name or not isinstance(value, bool | int | float | str):
        raise InputError(f"the option {one_line(key)!r} needs another name, or a number, word or boolean")


def _read_settings(path: Path) -> dict[str, Any]:
    """Checked, and with `name`, `form` and `options` filled in."""
    text = read_text(path, 2**16)
    with located(path):
        settings = _parse(text)
        if isinstance(settings.get("command"), str):
            settings["command"] = [settings["command"]]
        for key, value in settings.items():
            _check_entry(key, value)
        settings["form"] = settings.get("form", "native").lower()
        if settings["form"] not in FORMS:
            raise InputError(f"form must be one of {', '.join(FORMS)}")
        program_keys = settings.keys() & {"command", "scripts", "category"}
        if program_keys not in ({"command"}, {"scripts"}, {"scripts", "category"}):
            raise InputError("give either command, or scripts with an optional category")
        if any(word not in ABILITIES for word in settings.get("understands", [])):
            raise InputError(f"understands can list {', '.join(ABILITIES)}")
        settings["options"] = {key.replace("-", "_"): value for key, value in settings.get("options", {}).items()}
        for key, value in settings["options"].items():
            _check_option(key, value)
    settings.setdefault("name", path.stem)
    return settings


def _program(settings: dict[str, Any], folder: Path) -> CompetitionScripts | SolverCommand:
    """It will run in a scratch folder, so words that name a file in the TOML file's `folder` become full paths."""

    def in_folder(word: str) -> Path:
        return folder / word.replace("\\", "/")

    if "scripts" in settings:
        return CompetitionScripts(**settings | {"scripts": in_folder(settings["scripts"])})
    command = [str(in_folder(word)) if in_folder(word).is_file() else word for word in settings["command"]]
    return SolverCommand(**settings | {"command": command})


def from_toml(path: Path) -> Callable[..., Program]:
    """What makes the verifier. Its signature has the file's options, as a class's constructor would."""
    settings = _read_settings(path)
    understands = settings.pop("understands", [])
    program = _program(settings, path.parent)

    def make(**given: Any) -> Program:
        verifier = replace(program, options=program.options | given)
        verifier.understands = understands
        return verifier

    keywords = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=value) for key, value in program.options.items()
    ]
    make.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return make
