"""What the kernels that replay flips of features and of edges share."""

from collections.abc import Callable
from typing import NamedTuple

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.core.threat import Replays, WitnessColumns
from gcnbench.jit.compiling import inner
from gcnbench.jit.references import by_reference
from gcnbench.jit.sorting import shell_sort
from gcnbench.jit.threads import in_ranges
from gcnbench.threats.replay import no_replays

_ROWS_AT_ONCE = 512

by_reference(Replays)  # here and not where it is defined, since `core` does not import Numba


@by_reference
class ReplayJob(NamedTuple):
    """The witness of row i is `flips[starts[i] : starts[i] + lengths[i]]`."""

    node: Array
    label: Array
    rivals: Array
    starts: Array
    lengths: Array
    flips: Array
    result: Replays


def replay_on_threads(
    model: Model,
    properties: Properties,
    witnesses: WitnessColumns,
    jobs: int,
    start_worker: Callable[[ReplayJob], Callable[[int, int], None]],
) -> Replays:
    """`start_worker` makes one thread's work space, and gives the function that replays a range of rows."""
    job = ReplayJob(
        model.score_nodes[properties.node], properties.label, properties.rivals, *witnesses, no_replays(len(properties))
    )
    in_ranges(len(properties), _ROWS_AT_ONCE, jobs, lambda: start_worker(job))
    return job.result


@inner
def sort_witness(job: ReplayJob, row: int, flips: Array) -> None:
    """Sort a row's flips in place. Those that it lists twice are counted in the result."""
    shell_sort(flips)
    for at in range(1, len(flips)):
        if flips[at] == flips[at - 1]:
            job.result.repeated[row] += 1
