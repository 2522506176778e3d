"""A fixed-step solution of the ODE on a grid, which simulations and fits both make."""

from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.generate import stepper, stepper_adjoint
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.solvers.implicit import steps as implicit
from epi_cli.solvers.parts import array_steps
from epi_cli.solvers.parts.grid import Grid
from epi_cli.solvers.system import System

MAX_VALUES = 50_000_000
IMPLICIT = "rosenbrock"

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
    """The working space of both, for implicit steps or for a model with dimensions."""
    nodes: Vector
    """(stages,): the fraction of the step at which each explicit one stands."""
    slots: IntMatrix
    """(pieces, constants): where the rates' constants are in the vector of values."""
    bounds: IntVector
    """The first step of each piece, and one past the last step."""
    floor: float
    path: Matrix
    """(times, 1 + states + transitions): the time, the state, and the flows of the step before."""
    stages: Matrix
    """(times, stages * (1 + states)): the time and the state at each stage of the step after.

    With a context it has no columns.
    """


def plain_integration(
    system: System, grid: Grid, method: str, read: Integers | None = None
) -> Integration:
    """Steps that take no notice of policies. The arguments are those of `make_integration`."""
    has_adjoint = read is not None
    model, steps = system.model, len(grid.times)
    nodes, _ = tableau = np.array(TABLEAUS["euler" if method == IMPLICIT else method])
    stage_values = 0 if model.strata or method == IMPLICIT else len(nodes) * system.rates.width
    kept = implicit.values_per_step(system.jacobian) if method == IMPLICIT and has_adjoint else 0
    if steps * (system.path_width + stage_values + kept) > MAX_VALUES:
        raise InputError(
            "those steps are too many to hold.", "Lengthen it, or use rk45.", key=("solver", "dt")
        )
    if method == IMPLICIT:
        advance, slots = address_of(implicit.advance), system.jacobian.slots
        adjoint = address_of(implicit.adjoint) if has_adjoint else 0
        context: int = Context(partial(implicit.new_steps, system.jacobian, steps * has_adjoint))
    elif model.strata:
        step = system.once(_STEPS[method])
        advance, slots = address_of(array_steps.advance), step.lowered.slots
        adjoint = address_of(array_steps.adjoint) if has_adjoint else 0
        context = array_steps.new_context(step, steps, read)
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
