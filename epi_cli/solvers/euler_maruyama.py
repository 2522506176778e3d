"""The diffusion approximation, by the Euler-Maruyama method.

A transition's flow in a step is normal, with mean rate * dt and that variance over the noise
precision. Flows out of a compartment are scaled down together if they exceed what it holds, so no
path goes negative and none has to be dropped.

At a precision of 1 the diffusion stands for the Markov chain, which it cannot follow among a few people.
If an outbreak can start from a few, the flows there are Poisson counts, so that it dies out as often as
it should. One that is under way from the start keeps the plain diffusion, which its likelihood has too.
With delayed rates no compartment tells how many are infectious, so every small flow is a count.
"""

import math
from functools import partial

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.rng.counts import poisson
from epi_cli.solvers.faults import OK
from epi_cli.solvers.parts.stepping import Stepping, prepare_mean, prepare_stepping, run
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import Dynamics
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number

FEW = 10.0
_NEVER, _AMONG_FEW, _ALWAYS = range(3)
"""Where small flows are Poisson counts."""


@helper
def _has_few(record: Stepping, column: int) -> bool:
    """Whether a compartment that people leave holds only a few."""
    has_exits = record.exit_starts[column] < record.exit_starts[column + 1]
    return bool(column > 0 and has_exits and record.dynamics.point[column] < FEW)


@helper
def _drained(dynamics: Dynamics, transition: int, flow: float) -> int:
    """The column that a flow takes from. A negative flow runs backwards, out of its target."""
    return int(dynamics.sources[transition] if flow >= 0.0 else dynamics.targets[transition])


@helper
def _draw(record: Stepping, values: Pointer, dt: float, counts_few: int) -> float:
    """Fill `flows` (transitions,) with a dt + sqrt(a dt / nu) z, for rates a and standard normal z."""
    dynamics, flows, totals = record.dynamics, record.flows, record.totals
    precision = values[record.noise_slot]
    for column in range(len(totals)):
        totals[column] = 0.0
    for transition in range(len(flows)):
        mean = dynamics.rates[transition] * dt
        source, target = dynamics.sources[transition], dynamics.targets[transition]
        if (
            counts_few != _NEVER
            and precision == 1.0
            and mean < FEW
            and (counts_few == _ALWAYS or _has_few(record, source) or _has_few(record, target))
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


def draw_normal_flows(context: IntPointer, values: Pointer, dt: float) -> float:
    return _draw(unpack(context, Stepping), values, dt, _NEVER)


def draw_flows_or_counts(context: IntPointer, values: Pointer, dt: float) -> float:
    return _draw(unpack(context, Stepping), values, dt, _AMONG_FEW)


def draw_small_flows_as_counts(context: IntPointer, values: Pointer, dt: float) -> float:
    return _draw(unpack(context, Stepping), values, dt, _ALWAYS)


def _can_start_from_few(model: Model) -> bool:
    """Whether people arrive later or elsewhere, or a compartment that they leave may begin with a few."""
    left = {each.source for each in model.transitions if each.source}
    counts = [evaluate(model.initial[at]) if is_number(model.initial[at]) else 1 for at in left]
    has_places = len(model.compartments) > len(model.spec.model.compartments)
    return bool(model.events or has_places or min(filter(None, counts), default=0) < FEW)


def prepare(inputs: SolverInputs) -> Stepping:
    if inputs.system.model.delayed_rates:
        return prepare_stepping(draw_small_flows_as_counts, inputs)
    counts_few = _can_start_from_few(inputs.system.model)
    return prepare_stepping(draw_flows_or_counts if counts_few else draw_normal_flows, inputs)


EULER_MARUYAMA = Solver(
    name="euler_maruyama",
    run=run,
    prepare=prepare,
    prepare_mean=partial(prepare_mean, False),
    options=("dt", "noise_precision"),
    default_dt=0.1,
    is_stochastic=True,
    takes_dimensions=True,
    takes_delayed_rates=True,
    takes_noise=True,
)
