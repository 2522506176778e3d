"""Tau-leaping, with the step selection of Cao, Gillespie and Petzold (2006).

Three additions keep it close to the exact process. Rates are taken at the leap's expected midpoint,
without which the error in exponential growth adds up to several percent. A leap takes at most a
share epsilon out of any compartment, without which it is unstable near an equilibrium. And a leap
is shortened until the rates change little with time itself.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.model.polynomial import expand
from epi_cli.rng.counts import poisson
from epi_cli.rng.variates import exponential, uniform
from epi_cli.solvers.faults import MAX_COUNT, OK, STOPPED, TOO_LARGE, record_fault
from epi_cli.solvers.gillespie import (
    DirectMethod,
    begin_path,
    prepare_direct_method,
    simulate_events,
)
from epi_cli.solvers.parts.rows import follow_policies, move, write_row
from epi_cli.solvers.parts.thinning import (
    HIGH,
    LOW,
    Envelope,
    lower_rate_envelope,
    new_envelope,
    update_envelope,
)
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import System, check_rates, update_rates
from epi_cli.spec.tree import names_in

DEFAULT_EPSILON = 0.03
CRITICAL_COUNT = 10.0
"""A transition out of a smaller compartment is *critical*: a leap holds at most one such event."""
FEWEST_EVENTS = 10.0
"""A leap that would hold fewer events than this gives way to a run of exact ones."""
EXACT_RUN = 100


class _Record(NamedTuple):
    exact: DirectMethod
    envelope: Envelope
    epsilon: float
    orders: Vector
    """By column of `point`: the highest order of a rate that reads it, or 0."""
    sums: Matrix
    """(3, columns of `point`): per day, the mean and variance of each change, and each outflow."""
    start: Vector
    """`point` at the start of the leap."""
    start_rates: Vector
    flows: Vector


_DRIFT, _VARIANCE, _OUTFLOW = range(3)


def _orders(system: System) -> Floats:
    model = system.model
    orders = np.zeros(1 + len(model.states))
    if model.strata:  # Mixing makes the polynomials too long, so all count as of second order.
        return np.where(np.isin(("", *model.states), names_in(*model.rates)), 2.0, 0.0)
    for rate in model.rates:
        polynomial, read = expand(rate, model), np.isin(("", *model.states), names_in(rate))
        orders[read] = np.maximum(orders[read], max(map(len, polynomial)) if polynomial else 2)
    return orders


def _prepare(inputs: SolverInputs) -> _Record:
    system, dynamics = inputs.system, inputs.dynamics
    return _Record(
        exact=prepare_direct_method(inputs),
        envelope=new_envelope(system.once(lower_rate_envelope)),
        epsilon=inputs.spec.epsilon or DEFAULT_EPSILON,
        orders=system.once(_orders),
        sums=np.zeros((3, len(dynamics.point))),
        start=np.zeros_like(dynamics.point),
        start_rates=np.zeros_like(dynamics.rates),
        flows=np.zeros_like(dynamics.rates),
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`, in leaps where counts are large and event by event where they are not."""
    record = unpack(context, _Record)
    exact, spans, dynamics = record.exact, record.exact.spans, record.exact.dynamics
    status = begin_path(exact, values, path, first)
    if status != OK:
        return status
    for output in range(first, last):
        for span in range(spans.outputs[output], spans.outputs[output + 1]):
            while dynamics.point[0] < spans.times[span + 1]:
                update_rates(dynamics, values, spans.pieces[span])
                status = check_rates(dynamics)
                if status == OK:
                    status = _advance(record, values, span)
                if status == OK:
                    status = follow_policies(
                        dynamics, values, exact.counts, spans.times, spans.pieces, span
                    )
                if status != OK:
                    return status
                if dynamics.stop[0]:
                    return STOPPED
        write_row(dynamics, path, output + 1 - first, exact.counts)
    return OK


@helper
def _is_critical(record: _Record, transition: int) -> bool:
    source = record.exact.dynamics.sources[transition]
    return bool(source > 0 and record.start[source] < CRITICAL_COUNT)


@helper
def _longest_leap(record: _Record) -> tuple[float, float, float]:
    """The longest leap that the state allows, the total rate, and the total of the critical rates.

    Each compartment that a rate reads may change by allowed = max(epsilon * count / order, 1), in
    mean and in sd. So the leap is at most allowed / |drift| and allowed^2 / variance.
    """
    dynamics, sums = record.exact.dynamics, record.sums
    for column in range(len(dynamics.point)):
        record.start[column] = dynamics.point[column]
        sums[_DRIFT, column] = sums[_VARIANCE, column] = sums[_OUTFLOW, column] = 0.0
    total = critical = 0.0
    for transition in range(len(dynamics.rates)):
        source = dynamics.sources[transition]
        rate = dynamics.rates[transition] if source == 0 or record.start[source] > 0.0 else 0.0
        record.start_rates[transition] = rate
        total += rate
        if _is_critical(record, transition):
            critical += rate
        else:
            move(dynamics, sums[_DRIFT], transition, rate)
            sums[_OUTFLOW, source] += rate
            sums[_VARIANCE, source] += rate
            sums[_VARIANCE, dynamics.targets[transition]] += rate
    leap = math.inf
    for column in range(1, len(record.start)):
        count = record.start[column]
        if record.orders[column] > 0.0:
            allowed = max(record.epsilon * count / record.orders[column], 1.0)
            leap = min(
                leap, allowed / abs(sums[_DRIFT, column]), allowed**2 / sums[_VARIANCE, column]
            )
        leap = min(leap, max(record.epsilon * count, 1.0) / sums[_OUTFLOW, column])
    return leap, total, critical


@helper
def _is_steady(record: _Record, values: Floats, piece: int, leap: float) -> bool:
    """Whether time alone changes no rate by enough to matter within the leap."""
    time, out = record.start[0], record.envelope.out
    update_envelope(record.envelope, record.start, time, time + leap, values, piece)
    for transition in range(out.shape[1]):
        spread = (out[HIGH, transition] - out[LOW, transition]) * leap
        if not spread <= max(2.0 * record.epsilon * out[LOW, transition] * leap, 0.01):
            return False
    return True


@helper
def _advance(record: _Record, values: Floats, span: int) -> float:
    """Take one leap, halving it until it is valid; or a run of exact events. Return a status."""
    exact, dynamics = record.exact, record.exact.dynamics
    point, piece = dynamics.point, exact.spans.pieces[span]
    end = min(exact.spans.times[span + 1], dynamics.policies.due[0])
    longest, total, critical = _longest_leap(record)
    remaining = end - point[0]
    longest = min(longest, remaining)
    while longest * total >= FEWEST_EVENTS:
        if not exact.is_thinned or _is_steady(record, values, piece, longest):
            wait = exponential(record.exact.random) / critical
            leap = min(longest, wait)
            status = _draw_flows(record, values, piece, leap, critical if wait < longest else 0.0)
            if status != OK or _try_flows(record):
                point[0] = end if leap == remaining else record.start[0] + leap
                return status
        longest *= 0.5
    return simulate_events(exact, values, span, EXACT_RUN)


@helper
def _draw_flows(record: _Record, values: Floats, piece: int, leap: float, critical: float) -> float:
    """Poisson counts at the midpoint's rates, and one critical event if `critical` is above 0."""
    dynamics = record.exact.dynamics
    dynamics.point[0] = record.start[0] + 0.5 * leap
    for column in range(1, len(record.start)):
        dynamics.point[column] = max(
            record.start[column] + 0.5 * leap * record.sums[_DRIFT, column], 0.0
        )
    update_rates(dynamics, values, piece)
    status = check_rates(dynamics)
    pick = uniform(record.exact.random) * critical if critical else -1.0
    if status != OK:
        return status
    for transition in range(len(record.flows)):
        if _is_critical(record, transition):
            record.flows[transition] = 0.0 <= pick < record.start_rates[transition]
            pick -= record.start_rates[transition]
            continue
        mean = dynamics.rates[transition] * leap
        if mean > MAX_COUNT / 100:
            return record_fault(dynamics.fault, TOO_LARGE, record.start[0], transition, mean)
        record.flows[transition] = poisson(record.exact.random, mean)
    return OK


@helper
def _try_flows(record: _Record) -> bool:
    """Apply the flows to the leap's start; but go back to that start if a count would be negative."""
    dynamics, is_valid = record.exact.dynamics, True
    point = dynamics.point
    for column in range(len(point)):
        point[column] = record.start[column]
    for transition in range(len(record.flows)):
        move(dynamics, point, transition, record.flows[transition])
    for column in range(1, len(point)):
        is_valid &= point[column] >= 0.0
    for transition in range(len(record.flows)):
        if is_valid:
            record.exact.counts[transition] += record.flows[transition]
        else:
            move(dynamics, point, transition, -record.flows[transition])
    return is_valid


TAU_LEAP = Solver(
    name="tau_leap",
    run=run,
    prepare=_prepare,
    options=("epsilon", "max_events"),
    is_stochastic=True,
    has_integer_counts=True,
    takes_dimensions=True,
)
