"""One target's network as a plain chain of layers, each a matrix and a bias, with a ReLU between them.

A *unit* is an input less its lower end, or one ReLU at one node, so it is never negative.
Its *level* is the number of ReLU layers up to it. Whatever a block
computes is linear in the units before it, so a block without a ReLU folds into those that read it. A chain has no side
branch. So a unit that is read more than one level later is carried along, through ReLUs that leave it as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.core.box_inputs import MovedFeatures
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model


class ChainLayer(NamedTuple):
    """`values @ weight + bias`, in float64."""

    weight: sp.csr_array
    bias: Array


class Unrolling:
    """Its sizes are known without building it. Units are numbered block by block, after the inputs, and node by node.

    The keys of its dictionaries are FEATURES, for the inputs, and the numbers of blocks.
    """

    def __init__(self, model: Model, target: int, input_count: int, least_depth: int) -> None:
        self.model = model
        self.nodes = model.needed_nodes(target)
        self.last = len(model.blocks) - 1
        self.units = {FEATURES: range(input_count)}  # of the inputs, and of each block that has a ReLU
        self.level = {FEATURES: 0}
        self.unit_count = input_count
        last_level = {FEATURES: 0}  # the last layer of the chain that must hold these units
        depends_on = {FEATURES: {FEATURES}}  # whose units each output is linear in

        # Each ReLU block stands one level after the units that it reads, and those are held until then.
        for index, block in enumerate(model.blocks):
            read = set().union(*(depends_on[term.source] for term in block.terms))
            level_before = max(self.level[source] for source in read)
            depends_on[index] = read
            if index == self.last:
                level_before = max(level_before, least_depth)
                self.depth = level_before
            elif block.relu:
                self.units[index] = range(self.unit_count, self.unit_count + self._neurons(index))
                self.unit_count += self._neurons(index)
                self.level[index] = level_before + 1
                last_level[index] = level_before + 1
                depends_on[index] = {index}
            else:
                continue
            for source in read:
                last_level[source] = max(last_level[source], level_before)

        # For each level from 0, whose units it holds.
        self.held = [
            [source for source in self.units if self.level[source] <= level <= last_level[source]]
            for level in range(self.depth + 1)
        ]

    def _neurons(self, index: int) -> int:
        return len(self.nodes[index]) * self.model.blocks[index].width

    @property
    def widths(self) -> list[int]:
        """Of the input, each layer of ReLUs, and the scores."""
        counts = [sum(len(self.units[source]) for source in held) for held in self.held]
        return [max(1, count) for count in counts] + [self.model.class_count]

    @property
    def largest_intermediate_entries(self) -> int:
        """The most entries of a matrix on the way. A block without a ReLU has no part in `widths`, and can be wider."""
        linear_blocks = [index for index in range(self.last) if index not in self.units]
        return max(self.widths[:-1]) * max(map(self._neurons, linear_blocks), default=0)

    # ---- Building it. A `ChainLayer` with a row for every unit stands for values that are linear in the units.

    def _copy_of(self, source: int) -> ChainLayer:
        units = self.units[source]
        weight = sp.eye_array(self.unit_count, len(units), k=-units.start, format="csr")
        return ChainLayer(weight, np.zeros(len(units)))

    def _features_times(self, weight: Array, moved: MovedFeatures) -> ChainLayer:
        """Only the features that an input moves are spelled out."""
        nodes = self.nodes[FEATURES]
        width = weight.shape[1]
        rows = np.repeat(np.arange(len(moved.node)), width)
        columns = nodes.searchsorted(moved.node)[:, None] * width + np.arange(width)
        entries = moved.scale[:, None] * weight[moved.feature]
        matrix = sp.csr_array((entries.ravel(), (rows, columns.ravel())), shape=(self.unit_count, len(nodes) * width))
        clean = self.model.graph.inputs()[nodes] @ weight
        return ChainLayer(matrix, clean.ravel() + moved.low @ matrix[: len(moved.low)])

    def _term(self, index: int, term: Term, outputs: dict[int, ChainLayer], moved: MovedFeatures) -> ChainLayer:
        sources = self.nodes[term.source]
        if term.source == FEATURES:
            product = self._features_times(term.weight, moved)
        else:
            product = _times(outputs[term.source], sp.kron(sp.eye_array(len(sources)), term.weight, format="csr"))
        mixing = self.model.mixing(term, self.nodes[index], sources)
        return _times(product, sp.kron(mixing.T, sp.eye_array(term.weight.shape[1]), format="csr"))

    def _before_relus(self, moved: MovedFeatures) -> dict[int, ChainLayer]:
        """Each block's sum."""
        sums = {}
        outputs: dict[int, ChainLayer] = {}
        for index, block in enumerate(self.model.blocks):
            terms = [self._term(index, term, outputs, moved) for term in block.terms]
            weight = sum((term.weight for term in terms[1:]), terms[0].weight)
            bias = self.model.bias_at(index, self.nodes[index]).ravel() + sum(term.bias for term in terms)
            sums[index] = ChainLayer(weight, bias)
            outputs[index] = self._copy_of(index) if block.relu else sums[index]
        return sums

    def layers(self, moved: MovedFeatures) -> list[ChainLayer]:
        """A ReLU follows each but the last, which gives the scores."""
        sums = self._before_relus(moved)
        layers = []
        for level, held in enumerate(self.held):
            if level == self.depth:
                parts = [sums[self.last]]
            else:
                parts = [self._copy_of(source) if source in held else sums[source] for source in self.held[level + 1]]
            rows = np.concatenate([np.array(self.units[source], np.int64) for source in held])
            weight = sp.hstack([part.weight[rows] for part in parts], format="csr")
            bias = np.concatenate([part.bias for part in parts])
            if len(bias) == 0:  # as where the target has no neighbour. A tensor cannot be empty, so it gets a zero
                bias = np.zeros(1)
            weight.resize(self.widths[level], len(bias))
            if level == 0:
                bias = bias - moved.low @ weight[: len(moved.low)]
            layers.append(ChainLayer(weight, bias))
        return layers


def _times(values: ChainLayer, matrix: sp.csr_array) -> ChainLayer:
    return ChainLayer(values.weight @ matrix, values.bias @ matrix)
