"""The loop that the fixed-step stochastic solvers share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call, unpack
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.rng.streams import Stream
from epi_cli.rng.variates import gamma
from epi_cli.solvers.faults import OK, STOPPED
from epi_cli.solvers.parts.grid import Grid, make_grid, window_length
from epi_cli.solvers.parts.rows import follow_policies, move, read_state, start_policies, write_row
from epi_cli.solvers.policies import INSTANT
from epi_cli.solvers.solver import SolverInputs
from epi_cli.solvers.system import NO_NOISE, Dynamics, check_rates, update_rates

MAX_STEPS = 1_000_000_000
LEAST_NOISE = 1e-18
"""The least variance of a rate's noise factor, which stands in for none."""


class Stepping(NamedTuple):
    draw_flows: int
    """The address of a function of (context, values, dt) that fills `flows` from the rates."""
    grid: Grid
    dt: float
    is_steady: int
    """Whether rates change only with the state, and at breaks."""
    dynamics: Dynamics
    stream: Stream
    noise_slot: int
    """The slot of `solver.noise_precision`."""
    noise_slots: IntVector
    """(transitions,): the slot of the sigma of each one's noise, or `NO_NOISE`."""
    exits: IntVector
    """The transitions, in order of their sources."""
    exit_starts: IntVector
    """Where those of each column of `point` begin, and where the last end."""
    flows: Vector
    """(transitions,): the counts in one step."""
    counts: Vector
    """(transitions,): the counts since the last output."""
    totals: Vector
    leavers: Vector
    """Both are working space for `draw_flows`, by column of `point`."""


def prepare_stepping(draw_flows: Callable[..., float], inputs: SolverInputs) -> Stepping:
    system, dynamics, dt = inputs.system, inputs.dynamics, inputs.spec.dt or 1.0
    if np.ptp(inputs.times) / dt > MAX_STEPS or dt < 1e-6:
        raise InputError(
            f"the step must be 1e-6 or more, and make at most {MAX_STEPS:,} steps.",
            "Lengthen it.",
            key=("solver", "dt"),
        )
    return Stepping(
        draw_flows=address_of(draw_flows),
        grid=make_grid(system.rates, inputs.times, None),
        dt=dt,
        is_steady=int(window_length(system.model) is None),
        dynamics=dynamics,
        stream=inputs.stream,
        noise_slot=system.noise_slot,
        noise_slots=system.rate_noise_slots,
        exits=np.argsort(system.sources, kind="stable"),
        exit_starts=np.searchsorted(np.sort(system.sources), np.arange(len(dynamics.point) + 1)),
        flows=np.zeros_like(dynamics.rates),
        counts=np.zeros_like(dynamics.rates),
        totals=np.zeros_like(dynamics.point),
        leavers=np.zeros_like(dynamics.point),
    )


def prepare_mean(is_binomial: bool, inputs: SolverInputs) -> Stepping:
    """For steps without any chance, which show the bias of the step's length alone."""
    record = prepare_stepping(_binomial_means if is_binomial else _linear_means, inputs)
    return record._replace(noise_slots=np.full_like(record.noise_slots, NO_NOISE))


@helper
def _fill_means(record: Stepping, dt: float, is_binomial: bool) -> float:
    """Fill `flows` with a dt, scaled so that of n people, n (1 - exp(-m / n)) or min(m, n) leave.

    There m is the sum of a dt over the exits of their compartment.
    """
    dynamics, totals = record.dynamics, record.totals
    for column in range(len(totals)):
        totals[column] = 0.0
    for transition in range(len(record.flows)):
        totals[dynamics.sources[transition]] += dynamics.rates[transition] * dt
    for transition in range(len(record.flows)):
        source = dynamics.sources[transition]
        people, expected = dynamics.point[source], totals[source]
        record.flows[transition] = dynamics.rates[transition] * dt
        if source and people > 0.0 and expected > 0.0:
            leavers = (
                -people * math.expm1(-expected / people) if is_binomial else min(expected, people)
            )
            record.flows[transition] *= leavers / expected
    return OK


def _binomial_means(context: IntPointer, values: Pointer, dt: float) -> float:
    return _fill_means(unpack(context, Stepping), dt, True)


def _linear_means(context: IntPointer, values: Pointer, dt: float) -> float:
    return _fill_means(unpack(context, Stepping), dt, False)


@helper
def step_end(time: float, dt: float, limit: float) -> float:
    """The next time of the grid that `make_grid` would give, without holding that grid."""
    end = np.rint((math.floor((time + 2e-9) / dt * (1.0 + 1e-14)) + 1.0) * dt * 1e9) / 1e9
    return float(min(end, math.floor(time) + 1.0 if dt < 1.0 else end, limit))


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run` for a solver that draws each step's flows from the rates at its start."""
    record = unpack(context, Stepping)
    grid, dynamics, point, flows = record.grid, record.dynamics, record.dynamics.point, record.flows
    read_state(dynamics, path, grid.times[grid.outputs[first]], record.counts)
    status = start_policies(dynamics, values, record.counts, grid.pieces[grid.outputs[first]], path)
    if status != OK:
        return status
    for output in range(first, last):
        for span in range(grid.outputs[output], grid.outputs[output + 1]):
            while point[0] < grid.times[span + 1]:
                update_rates(dynamics, values, grid.pieces[span])
                status = STOPPED if dynamics.stop[0] else check_rates(dynamics)
                if status != OK:
                    return status
                if record.is_steady and _is_at_rest(dynamics):
                    point[0] = grid.times[span + 1]
                    break
                end = step_end(point[0], record.dt, grid.times[span + 1])
                if dynamics.policies.due[0] < end - INSTANT:
                    end = dynamics.policies.due[0]
                _add_noise(record, values, end - point[0])
                status = call(record.draw_flows, context, values, end - point[0])
                if status != OK:
                    return status
                for transition in range(len(flows)):
                    record.counts[transition] += flows[transition]
                    move(dynamics, point, transition, flows[transition])
                point[0] = end
                for column in range(1, len(point)):
                    # What rounding leaves of an emptied compartment would seed a new outbreak.
                    point[column] = point[column] if point[column] > 1e-10 else 0.0
                status = follow_policies(
                    dynamics, values, record.counts, grid.times, grid.pieces, span
                )
                if status != OK:
                    return status
        write_row(dynamics, path, output + 1 - first, record.counts)
    return OK


@helper
def _add_noise(record: Stepping, values: Floats, dt: float) -> None:
    """Multiply each noisy rate by G / dt, where G is gamma with mean dt and variance sigma^2 dt."""
    for transition in range(len(record.noise_slots)):
        slot = record.noise_slots[transition]
        if slot != NO_NOISE and record.dynamics.rates[transition] > 0.0:
            shape = max(dt / max(values[slot] * values[slot], LEAST_NOISE * dt), 1e-300)
            record.dynamics.rates[transition] *= gamma(record.stream.state, shape) / shape


@helper
def _is_at_rest(dynamics: Dynamics) -> bool:
    """Whether every rate is 0."""
    total = 0.0
    for transition in range(len(dynamics.rates)):
        total += dynamics.rates[transition]
    return total == 0.0
