"""What a network is made of: blocks in general, and the layers of a plain GCN as their simplest case."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gcnbench.core.arrays import Array, float32_values
from gcnbench.core.errors import InputError, located

FEATURES = -1  # the source of a term that reads the features
SUM_POOLING, MEAN_POOLING = -2, -1  # the last two operators of a set of graphs


def _weight(values: Any) -> Array:
    weight = float32_values(values, "the weight")
    if weight.ndim != 2 or weight.size == 0:
        raise InputError(f"the weight has shape {weight.shape}, but must be [in, out]")
    return weight


@dataclass(frozen=True, eq=False)
class Layer:
    """`adjacency @ h @ weight + bias`, or `h @ weight + bias` when `convolve` is false. `weight` is [in, out]."""

    weight: Array
    bias: Array
    convolve: bool = True

    def __post_init__(self) -> None:
        weight = _weight(self.weight)
        bias = float32_values(self.bias, "the bias")
        if bias.shape != weight.shape[1:]:
            raise InputError(f"the bias has shape {bias.shape}, but the weight has {weight.shape[1]} outputs")
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "bias", bias)
        object.__setattr__(self, "convolve", bool(self.convolve))


@dataclass(frozen=True, eq=False)
class Term:
    """`graph.operators[operator] @ h @ weight`, or `h @ weight` without an operator.

    h is the output of the earlier block number `source`, or the features if that is -1.
    """

    source: int
    weight: Array
    operator: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", _weight(self.weight))

    @property
    def pools(self) -> bool:
        return self.operator in (SUM_POOLING, MEAN_POOLING)

    @property
    def aggregation(self) -> int | None:
        """Its operator, if that reads a node's neighbours."""
        return None if self.pools else self.operator


@dataclass(frozen=True, eq=False)
class Block:
    """The sum of some terms and a bias, and then a ReLU if `relu`. The bias is [out], or [nodes, out]."""

    terms: Sequence[Term]
    bias: Array
    relu: bool = False

    def __post_init__(self) -> None:
        bias = float32_values(self.bias, "the bias")
        widths = sorted({term.weight.shape[1] for term in self.terms})
        if bias.ndim not in (1, 2) or widths != [bias.shape[-1]]:
            raise InputError(f"the bias has shape {bias.shape}, but the terms have {widths} outputs")
        object.__setattr__(self, "terms", tuple(self.terms))
        object.__setattr__(self, "bias", bias)
        object.__setattr__(self, "relu", bool(self.relu))

    @property
    def width(self) -> int:
        return self.bias.shape[-1]


def make_layers(parts: Sequence[tuple[Any, Any, bool]]) -> tuple[Layer, ...]:
    """Layers from (weight, bias, convolve) triples, with errors that say which layer is wrong."""
    layers = []
    for index, part in enumerate(parts):
        with located(f"layer {index}"):
            layers.append(Layer(*part))
    return tuple(layers)


def as_blocks(layers: Sequence[Layer | Block]) -> tuple[Block, ...]:
    """A Layer reads the one before it, and has a ReLU unless it is the last."""
    blocks = []
    for index, layer in enumerate(layers):
        if isinstance(layer, Block):
            blocks.append(layer)
        else:
            term = Term(index - 1, layer.weight, 0 if layer.convolve else None)
            blocks.append(Block([term], layer.bias, relu=index < len(layers) - 1))
    return tuple(blocks)


def after_pooling(blocks: Sequence[Block]) -> list[bool]:
    """For each block, whether it has a row for each graph, and not for each node."""
    found = {FEATURES: False}
    for index, block in enumerate(blocks):
        by_term = {term.pools or found[term.source] for term in block.terms}
        if len(by_term) > 1 or any(found[term.source] and term.operator is not None for term in block.terms):
            raise InputError(f"layer {index} mixes values of whole graphs with values of nodes")
        found[index] = by_term.pop()
    return [found[index] for index in range(len(blocks))]


def as_layers(blocks: Sequence[Block]) -> tuple[Layer, ...] | None:
    """The blocks as the layers of a plain GCN, if they are that."""
    for index, block in enumerate(blocks):
        term = block.terms[0]
        reads_the_one_before = len(block.terms) == 1 and term.source == index - 1 and term.operator in (None, 0)
        is_hidden = index < len(blocks) - 1
        if not reads_the_one_before or block.bias.ndim > 1 or block.relu != is_hidden:
            return None
    return tuple(Layer(block.terms[0].weight, block.bias, block.terms[0].operator == 0) for block in blocks)
