"""What the threats on features share: flips of bits and changes of values both leave the operators as they are."""

from abc import abstractmethod
from fractions import Fraction
from typing import Any

import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.threat import ExactWeight, Perturbed, Threat


def exact_row_of(operator: sp.csr_array, node: int) -> list[ExactWeight]:
    row = slice(operator.indptr[node], operator.indptr[node + 1])
    entries = zip(operator.indices[row].tolist(), operator.data[row].tolist(), strict=True)
    return [ExactWeight(source, Fraction(weight)) for source, weight in entries]


class FixedOperatorThreat(Threat):
    @abstractmethod
    def features_after(self, codes: Array) -> sp.csr_array: ...

    def around(self, target: int) -> tuple[Array, Model]:
        nodes = self.model.neighbourhood(target)
        return nodes, self.model.among(nodes)

    @property
    def no_local_limit(self) -> int:
        return self.graph.feature_count

    def perturbed(self, codes: Array) -> Perturbed:
        return Perturbed(self.features_after(codes), self.graph.operators, self._exact_row)

    def _exact_row(self, number: int, node: int) -> list[ExactWeight]:
        return exact_row_of(self.graph.operators[number], node)

    def most_aggregated(self, operator: int, values: Array) -> Array:
        return self.graph.operators[operator] @ values

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.graph.features.shape

    def torch_module(self, targets: Array | None) -> Any:
        from gcnbench.threats.torch_module import TorchNetwork

        return TorchNetwork(self.model, targets)
