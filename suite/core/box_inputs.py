"""What a threat supplies for the box form, in which a property gives an interval for each input and nothing more."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.threat import Witness


class MovedFeatures(NamedTuple):
    """Input i lies from `low[i]` to `high[i]`. Times `scale[i]`, it is added to feature `feature[i]` of `node[i]`."""

    node: Array
    feature: Array
    scale: Array
    low: Array
    high: Array


class Distance(NamedTuple):
    """`relu(inputs @ weight + bias) @ coefficients`, which is 0 at the inputs that the budget allows.

    Anywhere else in the box, it is at least the L1 distance to the allowed point that `BoxInputs.witness` maps it to.
    """

    weight: sp.csr_array
    bias: Array
    coefficients: Array


class BoxInputs(ABC):
    """The inputs for one property. Its two counts cost little, so that a size can be estimated first."""

    witness_rounding = 0.0  # the share of a feature's size by which `witness` may miss an allowed point

    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    def largest_move(self) -> float:
        """By how much a feature can grow beyond the largest clean one."""
        return 0.0

    @property
    def distance_neurons(self) -> int:
        """How many ReLUs `distance` has. It is 0 if the budget allows the whole box, and then none is asked for."""
        return 0

    @property
    @abstractmethod
    def moved(self) -> MovedFeatures: ...

    def distance(self) -> Distance:
        raise NotImplementedError

    @abstractmethod
    def largest_sums(self, weight: sp.csr_array) -> Array:
        """For each column, an upper bound on `abs(inputs) @ abs(weight)` over the inputs that the budget allows."""

    @abstractmethod
    def witness(self, values: Array) -> Witness:
        """The allowed change that stands for a point of the box."""
