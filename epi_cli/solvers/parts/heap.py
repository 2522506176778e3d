"""A binary heap of (time, label) rows in a fixed array, earliest first."""

from epi_cli.arrays import Matrix
from epi_cli.jit import helper


@helper
def push(heap: Matrix, size: int, time: float, label: float) -> None:
    """Add a row to a heap that now has `size` of them."""
    at = size
    while at > 0 and heap[(at - 1) >> 1, 0] > time:
        parent = (at - 1) >> 1
        heap[at, 0], heap[at, 1] = heap[parent, 0], heap[parent, 1]
        at = parent
    heap[at, 0], heap[at, 1] = time, label


@helper
def pop(heap: Matrix, size: int) -> None:
    """Drop the first row of a heap that now has `size` of them."""
    time, label, at = heap[size - 1, 0], heap[size - 1, 1], 0
    while 2 * at + 1 < size - 1:
        child = 2 * at + 1
        child += child + 1 < size - 1 and heap[child + 1, 0] < heap[child, 0]
        if heap[child, 0] >= time:
            break
        heap[at, 0], heap[at, 1] = heap[child, 0], heap[child, 1]
        at = child
    heap[at, 0], heap[at, 1] = time, label
