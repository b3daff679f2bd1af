"""A benchmark folder's instances.csv, and finding the files that it lists."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.packed import stored_path
from gcnbench.formats.text import csv_text, parse_number, read_rows

LISTING = "instances.csv"


class ListedInstance(NamedTuple):
    """One row. Its paths are relative to the folder."""

    onnx: str
    vnnlib: str
    timeout: float


def listing_text(instances: Iterable[ListedInstance]) -> str:
    return csv_text((instance.onnx, instance.vnnlib, f"{instance.timeout:.12g}") for instance in instances)


def read_listing(path: Path) -> Iterator[tuple[int, ListedInstance]]:
    """Each row, after its line number."""
    for position, (line, cells) in enumerate(read_rows(path)):
        timeout = parse_number(cells[-1]) if len(cells) == len(ListedInstance._fields) else None
        if position == 0 and timeout is None and not any("." in cell for cell in cells):
            continue  # a heading row
        if timeout is None or timeout <= 0:
            found = one_line(", ".join(cells), 150)
            raise InputError(f"{path}, line {line}: expected onnx,vnnlib,timeout with a timeout above 0: {found}")
        onnx, vnnlib, _ = cells
        yield line, ListedInstance(onnx, vnnlib, timeout)


class FolderPaths:
    """Resolves listed paths as Windows would, with either slash and in any letter case, but only within the folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._contents: dict[Path, dict[str, list[Path]]] = {}  # of each sub-folder, by name in lower case

    def resolve(self, listed: str) -> Path:
        """The file need not exist."""
        relative = Path(listed.replace("\\", "/"))
        has_drive_letter = re.match(r"\w:", listed)
        if relative.is_absolute() or ".." in relative.parts or has_drive_letter:
            raise InputError(f"{one_line(listed)!r} must be a relative path inside the benchmark folder")
        path = stored_path(self.folder / relative)
        if not path.exists():
            path = self.folder
            for name in relative.parts:
                path = self._child_in_any_case(path, name)
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"{one_line(listed)!r} is a link to somewhere outside the benchmark folder")
        return path

    def _child_in_any_case(self, parent: Path, name: str) -> Path:
        """Another spelling is taken only if there is exactly one."""
        if (parent / name).exists() or not parent.is_dir():
            return parent / name
        if parent not in self._contents:
            self._contents[parent] = defaultdict(list)
            for child in parent.iterdir():
                self._contents[parent][child.name.lower()].append(child)
        alike = self._contents[parent][name.lower()]
        return alike[0] if len(alike) == 1 else parent / name
