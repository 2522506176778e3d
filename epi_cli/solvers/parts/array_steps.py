"""Runge-Kutta steps and their discrete adjoint, for a model with dimensions.

The formulas are those at `compiler.generate.stepper` and `stepper_adjoint`. Here the loops are over
families and lanes, and the rates come from the model's program, so nothing is compiled for a model.

Each stage has a frame of its own, whose first cells are the state. If all steps' frames fit in the
processor's cache, the adjoint reads them again. Otherwise it takes each step again from the path.
"""

from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.lanes import (
    WIDTH,
    aligned_zeros,
    equal,
    greater_equal,
    less,
    load,
    load_first,
    padded,
    repeated,
    store,
    store_first,
    total,
    where,
)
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
from epi_cli.compiler.strata.planning import families_in
from epi_cli.jit import helper
from epi_cli.solvers.system import System

MAX_KEPT_VALUES = 1_000_000
"""The most that the frames of all steps may hold together."""

# The columns of `compartments` and `transitions`: a family's first column in the path, its number of
# members, and its first cell among the states or the flows.
_COLUMN, _LENGTH, _CELL = range(3)
# More of `transitions`: the first cell of the rates, and those of the families that are left and entered
# stratum by stratum, or 0.
_RATES, _SOURCE, _TARGET = range(3, 6)
# The columns of `single_moves`.
_FLOW, _RATE, _STATE, _SIGN = range(4)


class _Families(NamedTuple):
    """The stoichiometry V, as tables."""

    compartments: IntMatrix
    transitions: IntMatrix
    single_moves: IntMatrix
    """The entries of V that belong to no such block, as when people move between strata."""
    is_real: Vector
    """For each cell of the flows, 1 unless it is padding."""


class _Record(NamedTuple):
    machine: Machine
    families: _Families
    nodes: Vector
    """(stages + 1,), ending in 0."""
    weights: Vector
    frames: Matrix
    """(stages, cells); or, if `keeps_frames`, (steps * stages, cells)."""
    keeps_frames: int
    frames_bar: Matrix
    """(2, cells): the adjoints of a stage, and of the one after it."""
    state: Vector
    state_bar: Vector
    flows: Vector
    flows_bar: Vector
    peaks: Vector


def _families(system: System) -> _Families:
    program, model = system.rates.program, system.model
    assert program is not None
    cells, rates = np.array(program.inputs), np.array(program.outputs)
    lengths = families_in(model.compartments)
    compartments = [
        (at, n, cells[at]) for at, n in zip(accumulate([1, *lengths]), lengths, strict=False)
    ]
    transitions, moves, is_real, first = [], list[tuple[int, ...]](), list[bool](), 0
    for length in families_in(model.transition_names):
        members, flow = np.arange(first, first + length), len(is_real)
        assert np.all(np.diff(rates[members]) == 1)
        blocks = []
        for sign, ends in (-1, system.sources[members]), (1, system.targets[members]):
            is_block = (ends[0], length, cells[ends[0]]) in compartments and np.all(
                np.diff(ends) == 1
            )
            blocks.append(cells[ends[0]] if is_block else 0)
            if ends[0] and not is_block:
                moves += [
                    (flow + i, rates[first + i], cells[end], sign) for i, end in enumerate(ends)
                ]
        transitions.append((len(cells) + first, length, flow, rates[first], *blocks))
        is_real += [index < length for index in range(padded(length))]
        first += length
    return _Families(
        compartments=np.array(compartments, np.int64),
        transitions=np.array(transitions, np.int64),
        single_moves=np.array(moves, np.int64).reshape(-1, 4),
        is_real=np.array(is_real, np.float64),
    )


def new_context(system: System, tableau: Floats, adjoint_steps: int) -> Context:
    """Working space for `advance`; and for `adjoint` over so many steps, unless that is 0."""
    return Context(partial(_new_record, system, tableau, adjoint_steps))


def _new_record(system: System, tableau: Floats, adjoint_steps: int) -> _Record:
    program, families = system.rates.program, system.once(_families)
    assert program is not None
    order, size = tableau.shape[1], program.frame_size
    keeps_frames = 0 < adjoint_steps * order * size <= MAX_KEPT_VALUES
    states, flows = padded(program.inputs[-1] + 1), len(families.is_real)
    return _Record(
        machine=new_machine(program, adjoint_steps > 0),
        families=families,
        nodes=np.append(tableau[0], 0.0),
        weights=tableau[1].copy(),
        frames=aligned_zeros(order * (adjoint_steps if keeps_frames else 1), size),
        keeps_frames=int(keeps_frames),
        frames_bar=aligned_zeros(2, size),
        state=aligned_zeros(states),
        state_bar=aligned_zeros(states),
        flows=aligned_zeros(flows),
        flows_bar=aligned_zeros(flows),
        peaks=aligned_zeros(flows),
    )


@helper
def _copy(source: Vector, target: Vector) -> None:
    for at in range(0, len(source), WIDTH):
        store(target, at, load(source, at))


@helper
def _add_row(table: IntMatrix, path: Pointer, row_at: int, cells: Vector) -> None:
    """Add the columns of some families, in one row of a path, to their cells."""
    for family in range(len(table)):
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, _CELL],
        )
        for i in range(0, length, WIDTH):
            store(cells, cell + i, load(cells, cell + i) + load_first(path, at + i, length - i))


@helper
def _write_row(table: IntMatrix, cells: Vector, path: Pointer, row_at: int) -> None:
    for family in range(len(table)):
        at, length, cell = (
            row_at + table[family, _COLUMN],
            table[family, _LENGTH],
            table[family, _CELL],
        )
        for i in range(0, length, WIDTH):
            store_first(path, at + i, length - i, load(cells, cell + i))


@helper
def _move(
    families: _Families, amounts: Vector, are_rates: bool, scale: float, state: Vector
) -> None:
    """state += scale * V' amounts. Those are the rates in a frame, or else the flows."""
    table, moves = families.transitions, families.single_moves
    for family in range(len(table)):
        at = table[family, _RATES if are_rates else _CELL]
        source, target = table[family, _SOURCE], table[family, _TARGET]
        for i in range(0, table[family, _LENGTH], WIDTH):
            moved = scale * load(amounts, at + i)
            if source:
                store(state, source + i, load(state, source + i) - moved)
            if target:
                store(state, target + i, load(state, target + i) + moved)
    for move in range(len(moves)):
        amount = amounts[moves[move, _RATE if are_rates else _FLOW]]
        state[moves[move, _STATE]] += scale * moves[move, _SIGN] * amount


@helper
def _pull_back_move(
    families: _Families, state_bar: Vector, scale: float, amounts_bar: Vector, are_rates: bool
) -> None:
    """The adjoint of `_move`: amounts_bar += scale * V state_bar."""
    table, moves = families.transitions, families.single_moves
    for family in range(len(table)):
        at, flow = table[family, _RATES if are_rates else _CELL], table[family, _CELL]
        source, target = table[family, _SOURCE], table[family, _TARGET]
        for i in range(0, table[family, _LENGTH], WIDTH):
            change = load(state_bar, target + i) if target else repeated(0.0)
            if source:
                change -= load(state_bar, source + i)
            change = where(load(families.is_real, flow + i), scale * change, 0.0)
            store(amounts_bar, at + i, load(amounts_bar, at + i) + change)
    for move in range(len(moves)):
        change = scale * moves[move, _SIGN] * state_bar[moves[move, _STATE]]
        amounts_bar[moves[move, _RATE if are_rates else _FLOW]] += change


@helper
def _first_frame(record: _Record, step: int) -> int:
    return len(record.weights) * step if record.keeps_frames else 0


@helper
def _take_stages(record: _Record, frames: Matrix, time: float, dt: float) -> None:
    """Fill the frames of one step's stages from `state`."""
    for stage in range(len(record.weights)):
        frame = frames[stage]
        _copy(record.state, frame)
        if stage:
            _move(record.families, frames[stage - 1], True, record.nodes[stage] * dt, frame)
        frame[0] = time + record.nodes[stage] * dt
        run_forward(record.machine, frame)


@helper
def _add_up_flows(record: _Record, frames: Matrix, dt: float, floor: float) -> bool:
    """Fill `flows` from the stages' rates. Return whether all are valid.

    However small an epidemic is, a flow may not turn back by a noticeable share of its peak.
    """
    table, faults = record.families.transitions, repeated(0.0)
    for family in range(len(table)):
        for i in range(0, table[family, _LENGTH], WIDTH):
            flow, is_valid, at = repeated(0.0), repeated(1.0), table[family, _CELL] + i
            for stage in range(len(record.weights)):
                rate = load(frames[stage], table[family, _RATES] + i)
                is_valid = where(greater_equal(rate, floor), is_valid, 0.0)
                flow += record.weights[stage] * dt * rate
            peak = load(record.peaks, at)
            peak = where(less(peak, flow), flow, peak)
            store(record.peaks, at, peak)
            store(record.flows, at, flow)
            is_valid = where(greater_equal(flow, -1e-3 * peak) + equal(peak, 0.0), is_valid, 0.0)
            faults += where(is_valid, 0.0, load(record.families.is_real, at))
    return bool(total(faults) == 0.0)


@helper
def _is_state_valid(record: _Record, floor: float) -> bool:
    table, faults = record.families.compartments, repeated(0.0)
    for family in range(len(table)):
        for i in range(0, table[family, _LENGTH], WIDTH):
            state = load_first(record.state, table[family, _CELL] + i, table[family, _LENGTH] - i)
            faults += where(greater_equal(state, floor), 0.0, 1.0)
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
    """Return the last row that is valid. If a step fails, its stages' points are left in `stages`."""
    record = unpack(context, _Record)
    machine, families = record.machine, record.families
    width = len(machine.inputs)
    stride = width + len(machine.outputs)
    load_constants(machine, values, slots)
    clear_lanes(record.peaks)
    clear_lanes(record.state)
    _add_row(families.compartments, path, stride * first, record.state)
    for step in range(first, last):
        start, end = stride * step, stride * (step + 1)
        dt = path[end] - path[start]
        frames = record.frames[_first_frame(record, step) :]
        _take_stages(record, frames, path[start], dt)
        are_flows_valid = _add_up_flows(record, frames, dt, floor)
        _move(families, record.flows, False, 1.0, record.state)
        _write_row(families.compartments, record.state, path, end)
        _write_row(families.transitions, record.flows, path, end)
        if not (are_flows_valid and _is_state_valid(record, floor)):
            for stage in range(len(record.weights)):
                for column in range(width):
                    stages[stage * width + column] = frames[stage, machine.inputs[column]]
            return float(step)
    return float(last)


@helper
def _pull_back_stages(record: _Record, frames: Matrix, dt: float) -> None:
    """From `flows_bar`, add each stage's X_bar to `state_bar`, and its part to `fixed_bar`."""
    families, table, order = record.families, record.families.transitions, len(record.weights)
    for stage in range(order - 1, -1, -1):
        frame_bar, next_bar = record.frames_bar[stage & 1], record.frames_bar[~stage & 1]
        clear_lanes(frame_bar)
        share = record.weights[stage] * dt
        for family in range(len(table)):
            for i in range(0, table[family, _LENGTH], WIDTH):
                at, flow_bar = (
                    table[family, _RATES] + i,
                    load(record.flows_bar, table[family, _CELL] + i),
                )
                store(frame_bar, at, load(frame_bar, at) + share * flow_bar)
        if stage + 1 < order:
            _pull_back_move(families, next_bar, record.nodes[stage + 1] * dt, frame_bar, True)
        run_backward(record.machine, frames[stage], frame_bar)
        for at in range(0, len(record.state_bar), WIDTH):
            store(record.state_bar, at, load(record.state_bar, at) + load(frame_bar, at))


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
    record = unpack(context, _Record)
    machine, families = record.machine, record.families
    stride = len(machine.inputs) + len(machine.outputs)
    load_constants(machine, values, slots)
    clear_lanes(record.state_bar)
    _add_row(families.compartments, path_bar, stride * last, record.state_bar)
    for step in range(last - 1, first - 1, -1):
        start, end = stride * step, stride * (step + 1)
        dt = path[end] - path[start]
        frames = record.frames[_first_frame(record, step) :]
        if not record.keeps_frames:
            clear_lanes(record.state)
            _add_row(families.compartments, path, start, record.state)
            _take_stages(record, frames, path[start], dt)
        clear_lanes(record.flows_bar)
        _add_row(families.transitions, path_bar, end, record.flows_bar)
        _pull_back_move(families, record.state_bar, 1.0, record.flows_bar, False)
        _add_row(families.compartments, path_bar, start, record.state_bar)
        _pull_back_stages(record, frames, dt)
    _write_row(families.compartments, record.state_bar, path_bar, stride * first)
    pull_back_constants(machine, slots, values_bar)
    return 0.0
