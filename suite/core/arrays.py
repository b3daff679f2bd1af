"""Checked arrays. Every constant of a model is a float32, as in its ONNX file, held in a float64."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from gcnbench.core.errors import InputError

Array = NDArray[Any]


def plain_array(values: Any) -> Any:
    """A torch tensor as a NumPy array or a SciPy matrix, whatever its device or layout. Anything else as it is."""
    if not hasattr(values, "detach"):
        return values
    tensor = values.detach().cpu()
    tensor = tensor.double() if tensor.is_floating_point() else tensor
    if str(tensor.layout) == "torch.strided":
        return tensor.numpy()
    entries = tensor.to_sparse_coo().coalesce()
    return sp.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), tuple(entries.shape))


def float32_values(values: ArrayLike, what: str) -> Array:
    array = np.asarray(plain_array(values))
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} holds {array.dtype} values, not real numbers")
    with np.errstate(over="ignore"):
        rounded = array.astype(np.float32)
    if not np.isfinite(rounded).all():
        place = np.argwhere(~np.isfinite(rounded))[0].tolist()
        raise InputError(f"{what} has a NaN or infinite value at {place}")
    return np.array(rounded, dtype=np.float64, order="C")


def canonical_csr(matrix: Any, what: str) -> sp.csr_array:
    """A copy with sorted 32-bit indices, and neither duplicate nor zero entries."""
    try:
        result = sp.csr_array(plain_array(matrix), copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a matrix of numbers ({error})") from None
    if result.ndim != 2:
        raise InputError(f"{what} has shape {result.shape}, but must be a matrix")
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(result.nnz, *result.shape) >= 2**31:
        raise InputError(f"{what} has 2**31 entries, rows or columns, or more")
    result.indptr, result.indices = (part.astype(np.int32, copy=False) for part in (result.indptr, result.indices))
    return result
