"""Finds verifiers: built in, registered from Python, installed with an entry point, or in a .py or .toml file."""

import hashlib
import importlib.util
import inspect
import pkgutil
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from gcnbench.adapter import Verifier
from gcnbench.core.errors import InputError, describe
from gcnbench.formats.files import check_file

ENTRY_POINT_GROUP = "gcnbench.verifiers"
PAPER = ("interval", "poly-max", "poly-topk", "dual-o", "dual-f")
NATIVE = (*PAPER, "poly-jensen", "exact")
_BUILT_IN = {
    "interval": "gcnbench.baselines.interval:Interval",
    "poly-max": "gcnbench.verifiers.poly:PolyMax",
    "poly-topk": "gcnbench.verifiers.poly:PolyTopK",
    "dual-o": "gcnbench.baselines.dual:DualO",
    "dual-f": "gcnbench.baselines.dual:DualF",
    "poly-jensen": "gcnbench.verifiers.jensen:PolyJensen",
    "exact": "gcnbench.verifiers.jensen:Exact",
    "marabou": "gcnbench.verifiers.outside.marabou:Marabou",
}
_FROM_TOML = "gcnbench.verifiers.outside.command:from_toml"

Registered = TypeVar("Registered", bound=Verifier | type[Verifier])


@dataclass(frozen=True)
class Entry:
    name: str
    origin: str
    load: Callable[[], Verifier]
    fingerprint: str = ""  # changes with the verifier, so that a run is not resumed with another one

    @property
    def isolated(self) -> bool:
        """Whether it runs in a process of its own, which the harness can stop."""
        return self.name not in NATIVE

    def missing(self) -> str | None:
        try:
            return self.load().missing() if self.isolated else None
        except (Exception, SystemExit) as error:
            return f"it fails to load ({describe(error)})"


_registered: dict[str, Entry] = {}


def _instance(target: Any) -> Verifier:
    verifier = pkgutil.resolve_name(target) if isinstance(target, str) else target
    verifier = verifier() if isinstance(verifier, type) else verifier
    if not isinstance(verifier, Verifier):
        raise InputError(f"{target} is not a gcnbench.Verifier")
    return verifier


def _checked_name(name: object, origin: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][\w.+-]{0,63}", name, re.ASCII):
        raise InputError(f"{origin}: a verifier's name is 1 to 64 letters, digits and _ . + -, not {name!r}")
    if name in _BUILT_IN or name == "union":
        raise InputError(f"{origin}: the name {name!r} is taken by gcnbench")
    return name


def entry_for(verifier: Verifier | type[Verifier]) -> Entry:
    return Entry(_checked_name(verifier.name, verifier), "registered in Python", partial(_instance, verifier))


def register(verifier: Registered) -> Registered:
    """Make a Verifier, or a subclass of it, known by its name in this process. Works as a class decorator."""
    _registered[verifier.name] = entry_for(verifier)
    return verifier


def known() -> dict[str, Entry]:
    entries = {name: Entry(name, "built in", partial(_instance, target)) for name, target in _BUILT_IN.items()}
    for point in entry_points(group=ENTRY_POINT_GROUP):
        origin = f"package {point.dist.name} {point.dist.version}" if point.dist else "package"
        if point.name not in entries:
            name = _checked_name(point.name, origin)
            entries[name] = Entry(name, origin, partial(_instance, point.value), origin)
    return entries | _registered


def _classes_in(path: Path) -> dict[str, type[Verifier]]:
    module_name = "gcnbench_plugin_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(module_name, path)
    assert spec is not None and spec.loader is not None  # the suffix is .py
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        raise InputError(f"{path}{f', line {lines[-1]}' if lines else ''}: {describe(error)}") from None
    classes = [item for _, item in inspect.getmembers(module, inspect.isclass) if item.__module__ == module_name]
    return {item.name: item for item in classes if issubclass(item, Verifier) and item.name}


def _from_python_file(path: Path, name: str) -> Verifier:
    return _classes_in(path)[name]()


def _entries_in(path: Path) -> list[Entry]:
    check_file(path, 2**24)
    place, fingerprint = path.resolve(), hashlib.sha256(path.read_bytes()).hexdigest()
    loaders: dict[str, Callable[[], Verifier]]
    if path.suffix == ".py":
        loaders = {name: partial(_from_python_file, place, name) for name in _classes_in(place)}
    else:
        load = partial(pkgutil.resolve_name(_FROM_TOML), place)
        loaders = {load().name: load}
    if not loaders:
        raise InputError(f"{path}: it defines no subclass of gcnbench.Verifier with a name")
    return [Entry(_checked_name(name, path), f"file {path.name}", load, fingerprint) for name, load in loaders.items()]


def find(specs: Iterable[str]) -> list[Entry]:
    """The verifiers that some names and files stand for."""
    entries: dict[str, Entry] = {}
    names = known()
    for spec in dict.fromkeys(specs):
        if spec not in names and not spec.lower().endswith((".toml", ".py")):
            raise InputError(f"unknown verifier {spec!r}; give one of {', '.join(names)}, or a .py or .toml file")
        for entry in [names[spec]] if spec in names else _entries_in(Path(spec)):
            if entries.setdefault(entry.name, entry) is not entry:
                raise InputError(f"{spec}: another verifier is named {entry.name!r} too")
    return list(entries.values())


def runnable(specs: Iterable[str]) -> list[Entry]:
    entries = find(specs)
    for entry in entries:
        if lack := entry.missing():
            raise InputError(f"the verifier {entry.name} cannot run: {lack}")
    return entries


def one(spec: str) -> Entry:
    entries = runnable([spec])
    if len(entries) > 1:
        raise InputError(f"{spec} defines {len(entries)} verifiers, but this command takes one")
    return entries[0]
