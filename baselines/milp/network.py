"""The network at one target as constraints. A subclass for each threat says what can change, and within what budget."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from gcnbench.baselines.milp.program import MixedProgram, Variables, on_columns, on_rows
from gcnbench.core.arrays import Array
from gcnbench.core.errors import Unsupported
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness

_MOST_COEFFICIENTS = 50_000_000  # building a program of this size takes several gigabytes


class Encoding(ABC):
    """Variables have a row for each node at which they are needed. Boxes come from interval arithmetic."""

    def __init__(self, model: Model, item: Property) -> None:
        self.model = model
        self.item = item
        self.program = MixedProgram()
        self.nodes = model.needed_nodes(item.node)

    @abstractmethod
    def witness(self, solution: Array) -> Witness: ...

    def exclude(self, solution: Array) -> bool:
        """Rule out the change that this solution makes. False if that cannot be done."""
        return False

    def check_size(self, free_features: int) -> None:
        """Most of a large program is one coefficient for each free feature and each neuron that reads the features."""
        terms = [term for block in self.model.blocks for term in block.terms]
        neurons = sum(term.weight.shape[1] for term in terms if term.source == FEATURES)
        coefficients = free_features * neurons
        if coefficients > _MOST_COEFFICIENTS:
            raise Unsupported(
                f"too large: the program has about {coefficients:,} coefficients; the limit is {_MOST_COEFFICIENTS:,}"
            )

    def margins(self) -> Variables:
        """The label's lead over each rival."""
        classes = np.eye(self.model.class_count)
        leads = classes[:, [self.item.label]] - classes[:, list(self.item.rivals)]
        outputs: dict[int, Variables] = {}
        for index, block in enumerate(self.model.blocks):
            columns = leads if index == len(self.model.blocks) - 1 else np.eye(block.width)
            terms = []
            for term in block.terms:
                weight = term.weight @ columns
                if term.source == FEATURES:
                    terms.append(self.read_features(self.nodes[index], term, weight))
                else:
                    terms.append(self.mix(self.nodes[index], term, self.times(outputs[term.source], weight)))
            bias = self.model.bias_at(index, self.nodes[index]) @ columns
            low = bias + sum(term.low for term in terms)
            high = bias + sum(term.high for term in terms)
            total = self.program.define([(1, term) for term in terms], bias, low, high)
            outputs[index] = self.program.relu(total) if block.relu else total
        return total.at(0)

    def times(self, values: Variables, weight: Array) -> Variables:
        centre = (values.high + values.low) / 2 @ weight
        radius = (values.high - values.low) / 2 @ abs(weight)
        return self.program.define([(on_columns(weight, len(centre)), values)], 0, centre - radius, centre + radius)

    def weighted_rows(self, matrix: sp.csr_array, values: Variables) -> Variables:
        """`matrix @ values`, for a matrix with no negative entry."""
        summand = on_rows(matrix, values.column.shape[1]), values
        return self.program.define([summand], 0, matrix @ values.low, matrix @ values.high)

    def read_features(self, rows: Array, term: Term, weight: Array) -> Variables:
        """A term on the features, at the nodes `rows`. Here they are constants."""
        product = self.model.graph.inputs()[self.nodes[FEATURES]] @ weight
        return self.mix(rows, term, self.program.variables(product, product))

    def mix(self, rows: Array, term: Term, values: Variables) -> Variables:
        """A term's operator, from the nodes of its source to the nodes `rows`. Here it is constant."""
        return self.weighted_rows(self.model.mixing(term, rows, self.nodes[term.source]), values)
