"""The steps of a program that read other strata, and their adjoints.

Like a generated loop, each step has `forward(cells, fixed, frame, first, last)`, which computes its
values from number `first` up to `last`, and `backward(cells, fixed, frame, fixed_bar, frame_bar, size)`,
which adds to the adjoints of what it read. `cells` points at the step's own part of the program's code.
"""

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    keep_loops_rolled,
    load,
    repeated,
    store,
    store_first,
)
from epi_cli.jit import helper

# The code of weighted sums: the result's cell, the place in `fixed` of the weights, and where the
# sources begin in the code. The starts come next.
_RESULT, _WEIGHTS, _SOURCES, _STARTS = range(4)
# The code of a product: the result's cell, and then these.
_MATRIX, _TRANSPOSED, _ARRAY, _OUTER, _LABELS, _INNER, _IS_MATRIX_ACTIVE, _IS_FIRST_WRITE = range(
    1, 9
)


def sums_forward(cells: IntPointer, fixed: Pointer, frame: Pointer, first: int, last: int) -> float:
    keep_loops_rolled()
    result, weights, sources = cells[_RESULT], cells[_WEIGHTS], cells[_SOURCES]
    for i in range(first, last):
        total = 0.0
        for j in range(cells[_STARTS + i], cells[_STARTS + i + 1]):
            cell = cells[sources + j]
            total += fixed[weights + j] * (frame[cell] if cell >= 0 else fixed[~cell])
        frame[result + i] = total
    return 0.0


def sums_backward(
    cells: IntPointer,
    fixed: Pointer,
    frame: Pointer,
    fixed_bar: Pointer,
    frame_bar: Pointer,
    size: int,
) -> float:
    keep_loops_rolled()
    result, weights, sources = cells[_RESULT], cells[_WEIGHTS], cells[_SOURCES]
    for i in range(size):
        adjoint = frame_bar[result + i]
        for j in range(cells[_STARTS + i], cells[_STARTS + i + 1]):
            cell = cells[sources + j]
            if cell >= 0:
                frame_bar[cell] += fixed[weights + j] * adjoint
            else:
                fixed_bar[~cell] += fixed[weights + j] * adjoint
    return 0.0


@helper
def _put(target: Pointer, at: int, room: int, value: Lanes, adds: bool) -> None:
    """Write or add lanes, of which only the first `room` may be touched."""
    if adds:
        value += load(target, at)
    if room >= WIDTH:
        store(target, at, value)
    else:
        store_first(target, at, room, value)


@helper
def _multiply(
    left: Pointer,
    left_steps: tuple[int, int, int],
    right: Pointer,
    right_at: int,
    target: Pointer,
    target_at: int,
    shape: tuple[int, int, int],
    room: int,
    adds: bool,
) -> None:
    """target (rows, width) = or += left (rows, depth) @ right (depth, width), with `shape` those three.

    left[r, k] is at `start + r * row_step + k * depth_step`. A row of the target may be written up to
    the length `room`. Four rows go together, so that each load of `right` serves four sums.
    """
    keep_loops_rolled()
    (start, row_step, depth_step), (rows, depth, width) = left_steps, shape
    for row in range(0, rows - 3, 4):
        for column in range(0, width, WIDTH):
            first = second = third = fourth = repeated(0.0)
            for k in range(depth):
                at, entries = (
                    start + row * row_step + k * depth_step,
                    load(right, right_at + k * width + column),
                )
                first += left[at] * entries
                second += left[at + row_step] * entries
                third += left[at + 2 * row_step] * entries
                fourth += left[at + 3 * row_step] * entries
            at = target_at + row * width + column
            _put(target, at, room - column, first, adds)
            _put(target, at + width, room - column, second, adds)
            _put(target, at + 2 * width, room - column, third, adds)
            _put(target, at + 3 * width, room - column, fourth, adds)
    for row in range(rows - rows % 4, rows):
        for column in range(0, width, WIDTH):
            total = repeated(0.0)
            for k in range(depth):
                entries = load(right, right_at + k * width + column)
                total += left[start + row * row_step + k * depth_step] * entries
            _put(target, target_at + row * width + column, room - column, total, adds)


@helper
def _few_labels(row: Pointer, row_at: int, matrix: Pointer, matrix_at: int, labels: int) -> Lanes:
    """row @ matrix, where that fits one set of lanes. `_multiply` would take longer to set out."""
    keep_loops_rolled()
    total = row[row_at] * load(matrix, matrix_at)
    for k in range(1, labels):
        total += row[row_at + k] * load(matrix, matrix_at + k * labels)
    return total


@helper
def _place(cell: int, fixed: Pointer, frame: Pointer) -> tuple[Pointer, int]:
    return (frame, cell) if cell >= 0 else (fixed, ~cell)


def product_forward(
    cells: IntPointer, fixed: Pointer, frame: Pointer, first: int, last: int
) -> float:
    """result[o, a, i] = sum(matrix[a, b] * array[o, b, i]) over b."""
    keep_loops_rolled()
    result, array = cells[_RESULT], cells[_ARRAY]
    outer, labels, inner = cells[_OUTER], cells[_LABELS], cells[_INNER]
    memory, matrix = _place(cells[_MATRIX], fixed, frame)
    if outer == inner == 1 and labels <= WIDTH:
        memory, transposed = _place(cells[_TRANSPOSED], fixed, frame)
        store(frame, result, _few_labels(frame, array, memory, transposed, labels))
    elif last - first < outer * labels * inner:
        for at in range(first, last):
            row, total = at // inner % labels, 0.0
            for column in range(labels):
                entry = memory[matrix + row * labels + column]
                total += entry * frame[array + at + (column - row) * inner]
            frame[result + at] = total
    elif inner == 1:
        memory, transposed = _place(cells[_TRANSPOSED], fixed, frame)
        room = labels + WIDTH if outer == 1 else labels  # A lone row has the padding to itself.
        shape = outer, labels, labels
        _multiply(frame, (array, labels, 1), memory, transposed, frame, result, shape, room, False)
    else:
        for at in range(0, outer * labels * inner, labels * inner):
            steps, shape = (matrix, labels, 1), (labels, labels, inner)
            _multiply(memory, steps, frame, array + at, frame, result + at, shape, inner, False)
    return 0.0


def product_backward(
    cells: IntPointer,
    fixed: Pointer,
    frame: Pointer,
    fixed_bar: Pointer,
    frame_bar: Pointer,
    size: int,
) -> float:
    """array_bar += the transposed matrix times result_bar, and matrix_bar += result_bar array'."""
    keep_loops_rolled()
    result, array = cells[_RESULT], cells[_ARRAY]
    outer, labels, inner = cells[_OUTER], cells[_LABELS], cells[_INNER]
    memory, matrix = _place(cells[_MATRIX], fixed, frame)
    adds = not cells[_IS_FIRST_WRITE]
    if outer == inner == 1 and labels <= WIDTH:
        _put(frame_bar, array, WIDTH, _few_labels(frame_bar, result, memory, matrix, labels), adds)
    elif inner == 1:
        room = labels + WIDTH if outer == 1 else labels
        shape = outer, labels, labels
        _multiply(
            frame_bar, (result, labels, 1), memory, matrix, frame_bar, array, shape, room, adds
        )
    else:
        for at in range(0, size, labels * inner):
            steps, shape = (matrix, 1, labels), (labels, labels, inner)
            _multiply(
                memory, steps, frame_bar, result + at, frame_bar, array + at, shape, inner, adds
            )
    if cells[_IS_MATRIX_ACTIVE]:
        matrix_bar, _ = _place(cells[_MATRIX], fixed_bar, frame_bar)
        for at in range(size):
            row = at // inner % labels
            for column in range(labels):
                mixed = frame[array + at + (column - row) * inner]
                matrix_bar[matrix + row * labels + column] += frame_bar[result + at] * mixed
    return 0.0
