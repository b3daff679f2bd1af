"""Vector arithmetic within a kernel, on the first `width` entries of arrays that are given. Nothing is allocated."""

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inlined, inner


@inlined
def clear(values: Array, width: int) -> None:
    for h in range(width):
        values[h] = 0.0


@inlined
def add_scaled(factor: float, values: Array, width: int, out: Array) -> None:
    for h in range(width):
        out[h] += factor * values[h]


@inner
def add_product(values: Array, inputs: int, matrix: Array, width: int, out: Array) -> None:
    """out += values @ matrix, four inputs at a time, which saves loads and stores."""
    for at in range(0, inputs - 3, 4):
        a, b, c, d = values[at], values[at + 1], values[at + 2], values[at + 3]
        if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
            first, second, third, fourth = matrix[at], matrix[at + 1], matrix[at + 2], matrix[at + 3]
            for h in range(width):
                out[h] += a * first[h] + b * second[h] + c * third[h] + d * fourth[h]
    for at in range(inputs - inputs % 4, inputs):
        add_scaled(values[at], matrix[at], width, out)
