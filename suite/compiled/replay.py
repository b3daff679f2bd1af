"""Replays witnesses: what they spend, and the margin that they leave."""

import pkgutil

import numpy as np

from gcnbench.compiled.witnesses import Replays, Witnesses
from gcnbench.core.arrays import Array
from gcnbench.core.exact import exact_margin, rounded_with_sign
from gcnbench.core.model import Model
from gcnbench.core.property import Properties

_KERNELS = {
    "features": "gcnbench.compiled.feature_replay:replay_features",
    "edges": "gcnbench.compiled.edges.replay:replay_edges",
}


def replay(model: Model, properties: Properties, starts: Array, lengths: Array, flips: Array, jobs: int = 1) -> Replays:
    """Row i's witness is `flips[starts[i]:][:lengths[i]]`, which must be flips of the model. It is sorted in place."""
    count = len(properties)
    result = Replays(np.zeros(count), *np.zeros((6, count), np.int64))
    if count == 0:
        return result
    given = Witnesses(properties.node, properties.label, properties.rivals, starts, lengths, flips)
    slack = pkgutil.resolve_name(_KERNELS[model.graph.threat.perturb])(model, properties, given, result, jobs)
    for row in np.flatnonzero(~(np.abs(result.margin) >= slack)).tolist():
        witness = flips[starts[row] : starts[row] + lengths[row]].tolist()
        margin, result.rival[row] = exact_margin(model, properties[row], witness)
        result.margin[row] = rounded_with_sign(margin)
    return result
