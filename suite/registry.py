"""Finds verifiers: built in, registered from Python, installed with an entry point, or in a .py or .toml file."""

import hashlib
import importlib
import inspect
import pkgutil
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from gcnbench import plugins
from gcnbench.adapter import BatchVerifier, Verifier
from gcnbench.core.errors import InputError, describe, located
from gcnbench.core.model import Model
from gcnbench.formats.files import check_file
from gcnbench.verifier_options import read_options, rejoined, shown_options, split_options

ENTRY_POINT_GROUP = "gcnbench.verifiers"
BUILT_IN = "built in"  # an origin
PAPER = ("interval", "poly-max", "poly-topk", "dual-o", "dual-f")
NATIVE = (*PAPER, "poly-jensen", "exact")
_BUILT_IN = {
    "interval": "gcnbench.baselines.interval:Interval",
    "poly-max": "gcnbench.verifiers.features.poly:PolyMax",
    "poly-topk": "gcnbench.verifiers.features.poly:PolyTopK",
    "dual-o": "gcnbench.baselines.dual:DualO",
    "dual-f": "gcnbench.baselines.dual:DualF",
    "poly-jensen": "gcnbench.verifiers.features.jensen:PolyJensen",
    "exact": "gcnbench.verifiers.features.jensen:Exact",
    "marabou": "gcnbench.verifiers.outside.marabou:Marabou",
}
# These came after the first releases. A user's verifier that has such a name keeps it, and hides the built-in one.
_LATER_BUILT_IN = {
    "milp": "gcnbench.baselines.milp.verifier:Milp",
    "pgd": "gcnbench.baselines.pgd.verifier:Pgd",
    "enumerate": "gcnbench.baselines.enumeration:Enumerate",
    "abcrown": "gcnbench.verifiers.outside.tools:AlphaBetaCrown",
    "nnenum": "gcnbench.verifiers.outside.tools:Nnenum",
    "neuralsat": "gcnbench.verifiers.outside.tools:NeuralSat",
}
# For each threat, the class of every native verifier that knows it.
_NATIVE_CLASSES = {
    "features": {name: _BUILT_IN[name] for name in NATIVE},
    "edges": {
        "interval": "gcnbench.verifiers.edges.verifiers:EdgeInterval",
        "poly-jensen": "gcnbench.verifiers.edges.verifiers:EdgePolyJensen",
        "exact": "gcnbench.verifiers.edges.verifiers:EdgeExact",
    },
    "values": {
        "interval": "gcnbench.verifiers.values.verifiers:ValueInterval",
        "poly-max": "gcnbench.verifiers.values.verifiers:ValuePoly",
        "poly-topk": "gcnbench.verifiers.values.verifiers:ValuePoly",
        "dual-o": "gcnbench.verifiers.values.verifiers:ValueDual",
        "dual-f": "gcnbench.verifiers.values.verifiers:ValueDual",
        "poly-jensen": "gcnbench.verifiers.values.verifiers:ValuePolyJensen",
        "exact": "gcnbench.verifiers.values.verifiers:ValueExact",
    },
}
_FROM_TOML = "gcnbench.verifiers.outside.toml_file:from_toml"

Registered = TypeVar("Registered", bound=Verifier | type[Verifier])


@dataclass(frozen=True)
class VerifierEntry:
    """A verifier that has been found, with its options. Nothing is imported or made until it is needed."""

    base: str  # its name without options
    origin: str  # where it was found, in words
    source: Callable[[], Any]  # gives a Verifier, or something that makes one from its options
    fingerprint: str = ""  # changes with the verifier, so that a run is not resumed with another one
    given: Mapping[str, str] = field(default_factory=dict)  # the options that the user wrote

    @property
    def name(self) -> str:
        return self.base + "".join(f":{key}={value}" for key, value in self.given.items())

    @property
    def native(self) -> bool:
        """Whether it is one of gcnbench's own, which are trusted to keep their time, and are not refereed."""
        return self.base in NATIVE

    def serves(self, model: Model) -> bool:
        """False for a built-in verifier that does not know the model's threat."""
        return not self.native or self.base in _NATIVE_CLASSES[model.graph.perturb]

    def for_model(self, model: Model) -> "VerifierEntry":
        """A built-in verifier has a class for each kind of threat that it knows."""
        classes = _NATIVE_CLASSES[model.graph.perturb]
        if self.base in classes:
            return replace(self, source=partial(pkgutil.resolve_name, classes[self.base]))
        return self

    def _maker(self) -> Callable[..., Any]:
        source = self.source()
        if callable(source) and not isinstance(source, Verifier):
            return source
        return lambda: source  # an object takes no options

    def load(self) -> Verifier:
        make = self._maker()
        with located(self.name):
            verifier = make(**read_options(make, self.given))
            if not isinstance(verifier, Verifier):
                raise InputError("it is not a gcnbench.Verifier")
        return verifier

    @property
    def options(self) -> dict[str, str]:
        return {} if self.native else shown_options(self._maker(), self.given)

    @cached_property
    def batch_size(self) -> int:
        """The most instances that an outside verifier takes at once."""
        verifier = self.load()
        return max(1, verifier.batch_size) if isinstance(verifier, BatchVerifier) else 1

    def missing(self) -> str | None:
        """Why it cannot run, if it cannot."""
        if self.native and not self.given:
            return None
        try:
            return self.load().missing()
        except InputError as error:
            return str(error).removeprefix(f"{self.name}: ")
        except (Exception, SystemExit) as error:
            return f"it fails to load ({describe(error)})"


_registered: dict[str, VerifierEntry] = {}


def _checked_name(name: object, origin: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][\w.+-]{0,63}", name, re.ASCII):
        raise InputError(f"{origin}: a verifier's name is 1 to 64 letters, digits and _ . + -, not {name!r}")
    if name in _BUILT_IN or name == "union":
        raise InputError(f"{origin}: the name {name!r} is taken by gcnbench")
    return name


def entry_for(verifier: Verifier | type[Verifier]) -> VerifierEntry:
    return VerifierEntry(_checked_name(verifier.name, verifier), origin="registered in Python", source=lambda: verifier)


def register(verifier: Registered) -> Registered:
    """Make a Verifier, or a subclass of it, known by its name in this process. Works as a class decorator."""
    _registered[verifier.name] = entry_for(verifier)
    return verifier


def known() -> dict[str, VerifierEntry]:
    """The verifiers that can be given by name."""
    entries = {}
    for name, target in (_BUILT_IN | _LATER_BUILT_IN).items():
        entries[name] = VerifierEntry(name, origin=BUILT_IN, source=partial(pkgutil.resolve_name, target))
    for point in entry_points(group=ENTRY_POINT_GROUP):
        is_taken_by_package = point.name in entries and entries[point.name].origin != BUILT_IN
        if point.name in _BUILT_IN or is_taken_by_package:
            continue
        origin = f"package {point.dist.name} {point.dist.version}" if point.dist else "package"
        name = _checked_name(point.name, origin)
        entries[name] = VerifierEntry(
            name, origin, source=partial(pkgutil.resolve_name, point.value), fingerprint=origin
        )
    return entries | _registered


def _classes_in(path: Path) -> dict[str, type[Verifier]]:
    module_name = plugins.module_name(path)
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {describe(error)}") from None
    classes = [item for _, item in inspect.getmembers(module, inspect.isclass) if item.__module__ == module_name]
    return {item.name: item for item in classes if issubclass(item, Verifier) and item.name}


def _from_python_file(path: Path, name: str) -> type[Verifier]:
    return _classes_in(path)[name]


def _sources_in(path: Path) -> dict[str, Callable[[], Any]]:
    """By name. Each source reads the file again, so that it can be sent to another process."""
    if path.suffix.lower() == ".py":
        sys.modules.pop(plugins.module_name(path), None)  # the file may have changed since this process read it
        return {name: partial(_from_python_file, path, name) for name in _classes_in(path)}
    source = partial(pkgutil.resolve_name(_FROM_TOML), path)
    make = source()
    return {make().name: source}


def _entries_in(path: Path) -> list[VerifierEntry]:
    check_file(path, 2**24)
    fingerprint = hashlib.sha256(path.read_bytes()).hexdigest()
    sources = _sources_in(path.resolve())
    if not sources:
        raise InputError(f"{path}: it defines no subclass of gcnbench.Verifier with a name")
    origin = f"file {path.name}"
    return [VerifierEntry(_checked_name(name, path), origin, source, fingerprint) for name, source in sources.items()]


def _entries_for(target: str, named: Mapping[str, VerifierEntry]) -> list[VerifierEntry]:
    """`target` is a name or a file, without options."""
    if target in named:
        return [named[target]]
    if target.lower().endswith((".toml", ".py")):
        return _entries_in(Path(target))
    message = f"unknown verifier {target!r}; give one of {', '.join(named)}, or a .py or .toml file"
    if ":" in target:
        message += "; an option is written :key=value"
    raise InputError(message)


def find(specs: Iterable[str]) -> list[VerifierEntry]:
    """The verifiers that some names and files stand for, each with the options that follow it."""
    entries: dict[str, VerifierEntry] = {}
    named = known()
    for spec in dict.fromkeys(rejoined(specs)):
        target, given = split_options(spec)
        for plain in _entries_for(target, named):
            entry = replace(plain, given=given)
            if entry.name in entries:
                raise InputError(f"{spec}: another verifier is named {entry.name!r} too")
            entries[entry.name] = entry
    return list(entries.values())


def runnable(specs: Iterable[str]) -> list[VerifierEntry]:
    """As `find`, but it refuses a verifier that cannot run."""
    entries = find(specs)
    for entry in entries:
        cause = entry.missing()
        if cause:
            raise InputError(f"the verifier {entry.name} cannot run: {cause}")
    return entries


def one(spec: str) -> VerifierEntry:
    entries = runnable([spec])
    if len(entries) > 1:
        raise InputError(f"{spec} defines {len(entries)} verifiers, but this command takes one")
    return entries[0]
