"""The implicit ODE solver, for fast and slow rates together. `implicit/steps.py` has its formulas."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntMatrix, IntPointer, Matrix, Pointer
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.solvers.implicit.steps import STAGES, Steps, advance, new_steps
from epi_cli.solvers.parts.adaptive import Adaptive, prepare_adaptive, run
from epi_cli.solvers.parts.integration import IMPLICIT
from epi_cli.solvers.runge_kutta import RK4, prepare_fixed_steps
from epi_cli.solvers.solver import Solver, SolverInputs


class _OneStep(NamedTuple):
    advance: int
    steps: int
    """The context of that."""
    slots: IntMatrix
    path: Matrix
    """Its two rows are the step's start and end."""


def _prepare(inputs: SolverInputs) -> Adaptive:
    system, plan = inputs.system, inputs.system.jacobian
    steps, path = Context(partial(new_steps, plan, 0)), np.zeros((2, 1 + system.path_width))
    method = Context(lambda: _OneStep(address_of(advance), steps, plan.slots, path))
    return prepare_adaptive(inputs, _try_step, method, order=4)


def _try_step(context: IntPointer, values: Pointer, piece: int, dt: float) -> float:
    """`Adaptive.try_step`."""
    record = unpack(context, Adaptive)
    step, steps, slots, path = unpack(record.method, _OneStep)
    width = len(record.state)
    for column in range(width):
        path[0, column] = record.state[column]
    path[1, 0] = path[0, 0] + dt
    is_valid = call(step, 0, 1, path, path, -math.inf, values, slots[piece], steps) > 0.0
    errors = unpack(steps, Steps).increments[STAGES - 1]
    for column in range(1, width):
        record.reached[column] = path[1, column]
        record.errors[column] = errors[column] if is_valid else math.inf
    for transition in range(len(record.flows)):
        record.flows[transition] = path[1, width + transition]
    return 0.0


ROSENBROCK = Solver(
    name=IMPLICIT,
    run=run,
    prepare=_prepare,
    options=("tolerance", "dt"),
    takes_dimensions=True,
    takes_delayed_rates=True,
    with_fixed_steps=replace(RK4, name=IMPLICIT, prepare=partial(prepare_fixed_steps, IMPLICIT)),
)
