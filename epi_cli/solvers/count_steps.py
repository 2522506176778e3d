"""Fixed steps in integer counts: the `binomial` and `poisson` solvers.

Each draws how many leave a compartment, then splits them multinomially among its exits. For
`poisson` that is the same as a Poisson count for each exit, until the compartment runs out.
Inflows are Poisson under both.
"""

import math
from functools import partial

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.rng.counts import binomial, poisson
from epi_cli.solvers.faults import MAX_COUNT, OK, TOO_LARGE, record_fault
from epi_cli.solvers.groups.steps import advance_binomial, advance_poisson
from epi_cli.solvers.parts.stepping import Stepping, prepare_mean, prepare_stepping, run
from epi_cli.solvers.solver import Solver


@helper
def _total_exits(record: Stepping) -> None:
    """Fill `totals` with the sum of the rates out of each compartment."""
    for column in range(len(record.totals)):
        record.totals[column] = 0.0
    for transition in range(len(record.flows)):
        record.totals[record.dynamics.sources[transition]] += record.dynamics.rates[transition]


@helper
def _split(record: Stepping, dt: float) -> float:
    """Fill `flows`: split each compartment's `leavers` among its exits, and draw the inflows."""
    dynamics, totals, leavers = record.dynamics, record.totals, record.leavers
    for column in range(len(totals)):
        totals[column] = 0.0
    # From the last exit back, `flows` first holds each exit's share of itself and those after it.
    for transition in range(len(record.flows) - 1, -1, -1):
        source, rate = dynamics.sources[transition], dynamics.rates[transition]
        totals[source] += rate
        record.flows[transition] = rate / totals[source] if rate > 0.0 else 0.0
    for transition in range(len(record.flows)):
        source, share = dynamics.sources[transition], record.flows[transition]
        if source == 0:
            mean = dynamics.rates[transition] * dt
            if mean + dynamics.point[dynamics.targets[transition]] > MAX_COUNT:
                return record_fault(dynamics.fault, TOO_LARGE, dynamics.point[0], transition, mean)
            record.flows[transition] = poisson(record.stream.state, mean)
        else:
            record.flows[transition] = binomial(record.stream.state, leavers[source], share)
            leavers[source] -= record.flows[transition]
    return OK


def draw_binomial(context: IntPointer, values: Pointer, dt: float) -> float:
    """One step's counts, with leavers ~ binomial(n, 1 - exp(-dt * total rate / n)). Return a status."""
    record = unpack(context, Stepping)
    _total_exits(record)
    for column in range(1, len(record.totals)):
        count, rate = record.dynamics.point[column], record.totals[column]
        chance = -math.expm1(-rate / count * dt) if count and rate else 0.0
        record.leavers[column] = binomial(record.stream.state, count, chance)
    return _split(record, dt)


def draw_poisson(context: IntPointer, values: Pointer, dt: float) -> float:
    """One step's counts, with leavers = min(Poisson(dt * total rate), n). Return a status."""
    record = unpack(context, Stepping)
    _total_exits(record)
    for column in range(1, len(record.totals)):
        mean = min(record.totals[column] * dt, 2.0 * MAX_COUNT)
        record.leavers[column] = min(
            poisson(record.stream.state, mean), record.dynamics.point[column]
        )
    return _split(record, dt)


BINOMIAL = Solver(
    name="binomial",
    run=run,
    prepare=partial(prepare_stepping, draw_binomial),
    prepare_mean=partial(prepare_mean, True),
    options=("dt",),
    default_dt=0.1,
    is_stochastic=True,
    has_integer_counts=True,
    takes_dimensions=True,
    takes_delayed_rates=True,
    takes_noise=True,
    advance_group=advance_binomial,
)
POISSON = Solver(
    name="poisson",
    run=run,
    prepare=partial(prepare_stepping, draw_poisson),
    prepare_mean=partial(prepare_mean, False),
    options=("dt",),
    default_dt=0.1,
    is_stochastic=True,
    has_integer_counts=True,
    takes_dimensions=True,
    takes_delayed_rates=True,
    takes_noise=True,
    advance_group=advance_poisson,
)
