"""Running a program: its steps as tables, with the memory that one thread needs."""

from types import ModuleType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.derivatives import adjoints
from epi_cli.compiler.lanes import WIDTH, aligned_zeros, keep_loops_rolled, padded, store
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call, unpack
from epi_cli.compiler.rendering import render
from epi_cli.compiler.straight_line import LANES, SCALARS, write_block
from epi_cli.compiler.strata.operations import (
    product_backward,
    product_forward,
    sums_backward,
    sums_forward,
)
from epi_cli.compiler.strata.program import Loop, Product, Program, WeightedSums
from epi_cli.jit import helper

# The columns of `Machine.steps`.
FORWARD, BACKWARD, CODE, SIZE = range(4)
# Those of `Machine.loads`.
_CONSTANT, _FIRST, _LENGTH, _IS_ACTIVE = range(4)


class Machine(NamedTuple):
    steps: IntMatrix
    """Each step's two addresses, where its part of `code` begins, and its size. An address may be 0."""
    code: IntVector
    loads: IntMatrix
    offsets: IntVector
    """For each cell of `fixed`, how far after its constant's first slot it is loaded from."""
    loaded: IntVector
    """(loads,): the slot that each was last made from."""
    inputs: IntVector
    outputs: IntVector
    fixed: Vector
    fixed_bar: Vector
    frame: Vector
    frame_bar: Vector


class _Tables(NamedTuple):
    """What all threads share."""

    steps: IntMatrix
    code: IntVector
    loads: IntMatrix
    offsets: IntVector
    fixed: Floats
    """The constants' cells, the weights of the sums, and room for lanes that begin in the last cell."""


_tables: WeakKeyDictionary[Program, dict[bool, _Tables]] = WeakKeyDictionary()


def new_machine(program: Program, has_adjoint: bool) -> Machine:
    """A machine for one thread. The steps are compiled if they have not been."""
    known = _tables.setdefault(program, {})
    if has_adjoint not in known:
        known[has_adjoint] = _assemble(program, has_adjoint)
    tables = known[has_adjoint]
    fixed = aligned_zeros(len(tables.fixed))
    fixed[:] = tables.fixed
    return Machine(
        steps=tables.steps,
        code=tables.code,
        loads=tables.loads,
        offsets=tables.offsets,
        loaded=np.full(len(tables.loads), -1),
        inputs=np.array(program.inputs, np.int64),
        outputs=np.array(program.outputs, np.int64),
        fixed=fixed,
        fixed_bar=aligned_zeros(padded(program.fixed_size) if has_adjoint else 0),
        frame=aligned_zeros(program.frame_size),
        frame_bar=aligned_zeros(program.frame_size),
    )


def _loop_module(loop: Loop) -> ModuleType:
    """`forward` and `backward` for one loop, as `operations.py` describes them."""
    operations = SCALARS if loop.is_single else LANES
    weighted = {
        f"{result.name}_bar": tree for result, tree in loop.results.items() if result.is_active
    }
    inputs = [operand.name for operand in loop.operands if operand.is_active]
    return render(
        "loop",
        operands=loop.operands,
        results=list(loop.results),
        is_single=loop.is_single,
        block=write_block({result.name: tree for result, tree in loop.results.items()}, operations),
        adjoint=write_block(adjoints(weighted, inputs, is_guarded=True), operations),
    )


def _assemble(program: Program, has_adjoint: bool) -> _Tables:
    rows, code, fixed = [], [np.zeros(0, np.int64)], [np.zeros(padded(program.fixed_size))]
    at, weights_at = 0, len(fixed[0])
    for step in program.steps:
        if isinstance(step, Loop):
            module = _loop_module(step)
            forward, backward = module.forward, module.backward
            step_code = [max(array.cell, ~array.cell) for array in (*step.operands, *step.results)]
        elif isinstance(step, WeightedSums):
            forward, backward = sums_forward, sums_backward
            step_code = [step.cell, weights_at, 3 + len(step.starts), *step.starts, *step.sources]
            fixed.append(step.weights)
            weights_at += len(step.weights)
        else:
            assert isinstance(step, Product)
            forward, backward = product_forward, product_backward
            step_code = [
                step.cell,
                step.matrix,
                step.transposed,
                step.array,
                *step.shape,
                step.is_matrix_active,
                step.is_first_write,
            ]
        adjoint = address_of(backward, relaxed=True) if has_adjoint and step.is_active else 0
        rows.append((address_of(forward, relaxed=True), adjoint, at, step.size))
        code.append(np.array(step_code, np.int64))
        at += len(step_code)
    offsets = np.zeros(program.fixed_size, np.int64)
    for load in program.loads:
        offsets[load.first : load.first + len(load.offsets)] = load.offsets
    loads = [
        (load.constant, load.first, len(load.offsets), load.is_active) for load in program.loads
    ]
    return _Tables(
        steps=np.array(rows, np.int64).reshape(-1, 4),
        code=np.concatenate(code),
        loads=np.array(loads, np.int64).reshape(-1, 4),
        offsets=offsets,
        fixed=np.concatenate([*fixed, np.zeros(WIDTH)]),
    )


@helper
def load_constants(machine: Machine, values: Pointer, slots: IntPointer) -> None:
    """Fill `fixed` for one piece of time. Plain numbers that are there already are left."""
    loads = machine.loads
    for load in range(len(loads)):
        slot = slots[loads[load, _CONSTANT]]
        if loads[load, _IS_ACTIVE] or slot != machine.loaded[load]:
            machine.loaded[load] = slot
            for cell in range(loads[load, _FIRST], loads[load, _FIRST] + loads[load, _LENGTH]):
                machine.fixed[cell] = values[slot + machine.offsets[cell]]


@helper
def pull_back_constants(machine: Machine, slots: IntPointer, values_bar: Pointer) -> None:
    """The adjoint of `load_constants`. It leaves the adjoints of those constants at 0."""
    loads = machine.loads
    for load in range(len(loads)):
        if loads[load, _IS_ACTIVE]:
            slot = slots[loads[load, _CONSTANT]]
            for cell in range(loads[load, _FIRST], loads[load, _FIRST] + loads[load, _LENGTH]):
                values_bar[slot + machine.offsets[cell]] += machine.fixed_bar[cell]
                machine.fixed_bar[cell] = 0.0


@helper
def clear_lanes(vector: Vector) -> None:
    for at in range(0, len(vector), WIDTH):
        store(vector, at, 0.0)


@helper
def run_forward(machine: Machine, frame: Vector) -> None:
    """Compute the rest of a frame from its columns."""
    keep_loops_rolled()
    steps = machine.steps
    for step in range(len(steps)):
        cells = machine.code[steps[step, CODE] :]
        call(steps[step, FORWARD], cells, machine.fixed, frame, 0, steps[step, SIZE])


@helper
def run_backward(machine: Machine, frame: Vector, frame_bar: Vector) -> None:
    """The adjoint of `run_forward`: from the outputs' adjoints to the columns' and `fixed_bar`."""
    keep_loops_rolled()
    steps = machine.steps
    for step in range(len(steps) - 1, -1, -1):
        if steps[step, BACKWARD]:
            cells, size = machine.code[steps[step, CODE] :], steps[step, SIZE]
            call(
                steps[step, BACKWARD],
                cells,
                machine.fixed,
                frame,
                machine.fixed_bar,
                frame_bar,
                size,
            )


@helper
def _run_row(machine: Machine, rows: Pointer, row: int) -> None:
    width = len(machine.inputs)
    for column in range(width):
        machine.frame[machine.inputs[column]] = rows[row * width + column]
    run_forward(machine, machine.frame)


def evaluate(
    count: int, rows: Pointer, out: Pointer, values: Pointer, slots: IntPointer, context: IntPointer
) -> float:
    """What `generate.evaluator` describes, for a program whose machine is packed at `context`."""
    machine = unpack(context, Machine)
    outputs = len(machine.outputs)
    load_constants(machine, values, slots)
    for row in range(count):
        _run_row(machine, rows, row)
        for output in range(outputs):
            out[row * outputs + output] = machine.frame[machine.outputs[output]]
    return 0.0


def pull_back(
    count: int,
    rows: Pointer,
    out_bar: Pointer,
    rows_bar: Pointer,
    values: Pointer,
    slots: IntPointer,
    values_bar: Pointer,
    context: IntPointer,
) -> float:
    """What `generate.evaluator_adjoint` describes, for a program whose machine is packed at `context`."""
    machine = unpack(context, Machine)
    width, outputs, frame_bar = len(machine.inputs), len(machine.outputs), machine.frame_bar
    load_constants(machine, values, slots)
    for row in range(count):
        clear_lanes(frame_bar)
        is_used = False
        for output in range(outputs):
            frame_bar[machine.outputs[output]] += out_bar[row * outputs + output]
            is_used |= out_bar[row * outputs + output] != 0.0
        if is_used:
            _run_row(machine, rows, row)
            run_backward(machine, machine.frame, frame_bar)
            for column in range(1, width):
                rows_bar[row * width + column] += frame_bar[machine.inputs[column]]
    pull_back_constants(machine, slots, values_bar)
    return 0.0
