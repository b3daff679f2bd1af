"""Sorting within a kernel."""

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner


@inner
def shell_sort(values: Array) -> None:
    """Numba's own sort allocates, which kernels cannot."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 16 else 1
        for at in range(gap, len(values)):
            value = values[at]
            to = at
            while to >= gap and values[to - gap] > value:
                values[to] = values[to - gap]
                to -= gap
            values[to] = value
