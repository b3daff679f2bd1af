"""Many witnesses as columns, and what a replay finds."""

from typing import NamedTuple

from gcnbench.compiled.jit import inner
from gcnbench.compiled.references import by_reference
from gcnbench.compiled.sorting import shell_sort
from gcnbench.core.arrays import Array


@by_reference
class Witnesses(NamedTuple):
    """Row i's witness is `flips[starts[i]:][:lengths[i]]`."""

    node: Array
    label: Array
    rivals: Array
    starts: Array
    lengths: Array
    flips: Array


@by_reference
class Replays(NamedTuple):
    margin: Array  # its sign is exact, unless a flip is repeated
    rival: Array
    added: Array
    deleted: Array
    peak: Array  # the most flips at one node
    repeated: Array
    isolates: Array  # whether a node loses its last edge


@inner
def sorted_witness(given: Witnesses, row: int, result: Replays) -> tuple[int, int]:
    """Sort it in place, and count its repeats. Returns where it stands."""
    first, last = given.starts[row], given.starts[row] + given.lengths[row]
    shell_sort(given.flips[first:last])
    for at in range(first + 1, last):
        result.repeated[row] += given.flips[at] == given.flips[at - 1]
    return first, last
