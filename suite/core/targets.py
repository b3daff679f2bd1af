"""Reads a user's choice of targets."""

from typing import Any

import numpy as np

from gcnbench.core.arrays import Array, plain_array
from gcnbench.core.errors import InputError


def _as_array(given: Any) -> Array:
    given = plain_array(given)
    if isinstance(given, np.ndarray):
        return np.atleast_1d(given)
    if hasattr(given, "__iter__"):
        return np.atleast_1d([plain_array(item) for item in given])
    return np.array([given])


def checked_nodes(count: int, nodes: Any, noun: str = "node") -> Array:
    """Some of `count` targets, given as numbers or as a mask in any sequence or tensor, as an array. None is all."""
    if nodes is None:
        return np.arange(count)
    chosen = _as_array(nodes)
    if chosen.dtype == bool:
        if chosen.shape != (count,):
            raise InputError(f"a mask of {noun}s must have shape [{count}], not {list(chosen.shape)}")
        return np.flatnonzero(chosen)
    if chosen.shape[1:] not in ((), (1,)):
        raise InputError(f"{noun}s must be a list of numbers or a mask, but have shape {list(chosen.shape)}")
    for node in chosen.ravel().tolist():
        if not isinstance(node, int):
            raise InputError(f"{noun} {node!r} is not a whole number")
        if not 0 <= node < count:
            raise InputError(f"{noun} {node} is out of range: there are {noun}s 0 to {count - 1}")
    return chosen.ravel().astype(np.int64)
