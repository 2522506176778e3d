"""The diffusion approximation, by the Euler-Maruyama method.

A transition's flow in a step is normal, with mean rate * dt and that variance over the noise
precision. Flows out of a compartment are scaled down together if they exceed what it holds, so no
path goes negative and none has to be dropped.

At a precision of 1 the diffusion stands for the Markov chain, which it cannot follow among a few people.
There the flows are Poisson counts, so that an outbreak dies out as often as it should.
"""

import math
from functools import partial

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.rng.counts import poisson
from epi_cli.solvers.faults import OK
from epi_cli.solvers.parts.stepping import Stepping, prepare_mean, prepare_stepping, run
from epi_cli.solvers.solver import Solver
from epi_cli.solvers.system import Dynamics

FEW = 10.0


@helper
def _has_few(record: Stepping, column: int) -> bool:
    """Whether a compartment that people leave holds only a few."""
    has_exits = record.exit_starts[column] < record.exit_starts[column + 1]
    return bool(column > 0 and has_exits and record.dynamics.point[column] < FEW)


@helper
def _drained(dynamics: Dynamics, transition: int, flow: float) -> int:
    """The column that a flow takes from. A negative flow runs backwards, out of its target."""
    return int(dynamics.sources[transition] if flow >= 0.0 else dynamics.targets[transition])


def draw_flows(context: IntPointer, values: Pointer, dt: float) -> float:
    """Fill `flows` (transitions,) with a dt + sqrt(a dt / nu) z, for rates a and standard normal z."""
    record = unpack(context, Stepping)
    dynamics, flows, totals = record.dynamics, record.flows, record.totals
    precision = values[record.noise_slot]
    for column in range(len(totals)):
        totals[column] = 0.0
    for transition in range(len(flows)):
        mean = dynamics.rates[transition] * dt
        source, target = dynamics.sources[transition], dynamics.targets[transition]
        if (
            precision == 1.0
            and mean < FEW
            and (_has_few(record, source) or _has_few(record, target))
        ):
            flow = poisson(record.stream.state, mean)
        else:
            flow = mean + math.sqrt(mean / precision) * record.stream.rng.standard_normal()
        flows[transition] = flow
        totals[_drained(dynamics, transition, flow)] += abs(flow)
    for transition in range(len(flows)):
        column = _drained(dynamics, transition, flows[transition])
        if column and totals[column] > dynamics.point[column]:
            flows[transition] *= dynamics.point[column] / totals[column]
    return OK


EULER_MARUYAMA = Solver(
    name="euler_maruyama",
    run=run,
    prepare=partial(prepare_stepping, draw_flows),
    prepare_mean=partial(prepare_mean, False),
    options=("dt", "noise_precision"),
    default_dt=0.1,
    is_stochastic=True,
    takes_dimensions=True,
    takes_noise=True,
)
