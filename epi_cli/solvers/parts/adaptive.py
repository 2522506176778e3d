"""The loop that the adaptive ODE solvers share.

A step that passes a policy's switch is taken back, and half as much is tried.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper
from epi_cli.solvers.faults import NEGATIVE_STATE, OK, STEP_TOO_SMALL, record_fault
from epi_cli.solvers.parts.grid import Grid, make_grid, window_length
from epi_cli.solvers.parts.rows import follow_policies, read_state, start_policies, write_row
from epi_cli.solvers.solver import SolverInputs
from epi_cli.solvers.system import Dynamics, check_rates, update_rates

DEFAULT_TOLERANCE = 1e-8
MAX_ATTEMPTS = 10_000_000
SHORTEST_STEP = 1e-13
ROOT_TOLERANCE = 1e-11
"""How closely the time of a switch is found, relative to that time."""
# Errors are relative down to this count, so that a trough far below one person still rebounds on time.
SMALLEST_COUNT = 1e-30


class Adaptive(NamedTuple):
    try_step: int
    """The address of a function of (context, values, piece, dt), where the context is this record's.

    From `dynamics.point`, at which the rates are up to date, it fills `reached`, `flows` and `errors`. It
    may change the point and the rates.
    """
    method: int
    """The context of that function's own working space."""
    order: int
    """The power of the step with which the estimated error falls."""
    grid: Grid
    dynamics: Dynamics
    tolerance: float
    state: Vector
    """`dynamics.point` as it was at the start of the step."""
    reached: Vector
    """The point at its end."""
    flows: Vector
    """(transitions,): the counts in the step."""
    errors: Vector
    """The step's estimated error, by column of `dynamics.point`."""
    counts: Vector
    """(transitions,): the counts since the last output."""


def prepare_adaptive(
    inputs: SolverInputs, try_step: Callable[..., float], method: int, order: int
) -> Adaptive:
    system, dynamics = inputs.system, inputs.dynamics
    return Adaptive(
        try_step=address_of(try_step),
        method=method,
        order=order,
        grid=make_grid(system.rates, inputs.times, window_length(system.model)),
        dynamics=dynamics,
        tolerance=inputs.spec.tolerance or DEFAULT_TOLERANCE,
        state=np.zeros_like(dynamics.point),
        reached=np.zeros_like(dynamics.point),
        flows=np.zeros_like(dynamics.rates),
        errors=np.zeros_like(dynamics.point),
        counts=np.zeros_like(dynamics.rates),
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`. Each step is the last one times 0.9 * error^(-1/order), within 0.2 to 5."""
    record = unpack(context, Adaptive)
    grid, dynamics, point = record.grid, record.dynamics, record.dynamics.point
    read_state(dynamics, path, grid.times[grid.outputs[first]], record.counts)
    status = start_policies(dynamics, values, record.counts, grid.pieces[grid.outputs[first]], path)
    if status != OK:
        return status
    length, attempts, output = math.inf, 0, first + 1
    policies, past_root = dynamics.policies, math.inf
    for span in range(grid.outputs[first], grid.outputs[last]):
        end = grid.times[span + 1]
        while point[0] < end:
            update_rates(dynamics, values, grid.pieces[span])
            status = check_rates(dynamics)
            if status != OK:
                return status
            start, limit = point[0], min(end, policies.due[0], past_root)
            precision = ROOT_TOLERANCE * max(1.0, start)
            dt = min(length, limit - start)
            if precision < past_root - start < math.inf:
                dt = min(dt, 0.5 * (past_root - start))
            error = _attempt(record, context, values, grid.pieces[span], dt)
            attempts += 1
            # No step is short enough to meet the tolerance across a jump, so a tiny one must do.
            is_tiny = dt <= SHORTEST_STEP * max(1.0, start)
            is_accurate = error <= 1.0 or (is_tiny and error < math.inf)
            has_passed_root = (
                policies.switch != 0
                and is_accurate
                and call(policies.must_turn, policies.context, point, values, grid.pieces[span])
                > 0.0
            )
            if is_accurate and (dt <= precision or not has_passed_root):
                point[0] = limit if dt == limit - start else start + dt
                if has_passed_root or point[0] >= past_root:
                    past_root = math.inf
                status = _accept(record)
                if status == OK:
                    status = follow_policies(
                        dynamics, values, record.counts, grid.times, grid.pieces, span
                    )
                if status != OK:
                    return status
            else:
                for column in range(len(point)):
                    point[column] = record.state[column]
                if has_passed_root:
                    past_root = start + dt
                elif is_tiny:
                    attempts = MAX_ATTEMPTS
            if attempts >= MAX_ATTEMPTS:
                return record_fault(dynamics.fault, STEP_TOO_SMALL, start, 0, 0.0)
            proposed = dt * min(
                5.0, max(1.0 if is_tiny else 0.2, 0.9 * error ** (-1.0 / record.order))
            )
            # A step that was cut short by the span's end is no reason to shorten the next.
            length = max(length, proposed) if error <= 0.5 and dt < length else proposed
        if span + 1 == grid.outputs[output]:
            write_row(dynamics, path, output - first, record.counts)
            output += 1
    return OK


@helper
def _attempt(record: Adaptive, context: IntPointer, values: Floats, piece: int, dt: float) -> float:
    """Step `dynamics.point` on by `dt`, keeping its start in `state`.

    Return the greatest relative error of a compartment, as a multiple of the tolerance.
    """
    dynamics, state, point = record.dynamics, record.state, record.dynamics.point
    for column in range(len(point)):
        state[column] = point[column]
    call(record.try_step, context, values, piece, dt)
    point[0], worst = state[0] + dt, 0.0
    for column in range(1, len(point)):
        point[column] = max(record.reached[column], 0.0)
        # A compartment that starts empty has no scale of its own yet.
        least = SMALLEST_COUNT if state[column] > 0.0 else -dynamics.floor
        scale = record.tolerance * max(state[column], point[column], least)
        error = abs(record.errors[column]) / scale
        worst = max(worst, error) if error < math.inf else math.inf
    return worst


@helper
def _accept(record: Adaptive) -> float:
    """Count the step's flows. Return a status, which is a fault if they overdraw a compartment."""
    dynamics = record.dynamics
    for transition in range(len(record.flows)):
        record.counts[transition] += record.flows[transition]
    for column in range(1, len(record.reached)):
        if record.reached[column] < dynamics.floor:
            return record_fault(dynamics.fault, NEGATIVE_STATE, record.state[0], column - 1, 0.0)
    return OK
