"""A binary max-heap of (key, item) pairs in two arrays."""

from gcnbench.core.arrays import Array
from gcnbench.jit.compiling import inner


@inner
def sink(keys: Array, items: Array, size: int, at: int, key: float, item: int) -> None:
    """Put the pair at position `at`, and move it down to where it belongs."""
    child = 2 * at + 1
    while child < size:
        if child + 1 < size:
            child += keys[child + 1] > keys[child]  # the greater child, without a branch that cannot be predicted
        if keys[child] <= key:
            break
        keys[at] = keys[child]
        items[at] = items[child]
        at = child
        child = 2 * at + 1
    keys[at] = key
    items[at] = item


@inner
def heapify(keys: Array, items: Array, size: int) -> None:
    for at in range(size // 2 - 1, -1, -1):
        sink(keys, items, size, at, keys[at], items[at])


@inner
def keep_least(keys: Array, items: Array, size: int, capacity: int, key: float, item: int) -> int:
    """Add a pair, and return the new size. The arrays are a heap only once they are full.

    From then on the pair replaces the greatest, so the caller must have checked that `key < keys[0]`.
    """
    if size == capacity:
        sink(keys, items, size, 0, key, item)
        return size
    keys[size] = key
    items[size] = item
    if size + 1 == capacity:
        heapify(keys, items, capacity)
    return size + 1


@inner
def sort_pairs(keys: Array, items: Array, size: int) -> None:
    """Into rising order, by heapsort."""
    heapify(keys, items, size)
    for end in range(size - 1, 0, -1):
        key = keys[end]
        item = items[end]
        keys[end] = keys[0]
        items[end] = items[0]
        sink(keys, items, end, 0, key, item)
