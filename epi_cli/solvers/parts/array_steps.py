"""Runge-Kutta steps and their discrete adjoint, for a model with dimensions.

A step is one program (see `step_trees.py`). The loops here run it from row to row of the path.

If the frames of all steps fit in the processor's cache, the adjoint reads them again. Otherwise each row
of the path is a checkpoint, from which the adjoint takes its step once more.
"""

from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntMatrix, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.lanes import (
    WIDTH,
    aligned_zeros,
    equal,
    keep_loops_rolled,
    less,
    load,
    load_first,
    only_first,
    repeated,
    store,
    store_first,
    total,
    where,
)
from epi_cli.compiler.lowering import Lowered, lower_arrays
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.compiler.strata.machine import (
    Machine,
    clear_lanes,
    load_constants,
    new_machine,
    pull_back_constants,
    run_backward,
    run_forward,
)
from epi_cli.jit import helper
from epi_cli.solvers.parts.step_trees import STEP_LENGTH, step_trees
from epi_cli.solvers.system import System
from epi_cli.spec.broadcasting import element_of
from epi_cli.spec.dimensions import count_of

MAX_KEPT_VALUES = 1_000_000
"""The most that the frames of all steps may hold together."""


class Step(NamedTuple):
    """The program of one step, and where in its frame the arrays are."""

    lowered: Lowered
    compartments: IntMatrix
    """For each family: its first column in the path, its length, and its cells before and after."""
    flows: IntMatrix
    """As `compartments`, for each family of transitions, with no cell before."""
    checks: IntMatrix


_COLUMN, _LENGTH, _BEFORE, _AFTER, _IS_READ = range(5)
"""The last says whether the path's columns are wanted, and so may have an adjoint."""


class _Record(NamedTuple):
    machine: Machine
    compartments: IntMatrix
    flows: IntMatrix
    checks: IntMatrix
    cleared: IntMatrix
    """The first cell and the length of each block whose adjoint starts from 0."""
    stride: int
    """The length of a row of the path."""
    frames: Matrix
    """(steps, cells); or (1, cells), if they are not kept."""
    frames_bar: Matrix
    """(2, cells): the adjoints of a step's frame, and of that of the step after."""
    peaks: Vector
    """Each flow's greatest value so far, in its cell."""


def lower_step(system: System, tableau: Floats) -> Step:
    model = system.model
    state, flows, checks = step_trees(model, tableau, system.floor)
    arrays = [*state.values(), *flows.values(), *checks]
    firsts = [element_of(array, 0) if array.dims else array for array in arrays]
    columns = ("t", *model.states, STEP_LENGTH)
    lowered = lower_arrays(firsts, columns, system.layout, clocks=("t", STEP_LENGTH))
    program, lengths = lowered.program, [count_of(array.dims) for array in arrays]
    assert program is not None
    starts = list(accumulate([1, *lengths[:-1]]))
    before = [program.inputs[start] if at < len(state) else 0 for at, start in enumerate(starts)]
    table = np.column_stack([starts, lengths, before, program.outputs]).astype(np.int64)
    tables = np.split(table, [len(state), len(state) + len(flows)])
    return Step(lowered.on_pieces_of(system.rates), *tables)


def new_context(step: Step, steps: int, read: Integers | None) -> Context:
    """Working space for `advance`; and for `adjoint`, if it is known which columns will be `read`.

    The flows that are not among those are then left out of the path.
    """
    return Context(partial(_new_record, step, steps, read))


def _with_reads(table: IntMatrix, read: Integers | None) -> IntMatrix:
    is_read = [read is None or np.any((at <= read) & (read < at + n)) for at, n in table[:, :2]]
    return np.column_stack([table, np.array(is_read)]).astype(np.int64)


def _new_record(step: Step, steps: int, read: Integers | None) -> _Record:
    program = step.lowered.program
    assert program is not None
    size, has_adjoint = program.frame_size, read is not None
    cleared = [(first, program.blocks[first]) for first in program.cleared]
    return _Record(
        machine=new_machine(program, has_adjoint),
        compartments=_with_reads(step.compartments, read),
        flows=_with_reads(step.flows, read),
        cleared=np.array(cleared, np.int64).reshape(-1, 2),
        checks=step.checks,
        stride=int(step.checks[0, _COLUMN]),
        frames=aligned_zeros(steps if has_adjoint and steps * size <= MAX_KEPT_VALUES else 1, size),
        frames_bar=aligned_zeros(2, size),
        peaks=aligned_zeros(size),
    )


@helper
def _write_row(
    table: IntMatrix, frame: Vector, side: int, path: Pointer, row_at: int, only_read: bool
) -> None:
    """Copy some families' cells before or after to their columns, in one row of a path."""
    keep_loops_rolled()
    for family in range(len(table)):
        if only_read and not table[family, _IS_READ]:
            continue
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, side],
        )
        for i in range(0, length, WIDTH):
            store_first(path, at + i, length - i, load(frame, cell + i))


@helper
def _seed(record: _Record, path_bar: Pointer, row_at: int, frame_bar: Vector) -> None:
    """Set the adjoints of a step's flows from a row of `path_bar`, and clear what must be."""
    keep_loops_rolled()
    for block in range(len(record.cleared)):
        cell = record.cleared[block, 0]
        for i in range(0, record.cleared[block, 1], WIDTH):
            store(frame_bar, cell + i, 0.0)
    table = record.flows
    for family in range(len(table)):
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, _AFTER],
        )
        is_read = table[family, _IS_READ]
        for i in range(0, length, WIDTH):
            flow_bar = load_first(path_bar, at + i, length - i) if is_read else repeated(0.0)
            store(frame_bar, cell + i, flow_bar)


@helper
def _add_state_bar(table: IntMatrix, path_bar: Pointer, row_at: int, frame_bar: Vector) -> None:
    """Add what the data at a step's start contribute to the adjoint of its state."""
    keep_loops_rolled()
    for family in range(len(table)):
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, _BEFORE],
        )
        if table[family, _IS_READ]:
            for i in range(0, length, WIDTH):
                added = load_first(path_bar, at + i, length - i)
                store(frame_bar, cell + i, load(frame_bar, cell + i) + added)


@helper
def _read_state(table: IntMatrix, path: Pointer, row_at: int, frame: Vector) -> None:
    keep_loops_rolled()
    for family in range(len(table)):
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, _BEFORE],
        )
        for i in range(0, length, WIDTH):
            store(frame, cell + i, load_first(path, at + i, length - i))


@helper
def _hand_on(
    table: IntMatrix, source: Vector, from_side: int, target: Vector, to_side: int
) -> None:
    """Copy the state, or its adjoint, from one step's frame to that of its neighbour."""
    keep_loops_rolled()
    for family in range(len(table)):
        from_cell, to_cell = table[family, from_side], table[family, to_side]
        for i in range(0, table[family, _LENGTH], WIDTH):
            store(target, to_cell + i, load(source, from_cell + i))


@helper
def _take_step(record: _Record, frame: Vector, path: Pointer, step: int) -> None:
    """Compute a frame that has the state at the step's start."""
    time, inputs = path[record.stride * step], record.machine.inputs
    frame[0], frame[inputs[len(inputs) - 1]] = time, path[record.stride * (step + 1)] - time
    run_forward(record.machine, frame)


@helper
def _is_valid(record: _Record, frame: Vector) -> bool:
    """Whether a step passes its checks. Nor may a flow turn back by a noticeable share of its peak."""
    keep_loops_rolled()
    faults = repeated(0.0)
    for family in range(len(record.checks)):
        length, cell = record.checks[family, _LENGTH], record.checks[family, _AFTER]
        for i in range(0, length, WIDTH):
            faults += only_first(1.0 - load(frame, cell + i), length - i)
    for family in range(len(record.flows)):
        length, cell = record.flows[family, _LENGTH], record.flows[family, _AFTER]
        for i in range(0, length, WIDTH):
            flow, peak = load(frame, cell + i), load(record.peaks, cell + i)
            store(record.peaks, cell + i, where(less(peak, flow), flow, peak))
            turns_back = where(equal(peak, 0.0), 0.0, less(flow, -1e-3 * peak))
            faults += only_first(turns_back, length - i)
    return bool(total(faults) == 0.0)


def advance(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    floor: float,
    values: Pointer,
    slots: IntPointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper` describes. The program has its own stages and floor."""
    keep_loops_rolled()
    record = unpack(context, _Record)
    compartments, frames, final = record.compartments, record.frames, len(record.frames) - 1
    load_constants(record.machine, values, slots)
    clear_lanes(record.peaks)
    _read_state(compartments, path, record.stride * first, frames[min(first, final)])
    for step in range(first, last):
        frame, end = frames[min(step, final)], record.stride * (step + 1)
        if step > first:
            _hand_on(compartments, frames[min(step - 1, final)], _AFTER, frame, _BEFORE)
        _take_step(record, frame, path, step)
        _write_row(compartments, frame, _AFTER, path, end, False)
        _write_row(record.flows, frame, _AFTER, path, end, True)
        if not _is_valid(record, frame):
            return float(step)
    return float(last)


def adjoint(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    path_bar: Pointer,
    values: Pointer,
    slots: IntPointer,
    values_bar: Pointer,
    context: IntPointer,
) -> float:
    """Carry the derivatives in `path_bar` back to its row `first` and to `values_bar`."""
    keep_loops_rolled()
    record = unpack(context, _Record)
    machine, compartments, stride = record.machine, record.compartments, record.stride
    load_constants(machine, values, slots)
    _read_state(compartments, path_bar, stride * last, record.frames_bar[last & 1])
    for step in range(last - 1, first - 1, -1):
        frame, frame_bar = (
            record.frames[min(step, len(record.frames) - 1)],
            record.frames_bar[step & 1],
        )
        if len(record.frames) == 1:
            _read_state(compartments, path, stride * step, frame)
            _take_step(record, frame, path, step)
        _seed(record, path_bar, stride * (step + 1), frame_bar)
        _hand_on(compartments, record.frames_bar[~step & 1], _BEFORE, frame_bar, _AFTER)
        run_backward(machine, frame, frame_bar)
        _add_state_bar(compartments, path_bar, stride * step, frame_bar)
    _write_row(compartments, record.frames_bar[first & 1], _BEFORE, path_bar, stride * first, False)
    pull_back_constants(machine, slots, values_bar)
    return 0.0
