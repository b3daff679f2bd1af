"""Downloads and checks SCIP-MPNN's files. GitHub makes the archive of a commit anew, so its members are checked."""

import hashlib
import io
import tarfile
import zlib
from pathlib import Path

from gcnbench.cache import cache_folder, usual_folder
from gcnbench.core.errors import InputError, located
from gcnbench.formats.files import check_file
from gcnbench.instances.download import blob_id_of, download, mirror

COMMIT = "0b8d73ce36e4c2025d63067cea70b8de1a2d6c66"
UPSTREAM = f"https://github.com/christopherhojny/SCIP-MPNN/archive/{COMMIT}.tar.gz"
ARCHIVE = "scip-mpnn/graphs.tar.gz"  # its place in a data folder, and on a mirror
GRAPHS = "data_experiments/graph_classification_instances/"
GRAPHS_TREE_ID = "eb42ceb9a1d7831675a1e91ad82a956832e3cd9a"
MODEL_BLOB_IDS = {
    "data_experiments/trained_models/model_MUTAG.pt": "3a27e614258a952422c8164fb9a34e6914291b42",
    "data_experiments/trained_models/model_ENZYMES.pt": "8f4634befb7d49968e6416511e9121124ef3d8b1",
}
_LICENCE = "LICENSE"
_MOST_KEPT_BYTES = 2**26


def _tree_id(files: dict[str, bytes]) -> str:
    """The hash that git gives a folder of these plain files."""
    entries = [b"100644 %s\0%s" % (name.encode(), bytes.fromhex(blob_id_of(files[name]))) for name in sorted(files)]
    listing = b"".join(entries)
    return hashlib.sha1(b"tree %d\0" % len(listing) + listing).hexdigest()


def _wanted_members(path: Path) -> dict[str, bytes]:
    """By their paths below the archive's top folder. Nothing is unpacked to disk."""
    members = {}
    size = 0
    try:
        with tarfile.open(path, "r|gz", errors="replace") as archive:
            for member in archive:
                name = member.name.partition("/")[2]
                if not member.isfile() or not (name.startswith(GRAPHS) or name in (*MODEL_BLOB_IDS, _LICENCE)):
                    continue
                size += member.size
                stream = archive.extractfile(member)
                if size > _MOST_KEPT_BYTES or stream is None:
                    raise InputError("its members are far larger than the pinned ones")
                members[name] = stream.read()
    except (tarfile.TarError, EOFError, zlib.error):
        raise InputError("it is not a .tar.gz archive, or a damaged one") from None
    return members


def _checked_members(path: Path) -> dict[str, bytes]:
    members = _wanted_members(path)
    graphs = {name.removeprefix(GRAPHS): content for name, content in members.items() if name.startswith(GRAPHS)}
    found = {GRAPHS: _tree_id(graphs)} | {name: blob_id_of(members.get(name, b"")) for name in MODEL_BLOB_IDS}
    for name, pinned in ({GRAPHS: GRAPHS_TREE_ID} | MODEL_BLOB_IDS).items():
        if found[name] != pinned:
            raise InputError(f"the checksum of {name} is {found[name]}, not the pinned {pinned}")
    return members


def _keep_only_members(path: Path) -> None:
    """The rest of the repository would only slow down every read."""
    members = _checked_members(path)
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(f"SCIP-MPNN-{COMMIT}/{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def fetch_archive(folder: Path | None = None) -> Path:
    """Make sure that `folder`, or the cache, holds the archive. Returns the folder."""
    if folder is None:
        folder = usual_folder("data") if (usual_folder("data") / ARCHIVE).is_file() else cache_folder("data")
    if not (folder / ARCHIVE).exists():
        url = f"{mirror()}/{ARCHIVE}" if mirror() else UPSTREAM
        download(url, folder / ARCHIVE, _keep_only_members, f"save it as {folder / ARCHIVE}")
    read_archive(folder / ARCHIVE)
    return folder


def read_archive(path: Path) -> dict[str, bytes]:
    check_file(path)
    try:
        with located(path):
            return _checked_members(path)
    except InputError as error:
        raise InputError(f"{error}; remove it, and `gcnbench fetch scip-mpnn` downloads it again") from None
