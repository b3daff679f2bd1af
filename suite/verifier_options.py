"""A verifier's options: written as `mine.py:steps=3:rate=0.1`, and declared by its constructor's keywords."""

import ast
import contextlib
import inspect
import re
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from gcnbench.core.errors import InputError, one_line

_KEY = r"[A-Za-z][\w-]*="
_READERS: dict[Any, Callable[[str], Any]] = {bool: click.BOOL, int: int, float: float, Path: Path, str: str}


def rejoined(specs: Iterable[str]) -> list[str]:
    """Verifiers are separated by commas, which may have split `mine.py:steps=3,rate=0.1` as well."""
    joined: list[str] = []
    for spec in specs:
        if joined and re.match(_KEY, spec) and re.search(f":{_KEY}", joined[-1]):
            joined[-1] += f":{spec}"
        else:
            joined.append(spec)
    return joined


def split_options(spec: str) -> tuple[str, dict[str, str]]:
    """The name or file, and its options in sorted order. A colon within a value, as in `cuda:0`, stays there."""
    target, *parts = re.split(f":(?={_KEY})", spec)
    given = {}
    for part in parts:
        key, _, value = part.partition("=")
        given[key.replace("-", "_")] = value
    if len(given) < len(parts):
        raise InputError(f"{spec}: an option is given twice")
    if any(one_line(value, len(value)) != value for value in given.values()):
        raise InputError(f"{spec}: a value has spaces at its end, or characters that cannot be printed")
    return target, dict(sorted(given.items()))


def _declared(make: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    signature = inspect.signature(make)
    with contextlib.suppress(Exception):  # an annotation that only a type checker can resolve
        signature = inspect.signature(make, eval_str=True)
    return {
        key: parameter
        for key, parameter in signature.parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and key != "name"
        and not key.startswith("_")
    }


def _read(text: str, parameter: inspect.Parameter) -> Any:
    """As the annotation's type, or a member of its union, or the default's type. Failing those, as a Python literal."""
    hints = [parameter.annotation, *typing.get_args(parameter.annotation), type(parameter.default)]
    if type(None) in hints and text.lower() == "none":
        return None
    for hint in hints:
        if isinstance(hint, type) and hint in _READERS:
            return _read_as(hint, text, parameter.name)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _read_as(kind: type, text: str, option: str) -> Any:
    try:
        return _READERS[kind](text)
    except (ValueError, click.BadParameter):
        raise InputError(f"the option {option} takes a value of type {kind.__name__}, not {text!r}") from None


def read_options(make: Callable[..., Any], given: Mapping[str, str]) -> dict[str, Any]:
    """The given options as values of their declared types."""
    declared = _declared(make)
    unknown = [key for key in given if key not in declared]
    if unknown:
        known = f"its options are {', '.join(declared)}" if declared else "its constructor declares none"
        raise InputError(f"it has no option {unknown[0]!r}; {known}")
    for key, parameter in declared.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"the option {key} has no default; add :{key}=VALUE")
    return {key: _read(text, declared[key]) for key, text in given.items()}


def shown_options(make: Callable[..., Any], given: Mapping[str, str]) -> dict[str, str]:
    """Every option's value as text, defaults included."""
    return {key: given.get(key, one_line(parameter.default, 100)) for key, parameter in _declared(make).items()}
