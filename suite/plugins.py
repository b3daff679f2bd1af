"""Makes a verifier's .py file importable, under a name that spells out its path.

A process that the verifier starts, by any method, can therefore import it again to unpickle its functions.
"""

import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import Any
from urllib.parse import quote, unquote

__path__: list[str] = []  # which lets this module have sub-modules


def module_name(path: Path) -> str:
    return f"{__name__}.{quote(bytes(path)).replace('.', '%2E')}"


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Always from the source: cached bytecode can miss an edit made within the same second."""
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _Finder(MetaPathFinder):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith(f"{__name__}."):
            return None
        file = Path(unquote(fullname.removeprefix(f"{__name__}."), errors="surrogateescape"))
        if not file.is_absolute():
            return None
        if str(file.parent) not in sys.path:  # for the modules beside it
            sys.path.append(str(file.parent))
        return spec_from_file_location(fullname, file, loader=_Loader(fullname, str(file)))


sys.meta_path.append(_Finder())
