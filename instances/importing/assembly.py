"""Turns flows into blocks: one at each ReLU, one for each further hop of a chain, and one for the scores."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.arrays import Array, canonical_csr
from gcnbench.core.graph import Graph
from gcnbench.core.layers import FEATURES, MEAN_POOLING, SUM_POOLING, Block, Term, after_pooling
from gcnbench.core.model import Model
from gcnbench.core.pooling import first_nodes_of, pooling_operators
from gcnbench.formats.files import MAX_LAYERS, MAX_WIDTH, check_shape
from gcnbench.instances.importing.flow import ONES, Flow, Path, Unrepresentable, is_diagonal, same_matrix
from gcnbench.instances.importing.operations import (
    GRAPH_CLASSIFIERS,
    NORMALISED,
    Mask,
    Tail,
    Value,
    at_least,
    dense,
    is_constant,
    linear,
    reads_features,
    shape_of,
)


class _Route(NamedTuple):
    """A path whose operators have their numbers."""

    source: int
    chain: tuple[int, ...]
    weight: Array


class Traced(NamedTuple):
    model: Model
    for_any_graph: Model  # an aggregated bias is a term on a block of ones here, so that it holds on other graphs too
    functions: tuple[str, ...]  # those that follow the scores


class Assembly:
    """`row_normalised` says whether the model is given its features so. With `fold`, no block of ones is made.

    With a `batch`, the model may pool each graph's nodes. A flow after that has a row for each graph.
    """

    def __init__(
        self, clean: sp.csr_array, row_normalised: bool, batch: Array | None = None, fold: bool = False
    ) -> None:
        self.batch = batch
        self.poolings: dict[int, sp.csr_array] = {}  # [graphs, nodes], by their numbers as operators
        if batch is not None:
            for number in (SUM_POOLING, MEAN_POOLING):
                self.poolings[number] = pooling_operators(batch)[number][first_nodes_of(batch)]
        self.fold = fold
        self.ones = ONES
        self.clean = clean
        self.is_binary = bool((clean.data == 1).all())
        self.row_normalised = row_normalised
        self.nodes = clean.shape[0]
        self.features = Flow.of(FEATURES, *clean.shape)
        self.blocks: list[Block] = []
        self.operators: list[sp.csr_array] = []

    def _number(self, operator: sp.csr_array) -> int:
        for number, known in enumerate(self.operators):
            if same_matrix(known, operator):
                return number
        self.operators.append(operator)
        return len(self.operators) - 1

    def _is_by_graph(self, rows: int) -> bool:
        return self.batch is not None and rows == self.batch[-1] + 1 != self.nodes

    def _pooling(self, matrix: sp.csr_array) -> tuple[int, float]:
        """The pooling of which this is a multiple, and the factor. On graphs of one size it is a multiple of both."""
        multiples = []
        for number, pooling in self.poolings.items():
            factor = matrix.sum() / pooling.sum()
            if not (abs(matrix - factor * pooling) > 1e-6 * abs(factor) * pooling).nnz:
                multiples.append((number, factor))
        if not multiples:
            raise Unrepresentable("pools its nodes with weights of its own, and not by a sum or a mean over each graph")
        number, factor = min(multiples, key=lambda multiple: abs(multiple[1] - 1))
        return number, 1.0 if abs(factor - 1) < 1e-6 else factor

    def _route(self, path: Path) -> _Route:
        chain = []
        weight = dense(path.weight)
        for matrix in path.chain:
            operator = canonical_csr(matrix, "an operator")
            if not np.isfinite(operator.data).all():
                raise Unrepresentable("aggregates with NaN or infinite weights, as when edge weights are negative")
            if operator.data.min(initial=0) < 0 < operator.data.max(initial=0):
                raise Unrepresentable("aggregates with negative edge weights")
            if is_diagonal(operator) and operator.nnz == operator.shape[0] and np.ptp(operator.data) == 0:
                weight = weight * operator.data[0]
                continue
            if operator.shape[1] != self.nodes:
                raise Unrepresentable("mixes or rescales whole graphs, or copies their values back to their nodes")
            if operator.shape[0] != self.nodes:
                number, factor = self._pooling(operator)
                chain.append(number)
                weight = weight * factor
                continue
            weight = -weight if operator.data.min(initial=0) < 0 else weight
            chain.append(self._number(abs(operator.astype(np.float32))))
        if path.source == ONES == self.ones:
            self.ones = self._append([Term(ONES, np.zeros((self.clean.shape[1], 1)))], np.ones(1))
        return _Route(self.ones if path.source == ONES else path.source, tuple(chain), weight)

    def _append(self, terms: Sequence[Term], bias: Array | None = None, relu: bool = False) -> int:
        if len(self.blocks) > 4 * MAX_LAYERS:  # some of them may turn out to be unused
            raise Unrepresentable(f"has more layers than the limit of {MAX_LAYERS}")
        self.blocks.append(Block(terms, np.zeros(terms[0].weight.shape[1]) if bias is None else bias, relu))
        return len(self.blocks) - 1

    def _shared(self, routes: list[_Route]) -> list[_Route]:
        """A product that three or more paths take multiples of, as in APPNP, gets a block of its own."""
        for source in dict.fromkeys(route.source for route in routes):
            own = [route for route in routes if route.source == source]
            weight = max((route.weight for route in own), key=np.linalg.norm)
            factors = [np.vdot(route.weight, weight) / (np.vdot(weight, weight) or 1) for route in own]
            alike = all(np.allclose(r.weight, f * weight, 1e-10, 0) for r, f in zip(own, factors, strict=True))
            if alike and len(own) > 2 and weight.shape[0] > weight.shape[1]:
                product = self._append([Term(source, weight)])
                identity = np.eye(weight.shape[1])
                routes = [route for route in routes if route.source != source]
                routes += [_Route(product, r.chain, f * identity) for r, f in zip(own, factors, strict=True)]
        return routes

    def _terms(self, routes: Sequence[_Route]) -> list[Term]:
        """By Horner's rule, so that a chain's hops are taken once for all the paths that share them."""
        groups = defaultdict(list)
        terms = []
        for route in routes:
            groups[route.chain[-1] if route.chain else None].append(route)
        for operator, group in groups.items():
            if all(len(route.chain) < 2 for route in group):
                terms += [Term(route.source, route.weight, operator) for route in group]
            else:
                inner = self._append(self._terms([route._replace(chain=route.chain[:-1]) for route in group]))
                terms.append(Term(inner, np.eye(self.blocks[inner].width), operator))
        return terms

    def _block(self, flow: Flow, relu: bool) -> int:
        row_counts = {flow.rows} | {matrix.shape[0] for path in flow.paths for matrix in path.chain}
        if not all(rows == self.nodes or self._is_by_graph(rows) for rows in row_counts):
            if relu:
                raise Unrepresentable(
                    "applies a ReLU on each edge, as attention and edge features need, or on only some of the nodes"
                )
            raise Unrepresentable(
                f"gives scores for {flow.rows:,} rows, but the graph has {self.nodes:,} nodes; {GRAPH_CLASSIFIERS}"
            )
        if flow.channels > MAX_WIDTH:
            raise Unrepresentable(f"has a layer of {flow.channels:,} neurons, over the limit of {MAX_WIDTH:,}")
        bias = flow.bias
        routes = []
        for path in flow.paths:
            reads_edges = any(matrix.shape[0] == self.nodes for matrix in path.chain)
            if path.source == ONES and (self.fold or (path.chain and not reads_edges)):
                ones = np.ones((path.chain[0].shape[1] if path.chain else self.nodes, 1))
                bias = bias + reduce(lambda values, hop: hop @ values, path.chain, ones) @ dense(path.weight)
            else:
                routes.append(self._route(path))
        terms = self._terms(self._shared(routes))
        bias = bias.astype(np.float32)
        if self._is_by_graph(len(bias)):
            bias = bias[self.batch]
        return self._append(terms, bias[0] if (bias == bias[0]).all() else bias, relu)

    def relu(self, value: Value, slope: Array | float = 0.0) -> Flow:
        """With a `slope` on the negative side it is leaky: `(1 - slope) * relu(z) + slope * z`."""
        flow = linear(value)
        slope = np.asarray(slope, float)
        if (slope == 1).all() or (self.is_binary and reads_features(flow)):
            return flow
        output = replace(Flow.of(self._block(flow, True), flow.rows, flow.channels), shape=flow.shape, axis=flow.axis)
        return output.times(1 - slope).plus(flow.times(slope)) if slope.any() else output

    def maximum(self, first: Value, second: Value) -> Value:
        """With zeros it is a ReLU, and with another constant the floor of a row-normalisation's divisor."""
        value, floor = (second, first) if is_constant(first) else (first, second)
        if not is_constant(floor) or np.ptp(dense(floor)):
            raise Unrepresentable("takes the larger of two tensors, as max aggregation does")
        least = float(dense(floor).flat[0])
        widened = linear(value).expand(np.broadcast_shapes(shape_of(value), shape_of(floor)))
        return at_least(widened, least) if least else self.relu(widened)

    def compared(self, comparison: str, value: Value, threshold: Value) -> Value:
        """`comparison` is gt, ge or ne, for >, >= or !=. It may tell bits from zero, or begin a ReLU."""
        flow = linear(value)
        if is_constant(threshold) and dense(threshold).size == 1:
            least = float(dense(threshold).flat[0])
            keeps_bits = {"gt": 0 <= least < 1, "ge": 0 < least <= 1, "ne": least == 0}[comparison]
            if keeps_bits and self.is_binary and reads_features(flow) and not self.row_normalised:
                return flow
            if least == 0 and comparison != "ne":
                return Mask(flow, self.relu(flow))
        raise Unrepresentable("compares values that depend on the features, and not as a ReLU does")

    def finish(self, value: Value) -> Traced:
        """The model whose scores these are."""
        scores, functions = (value.scores, value.functions) if isinstance(value, Tail) else (linear(value), ())
        if scores.channels > 1 and scores.shape[scores.axis :] != (scores.rows, scores.channels):
            raise Unrepresentable(f"gives scores of shape {list(scores.shape)}, not [nodes, classes]")
        used = {self._block(scores, False)}
        for index in range(len(self.blocks) - 1, -1, -1):
            used |= {term.source for term in self.blocks[index].terms} if index in used else set()
        if NORMALISED in used and not self.is_binary:
            raise Unrepresentable("divides real-valued features by their sum; do that beforehand, and import the rest")
        if {FEATURES, NORMALISED} <= used and not self.row_normalised:
            raise Unrepresentable("reads the features both raw and row-normalised")
        kept = [index for index in sorted(used) if index >= 0]
        terms = [term for index in kept for term in self.blocks[index].terms]
        needed = dict.fromkeys(term.aggregation for term in terms if term.aggregation is not None)
        sources = dict.fromkeys([FEATURES, NORMALISED, ONES], FEATURES) | {index: at for at, index in enumerate(kept)}
        numbers: dict[int | None, int] = {operator: at for at, operator in enumerate(needed)}
        numbers |= {number: number for number in self.poolings}
        blocks = [
            replace(block, terms=[Term(sources[t.source], t.weight, numbers.get(t.operator)) for t in block.terms])
            for block in map(self.blocks.__getitem__, kept)
        ]
        check_shape(self.nodes, self.clean.shape[1], [block.width for block in blocks])
        first, *others = [self.operators[number] for number in needed] or [sp.eye_array(self.nodes, format="csr")]
        batch = self.batch if self._is_by_graph(scores.rows) else None
        model = Model(Graph(first, self.clean, self.row_normalised or NORMALISED in used, others, batch=batch), blocks)
        return Traced(reassembled(model, 0.0, fold=True).model if ONES in used else model, model, functions)


def reassembled(model: Model, slope: float, fold: bool = False) -> Traced:
    """The model with every ReLU leaky. At the slope 1 it has no activation, and at 0 it is the same."""
    assembly = Assembly(model.graph.features, model.graph.row_normalised, model.graph.batch, fold)
    outputs = {FEATURES: assembly.features}
    operators = dict(enumerate(model.graph.aggregations)) | assembly.poolings
    for index, (block, is_pooled) in enumerate(zip(model.blocks, after_pooling(model.blocks), strict=True)):
        total: Flow | Array = model.bias_at(index, model.score_nodes) if is_pooled else block.bias
        if fold and block.bias.tolist() == [1] and not any(term.weight.any() for term in block.terms):
            outputs[index] = Flow.of(ONES, model.graph.node_count, 1)
            continue
        for term in block.terms:
            product = outputs[term.source].along(1, term.weight.T)
            hop = product if term.operator is None else product.mix_rows(operators[term.operator], True)
            total = hop.plus(total)
        outputs[index] = assembly.relu(total, slope) if block.relu else linear(total)
    return assembly.finish(total)
