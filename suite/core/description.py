"""A network in words, so that its owner can see whether it is theirs."""

import numpy as np
import scipy.sparse as sp

from gcnbench.core.aggregation import recognise
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import BLOCKS, Model


def _operator(operator: sp.csr_array) -> str:
    loops, pattern = np.count_nonzero(operator.diagonal()), operator.astype(bool)
    direction = "directed" if (pattern != pattern.T).nnz else "each with its reverse"
    weights = f"weights of its own, up to {operator.data.max(initial=0):.3g}"
    formula = next((rule.formula for rule in recognise(operator)), weights)
    return f"{formula}; {operator.nnz - loops:,} arcs ({direction}) and {loops:,} self-loops"


def _term(term: Term, name: str) -> str:
    operator = "" if term.operator is None else f"A{term.operator} "
    return f"{operator}{'X' if term.source == FEATURES else f'H{term.source}'} W{name}"


def in_words(model: Model) -> str:
    graph, last = model.graph, len(model.blocks) - 1
    features = "row-normalised: X = bits / max(1, their sum)" if graph.row_normalised else "raw: X is 0 or 1"
    lines = [f"{graph.node_count:,} nodes with {graph.feature_count:,} features, {features}"]
    used = sorted({term.operator for block in model.blocks for term in block.terms if term.operator is not None})
    lines += [f"A{number} = {_operator(graph.operators[number])}" for number in used]
    for index, block in enumerate(model.blocks):
        terms = [_term(term, f"{index}" + "'" * number) for number, term in enumerate(block.terms)]
        total = " + ".join([*terms, *[f"b{index}" + " (by node)" * (block.bias.ndim > 1)] * bool(block.bias.any())])
        name, size = ("scores", "classes") if index == last else (f"H{index}", "wide")
        lines.append(f"{name} = {f'ReLU({total})' if block.relu else total}, {block.width:,} {size}")
    return "\n".join(f"  {line}" for line in lines)


def outline(model: Model) -> list[str]:
    """A few words for each layer, for a table."""
    words = ["row-normalised"] * model.graph.row_normalised
    for block in model.blocks:
        kinds = "+".join("linear" if term.operator is None else "conv" for term in block.terms)
        bare = BLOCKS in model.needs and not block.relu and block is not model.blocks[-1]
        words.append(f"{kinds} {block.width}" + " (no ReLU)" * bare)
    return words
