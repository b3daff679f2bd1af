"""Tells what a file is from its first bytes, so that a message can name a format that is not read."""

import re
import zipfile
from pathlib import Path

from gcnbench.formats.files import DAMAGED_ZIP, check_file

GZIP, NPY, NPZ, ONNX = "a gzip file", "a NumPy .npy file", "a NumPy .npz file", "an ONNX file"
TORCH, MATRIX_MARKET = "a file from torch.save", "a Matrix Market file"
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


def kind_of_bytes(start: bytes) -> str:
    """Empty for text, and for what is not known."""
    return next((kind for pattern, kind in _STARTS.items() if re.match(pattern, start[:1024])), "")


def kind_of_file(path: Path) -> str:
    check_file(path, 2**63)
    with path.open("rb") as stream:
        start = stream.read(1024)
    if not start.startswith(b"PK\x03\x04"):
        return kind_of_bytes(start) or (ONNX if path.suffix.lower() == ".onnx" else "")
    try:
        with zipfile.ZipFile(path) as archive:
            names = " ".join(archive.namelist()) + " "
    except DAMAGED_ZIP:
        return ""
    members = {"data.pkl ": TORCH, ".npy ": NPZ, "xl/workbook": "an Excel workbook"}
    return next((kind for member, kind in members.items() if member in names), "a zip archive")
