"""What the user's own model gives on the clean graph, to check an import against."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.formats.kinds import NPY, TORCH, kind_of_file
from gcnbench.formats.torch_files import read_torch_file
from gcnbench.instances.graphs.matrices import read_npy
from gcnbench.instances.graphs.node_tables import read_numbers
from gcnbench.instances.importing.agreement import class_disagreement, disagreement
from gcnbench.instances.labels import fitted

_MOST_DIGITS = 6  # more are within the tolerance for float32
_COARSEST = 0.05  # a check would mean nothing if rounding had moved a usual score by a larger share


def _precision(values: Array) -> Array:
    """How far each value may have moved, if all were written with few decimals or few significant digits."""
    sizes = np.nan_to_num(np.abs(values), posinf=0)
    leading_digits = 10 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))
    precision = np.zeros_like(sizes)
    for unit in (np.ones_like(sizes), leading_digits):
        for digits in range(_MOST_DIGITS + 1):
            last_digit = unit / 10**digits
            if np.allclose(sizes / last_digit, np.round(sizes / last_digit), rtol=1e-12, atol=0):
                precision = np.maximum(precision, last_digit / 2)
                break
    return precision


@dataclass(frozen=True)
class Outputs:
    path: Path
    values: Array  # [nodes, columns]
    are_classes: bool

    @classmethod
    def read(cls, path: Path, ids: Sequence[str], are_classes: bool) -> "Outputs":
        """From a .npy file, a tensor that torch saved, or a table of numbers, with a row for each of the nodes."""
        kind = kind_of_file(path)
        nodes = len(ids)
        if kind == TORCH:
            saved = read_torch_file(path)
            values = saved.array(saved.content)
        else:
            values = read_npy(path) if kind == NPY else read_numbers(path, ids)
        if values is None or values.ndim not in (1, 2) or len(values) != nodes or not values.size:
            raise InputError(f"{path}: it must hold one array with a row for each of the {nodes:,} targets")
        values = values.reshape(nodes, -1).astype(float)
        if are_classes and (values.shape[1] > 1 or not ((values == np.floor(values)) & (abs(values) < 2**31)).all()):
            raise InputError(f"{path}: predictions are one whole number a node; for scores give --scores")
        return cls(path, values, are_classes)

    def _faults(self, scores: Array, precision: Array | float) -> dict[tuple[str, ...], str]:
        """By the functions that the scores may have gone through."""
        endings = [(), ("sigmoid",)] if scores.shape[1] == 1 else [(), ("softmax",), ("log_softmax",), ("sigmoid",)]
        return {ending: disagreement(scores, ending, self.values, precision) for ending in endings}

    def compare(self, model: Model) -> tuple[str, tuple[str, ...]]:
        """How the model disagrees, which is empty if it does not. And the functions that were applied to the scores."""
        if self.are_classes:
            scores = model.with_two_classes().scores()
            classes, _ = fitted(self.values.astype(np.int64), scores.shape[1])
            return class_disagreement(scores, classes == np.arange(scores.shape[1])), ()
        scores = model.scores()
        if scores.shape != self.values.shape:
            return f"it has {self.values.shape[1]} columns, but the network has {scores.shape[1]} scores", ()
        faults = self._faults(scores, 0.0)
        if all(faults.values()) and (precision := _precision(self.values)).any():
            faults = self._faults(scores, precision)
            too_coarse = np.median(precision) > _COARSEST * np.median(np.abs(self.values).max(axis=1))
            if too_coarse and not all(faults.values()):
                raise InputError(f"{self.path}: its numbers have too few digits to check anything; write more of them")
        for ending, fault in faults.items():
            if not fault:
                return "", ending
        return "the scores differ", ()
