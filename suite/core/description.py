"""A network in words, so that its owner can see whether it is theirs."""

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import recognise
from gcnbench.core.layers import FEATURES, MEAN_POOLING, SUM_POOLING, Block, after_pooling
from gcnbench.core.model import BLOCKS, Model


def _operator_in_words(operator: sp.csr_array) -> str:
    loops = np.count_nonzero(operator.diagonal())
    pattern = operator.astype(bool)
    direction = "directed" if (pattern != pattern.T).nnz else "each with its reverse"
    rules = recognise(operator)
    formula = rules[0].formula if rules else f"weights of its own, up to {operator.data.max(initial=0):.3g}"
    return f"{formula}; {operator.nnz - loops:,} arcs ({direction}) and {loops:,} self-loops"


def _formula(block: Block, index: int, row_noun: str) -> str:
    summands = []
    for number, term in enumerate(block.terms):
        operator = {None: "", SUM_POOLING: "sum ", MEAN_POOLING: "mean "}.get(term.operator, f"A{term.operator} ")
        source = "X" if term.source == FEATURES else f"H{term.source}"
        primes = "'" * number
        summands.append(f"{operator}{source} W{index}{primes}")
    if block.bias.any():
        summands.append(f"b{index} (by {row_noun})" if block.bias.ndim > 1 else f"b{index}")
    total = " + ".join(summands)
    return f"ReLU({total})" if block.relu else total


def in_words(model: Model) -> str:
    graph = model.graph
    features = "row-normalised: X = bits / max(1, their sum)" if graph.row_normalised else "raw: X is 0 or 1"
    if not graph.is_binary:
        features = "real values from {:.3g} to {:.3g}".format(*graph.value_range)
    lines = [f"{graph.node_count:,} nodes with {graph.feature_count:,} features, {features}"]
    if graph.is_pooled:
        lines.append(f"in {model.target_count:,} graphs; sum and mean pool the nodes of each")
    used = {term.aggregation for block in model.blocks for term in block.terms}
    for number, operator in enumerate(graph.aggregations):
        if number in used:
            lines.append(f"A{number} = {_operator_in_words(operator)}")
    for index, (block, is_pooled) in enumerate(zip(model.blocks, after_pooling(model.blocks), strict=True)):
        formula = _formula(block, index, "graph" if is_pooled else "node")
        if index < len(model.blocks) - 1:
            lines.append(f"H{index} = {formula}, {block.width:,} wide")
        else:
            lines.append(f"scores = {formula}, {block.width:,} classes")
    return "\n".join(f"  {line}" for line in lines)


def outline(model: Model) -> list[str]:
    """A few words for each layer, for a table."""
    words = ["row-normalised"] if model.graph.row_normalised else []
    for block in model.blocks:
        names = {None: "linear", SUM_POOLING: "sum pool", MEAN_POOLING: "mean pool"}
        kinds = "+".join(names.get(term.operator, "conv") for term in block.terms)
        words.append(f"{kinds} {block.width}")
        if BLOCKS in model.needs and not block.relu and block is not model.blocks[-1]:
            words[-1] += " (no ReLU)"
    return words
