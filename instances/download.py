"""Downloads, and the paper's graphs and models: from their pinned upstream commit, into a cache."""

import hashlib
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from gcnbench.cache import cache_folder, usual_folder
from gcnbench.core.errors import InputError, located
from gcnbench.formats.files import replacing

COMMIT = "6f4e4439dbf7f40c9c297b177f1942f8af386da4"
UPSTREAM = f"https://raw.githubusercontent.com/danielzuegner/robust-gcn-structure/{COMMIT}"
BLOB_IDS = {
    "datasets/citeseer.npz": "0e71905a80ab405875cc6c7a7a15190aa35fec79",
    "datasets/cora_ml.npz": "0fb26926546a6b51cb784b44dc8f89b1a0b04891",
    "datasets/pubmed.npz": "25d0b1bebcb08296348572ca0cebe322fdd085b0",
    "pretrained_weights/citeseer_gcn.pkl": "09addf2b896b6ea2adeb0ed8efa00b89da150c2c",
    "pretrained_weights/citeseer_robust_gcn.pkl": "cf3c988bb8086ef8ebd42b6ae6d11ffbdba95f01",
    "pretrained_weights/cora_ml_gcn.pkl": "15a6ec266a9f96918eb1295c2e8b96d11e16e459",
    "pretrained_weights/cora_ml_robust_gcn.pkl": "42712049ac4baa1ce9752e13768d7b2969a45aab",
    "pretrained_weights/pubmed_gcn.pkl": "ec606eddaf436c3e02a4bdf21fbee99f526e3d34",
    "pretrained_weights/pubmed_robust_gcn.pkl": "001fcccadcb62309392187809a7c2f1348599756",
}
_MAX_BYTES = 256 * 2**20


def blob_id_of(content: bytes) -> str:
    """The hash that git gives a file, which upstream's tree lists."""
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def blob_id(path: Path) -> str:
    return blob_id_of(path.read_bytes())


def mirror() -> str:
    """The address of a copy of a data folder, or else empty."""
    return os.environ.get("GCNBENCH_MIRROR", "").rstrip("/")


def is_upstream(folder: Path, name: str) -> bool:
    return os.path.isfile(folder / name) and blob_id(folder / name) == BLOB_IDS[name]


def _cache_for(names: list[str]) -> Path:
    """A cache that has the files already need not be writable."""
    usual = usual_folder("data")
    if all(is_upstream(usual, name) for name in names):
        return usual
    return cache_folder("data")


def fetch(names: Iterable[str], folder: Path | None = None) -> Path:
    """Make sure that `folder`, or the cache, holds these upstream files. Returns the folder."""
    names = list(names)
    may_overwrite = folder is None  # the cache is ours, but a named folder is the user's
    if folder is None:
        folder = _cache_for(names)
    wanted = [name for name in names if not is_upstream(folder, name)]
    for name in wanted:
        if not may_overwrite and (folder / name).exists():
            raise InputError(f"{folder / name} differs from the upstream file; move it away to fetch that one")
    for position, name in enumerate(wanted):
        by_hand = f"put {', '.join(wanted[position:])} from there under {folder}"
        download(f"{mirror() or UPSTREAM}/{name}", folder / name, partial(_check_blob_id, BLOB_IDS[name]), by_hand)
    return folder


def _check_blob_id(expected: str, path: Path) -> None:
    if blob_id(path) != expected:
        raise InputError(f"the download's checksum is {blob_id(path)}, not the pinned {expected}")


def download(url: str, path: Path, check: Callable[[Path], None], by_hand: str) -> None:
    """`path` appears only once `check` has accepted the file. `by_hand` says what a user who is offline should do."""
    import requests
    from tqdm import tqdm

    try:
        with requests.get(url, stream=True, timeout=30) as response, replacing(path) as unchecked, located(url):
            response.raise_for_status()
            size = int(response.headers.get("content-length", 0)) or None
            with (
                unchecked.open("wb") as out,
                tqdm(desc=path.name, total=size, unit="B", unit_scale=True, disable=None) as bar,
            ):
                for chunk in response.iter_content(2**16):
                    bar.update(out.write(chunk))
                    if out.tell() > _MAX_BYTES:
                        raise InputError("the download is far larger than the pinned file")
            check(unchecked)
    except requests.RequestException as error:
        raise InputError(
            f"could not download {url} ({type(error).__name__}). Offline, {by_hand}, "
            "or name a folder that holds them with --data"
        ) from None
