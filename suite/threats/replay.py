"""Replays witnesses under any threat: what they spend, and the margin that they leave."""

import numpy as np

from gcnbench.core.exact import exact_margin, rounded_with_sign
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns


def no_replays(count: int) -> Replays:
    """Columns of zeros, for a threat to fill."""
    return Replays(np.zeros(count), *np.zeros((len(Replays._fields) - 1, count), np.int64))


def replay(model: Model, properties: Properties, witnesses: WitnessColumns, jobs: int = 1) -> Replays:
    """The threat replays them in float64. A margin within its rounding error of zero is then computed exactly."""
    if not len(properties):
        return no_replays(0)
    result, rounding_error = model.threat.replay(properties, witnesses, jobs)
    is_sure = np.abs(result.margin) >= rounding_error  # and so not NaN
    for row in np.flatnonzero(~is_sure & (result.repeated == 0)).tolist():
        codes = witnesses.codes[witnesses.starts[row] :][: witnesses.lengths[row]]
        margin, result.rival[row] = exact_margin(model, properties[row], codes)
        result.margin[row] = rounded_with_sign(margin)
    return result


def replay_nothing(model: Model, properties: Properties) -> None:
    """Run the replay's kernels on the clean graph, so that they are compiled."""
    zeros = np.zeros(len(properties), np.int64)
    replay(model, properties, WitnessColumns(zeros, zeros, zeros))
