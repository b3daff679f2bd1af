"""A digest of all the source that a kernel can depend on, under which its machine code is cached.

Numba freezes constants, the order of a record's fields, and other functions into a kernel. Any of them may come from
a module that the kernel's own module imports, directly or not. So the digest covers all of those modules.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
import numpy as np

# Parsing only these statements is far quicker than parsing whole modules, and every command has to do it.
_IMPORT_STATEMENT = re.compile(r"^[ \t]*+((?:from \S++ )?import (?:\([^)]*+\)|.*+))", re.MULTILINE)


class _Source(NamedTuple):
    content: bytes
    package: str  # the module itself if it is one, and otherwise the one that holds it


@cache
def _source(module: str) -> _Source | None:
    """None if there is no such module. It is read once, so that an edit does not change the digest of loaded code."""
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        return None
    return _Source(Path(spec.origin).read_bytes(), spec.parent or "")


def _imported_names(source: _Source) -> Iterator[str]:
    """The dotted names in its import statements. Those after `from ... import` need not be modules."""
    without_comments = re.sub(r"#.*", "", source.content.decode())
    for text in _IMPORT_STATEMENT.findall(without_comments):
        try:
            statement = ast.parse(text).body[0]
        except SyntaxError:  # a line of prose that begins with the word
            continue
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            module = resolve_name("." * statement.level + (statement.module or ""), source.package)
            yield module
            yield from (f"{module}.{alias.name}" for alias in statement.names)


def _is_module(name: str) -> bool:
    parent = name.rpartition(".")[0]
    if parent:
        package = _source(parent)
        if package is None or package.package != parent:
            return False
    return _source(name) is not None


@cache
def _direct_imports(module: str) -> frozenset[str]:
    """The modules that it imports from its own top-level package, or from gcnbench."""
    source = _source(module)
    if source is None or module == "gcnbench":  # which names the whole API, but imports none of it until it is used
        return frozenset()
    packages = ("gcnbench", module.partition(".")[0])
    names = (name for name in _imported_names(source) if name.partition(".")[0] in packages)
    return frozenset(filter(_is_module, names))


def dependencies(module: str) -> set[str]:
    """The module, and all that it imports, directly or not. Other projects' libraries are left out."""
    found = {module}
    waiting = [module]
    while waiting:
        new = _direct_imports(waiting.pop()) - found
        found |= new
        waiting.extend(new)
    return found


@cache
def source_digest(module: str) -> str:
    versions = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    digest = hashlib.sha256(repr(versions).encode())
    for name in sorted(dependencies(module)):
        if source := _source(name):
            digest.update(name.encode() + hashlib.sha256(source.content).digest())
    return digest.hexdigest()
