"""What the user's own model gives on the clean graph, to check an import against."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.formats.kinds import NPY, TORCH, kind_of_file
from gcnbench.formats.torch_files import read_torch_file
from gcnbench.instances.graphs.matrices import read_npy
from gcnbench.instances.graphs.tables import read_numbers
from gcnbench.instances.importing.checks import agrees
from gcnbench.instances.labels import fitted

_TIE = 1e-4  # of the largest score


@dataclass(frozen=True)
class Outputs:
    path: Path
    values: Array  # [nodes, columns]
    are_classes: bool

    @classmethod
    def read(cls, path: Path, nodes: int, are_classes: bool) -> "Outputs":
        """From a .npy file, a tensor that torch saved, or a table of numbers, with a row for each node."""
        kind = kind_of_file(path)
        if kind == TORCH:
            saved = read_torch_file(path)
            values = saved.array(saved.content)
        else:
            values = read_npy(path) if kind == NPY else read_numbers(path, nodes)
        if values is None or values.ndim not in (1, 2) or len(values) != nodes or not values.size:
            raise InputError(f"{path}: it must hold one array with a row for each of the {nodes:,} nodes")
        values = values.reshape(nodes, -1).astype(float)
        if are_classes and (values.shape[1] > 1 or not ((values == np.floor(values)) & (abs(values) < 2**31)).all()):
            raise InputError(f"{path}: predictions are one whole number a node; for scores give --scores")
        return cls(path, values, are_classes)

    def disagreement(self, model: Model) -> str:
        """Empty if there is none. Scores may have gone through softmax, log-softmax or a sigmoid."""
        if self.are_classes:
            scores = model.with_two_classes().scores()
            theirs = fitted(self.values[:, 0].astype(np.int64), scores.shape[1])[0]
            leading = scores >= scores.max(axis=1, keepdims=True) - _TIE * np.abs(scores).max()
            wrong = np.flatnonzero(~(leading & (np.arange(scores.shape[1]) == theirs[:, None])).any(axis=1))
            return f"the predictions differ at {len(wrong):,} nodes, first at node {wrong[0]}" if len(wrong) else ""
        scores = model.scores()
        if scores.shape != self.values.shape:
            return f"it has {self.values.shape[1]} columns, but the network has {scores.shape[1]} scores"
        tails = [(), ("sigmoid",), *[("softmax",), ("log_softmax",)] * (scores.shape[1] > 1)]
        return "" if any(agrees(scores, tail, self.values) for tail in tails) else "the scores differ"
