"""The explicit adaptive ODE solver: Dormand and Prince's pair of orders 5 and 4 (1980).

It integrates the transitions' counts and moves the compartments by them, so totals are kept to
rounding error.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, Matrix, Pointer
from epi_cli.compiler.pointers import Context, unpack
from epi_cli.solvers.parts.adaptive import Adaptive, prepare_adaptive, run
from epi_cli.solvers.parts.rows import move
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import update_rates

# The Butcher tableau. The last stage is at the fifth-order solution, and `_ERROR` holds the differences
# between the weights of the two orders.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_COUPLING = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class _Stages(NamedTuple):
    rates: Matrix
    """(stages, transitions)."""


def _prepare(inputs: SolverInputs) -> Adaptive:
    stages = Context(lambda: _Stages(np.zeros((len(_NODES), len(inputs.dynamics.rates)))))
    return prepare_adaptive(inputs, _try_step, stages, order=5)


def _try_step(context: IntPointer, values: Pointer, piece: int, dt: float) -> float:
    """`Adaptive.try_step`."""
    record = unpack(context, Adaptive)
    dynamics, reached, rates = record.dynamics, record.reached, unpack(record.method, _Stages).rates
    point, transitions = dynamics.point, len(dynamics.rates)
    for stage in range(len(_NODES)):
        if stage:
            for column in range(len(point)):
                reached[column] = record.state[column]
            for transition in range(transitions):
                flow = 0.0
                for earlier in range(stage):
                    flow += dt * _COUPLING[stage, earlier] * rates[earlier, transition]
                record.flows[transition] = flow
                move(dynamics, reached, transition, flow)
            point[0] = record.state[0] + _NODES[stage] * dt
            for column in range(1, len(point)):
                point[column] = max(reached[column], 0.0)
            update_rates(dynamics, values, piece)
        for transition in range(transitions):
            rates[stage, transition] = dynamics.rates[transition]
    for column in range(len(point)):
        record.errors[column] = 0.0
    for transition in range(transitions):
        for stage in range(len(_NODES)):
            move(dynamics, record.errors, transition, dt * _ERROR[stage] * rates[stage, transition])
    return 0.0


RK45 = Solver(
    name="rk45",
    run=run,
    prepare=_prepare,
    options=("tolerance",),
    takes_dimensions=True,
    takes_delayed_rates=True,
)
