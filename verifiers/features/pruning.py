"""Drops the neurons that weight decay has killed."""

from dataclasses import replace

import numpy as np

from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model
from gcnbench.core.rounding import UNIT_ROUNDOFF, magnitudes

_LANES = 4  # loops over neurons are quickest in multiples of this


def without_dead_neurons(model: Model) -> Model:
    """A new model, without the neurons whose joint effect on any score is under one rounding error."""
    sizes, count = [found.size for found in magnitudes(model)], sum(block.width for block in model.blocks)
    influence = [np.zeros((block.width, model.class_count)) for block in model.blocks[:-1]] + [
        np.eye(model.class_count)
    ]
    kept = {FEATURES: np.arange(model.graph.feature_count), len(model.blocks) - 1: np.arange(model.class_count)}
    for index, block in reversed(list(enumerate(model.blocks))):
        for term in (term for term in block.terms if term.source != FEATURES):
            influence[term.source] += np.abs(term.weight) @ influence[index]
        effect = sizes[index] * influence[index].max(axis=1) * count
        alive = max(1, int(np.count_nonzero(effect > UNIT_ROUNDOFF * sizes[-1].max())))
        kept.setdefault(index, np.sort(np.argsort(-effect, kind="stable")[: -(-alive // _LANES) * _LANES]))

    def pruned(index: int, block: Block) -> Block:
        terms = [replace(term, weight=term.weight[kept[term.source]][:, kept[index]]) for term in block.terms]
        return Block(terms, block.bias[..., kept[index]], block.relu)

    blocks = list(model.blocks)
    if any(len(kept[index]) < block.width for index, block in enumerate(blocks)):
        blocks = [pruned(index, block) for index, block in enumerate(blocks)]
    return Model(model.graph, blocks)
