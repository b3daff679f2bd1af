"""Drops the neurons that weight decay has killed."""

import math
from dataclasses import replace

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Block
from gcnbench.core.model import Model
from gcnbench.core.rounding import UNIT_ROUNDOFF, magnitudes

_LANES = 4  # loops over neurons are quickest in multiples of this


def _influences(model: Model) -> list[Array]:
    """Per block, [neuron, class]: the summed size of the weights' products along all paths to a score."""
    influence = [np.zeros((block.width, model.class_count)) for block in model.blocks[:-1]]
    influence.append(np.eye(model.class_count))
    for index, block in reversed(list(enumerate(model.blocks))):
        for term in block.terms:
            if term.source != FEATURES:
                influence[term.source] += np.abs(term.weight) @ influence[index]
    return influence


def _kept_neurons(model: Model) -> dict[int, Array]:
    """By block. A neuron is dead if its largest effect, times the number of neurons, is under one unit roundoff.

    That is relative to the scores' magnitude. So dropping all dead ones costs no more than one operation's error.
    """
    sizes = [magnitude.size for magnitude in magnitudes(model)]
    neurons = sum(block.width for block in model.blocks)
    one_rounding_error = UNIT_ROUNDOFF * sizes[-1].max()
    kept = {FEATURES: np.arange(model.graph.feature_count), len(model.blocks) - 1: np.arange(model.class_count)}
    for index, influence in enumerate(_influences(model)[:-1]):
        effect = sizes[index] * influence.max(axis=1) * neurons
        alive = max(1, int(np.count_nonzero(effect > one_rounding_error)))
        width = math.ceil(alive / _LANES) * _LANES
        kept[index] = np.sort(np.argsort(-effect, kind="stable")[:width])
    return kept


def without_dead_neurons(model: Model) -> Model:
    """A new model, without the neurons whose joint effect on any score is under one rounding error."""
    kept = _kept_neurons(model)

    def pruned(index: int, block: Block) -> Block:
        terms = [replace(term, weight=term.weight[kept[term.source]][:, kept[index]]) for term in block.terms]
        return Block(terms, block.bias[..., kept[index]], block.relu)

    blocks = list(model.blocks)
    if any(len(kept[index]) < block.width for index, block in enumerate(blocks)):
        blocks = [pruned(index, block) for index, block in enumerate(blocks)]
    return Model(model.graph, blocks)
