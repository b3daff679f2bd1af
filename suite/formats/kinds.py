"""Tells what a file is from its first bytes, so that a message can name a format that is not read."""

import re
import zipfile
from pathlib import Path

from gcnbench.formats.files import DAMAGED_ZIP, check_file

GZIP = "a gzip file"
NPY = "a NumPy .npy file"
NPZ = "a NumPy .npz file"
ONNX = "an ONNX file"
TORCH = "a file from torch.save"
MATRIX_MARKET = "a Matrix Market file"
_START_BYTES = 1024
_STARTS = {
    rb"\x1f\x8b": GZIP,
    rb"\x93NUMPY": NPY,
    rb"\x80\x02\x8a\x0a\x6c\xfc": TORCH,
    rb"\x80[\x02-\x05]": "a pickle (pickled objects are never loaded)",
    rb"\x08[\x03-\x1f][\x12\x3a]": ONNX,
    rb"(?i)(\xef\xbb\xbf)?%%MatrixMarket": MATRIX_MARKET,
    rb"\x89HDF": "an HDF5 file",
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1\0": "a Feather file",
    rb"MATLAB \d\.\d": "a MATLAB file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "a bzip2, xz or zstd archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"(?s).{2}\0{6}\{": "a safetensors file",
    rb"(?s)\s*<.*<graphml": "a GraphML file",
    rb"(?s)\s*<.*<gexf": "a GEXF file",
    rb"(Creator .*\s+)?graph\s*\[": "a GML file",
    rb"(?i)\*(vertices|network) ": "a Pajek file",
    rb"(strict )?(di)?graph [^\n]*\{\s": "a Graphviz file",
    rb"version https://git-lfs": "a Git LFS pointer, not the file that it stands for",
}
# Zip archives, by a part of some member's name. A space stands for the end of the name.
_MEMBERS = {"data.pkl ": TORCH, ".npy ": NPZ, "xl/workbook": "an Excel workbook"}


def kind_of_bytes(start: bytes) -> str:
    """Empty for text, and for what is not known."""
    for pattern, kind in _STARTS.items():
        if re.match(pattern, start[:_START_BYTES]):
            return kind
    return ""


def _kind_of_zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = " ".join(archive.namelist()) + " "
    except DAMAGED_ZIP:
        return ""
    for member, kind in _MEMBERS.items():
        if member in names:
            return kind
    return "a zip archive"


def kind_of_file(path: Path) -> str:
    check_file(path, limit=2**63)  # of any size, as only its start is read
    with path.open("rb") as stream:
        start = stream.read(_START_BYTES)
    if start.startswith(b"PK\x03\x04"):
        return _kind_of_zip(path)
    kind = kind_of_bytes(start)
    if not kind and path.suffix.lower() == ".onnx":
        return ONNX
    return kind
