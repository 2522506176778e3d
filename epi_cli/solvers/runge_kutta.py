"""Fixed-step solvers of the ODE: Euler's method, the classical Runge-Kutta method, and their loop."""

from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import (
    Floats,
    Integers,
    IntPointer,
    Pointer,
)
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.jit import helper
from epi_cli.solvers.faults import BAD_RATE, NEGATIVE_STATE, OK, STEP_TOO_SMALL, record_fault
from epi_cli.solvers.parts import switching_steps
from epi_cli.solvers.parts.grid import Grid, make_grid
from epi_cli.solvers.parts.integration import Integration, integrate, plain_integration
from epi_cli.solvers.parts.rows import move
from epi_cli.solvers.policies import STATUS
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import Dynamics, System, update_rates


def make_integration(
    system: System,
    grid: Grid,
    method: str,
    read: Integers | None = None,
    dynamics: Dynamics | None = None,
) -> Integration:
    """For a gradient, `read` gives the columns of the path that the result depends on.

    The policies' switches and faults are noted in `dynamics`, if that is given.
    """
    ode = plain_integration(system, grid, method, read)
    if not system.model.policies:
        return ode
    has_adjoint = read is not None
    return ode._replace(
        advance=address_of(switching_steps.advance),
        adjoint=address_of(switching_steps.adjoint) if has_adjoint else 0,
        context=Context(
            partial(switching_steps.new_tape, system, grid, method, has_adjoint, dynamics)
        ),
    )


class _Record(NamedTuple):
    ode: Integration
    grid: Grid
    dynamics: Dynamics


def prepare_fixed_steps(method: str, inputs: SolverInputs) -> _Record:
    grid = make_grid(inputs.system.rates, inputs.times, inputs.spec.dt)
    return _Record(
        make_integration(inputs.system, grid, method, None, inputs.dynamics), grid, inputs.dynamics
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`: integrate on the grid, and then add up the steps' flows between output times."""
    ode, grid, dynamics = unpack(context, _Record)
    size, width = len(dynamics.point) - 1, ode.path.shape[1] - 1
    for column in range(size):
        ode.path[grid.outputs[first], column + 1] = path[column]
    reached = integrate(ode, values, grid.outputs[first], grid.outputs[last])
    if reached < grid.outputs[last]:
        if dynamics.policies.tally[STATUS]:
            return float(dynamics.policies.tally[STATUS])
        return _find_fault(ode, dynamics, values, reached, grid.pieces[reached])
    for column in range(size):  # A policy may have come on at once.
        path[column] = ode.path[grid.outputs[first], column + 1]
    for output in range(first + 1, last + 1):
        at, end = (output - first) * width, grid.outputs[output]
        for column in range(size):
            path[at + column] = max(ode.path[end, column + 1], 0.0)
        for column in range(size, width):
            count = 0.0
            for row in range(grid.outputs[output - 1] + 1, end + 1):
                count += ode.path[row, column + 1]
            path[at + column] = count
    return OK


@helper
def _find_fault(
    ode: Integration, dynamics: Dynamics, values: Floats, step: int, piece: int
) -> float:
    """Go through a failed step's stages, and then its end, for the first thing that went wrong."""
    point, order = dynamics.point, len(ode.nodes)
    for stage in range(order + 1):
        for column in range(len(point)):
            point[column] = ode.path[step + (stage == order), column]
        if 0 < stage < order:
            reach = ode.nodes[stage] * (ode.path[step + 1, 0] - point[0])
            point[0] += reach
            for transition in range(len(dynamics.rates)):
                move(dynamics, point, transition, reach * dynamics.rates[transition])
        for column in range(1, len(point)):
            if point[column] < 0.0 and (point[column] < ode.floor or stage > 0):
                return record_fault(dynamics.fault, NEGATIVE_STATE, point[0], column - 1, 0.0)
        update_rates(dynamics, values, piece)
        for transition in range(len(dynamics.rates)):
            rate = dynamics.rates[transition]
            if not 0.0 <= rate < np.inf:
                return record_fault(dynamics.fault, BAD_RATE, point[0], transition, rate)
    return record_fault(dynamics.fault, STEP_TOO_SMALL, point[0], 0, 0.0)


EULER = Solver(
    name="euler",
    run=run,
    prepare=partial(prepare_fixed_steps, "euler"),
    options=("dt",),
    default_dt=0.1,
    takes_dimensions=True,
    takes_delayed_rates=True,
)
RK4 = Solver(
    name="rk4",
    run=run,
    prepare=partial(prepare_fixed_steps, "rk4"),
    options=("dt",),
    default_dt=0.25,
    takes_dimensions=True,
    takes_delayed_rates=True,
)
