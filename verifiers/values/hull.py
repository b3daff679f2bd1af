"""The convex hull of a first-layer ReLU over the box, in place of its chord.

Let the neuron's input be `z + Σ a_j·p_j`, at a point p with entries from -1 to 1. For any slopes θ_j in [0, 1],

    relu(z + Σ a_j·p_j)  ≤  Σ θ_j·a_j·p_j + max(Σ θ_j·|a_j|,  z + Σ (1 - θ_j)·|a_j|).

Equal slopes give the chord. A *pair* is one such neuron with one group that it reads. It has an *effect* a_j and a
slope for each feature. There are millions of those, so they are tuned in float32. A bound that counts is in float64.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array
from gcnbench.verifiers.values.bounds import Boxes, ReluLines
from gcnbench.verifiers.values.problem import Problem

_MOST_SLOPES = 2**24  # for one rival
_BALANCE_STEP = 2.0
_NEGLIGIBLE_SHARE = 1e-15  # of a neuron's half width. Smaller effects would only make float32 underflow, which is slow


def _reads(problem: Problem, index: int) -> dict[tuple[int, int], sp.csr_array]:
    """By block and term, the mixing of one block's terms."""
    return {reader: mixing for reader, mixing in problem.mixing.items() if reader[0] == index}


class UpperBounds(NamedTuple):
    """Those of a hull's neurons."""

    intercepts: Array  # for each neuron, the maximum in its bound
    gradient: Array  # [group, feature], of the bounds' sum with some weights


class Hull:
    """Of some neurons of one block, which reads nothing but the features. Their slopes start as their chords'."""

    def __init__(self, problem: Problem, index: int, row: Array, neuron: Array, chord_slope: Array) -> None:
        self.problem = problem
        self.index = index
        self.neurons = row, neuron
        reads = {reader: mixing[row] for reader, mixing in _reads(problem, index).items()}
        by_group = sp.csr_array(reduce(add, reads.values()).T)
        self.group_of_pair, self.neuron_of_pair = by_group.nonzero()
        self._terms = []  # for each, the weight with which each pair reads its group, and the weights [neuron, feature]
        for reader, read in reads.items():
            weight = problem.on_features.weight[:, problem.on_features.columns[reader]].T.copy()
            self._terms.append((read[self.neuron_of_pair, self.group_of_pair][:, None], weight))
        self.parts = problem.in_cache_sized_parts(len(self.group_of_pair))

        radii = np.concatenate([np.abs(self._effects(pairs)).sum(axis=1) for pairs in self.parts])
        self.half_width = np.maximum(self._by_neuron(radii), np.finfo(float).tiny)
        self.high = problem.centre_sums[index][row, neuron] + self.half_width
        shape = len(self.group_of_pair), problem.model.graph.feature_count
        self.shares = np.empty(shape, np.float32)  # the effects over their neuron's half width
        for pairs in self.parts:
            shares = self._effects(pairs) / self.half_width[self.neuron_of_pair[pairs], None]
            self.shares[pairs] = shares * (np.abs(shares) > _NEGLIGIBLE_SHARE)
        self.signs = np.sign(self.shares)
        self.slopes = np.repeat(np.float32(chord_slope[self.neuron_of_pair, None]), shape[1], axis=1)
        self._sloped_size = np.zeros(len(row))  # Σ θ_j·|a_j|, as of the latest `upper_bounds`
        # The maximum has a kink, so the steps follow a mix of its arguments: -1 is all the second, and 1 the first.
        self._balance = np.zeros(len(row))

    def _effects(self, pairs: slice) -> Array:
        neuron = self.neurons[1][self.neuron_of_pair[pairs]]
        half_widths = self.problem.half_widths[self.group_of_pair[pairs]]
        return sum(read[pairs] * half_widths * weight[neuron] for read, weight in self._terms)

    def _by_neuron(self, by_pair: Array) -> Array:
        return np.bincount(self.neuron_of_pair, by_pair, len(self.neurons[0]))

    def upper_bounds(self, weights: Array, in_float64: bool) -> UpperBounds:
        """`weights` has one for each neuron."""
        scale = np.ones(len(weights)) if in_float64 else self.half_width
        by_pair = (weights * scale)[self.neuron_of_pair]
        sizes = np.empty(len(by_pair))
        gradient = np.zeros((self.problem.group_count, self.slopes.shape[1]))
        for pairs in self.parts:
            sloped = self.slopes[pairs] * (self._effects(pairs) if in_float64 else self.shares[pairs])
            groups, starts = np.unique(self.group_of_pair[pairs], return_index=True)
            entries = by_pair[pairs].astype(sloped.dtype), np.arange(len(sloped)), np.append(starts, len(sloped))
            gradient[groups] += sp.csr_array(entries, shape=(len(groups), len(sloped))) @ sloped
            sizes[pairs] = np.abs(sloped, out=sloped).sum(axis=1)
        self._sloped_size = self._by_neuron(sizes) * scale
        return UpperBounds(np.maximum(self._sloped_size, self.high - self._sloped_size), gradient)

    def step(self, point: Array, slope_step: float) -> Array:
        """Tune the slopes, so that the upper bounds are lower at this point. Returns their `Σ θ_j·a_j·p_j` before."""
        excess = (self._sloped_size - self.high / 2) / self.half_width
        balance = np.clip(self._balance + _BALANCE_STEP * excess, -1, 1)
        shift = (slope_step * (2 * balance - self._balance)).astype(np.float32)[self.neuron_of_pair, None]
        self._balance = balance
        scaled_point = (slope_step * point).astype(np.float32)
        at_point = np.empty(len(self.group_of_pair))
        for pairs in self.parts:
            slopes = self.slopes[pairs]
            change = scaled_point[self.group_of_pair[pairs]]
            at_point[pairs] = np.vecdot(slopes * self.shares[pairs], change)
            change *= self.signs[pairs]
            change += shift[pairs]
            slopes -= change
            np.clip(slopes, 0, 1, out=slopes)
        return self._by_neuron(at_point) * self.half_width / slope_step


def hulls_for(problem: Problem, boxes: Boxes, lines: dict[int, ReluLines], weights: dict[int, Array]) -> list[Hull]:
    """For the first-layer ReLUs whose chords cost the bound most for their pairs, as many as there is room for."""
    first_layer = [index for index in lines if not any(problem.fields.hidden_terms(index))]
    hulls = []
    for index in first_layer:
        loss = -weights[index] * lines[index].upper_intercept * boxes[index].is_unstable
        row, neuron = np.nonzero(loss > 0)
        pairs = np.sum([np.diff(mixing.indptr) for mixing in _reads(problem, index).values()], axis=0)[row]
        order = np.argsort(-loss[row, neuron] / pairs, kind="stable")
        kept = order[np.cumsum(pairs[order]) * problem.model.graph.feature_count <= _MOST_SLOPES // len(first_layer)]
        if len(kept):
            chord_slope = lines[index].upper_slope[row[kept], neuron[kept]]
            hulls.append(Hull(problem, index, row[kept], neuron[kept], chord_slope))
    return hulls
