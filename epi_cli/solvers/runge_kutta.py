"""Fixed-step solvers of the ODE: Euler's method and the classical Runge-Kutta method."""

from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import (
    Floats,
    Integers,
    IntMatrix,
    IntPointer,
    IntVector,
    Matrix,
    Pointer,
    Vector,
)
from epi_cli.compiler.generate import stepper, stepper_adjoint
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call, unpack
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.solvers.faults import BAD_RATE, NEGATIVE_STATE, OK, STEP_TOO_SMALL, record_fault
from epi_cli.solvers.parts import array_steps
from epi_cli.solvers.parts.grid import Grid, make_grid
from epi_cli.solvers.parts.rows import move
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import Dynamics, System, update_rates

MAX_VALUES = 50_000_000

# The fraction of the step at which each stage stands, and each stage's weight.
TABLEAUS = {"euler": ((0.0,), (1.0,)), "rk4": ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))}
_STEPS = {
    method: partial(array_steps.lower_step, tableau=np.array(tableau))
    for method, tableau in TABLEAUS.items()
}


class Integration(NamedTuple):
    """A solution on a grid, with all that its adjoint needs."""

    advance: int
    """The address of the loop of steps, whose formulas are at `compiler.generate.stepper`."""
    adjoint: int
    """The address of its adjoint, or 0."""
    context: int
    """The working space of both, for a model with dimensions (see `parts/array_steps.py`)."""
    nodes: Vector
    """(stages,): the fraction of the step at which each stands."""
    slots: IntMatrix
    """(pieces, constants): where the rates' constants are in the vector of values."""
    bounds: IntVector
    """The first step of each piece, and one past the last step."""
    floor: float
    path: Matrix
    """(times, 1 + compartments + transitions): the time, the state, and the flows of the step before."""
    stages: Matrix
    """(times, stages * (1 + compartments)): the time and the state at each stage of the step after.

    With dimensions it has no columns.
    """


def make_integration(
    system: System, grid: Grid, method: str, read: Integers | None = None
) -> Integration:
    """For a gradient, `read` gives the columns of the path that the result depends on."""
    has_adjoint = read is not None
    model, steps = system.model, len(grid.times)
    nodes, _ = tableau = np.array(TABLEAUS[method])
    stage_values = 0 if model.strata else len(nodes) * system.rates.width
    if steps * (system.path_width + stage_values) > MAX_VALUES:
        raise InputError(
            "those steps are too many to hold.", "Lengthen it, or use rk45.", key=("solver", "dt")
        )
    if model.strata:
        step = system.once(_STEPS[method])
        advance, slots = address_of(array_steps.advance), step.lowered.slots
        adjoint = address_of(array_steps.adjoint) if has_adjoint else 0
        context: int = array_steps.new_context(step, steps, read)
    else:
        advance, slots = stepper(system.rates, model.stoichiometry, tableau), system.rates.slots
        adjoint = stepper_adjoint(system.rates, model.stoichiometry, tableau) if has_adjoint else 0
        context = 0
    path = np.zeros((len(grid.times), 1 + system.path_width))
    path[:, 0] = grid.times
    return Integration(
        advance=advance,
        adjoint=adjoint,
        context=context,
        nodes=nodes,
        slots=slots,
        bounds=system.rates.bounds(grid.times[:-1]),
        floor=system.floor,
        path=path,
        stages=np.zeros((steps, stage_values)),
    )


@helper
def integrate(ode: Integration, values: Floats, first: int, last: int) -> int:
    """Fill the path from row `first` to row `last`. Return the last row that is valid."""
    for piece in range(len(ode.slots)):
        start, end = max(ode.bounds[piece], first), min(ode.bounds[piece + 1], last)
        if start < end:
            slots = ode.slots[piece]
            reached = call(
                ode.advance, start, end, ode.path, ode.stages, ode.floor, values, slots, ode.context
            )
            if reached < end:
                return int(reached)
    return last


class _Record(NamedTuple):
    ode: Integration
    grid: Grid
    dynamics: Dynamics


def _prepare(method: str, inputs: SolverInputs) -> _Record:
    grid = make_grid(inputs.system.rates, inputs.times, inputs.spec.dt)
    return _Record(make_integration(inputs.system, grid, method), grid, inputs.dynamics)


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`: integrate on the grid, and then add up the steps' flows between output times."""
    ode, grid, dynamics = unpack(context, _Record)
    size, width = len(dynamics.point) - 1, ode.path.shape[1] - 1
    for column in range(size):
        ode.path[grid.outputs[first], column + 1] = path[column]
    reached = integrate(ode, values, grid.outputs[first], grid.outputs[last])
    if reached < grid.outputs[last]:
        return _find_fault(ode, dynamics, values, reached, grid.pieces[reached])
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
    prepare=partial(_prepare, "euler"),
    options=("dt",),
    default_dt=0.1,
    takes_dimensions=True,
)
RK4 = Solver(
    name="rk4",
    run=run,
    prepare=partial(_prepare, "rk4"),
    options=("dt",),
    default_dt=0.25,
    takes_dimensions=True,
)
