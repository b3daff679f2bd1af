"""The usual ways to make an operator from a graph's edges."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array


def normalised(matrix: sp.csr_array, target_power: float, source_power: float) -> sp.csr_array:
    """`D^-target_power matrix D^-source_power`, where D has the row sums. A degree of 0 gives the scale 0."""
    degree = matrix.sum(axis=1)

    def scales(power: float) -> sp.dia_array:
        if power == 0:
            return sp.eye_array(len(degree))
        return sp.diags_array(np.power(degree, -power, where=degree > 0, out=np.zeros(len(degree))))

    return sp.csr_array(scales(target_power) @ matrix @ scales(source_power))


class Aggregation(NamedTuple):
    """`D^-target_power (A + I) D^-source_power`, or the same without I. D has the row sums of what stands between."""

    target_power: float
    source_power: float
    loops: bool
    formula: str

    def apply(self, edges: sp.csr_array, loops: Array | float = 1.0) -> sp.csr_array:
        """`edges[u, k]` is an edge from k to u, and `loops` the diagonal that stands for I."""
        diagonal = np.broadcast_to(loops if self.loops else 0.0, edges.shape[0])
        return normalised(edges + sp.diags_array(diagonal, dtype=float), self.target_power, self.source_power)


AGGREGATIONS = {
    "symmetric": Aggregation(0.5, 0.5, True, "D^-1/2 (A + I) D^-1/2"),
    "mean": Aggregation(1, 0, False, "D^-1 A, the neighbours' mean"),
    "sum": Aggregation(0, 0, False, "A, the neighbours' sum"),
    "mean-with-loops": Aggregation(1, 0, True, "D^-1 (A + I)"),
    "sum-with-loops": Aggregation(0, 0, True, "A + I"),
    "symmetric-without-loops": Aggregation(0.5, 0.5, False, "D^-1/2 A D^-1/2"),
}


def recognise(operator: sp.csr_array) -> list[Aggregation]:
    """Those that give this operator from its own edges, taken as unweighted."""
    pattern = operator.astype(bool).astype(float)
    loops = sp.diags_array(pattern.diagonal())
    made = ((rule, rule.apply(pattern - loops if rule.loops else pattern)) for rule in AGGREGATIONS.values())
    return [rule for rule, matrix in made if not (abs(matrix - operator) > 1e-5 * operator).nnz]
