"""Matrices from NumPy's and SciPy's files, and from Matrix Market."""

import io
import math
import zipfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.files import DAMAGED_ARRAY, check_array_shape, check_file, check_shape, read_npz
from gcnbench.formats.kinds import NPY, NPZ, kind_of_file
from gcnbench.formats.text import read_text

_CSR_PARTS = ("data", "indices", "indptr", "shape")
_MATRIX_MARKET_START = "%%matrixmarket"


def read_npy(path: Path) -> Array:
    check_file(path)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except DAMAGED_ARRAY as error:
        raise InputError(f"{path}: not a readable .npy file of plain numbers ({one_line(error)})") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path}: it holds {array.dtype} values, not real numbers")
    with located(path):
        check_array_shape(array.shape)
    return np.array(array, float)


def _csr(arrays: dict[str, Array], prefix: str) -> sp.csr_array:
    """The matrix whose four parts have this prefix to their names."""
    for part in _CSR_PARTS:
        key = prefix + part
        if key not in arrays:
            raise InputError(f"the array '{key}' is missing")
        kinds, noun = ("biuf", "numbers") if part == "data" else ("iu", "whole numbers")
        if arrays[key].ndim != 1 or arrays[key].dtype.kind not in kinds:
            raise InputError(f"'{key}' is not a list of {noun}")
    data, indices, indptr, shape = (arrays[prefix + part] for part in _CSR_PARTS)
    if len(shape) != 2:
        raise InputError(f"'{prefix}shape' must have two entries")
    rows, columns = map(int, shape)
    feature_count = 0 if prefix.startswith("adj") else columns
    check_shape(rows, feature_count, [])
    try:
        matrix = sp.csr_array((data.astype(np.float64), indices, indptr), shape=tuple(shape))
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise InputError(f"'{prefix}*' is not a valid CSR matrix ({one_line(error)})") from None
    return matrix


def _prefixes(name: str) -> list[str]:
    """How an .npz graph may begin the names of a matrix's parts."""
    return [f"{name}_", f"{name}_matrix.", f"{name}."]


def _bundled_matrix(arrays: dict[str, Array], name: str, path: Path) -> sp.csr_array:
    """From its CSR parts, or else from a dense array."""
    for prefix in _prefixes(name):
        if any(prefix + part in arrays for part in _CSR_PARTS):
            return _csr(arrays, prefix)
    dense = arrays.get(f"{name}_matrix")
    if dense is not None and dense.ndim == 2 and dense.dtype.kind in "biuf":
        return sp.csr_array(dense.astype(float))
    with zipfile.ZipFile(path) as archive:
        found = one_line(", ".join(member.removesuffix(".npy") for member in archive.namelist()), 200)
    raise InputError(
        f"the array '{name}_data' is missing: a graph has the CSR parts data, indices, indptr and shape, "
        f"each after adj_ and attr_ (or adj_matrix. and attr_matrix.), but this file has {found or 'none'}"
    )


def read_bundle(path: Path) -> tuple[sp.csr_array, sp.csr_array, Array | None]:
    """The adjacency, features and labels of an .npz graph."""
    keys = ["labels", "attr_matrix"]
    for prefix in _prefixes("adj") + _prefixes("attr"):
        keys += [prefix + part for part in _CSR_PARTS]
    arrays = read_npz(path, keys)
    with located(path):
        adjacency = _bundled_matrix(arrays, "adj", path)
        features = _bundled_matrix(arrays, "attr", path)
    return adjacency, features, arrays.get("labels")


def _scipy_matrix(path: Path) -> sp.coo_array:
    arrays = read_npz(path)
    with located(path):
        layout = arrays.get("format", np.array(b"")).tobytes().replace(b"\0", b"")  # as bytes or as text
        if layout == b"csc" and arrays.get("shape", np.empty(0)).ndim == 1:
            # The parts of a CSC matrix are those of its transpose in CSR.
            return _csr(arrays | {"shape": arrays["shape"][::-1]}, "").T.tocoo()
        if layout != b"csr":
            raise InputError("an .npz beside another file must be a CSR or CSC matrix from scipy.sparse.save_npz")
        return _csr(arrays, "").tocoo()


def matrix_market(text: str, path: Path) -> sp.coo_array:
    content = text.encode() + b"\n"
    try:
        rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(content))
        with located(path):
            check_shape(rows, columns, [])
            check_array_shape((rows, columns))
        # Before memory is set aside for them. A symmetric array does not write out all its entries.
        least_bytes = math.isqrt(entries) if layout == "array" else entries
        if field == "complex" or least_bytes > len(content) or entries > 2**31:
            raise ValueError("its values are complex, or it is cut short")
        return sp.coo_array(scipy.io.mmread(io.BytesIO(content))).astype(float)
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError, MemoryError) as error:
        raise InputError(f"{path}: not a readable Matrix Market file ({one_line(error)})") from None


def matrix_or_text(path: Path) -> sp.coo_array | str:
    """The matrix in a file that is one, and the text of any other."""
    kind = kind_of_file(path)
    if kind == NPY:
        array = read_npy(path)
        if array.ndim != 2:
            raise InputError(f"{path}: its array has shape {list(array.shape)}, but must be a matrix")
        return sp.coo_array(array)
    if kind == NPZ:
        return _scipy_matrix(path)
    text = read_text(path)
    if text[: len(_MATRIX_MARKET_START)].lower() == _MATRIX_MARKET_START:
        return matrix_market(text, path)
    return text
